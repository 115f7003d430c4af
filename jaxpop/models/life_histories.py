"""One species, structured by age, by delay or by stage."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.inputs.numbers import whole_number
from jaxpop.inputs.types import Named, NewState, Params
from jaxpop.model.maps import Map, SeasonalMap


def leslie(classes: int = 2, first_fertile: int = 1) -> Map:
    """Age classes x, whose recruitment falls with the total population X.

        x₁   ← F e^−X Σ xᵢ    over i ≥ first_fertile
        xᵢ₊₁ ← P xᵢ

    F is the fecundity and P the survival. With `first_fertile=classes` the species is
    semelparous, and settles on one year class at a time.

    Source: Wikan (2012), equations 6, 17 and 24.
    """
    classes, first = whole_number("classes", classes), whole_number("first_fertile", first_fertile)
    if first > classes:
        raise ValueError(f"first_fertile must be at most classes ({classes}), not {first}")

    def step(s: Named, p: Params) -> NewState:
        born = p.F * jnp.exp(-s.x.sum()) * s.x[first - 1 :].sum()
        return jnp.append(born, p.P * s.x[:-1])

    return Map(
        step,
        state={"x": 0.6 ** np.arange(classes)},
        params={"F": 10.0, "P": 0.5},
        populations=("x",),
        name="leslie",
    )


def delayed_recruitment(delay: int = 1) -> Map:
    """Adults that survive, and recruits that were born `delay` years before.

        xₜ₊₁ = P xₜ + F e^(−xₜ₋T) xₜ₋T,    T = delay

    x holds the last T + 1 years, newest first; the observable `adults` is the newest. F is the
    fecundity and P the survival.

    Source: Wikan (2012), equation 34.
    """
    delay = whole_number("delay", delay, least=0)

    def step(s: Named, p: Params) -> NewState:
        return jnp.append(p.P * s.x[0] + p.F * jnp.exp(-s.x[-1]) * s.x[-1], s.x[:-1])

    return Map(
        step,
        state={"x": np.ones(delay + 1)},
        params={"F": 10.0, "P": 0.5},
        populations=("x",),
        observables={"adults": lambda s, p: s.x[0]},
        name="delayed_recruitment",
    )


def two_stage() -> Map:
    """An immature stage x1 and a mature stage x2, with X = x1 + x2.

        x1 ← mu1 (1 − p) x1 + F e^−X x2
        x2 ← mu1 p x1 + mu2 x2

    F is the fecundity, p the share that matures each year, and mu1 and mu2 the survivals.

    Source: Wikan (2012), equation 8.
    """

    def step(s: Named, p: Params) -> NewState:
        x1, x2 = s
        return p.mu1 * (1 - p.p) * x1 + p.F * jnp.exp(-x1 - x2) * x2, p.mu1 * p.p * x1 + p.mu2 * x2

    return Map(
        step,
        state={"x1": 1.0, "x2": 0.5},
        params={"F": 10.0, "p": 0.5, "mu1": 0.5, "mu2": 0.5},
        populations=("x1", "x2"),
        name="two_stage",
    )


def juvenile_adult(seasons: int = 1) -> SeasonalMap:
    """Juveniles J and adults A that breed in only the last of the year's `seasons` steps.

        J ← (1 − gamma) S₁(J) J + bₖ A,    Sᵢ(z) = aᵢ/(1 + kᵢ z)
        A ← gamma S₁(J) J + S₂(A) A

    bₖ is seasons × b in the last step and 0 in the others, so b is the mean birth rate. gamma is
    the share that matures, a1 and a2 the survivals at low density, and k1 and k2 the crowding.
    The observable `total` is J + A.

    Source: a study of seasonal against continuous breeding in a juvenile–adult amphibian model.
    """

    def step(k: Array, s: Named, p: Params) -> NewState:
        J, A = s
        births = jnp.where(k == seasons - 1, seasons * p.b, 0)
        survivors = p.a1 / (1 + p.k1 * J) * J
        return (1 - p.gamma) * survivors + births * A, p.gamma * survivors + p.a2 / (
            1 + p.k2 * A
        ) * A

    return SeasonalMap(
        step,
        seasons,
        state={"J": 0.0, "A": 1.0},
        params={"b": 3.0, "gamma": 0.75, "a1": 0.1, "k1": 0.01, "a2": 0.8, "k2": 0.1},
        populations=("J", "A"),
        observables={"total": lambda s, p: s.J + s.A},
        name="juvenile_adult",
    )

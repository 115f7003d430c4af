"""Prey, and their predators, in two age classes each."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.inputs.types import Named, NewState, Params
from jaxpop.model.maps import Map
from jaxpop.models.options import one_of
from jaxpop.models.smooth import log1prel

_SEMELPAROUS = {"F2": 25.0, "P": 0.6, "G2": 12.0, "Q": 0.6}
_CASES = {
    1: {"F1": 3.0, "F2": 5.0, "P": 0.6, "G": 2.0, "Q": 0.9},
    2: {"F": 18.5, "P": 0.9, "G": 5.0, "Q": 0.5},
    3: {"F": 20.0, "P": 0.9, "G": 4.0, "Q": 0.9},
    4: _SEMELPAROUS,
    5: _SEMELPAROUS,
    6: _SEMELPAROUS,
    7: {"F2": 25.0, "P": 0.6, "G": 5.0, "Q": 0.5},
}


def _phi(z: jax.Array, gamma: jax.Array) -> jax.Array:
    """Deriso and Schnute's (1 − γz)^(1/γ), which is e^−z at γ = 0."""
    return jnp.exp(-z * log1prel(-gamma * z))


def prey_fecundity(density: str = "adults") -> Map:
    """Two age classes whose fecundity falls with density.

        x1 ← (F1 x1 + F2 x2) φ(z),    φ(z) = (1 − gamma z)^(1/gamma)
        x2 ← P x1

    z is x2 if `density` is "adults", and x1 + x2 if it is "total". F1 and F2 are fecundities and
    P the survival. gamma runs from Ricker's e^−z (0) to Beverton and Holt's 1/(1 + z) (−1).

    Source: Wikan's study of age-structured prey and predators, equations 9, 14, 22 and 23.
    """
    one_of("density", density, ("adults", "total"))

    def step(s: Named, p: Params) -> NewState:
        x1, x2 = s
        z = x2 if density == "adults" else x1 + x2
        return (p.F1 * x1 + p.F2 * x2) * _phi(z, p.gamma), p.P * x1

    return Map(
        step,
        state={"x1": 1.0, "x2": 0.5},
        params={"F1": 3.0, "F2": 5.0, "P": 0.6, "gamma": 0.0},
        populations=("x1", "x2"),
        name="prey_fecundity",
    )


def prey_survival() -> Map:
    """Two age classes whose survival falls with density.

        x1 ← F x2
        x2 ← P φ(alpha1 x1 + alpha2 x2) x1,    φ(z) = (1 − gamma z)^(1/gamma)

    F is the fecundity, P the survival at low density, and alpha1 and alpha2 weigh the classes.
    gamma runs from Ricker's e^−z (0) to Beverton and Holt's 1/(1 + z) (−1).

    Source: Wikan's study of age-structured prey and predators, equations 36, 38 and 50.
    """

    def step(s: Named, p: Params) -> NewState:
        x1, x2 = s
        return p.F * x2, p.P * _phi(p.alpha1 * x1 + p.alpha2 * x2, p.gamma) * x1

    return Map(
        step,
        state={"x1": 1.0, "x2": 0.5},
        params={"F": 25.0, "P": 0.6, "alpha1": 1.0, "alpha2": 1.0, "gamma": 0.0},
        populations=("x1", "x2"),
        name="prey_survival",
    )


def prey_predator(case: int = 1) -> Map:
    """Prey (x1, x2) and predators (y1, y2), in seven forms of density dependence.

    With x = x1 + x2, y = y1 + y2, Φ = F1 x1 + F2 x2, Γ = G1 y1 + G2 y2,
    h(z) = beta2 z/(1 + beta2 z) and k(z) = 1 − e^(−beta2 z):

        case  x1 ←                  x2 ←                     y1 ←           y2 ←
        1     Φ e^−(x2 + beta1 y2)  P x1                     Γ e^−y2 h(x2)  Q y1
        2     Φ e^−(x + beta1 y)    P x1                     Γ e^−y h(x)    Q y1
        3     as 2                  P x1                     Γ e^−y k(x)    Q y1
        4     F2 x2                 P e^−(x + beta1 y) x1    G2 y2          Q h(x) y1/(1 + y)
        5     as 4                  as 4                     as 4           Q e^−y k(x) y1
        6     F2 x2                 P e^−(x2 + beta1 y) x1   as 4           as 4
        7     as 6                  as 6                     as 2           Q y1

    F and G are fecundities, and P and Q survivals. beta1 is the harm to the prey and beta2 the
    gain to the predator; both default to beta. Where there is an F or a G, both age classes'
    fecundities default to it. Cases 6 and 7 are a best reading of a damaged copy of the paper.

    Source: Wikan's study of age-structured prey and predators, equations 15, 21, 34, 41, 48, 55
    and 56.
    """
    one_of("case", case, tuple(_CASES))

    def prey(x1: Array, x2: Array, y2: Array, y: Array, p: Params) -> tuple[Array, Array]:
        crowd = x2 if case in (1, 6, 7) else x1 + x2
        escape = jnp.exp(-(crowd + p.beta1 * (y2 if case == 1 else y)))
        if case <= 3:
            return (p.F1 * x1 + p.F2 * x2) * escape, p.P * x1
        return p.F2 * x2, p.P * escape * x1

    def predators(y1: Array, y2: Array, x2: Array, x: Array, p: Params) -> tuple[Array, Array]:
        food = p.beta2 * (x2 if case == 1 else x)
        fed = -jnp.expm1(-food) if case in (3, 5) else food / (1 + food)
        crowd = y2 if case == 1 else y1 + y2
        spared = 1 / (1 + crowd) if case in (4, 6) else jnp.exp(-crowd)
        if case in (4, 5, 6):
            return p.G2 * y2, p.Q * spared * fed * y1
        return (p.G1 * y1 + p.G2 * y2) * spared * fed, p.Q * y1

    def step(s: Named, p: Params) -> NewState:
        x1, x2, y1, y2 = s
        return *prey(x1, x2, y2, y1 + y2, p), *predators(y1, y2, x2, x1 + x2, p)

    params: dict[str, Any] = dict(_CASES[case], beta=0.5)
    for shared in [name for name in ("F", "G", "beta") if name in params]:
        params |= dict.fromkeys((f"{shared}1", f"{shared}2"), lambda p, n=shared: getattr(p, n))
    return Map(
        step,
        state={"x1": 1.0, "x2": 0.7, "y1": 0.5, "y2": 0.3},
        params=params,
        populations=("x1", "x2", "y1", "y2"),
        name="prey_predator",
    )

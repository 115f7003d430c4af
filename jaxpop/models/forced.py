"""Textbook ODEs under yearly forcing."""

from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.inputs.types import Named, NewState, Params, SeasonSolving
from jaxpop.model.base import Model
from jaxpop.model.odes import SeasonalODE


def forced_predator_prey(**solving: Unpack[SeasonSolving]) -> Model:
    """Rosenzweig and MacArthur's prey x and predator y, with a seasonal half-saturation.

        x' = r x (1 − x/K) − a x y/(b + x)
        y' = e a x y/(b + x) − d y,        b = b0 (1 + eps sin 2πt)

    r and K are the prey's growth rate and capacity; a, e and d the predator's attack rate,
    efficiency and death rate; eps the strength of the seasons. Unforced, cycles begin below
    b0 = 1/3. Keywords (solver, rtol, atol, steps, max_steps) go to `SeasonalODE`.

    Source: Rosenzweig and MacArthur (1963), American Naturalist 97, 209–223, without the seasons.
    """

    def field(t: Array, s: Named, p: Params) -> NewState:
        x, y = s
        b = p.b0 * (1 + p.eps * jnp.sin(2 * jnp.pi * t))
        eaten = p.a * x * y / (b + x)
        return p.r * x * (1 - x / p.K) - eaten, p.e * eaten - p.d * y

    rates = {"r": 2 * np.pi, "K": 1.0, "a": 4 * np.pi, "e": 1.0, "d": 2 * np.pi}
    return SeasonalODE(
        field,
        state={"x": 0.5, "y": 0.2},
        params={"eps": 0.3, "b0": 0.3, **rates},
        populations=("x", "y"),
        name="forced_predator_prey",
        **solving,
    )


def seir(**solving: Unpack[SeasonSolving]) -> Model:
    """The shares of susceptible, exposed and infectious people under seasonal contact.

        S' = mu − mu S − β S I,            β = beta0 (1 + beta1 cos 2πt)
        E' = β S I − (mu + alpha) E
        I' = alpha E − (mu + gamma) I

    mu is the rate of births and deaths, 1/alpha the latent time and 1/gamma the infectious time,
    in years, with values for measles. Outbreaks are annual, then biennial, and double again as
    beta1 grows. The populations are E and I, so extinction is the end of the disease. Keywords
    (solver, rtol, atol, steps, max_steps) go to `SeasonalODE`.

    Source: after Aron and Schwartz (1984), Journal of Theoretical Biology 110, 665–679.
    """

    def field(t: Array, s: Named, p: Params) -> NewState:
        infections = p.beta0 * (1 + p.beta1 * jnp.cos(2 * jnp.pi * t)) * s.S * s.I
        return (
            p.mu - p.mu * s.S - infections,
            infections - (p.mu + p.alpha) * s.E,
            p.alpha * s.E - (p.mu + p.gamma) * s.I,
        )

    return SeasonalODE(
        field,
        state={"S": 0.06, "E": 0.001, "I": 0.0003},
        params={"beta1": 0.1, "beta0": 1800.0, "mu": 0.02, "alpha": 35.84, "gamma": 100.0},
        populations=("E", "I"),
        name="seir",
        **solving,
    )

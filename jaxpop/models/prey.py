"""Prey in two age classes."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.models.smooth import log1prel
from jaxpop.systems.maps import Map


def _phi(z: jax.Array, gamma: jax.Array) -> jax.Array:
    """Deriso and Schnute's (1 − γz)^(1/γ), which is e^−z at γ = 0."""
    return jnp.exp(-z * log1prel(-gamma * z))


def prey_survival() -> Map:
    """Two age classes whose survival falls with density.

        x1 ← F x2
        x2 ← P φ(alpha1 x1 + alpha2 x2) x1,    φ(z) = (1 − gamma z)^(1/gamma)

    F is the fecundity, P the survival at low density, and alpha1 and alpha2 weigh the classes.
    gamma runs from Ricker's e^−z (0) to Beverton and Holt's 1/(1 + z) (−1).
    Source: Wikan's study of age-structured prey and predators, equations 36, 38 and 50.
    """

    def step(s: Any, p: Any) -> Any:
        x1, x2 = s
        return p.F * x2, p.P * _phi(p.alpha1 * x1 + p.alpha2 * x2, p.gamma) * x1

    return Map(
        step,
        state={"x1": 1.0, "x2": 0.5},
        params={"F": 25.0, "P": 0.6, "alpha1": 1.0, "alpha2": 1.0, "gamma": 0.0},
        populations=("x1", "x2"),
        name="prey_survival",
    )

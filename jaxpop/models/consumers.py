"""Year maps of a consumer that breeds once a year, after a growing season."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpop.models.smooth import exprel
from jaxpop.systems.maps import Map
from jaxpop.systems.values import whole_number


def consumer_resource(maturation: int = 1) -> Map:
    """Juveniles j and adults a on a fast logistic resource: the exact year map.

    With α = delta/rho, β = delta − αa − q, J = Σjᵢ and D = 1 + αJ (e^β − 1)/β:

        j₁   ← mu_d a (β − ln D)
        jᵢ₊₁ ← mu_d jᵢ e^β / D
        a    ← mu_d (a + theta jₙ e^β / D)

    theta is the size of an adult over that of a juvenile, delta the intake at a full resource,
    rho the resource's growth rate, q the cost of maintenance and mu_d the winter survival.
    Juveniles take `maturation` years to mature; j is a vector if that is more than one.
    Source: Schouten, MSc thesis (2018), equations 4.7, 4.26 and 4.28.
    """
    classes = whole_number("maturation", maturation)

    def step(s: Any, p: Any) -> Any:
        j, a = jnp.atleast_1d(s.j), s.a
        alpha = p.delta / p.rho
        beta = p.delta - alpha * a - p.q
        D = 1 + alpha * j.sum() * exprel(beta)
        grown = j * (jnp.exp(beta) / D)
        born = a * (beta - jnp.log(D))
        return p.mu_d * jnp.append(born, grown[:-1]), p.mu_d * (a + p.theta * grown[-1])

    return Map(
        step,
        state={"j": np.ones(classes) if classes > 1 else 1.0, "a": 1.0},
        params={"theta": 10.0, "delta": 0.5, "rho": 40.0, "q": 0.01, "mu_d": 0.5},
        populations=("j", "a"),
        name="consumer_resource",
    )

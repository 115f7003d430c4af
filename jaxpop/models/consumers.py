"""Year maps of a consumer that breeds once a year, after a growing season."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.inputs.numbers import whole_number
from jaxpop.inputs.types import Named, NewState, Number, Params
from jaxpop.model.maps import Map
from jaxpop.models.smooth import exprel

DEFAULTS = {"theta": 10.0, "delta": 0.5, "rho": 40.0, "q": 0.01, "mu_d": 0.5}
NICHE_DEFAULTS = {"theta": 10.0, "eta": 0.5, "delta1": 0.5, "delta2": 0.5, "rho1": 40.0}
NICHE_DEFAULTS |= {"rho2": 40.0, "q": 0.01, "mu_d": 0.5}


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

    def step(s: Named, p: Params) -> NewState:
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
        params=DEFAULTS,
        populations=("j", "a"),
        name="consumer_resource",
    )


def continuous_death() -> Map:
    """Juveniles j and adults a that die through the season, and not in winter.

    With α = delta/rho, adults decay as a e^(−mu_c t), and juveniles follow

        j(t) = j g(t) / (1 + αj ∫₀ᵗ g),    ln g(t) = (delta − q − mu_c) t − αa ∫₀ᵗ e^(−mu_c u) du

    so that, with D = 1 + αj ∫₀¹ g,

        j ← a e^−mu_c (delta − q − αa ∫₀¹ e^(−mu_c t) dt − ln D)
        a ← a e^−mu_c + theta j g(1) / D

    mu_c is the death rate; the rest are as in `consumer_resource`. The one integral with no
    closed form is taken by Gauss–Legendre quadrature.

    Source: Schouten, MSc thesis (2018), equations 4.18, 4.20 and 4.22.
    """
    roots, weights = np.polynomial.legendre.leggauss(12)
    nodes, weights = (roots + 1) / 2, weights / 2

    def step(s: Named, p: Params) -> NewState:
        j, a = s
        alpha = p.delta / p.rho

        def grazed(t: Number) -> Array:
            return alpha * a * t * exprel(-p.mu_c * t)

        def g(t: Number) -> Array:
            return jnp.exp((p.delta - p.q - p.mu_c) * t - grazed(t))

        D = 1 + alpha * j * jnp.sum(weights * g(nodes))
        survivors = a * jnp.exp(-p.mu_c)
        born = survivors * (p.delta - p.q - grazed(1.0) - jnp.log(D))
        return born, survivors + p.theta * j * g(1.0) / D

    return Map(
        step,
        state={"j": 1.0, "a": 1.0},
        params={name: DEFAULTS[name] for name in ("theta", "delta", "rho", "q")} | {"mu_c": 0.5},
        populations=("j", "a"),
        name="continuous_death",
    )


def niche_shift() -> Map:
    """Juveniles j on one fast resource, and adults a that also use a second: the year map.

    With α = delta1/rho1, β = delta1 − q − α eta a and D = 1 + αj (e^β − 1)/β:

        j ← mu_d a (eta delta1 + (1 − eta) delta2 − q
                    − (α eta² + delta2 (1 − eta)²/rho2) a − eta ln D)
        a ← mu_d (a + theta j e^β / D)

    Adults spend the share eta of their time on the juveniles' resource. delta1, delta2, rho1 and
    rho2 are the intakes and growth rates of the two; the rest are as in `consumer_resource`.

    Source: Schouten, MSc thesis (2018), equation 4.31.
    """

    def step(s: Named, p: Params) -> NewState:
        j, a = s
        alpha, other = p.delta1 / p.rho1, 1 - p.eta
        beta = p.delta1 - p.q - alpha * p.eta * a
        D = 1 + alpha * j * exprel(beta)
        intake = p.eta * p.delta1 + other * p.delta2 - p.q
        crowding = alpha * p.eta**2 + p.delta2 * other**2 / p.rho2
        born = a * (intake - crowding * a - p.eta * jnp.log(D))
        return p.mu_d * born, p.mu_d * (a + p.theta * j * jnp.exp(beta) / D)

    return Map(
        step,
        state={"j": 1.0, "a": 1.0},
        params=NICHE_DEFAULTS,
        populations=("j", "a"),
        name="niche_shift",
    )

"""The growing season of a consumer that breeds once a year, as an ODE."""

from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.inputs.numbers import whole_number
from jaxpop.inputs.types import Named, NewState, Params, SeasonSolving
from jaxpop.model.base import Model
from jaxpop.model.odes import SeasonalODE
from jaxpop.models.consumers import DEFAULTS, NICHE_DEFAULTS
from jaxpop.models.options import one_of


def growing_season(
    resource: str = "logistic",
    fast_resource: bool = False,
    starvation: bool = False,
    maturation: int = 1,
    **solving: Unpack[SeasonSolving],
) -> Model:
    """Juveniles j and adults a eat a resource r; adults store a birth potential b for winter.

    For t from 0 to 1, with g = delta r − q and J = Σjᵢ:

        r' = rho r (1 − r) − r (J + a)      or, in a "chemostat", rho (1 − r) − r (J + a)
        j' = (g − mu_c) j
        a' = −mu_c a
        b' = g theta a − mu_c b

    and then in winter j₁ ← mu_d b/theta, jᵢ₊₁ ← mu_d jᵢ, a ← mu_d (a + theta jₙ) and b ← 0.

    `fast_resource` drops r for its balance, 1 − (J + a)/rho or rho/(rho + J + a). With
    `starvation`, while g < 0, a' = (g theta − mu_c) a and b' = (g theta − mu_c) b. mu_c is the
    death rate in the season; the rest are as in `consumer_resource`. Other keywords (solver,
    rtol, atol, steps, max_steps) go to `SeasonalODE`: a rho in the thousands is stiff.

    Source: Schouten, MSc thesis (2018), equations 3.8–3.16, 4.24, 4.27 and 4.29.
    """
    one_of("resource", resource, ("logistic", "chemostat"))
    one_of("fast_resource", fast_resource, (False, True))
    one_of("starvation", starvation, (False, True))
    classes, logistic = whole_number("maturation", maturation), resource == "logistic"

    def field(t: Array, s: Named, p: Params) -> NewState:
        eaters, rates = jnp.sum(s.j) + s.a, {}
        if fast_resource:
            r = 1 - eaters / p.rho if logistic else p.rho / (p.rho + eaters)
        else:
            r = s.r
            rates["r"] = p.rho * (r if logistic else 1) * (1 - r) - r * eaters
        g = p.delta * r - p.q
        gain, loss = (jnp.maximum(g, 0), jnp.minimum(g, 0)) if starvation else (g, 0)
        decay = loss * p.theta - p.mu_c
        return rates | {
            "j": (g - p.mu_c) * s.j,
            "a": decay * s.a,
            "b": gain * p.theta * s.a + decay * s.b,
        }

    return SeasonalODE(
        field,
        event=_winter,
        state={
            **({} if fast_resource else {"r": 1.0}),
            "j": np.ones(classes) if classes > 1 else 1.0,
            "a": 1.0,
            "b": 0.0,
        },
        params=DEFAULTS | {"mu_c": 0.0},
        populations=("j", "a"),
        name="growing_season",
        **solving,
    )


def niche_shift_season(fast_resource: bool = False, **solving: Unpack[SeasonSolving]) -> Model:
    """The growing season when adults share r1 with the juveniles, and have r2 to themselves.

        r1' = rho1 r1 (1 − r1) − r1 (j + eta a)
        r2' = rho2 r2 (1 − r2) − r2 (1 − eta) a
        j'  = (delta1 r1 − q) j
        b'  = (delta1 eta r1 + delta2 (1 − eta) r2 − q) theta a

    Winter and the other keywords are as in `growing_season`. `fast_resource` drops r1 and r2 for
    their balances; the year map is then `niche_shift`, which describes the parameters.

    Source: Schouten, MSc thesis (2018), equation 4.30.
    """
    one_of("fast_resource", fast_resource, (False, True))

    def field(t: Array, s: Named, p: Params) -> NewState:
        first, second, rates = s.j + p.eta * s.a, (1 - p.eta) * s.a, {}
        if fast_resource:
            r1, r2 = 1 - first / p.rho1, 1 - second / p.rho2
        else:
            r1, r2 = s.r1, s.r2
            rates = {
                "r1": r1 * (p.rho1 * (1 - r1) - first),
                "r2": r2 * (p.rho2 * (1 - r2) - second),
            }
        intake = p.delta1 * p.eta * r1 + p.delta2 * (1 - p.eta) * r2
        return rates | {
            "j": (p.delta1 * r1 - p.q) * s.j,
            "a": 0,
            "b": (intake - p.q) * p.theta * s.a,
        }

    return SeasonalODE(
        field,
        event=_winter,
        state={**({} if fast_resource else {"r1": 1.0, "r2": 1.0}), "j": 1.0, "a": 1.0, "b": 0.0},
        params=NICHE_DEFAULTS,
        populations=("j", "a"),
        name="niche_shift_season",
        **solving,
    )


def _winter(s: Named, p: Params) -> NewState:
    j = jnp.atleast_1d(s.j)
    juveniles = jnp.append(s.b / p.theta, j[:-1])
    return s._replace(j=p.mu_d * juveniles, a=p.mu_d * (s.a + p.theta * j[-1]), b=0)

"""The unforced model near its steady state, with sizes fine enough for low mortality.

At μ = 0.05 growth stops 0.002 mm past maturity, a fifth of one of 300 equal cells. Here juveniles
lie on Chebyshev nodes that crowd towards maturity. For the adults, and for grazing, three moments
of length obey closed equations. That holds as long as no adult shrinks back below maturity.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.chebyshev import chebder, chebpts2, chebvander

import jaxpop as jp
from daphnia_parts import MODEL
from daphnia_parts.continuum import X0, XJ, least_capacity

NODES = 32
#: The nodes are even in ln(xj + _MARGIN − x). It is how far growth passes maturity at μ = 0.04.
_MARGIN = 2e-4

_points, _span = chebpts2(NODES + 1), np.log1p((XJ - X0) / _MARGIN)
_gaps = _MARGIN * np.exp(_span * (1 - _points) / 2)
_LENGTHS = XJ + _MARGIN - _gaps
_slopes = chebvander(_points, NODES - 1) @ chebder(np.eye(NODES + 1))
_DERIVATIVE = (2 / (_span * _gaps))[:, None] * _slopes @ np.linalg.inv(chebvander(_points, NODES))
_POWERS = np.arange(3)


def _field(s: Any, p: Any) -> tuple[Array, ...]:
    h = s.F / (p.Fh + s.F)
    births = p.rm * h * s.adults[2]
    flux = jnp.append(births, p.gamma * (p.xm * h - _LENGTHS[1:]) * s.n)

    def change(moments: Array, entering: Array, length: float) -> Array:
        growth = p.gamma * _POWERS * (p.xm * h * jnp.roll(moments, 1) - moments)
        return entering * length**_POWERS + growth - p.mu * moments

    return (
        -_DERIVATIVE[1:] @ flux - p.mu * s.n,
        change(s.adults, flux[-1], XJ),
        change(s.everyone, births, X0),
        p.alpha0 * s.F * (1 - s.F / p.K) - p.nu * h * s.everyone[2],
    )


def flow(mu: float, K: float) -> jp.Model:
    """The model, started at its steady state: from afar, adults might shrink."""
    params = {name: MODEL.params[name] for name in ("xm", "Fh", "gamma", "rm", "nu", "alpha0")}
    xm, Fh, gamma, _, nu, alpha = params.values()
    (F,) = least_capacity(np.array([mu]))
    longest = xm * F / (Fh + F)
    alive = ((longest - _LENGTHS) / (longest - X0)) ** (mu / gamma)

    def moments(length: float) -> np.ndarray:
        losses = np.diag(mu + gamma * _POWERS) - np.diag(gamma * longest * _POWERS[1:], -1)
        return np.linalg.solve(losses, length**_POWERS)

    births = alpha * (Fh + F) * (1 - F / K) / (nu * moments(X0)[2])
    state = {
        "n": (births * alive / (gamma * (longest - _LENGTHS)))[1:],
        "adults": births * alive[-1] * moments(XJ),
        "everyone": births * moments(X0),
        "F": F,
    }
    return jp.Flow(_field, state=state, params=params | {"mu": mu, "K": K}, name="Daphnia on nodes")

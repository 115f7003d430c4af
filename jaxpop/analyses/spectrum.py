"""The largest few Lyapunov exponents of an orbit that is already on its attractor.

Tangents are orthonormalised as they go, as by Benettin and others (1980).
"""

from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.birkhoff import weight
from jaxpop.analyses.precision import dither, precision
from jaxpop.analyses.stepping import Position
from jaxpop.analyses.yearly import YearlyAnalysis
from jaxpop.state.summary import Numbers

#: The first years only turn the tangents, and one of them may collapse some.
_TURNING = 4


class OnAttractor(NamedTuple, Generic[Numbers]):
    start: Numbers
    theta: Numbers
    #: For each entry, whether it may be perturbed.
    is_free: Numbers
    #: How long a flow is followed in each "year".
    loop_time: Numbers
    #: Rounding might otherwise catch the orbit on an unstable cycle.
    is_dithered: Numbers


class _Stretching(NamedTuple):
    at: Position
    #: One in each row.
    tangents: Array
    #: The weighted sum of each tangent's e-folds, and the sum of the weights.
    total: Array
    weights: Array


@dataclass(frozen=True)
class LyapunovSpectrum(YearlyAnalysis[OnAttractor, _Stretching, Array]):
    """It gives `count` exponents per year, in no sure order."""

    count: int

    def init(self, given: OnAttractor[Array]) -> _Stretching:
        generic = np.random.default_rng(0).normal(size=(self.count, self.system.size))
        at = Position.at(self.system.space.wrapped(given.start))
        return _Stretching(at, given.is_free * generic, jnp.zeros(self.count), jnp.zeros(()))

    def step(
        self, given: OnAttractor[Array], state: _Stretching, year: Array, years: Array
    ) -> _Stretching:
        def stretched(x: Array) -> tuple[Array, tuple[Array, Array]]:
            following, tangents, e_folds = self.system.push_frame(
                x, given.theta, state.tangents, given.loop_time
            )
            return following, (tangents, e_folds)

        year_map = self.year_map(self.system.space.wrapped(given.start), given.theta)
        year_map = year_map._replace(dither=jnp.where(given.is_dithered, dither(precision()), 0))
        at, (tangents, e_folds) = year_map.advance(state.at, stretched)
        share = jnp.where(year < _TURNING, 0, weight(year - _TURNING, years - _TURNING))
        total = state.total + jnp.where(share > 0, share * e_folds, 0)
        return _Stretching(at, tangents, total, state.weights + share)

    def result(self, given: OnAttractor[Array], state: _Stretching) -> Array:
        return state.total / state.weights

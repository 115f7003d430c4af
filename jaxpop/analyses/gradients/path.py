"""The derivatives of time averages along one orbit, from its tangent.

Under noise they are means over batches of years, with a standard error. Otherwise they are weighted
Birkhoff averages over two windows, whose difference is the error. Along a curve the tangent grows
in proportion to the time, but smooth weights still converge faster than any power of it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.attractor.orbits import generic_entries
from jaxpop.analyses.attractor.record import choose
from jaxpop.analyses.birkhoff import weight
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.gradients.computation import GradientAnalysis
from jaxpop.analyses.gradients.variation import (
    Attractor,
    Direction,
    Moment,
    Stretched,
    Stretching,
    Variation,
    figure_count,
    figures,
    without_traces,
)
from jaxpop.analyses.response.averages import Batches
from jaxpop.state.summary import Numbers

Carry = TypeVar("Carry")


class OnPath(NamedTuple, Generic[Numbers]):
    at: Attractor[Numbers]
    #: NaN unless it is a curve's, whose derivative is wanted.
    rotation: Numbers
    direction: Direction[Numbers]
    #: The orbit is that of the parameters moved by this multiple of the direction.
    shift: Numbers
    #: The multiple of a generic change of the state that the direction includes.
    kick: Numbers


class PathAverages(NamedTuple, Generic[Numbers]):
    """Each has an entry for every average."""

    values: Numbers
    value_errors: Numbers
    slopes: Numbers
    errors: Numbers
    #: The batches' slopes hold a trend, or one of them outweighs the rest.
    is_unsteady: Numbers


class _Batching(NamedTuple, Generic[Carry]):
    carry: Carry
    #: Of the values, and then of the slopes.
    batches: Batches
    low: Array
    high: Array


class _Following(NamedTuple):
    moment: Moment
    tangent: Moment
    #: The cosine and the sine of the angle that the rotation number has turned by.
    wave: Array


@dataclass(frozen=True)
class _Averaging(GradientAnalysis[OnPath, PathAverages]):
    def _begun(
        self, given: OnPath[Array], seed: Sequence[Array]
    ) -> tuple[Variation, Moment, Array]:
        """Return the variation at the shifted parameters, its first tangent, and theta's."""
        at, unshifted = given.at, Variation(self.system, self.varied, given.at, seed)
        change, tangent = (
            f(given.direction) for f in (unshifted.theta_change, unshifted.start_change)
        )
        at = at._replace(
            theta=at.theta + given.shift * change, state=at.state + given.shift * tangent
        )
        variation = Variation(self.system, self.varied, at, seed)
        kick = self._generic(variation, ~at.is_absent)
        return variation, variation.tangent(tangent + given.kick * kick), change

    def _generic(self, variation: Variation, is_free: Array) -> Array:
        space, at = self.system.space, variation.at
        sizes = jnp.where(space.is_population & ~at.is_absent, at.state, at.units)
        return variation.keeping_totals(
            sizes * generic_entries(space) * (is_free & ~space.accumulates)
        )

    def _averaged(
        self,
        year: Callable[[Array, Carry], tuple[Carry, Array]],
        start: Carry,
        finish: Callable[[Array], Array],
        years: Array,
        is_tapered: bool = False,
    ) -> tuple[PathAverages[Array], Carry]:
        """Average what each year gives. `finish` turns a batch's mean into values and slopes."""
        is_random = self.system.model._is_random
        count, waiting = (fixed.BATCHES, fixed.BATCHES // 4) if is_random else (2, 1)
        length = years // count
        zeros = jnp.zeros(jax.eval_shape(year, 0 * length, start)[1].shape)
        blank = finish(zeros)

        def batch(number: Array, done: _Batching[Carry]) -> _Batching[Carry]:
            def step(k: Array, now: tuple[Carry, Array]) -> tuple[Carry, Array]:
                carry, own = year(number * length + k, now[0])
                share = weight(k, length) if not is_random else 1 / length
                share *= (k + 0.5) ** 2 * (length - k - 0.5) ** 2 if is_tapered else 1
                return carry, now[1] + share * own

            carry, mean = jax.lax.fori_loop(0, length, step, (done.carry, zeros))
            means = finish(mean)
            low, high = jnp.minimum(done.low, means), jnp.maximum(done.high, means)
            counted = _Batching(carry, done.batches.add(number - waiting, means), low, high)
            return choose(number < waiting, done._replace(carry=carry), counted)

        infinite = jnp.full(blank.shape, jnp.inf)
        first = _Batching(start, Batches.none(len(blank)), infinite, -infinite)
        carry, batches, low, high = jax.lax.fori_loop(0, waiting + count, batch, first)
        means, errors = batches.first + batches.last, jnp.abs(batches.last)
        is_unsteady = jnp.zeros(blank.shape, bool)
        if is_random:
            means, errors = batches.mean, batches.error
            farthest = jnp.maximum(high - means, means - low)
            is_unsteady = farthest**2 > fixed.MOST_BATCH_SHARE * batches.scatter
            is_unsteady |= batches.correlation >= fixed.MOST_BATCH_CORRELATION
        half = len(means) // 2
        of_slopes = *map(without_traces, (means[half:], errors[half:])), is_unsteady[half:]
        return PathAverages(means[:half], errors[:half], *of_slopes), carry


@dataclass(frozen=True)
class MeanGradient(_Averaging):
    """Its averages are the `figures`, and then a curve's rotation number."""

    def blank(self, given: OnPath[np.ndarray]) -> PathAverages[np.ndarray]:
        return _blank(figure_count(self.system) + 1)

    def result(
        self, given: OnPath[Array], seed: Sequence[Array], length: Array
    ) -> PathAverages[Array]:
        variation, tangent, change = self._begun(given, seed)
        count, per_unit = figure_count(self.system), 1 / given.at.units
        has_harmonic = not (self.system.model._is_random or self.system.space.is_angle.any())
        cosine, sine = (f(2 * np.pi * given.rotation) for f in (jnp.cos, jnp.sin))

        def year(number: Array, now: _Following) -> tuple[_Following, Array]:
            value, slope = variation.first(number, now.moment, now.tangent, change)
            parts, (c, s) = [value.sums, slope.sums], now.wave
            wave = jnp.stack([c * cosine - s * sine, s * cosine + c * sine])
            if has_harmonic:
                rise = wave[:, None] * slope.following.x - now.wave[:, None] * now.tangent.x
                offset = now.wave[:, None] * (now.moment.x - given.at.state)
                parts += [(each * per_unit).ravel() for each in (offset, rise)]
            return _Following(value.following, slope.following, wave), jnp.hstack(parts)

        def finish(mean: Array) -> Array:
            sums, slopes = mean[:count], mean[count : 2 * count]
            values, slopes = jax.jvp(lambda sums: figures(sums, 1.0), (sums,), (slopes,))
            turning = _rotation_slope(mean[2 * count :]) if has_harmonic else jnp.nan
            return jnp.hstack([values, given.rotation, slopes, turning])

        start = _Following(variation.start, tangent, jnp.array([1.0, 0.0]))
        return self._averaged(year, start, finish, length)[0]


@dataclass(frozen=True)
class ExponentGradient(_Averaging):
    """Its one average is the exponent of a tangent in the entries that are perturbed."""

    def blank(self, given: OnPath[np.ndarray]) -> PathAverages[np.ndarray]:
        return _blank(1)

    def result(
        self, given: OnPath[Array], seed: Sequence[Array], length: Array
    ) -> PathAverages[Array]:
        variation, tangent, change = self._begun(given, seed)
        is_uneven = self.system.clock.is_uneven

        def normalised(vector: Array) -> tuple[Array, Array]:
            vector = variation.keeping_totals(jnp.where(given.at.is_perturbed, vector, 0))
            square = jnp.sum((vector * (1 / given.at.units)) ** 2)
            return vector * jax.lax.rsqrt(square), jnp.log(square) / 2

        def year(number: Array, now: Stretched) -> tuple[Stretched, Array]:
            following = variation.second(number, now, change)
            vectors, slopes = following.pairs
            (vector, growth), (slope, rise) = jax.jvp(normalised, (vectors[0],), (slopes[0],))
            # A flow's exponent is per unit of time, and the time of a loop moves too.
            timed = variation.first(number, now.moment, now.tangent, change) if is_uneven else None
            times = [each.sums[-1] for each in timed] if timed else [1.0, 0.0]
            following = following._replace(pairs=Stretching(vector[None], slope[None]))
            return following, jnp.hstack([growth, rise, *times])

        def finish(mean: Array) -> Array:
            return jnp.hstack(jax.jvp(jnp.divide, (mean[0], mean[2]), (mean[1], mean[3])))

        vector = normalised(self._generic(variation, given.at.is_perturbed))[0][None]
        start = Stretched(variation.start, tangent, Stretching(vector, 0 * vector))
        # The derivative of a vector that turns grows with the time, and so would a batch's ends.
        is_tapered = self.system.model._is_random and self.system.size > 1
        found, (_, _, pairs) = self._averaged(year, start, finish, length, is_tapered)
        # That of the absent does not turn. It grows only if two of their exponents tie, and part.
        parting = jnp.max(jnp.abs(pairs.slopes) / given.at.units) / length
        is_invasion = jnp.all(given.at.is_absent | ~given.at.is_perturbed)
        return found._replace(errors=found.errors + jnp.where(is_invasion, parting, 0))


def _blank(count: int) -> PathAverages[np.ndarray]:
    zeros = np.zeros(count)
    return PathAverages(zeros, zeros, zeros, zeros, zeros > 0)


def _rotation_slope(harmonics: Array) -> Array:
    """Return the derivative of the rotation number ρ, from two Fourier coefficients at ρ.

    If the state's is a exp(2πiρt), the tangent's grows by 2πiρ'a in each year.
    """
    (cosine, sine), (cosine_rise, sine_rise) = harmonics.reshape(2, 2, -1)
    turning = jnp.sum(sine * cosine_rise - cosine * sine_rise)
    return turning / (2 * np.pi * jnp.sum(cosine**2 + sine**2))

"""The gradients of a cycle or an equilibrium, by the implicit function theorem.

With f the map over the whole cycle and M its Jacobian, the state moves by (I − M)⁻¹ ∂f/∂θ. A trip
round the cycle with that tangent gives the means' derivatives, and one with second derivatives
gives that of M's leading eigenvalue.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.attractor.numerics.matrices import balancing, rescaled, solve
from jaxpop.analyses.attractor.numerics.scaling import rescaling
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.gradients import eigenvalue
from jaxpop.analyses.gradients.computation import GradientAnalysis
from jaxpop.analyses.gradients.eigenvalue import Subspace
from jaxpop.analyses.gradients.variation import (
    AtRest,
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
from jaxpop.analyses.stepping import solver_noise
from jaxpop.integrate.error_norms import max_entry
from jaxpop.state.summary import Numbers

Carry = TypeVar("Carry")
Item = TypeVar("Item")
Output = TypeVar("Output")

#: Tangents of up to so many numbers in all share one pass through the year.
_MOST_TOGETHER = 64


class OnCycle(NamedTuple, Generic[Numbers]):
    at: Attractor[Numbers]
    #: It is 1 at an equilibrium.
    period: Numbers
    #: The one to differentiate, as it was reported.
    exponent: Numbers
    #: The absent could invade, so that there is no attractor nearby if any of them arrive.
    is_invasible: Numbers
    #: One in each row.
    directions: Direction[Numbers]


class CycleGradients(NamedTuple, Generic[Numbers]):
    """The last axis of each is that of the directions."""

    #: Of each of the `figures`.
    figures: Numbers
    exponent: Numbers


class _Linearisation(NamedTuple):
    """The Jacobian in the entries that count, similar by `factors`, and over exp(`log_size`)."""

    matrix: Array
    factors: Array
    log_size: Array


class _Trip(NamedTuple):
    moment: Moment
    tangent: Moment
    sums: Array
    slopes: Array


class _Response(NamedTuple):
    tangent: Array
    figures: Array
    #: The time of the whole cycle, and its derivative.
    time: Array
    time_slope: Array
    #: The correction that the tangent needed.
    correction: Array


@dataclass(frozen=True)
class CycleGradient(GradientAnalysis[OnCycle, CycleGradients]):
    is_at_rest: bool

    @property
    def _tolerance(self) -> Array | float:
        return fixed.GRADIENT_TOLERANCE + solver_noise(self.system)

    def blank(self, given: OnCycle[np.ndarray]) -> CycleGradients[np.ndarray]:
        count = len(given.directions.parameters)
        return CycleGradients(np.zeros((figure_count(self.system), count)), np.zeros(count))

    def result(
        self, given: OnCycle[Array], seed: Sequence[Array], length: Array
    ) -> CycleGradients[Array]:
        variation = (AtRest if self.is_at_rest else Variation)(
            self.system, self.varied, given.at, seed
        )
        linear = self._linearisation(variation, given)
        subspace = self._leading_subspace(given, linear)

        def along(direction: Direction[Array]) -> CycleGradients[Array]:
            change = variation.theta_change(direction)
            response = self._response(variation, given, linear, direction)
            exponent = self._exponent_slope(variation, given, subspace, response, change)
            found = CycleGradients(response.figures, exponent)
            unknown = jnp.where(self._closes(given.at, response, change), 0, jnp.nan)
            return jax.tree.map(lambda each: without_traces(each) + unknown, found)

        found = self._each(along, given.directions)
        return found._replace(figures=found.figures.T)

    def _linearisation(self, variation: Variation, given: OnCycle[Array]) -> _Linearisation:
        def year(number: Array, now: tuple[Moment, Array, Array]) -> tuple[Moment, Array, Array]:
            # A solver takes its steps for one vector.
            each = jax.lax.map if self.system.is_continuous else self._each
            following, images = each(lambda v: variation.push(number, now[0], v), now[1])
            factor, log_size = rescaling(images)
            return jax.tree.map(lambda v: v[0], following), images * factor, now[2] + log_size

        start = variation.start, jnp.eye(self.system.size), jnp.zeros(())
        _, images, log_size = _round_the_cycle(given, year, start)
        kept = jax.vmap(variation.keeping_totals)(jnp.eye(self.system.size))
        if len(self.system.space.neutral.totals):
            images = kept @ images
        if self.is_at_rest:
            # A total's direction is made to decay fast, as does that of a map at once.
            speed = 2 * jnp.max(jnp.sum(jnp.abs(images), axis=0))
            kept = jnp.where(self.system.space.accumulates, 0, kept)
            images -= speed * (jnp.eye(self.system.size) - kept)
        factors = balancing(images.T)
        return _Linearisation(rescaled(images.T, factors), factors, log_size)

    def _leading_subspace(self, given: OnCycle[Array], linear: _Linearisation) -> Subspace:
        is_perturbed, eye = given.at.is_perturbed, jnp.eye(self.system.size)
        matrix = jnp.where(is_perturbed & is_perturbed[:, None], linear.matrix, 0)
        if self.is_at_rest:
            real_part = given.exponent * jnp.exp(-linear.log_size)
            speed = jnp.abs(real_part) + 2 * jnp.max(jnp.sum(jnp.abs(matrix), axis=1))
            found = eigenvalue.rightmost_subspace(matrix - speed * eye * ~is_perturbed, real_part)
        else:
            # The absent have a matrix with no negative entry. Where several of its eigenvalues tie,
            # as for a species that breeds once, a shift leaves the positive one in the lead.
            is_positive = jnp.all(given.at.is_absent | ~is_perturbed) & ~self.system.clock.is_uneven
            radius = jnp.exp(given.exponent * given.period - linear.log_size)
            shift = jnp.where(is_positive & is_perturbed, radius, 0)
            found = eigenvalue.dominant_subspace(matrix + shift * eye)
        vectors, duals = found.vectors / linear.factors, found.duals * linear.factors
        return Subspace(vectors * is_perturbed, duals * is_perturbed)

    def _response(
        self,
        variation: Variation,
        given: OnCycle[Array],
        linear: _Linearisation,
        direction: Direction[Array],
    ) -> _Response:
        """Go round twice: to solve for the tangent, and then to use it and see that it closes."""
        change, eye = variation.theta_change(direction), jnp.eye(self.system.size)
        is_held = given.at.is_absent & given.is_invasible
        matrix = linear.matrix * jnp.exp(linear.log_size)
        matrix = -matrix if self.is_at_rest else eye - matrix
        matrix = jnp.where(is_held | is_held[:, None], eye, matrix)

        def year(number: Array, now: _Trip) -> _Trip:
            value, slope = variation.first(number, now.moment, now.tangent, change)
            return _Trip(
                value.following, slope.following, now.sums + value.sums, now.slopes + slope.sums
            )

        def trip(_number: Array, last: _Response) -> _Response:
            tangent, zeros = last.tangent + last.correction, jnp.zeros_like(last.figures)
            start = _Trip(variation.start, variation.tangent(tangent), zeros, zeros)
            (x, _), end, sums, slopes = _round_the_cycle(given, year, start)
            miss = variation.keeping_totals(end.x if self.is_at_rest else end.x - tangent)
            correction = solve(matrix, miss * linear.factors) / linear.factors
            # Rounding must not bring back the absent, where a second derivative may be infinite.
            is_fed = jnp.any(given.at.is_absent & ((end.x != 0) | (tangent != 0)))
            correction = jnp.where(given.at.is_absent & ~is_fed, 0, correction)
            is_undefined = is_fed & given.is_invasible
            if not self.is_at_rest:
                gap = self.system.space.difference(x, variation.start.x) / given.at.units
                is_undefined |= jnp.max(jnp.abs(gap)) > self._tolerance
            correction += jnp.where(is_undefined, jnp.nan, 0)
            slope = jax.jvp(lambda sums: figures(sums, given.period), (sums,), (slopes,))[1]
            return _Response(tangent, slope, sums[-1], slopes[-1], correction)

        tangent, zero = variation.start_change(direction), jnp.zeros(())
        first = _Response(tangent, jnp.zeros(figure_count(self.system)), zero, zero, 0 * tangent)
        return jax.lax.fori_loop(0, 2, trip, first)

    def _exponent_slope(
        self,
        variation: Variation,
        given: OnCycle[Array],
        subspace: Subspace,
        response: _Response,
        change: Array,
    ) -> Array:
        def year(number: Array, now: tuple[Stretched, Array]) -> tuple[Stretched, Array]:
            following = variation.second(number, now[0], change)
            vectors, slopes = (jnp.where(given.at.is_perturbed, v, 0) for v in following.pairs)
            factor, log_size = (1.0, 0.0) if self.is_at_rest else rescaling(vectors)
            pairs = Stretching(factor * vectors, factor * slopes)
            return following._replace(pairs=pairs), now[1] + log_size

        vectors = jax.vmap(variation.keeping_totals)(subspace.vectors)
        pairs = Stretching(vectors, jnp.zeros_like(vectors))
        start = Stretched(variation.start, variation.tangent(response.tangent), pairs)
        (_, _, pairs), log_size = _round_the_cycle(given, year, (start, jnp.zeros(())))
        error = 1e-9 + 10 * float(self.system.noise) * (not self.is_at_rest)
        value, slope = eigenvalue.leading(subspace, *pairs, error, self.is_at_rest)
        exponent = (value + log_size) / response.time
        miss = jnp.abs(exponent - given.exponent) * response.time
        # Of a large state the classifier may have only an estimate.
        is_exact = self.is_at_rest or self.system.size <= fixed.DENSE_LIMIT
        share = fixed.SAME_EXPONENT if is_exact else fixed.ESTIMATE_AGREEMENT
        is_same = miss <= share * jnp.maximum(jnp.abs(value + log_size), 1)
        slope = (slope - exponent * response.time_slope) / response.time
        return jnp.where(is_same, slope, jnp.nan)

    def _closes(self, at: Attractor[Array], response: _Response, change: Array) -> Array:
        """Return whether the tangent came back to itself after a trip round the cycle."""
        space = self.system.space
        # A change of a parameter by its own size may well move the state by its own.
        reach = jnp.max(jnp.abs(change) / jnp.where(at.theta == 0, 1, jnp.abs(at.theta)))
        size = jnp.maximum(jnp.max(jnp.abs(response.tangent) / at.units), reach)
        errors = space.layout.unflatten(response.correction / at.units)
        # A solver leaves short waves in a mesh, which cancel in all that is measured.
        is_apart = space.is_apart[space.layout.firsts]
        error = max_entry([abs(e if apart else jnp.mean(e)) for e, apart in zip(errors, is_apart)])
        return error <= self._tolerance * size

    def _each(self, function: Callable[[Item], Output], rows: Item) -> Output:
        count = len(jax.tree.leaves(rows)[0])
        is_few = count * self.system.size <= _MOST_TOGETHER
        return jax.vmap(function)(rows) if is_few else jax.lax.map(function, rows)


def _round_the_cycle(
    given: OnCycle[Array], year: Callable[[Array, Carry], Carry], start: Carry
) -> Carry:
    def step(now: tuple[Array, Carry]) -> tuple[Array, Carry]:
        return now[0] + 1, year(*now)

    return jax.lax.while_loop(lambda now: now[0] < given.period, step, (jnp.zeros((), int), start))[
        1
    ]

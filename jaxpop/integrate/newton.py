"""The simplified Newton iteration for one stage of an implicit method.

Tangents obey the linearised equation, so the variables' own iteration matrix serves them too. That
leaves out how they depend on the variables, which costs an iteration for each order of derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.integrate.flat_field import Vectors

#: The iteration has converged when its remaining error is below this share of the tolerance.
CONVERGED = 1e-2
#: The remaining error over the last correction, while the corrections are not seen to shrink.
_MOST_REMAINING = 1e3
#: A correction of this many units in the last place is only rounding.
_ROUNDING = 8
#: An entry below this share of the largest may be all rounding, and then it never converges.
_NEGLIGIBLE = 1e-6

#: Returns the magnitudes of the variables, and then those of any tangents.
Sizes = Callable[[Vectors], list[list[Array]]]


class _Progress(NamedTuple):
    #: The last correction to the stage's state, over the tolerance.
    correction: Array
    has_converged: Array


class _Iterate(NamedTuple):
    iterations: Array
    slope: Vectors
    #: With every variable relative to its own size, as a population in a trough must be.
    strict: _Progress
    #: With negligible variables relative to the largest.
    lenient: _Progress


class NewtonIteration(NamedTuple):
    rtol: float
    atol: float
    #: The largest entry of the model's default start.
    typical_size: float
    max_iterations: int

    def solve(
        self,
        field: Callable[[Vectors], Vectors],
        known: Vectors,
        weight: Array,
        guess: Vectors,
        inverse: Array,
        start: Vectors,
        sizes: Sizes,
    ) -> tuple[Vectors, Array]:
        """Return the k for which k = field(known + weight k), and whether it converged.

        It aims at the strict tolerance, and fails only if it misses the lenient one. Both are
        relative to the greater of the stage's state and the step's `start`.
        """

        def state_of(slope: Vectors) -> Vectors:
            return tuple(x + weight * k for x, k in zip(known, slope))

        def is_running(now: _Iterate) -> Array:
            may_go_on = (now.iterations < self.max_iterations) & (now.strict.correction < jnp.inf)
            # An event reads the field, which holds the remaining error times the stiffness.
            is_small = now.strict.correction < max(CONVERGED, self._rounding)
            return may_go_on & ~(now.strict.has_converged & is_small)

        def iterate(now: _Iterate) -> _Iterate:
            pairs = zip(field(state_of(now.slope)), now.slope)
            changes = tuple(jnp.matmul(f - k, inverse.T, precision="highest") for f, k in pairs)
            slope = tuple(map(jnp.add, now.slope, changes))
            greater = tuple(jnp.maximum(abs(a), abs(b)) for a, b in zip(start, state_of(slope)))
            norms = self._norms(sizes(changes), sizes(greater))
            strict, lenient = (
                self._progress(before, abs(weight) * norm)
                for before, norm in zip((now.strict, now.lenient), norms)
            )
            return _Iterate(now.iterations + 1, slope, strict, lenient)

        nothing = _Progress(jnp.zeros(()), jnp.array(False))
        end = lax.while_loop(is_running, iterate, _Iterate(jnp.zeros(()), guess, nothing, nothing))
        return end.slope, end.strict.has_converged | end.lenient.has_converged

    def _norms(self, changes: list[list[Array]], sizes: list[list[Array]]) -> tuple[Array, Array]:
        """Return the strict and the lenient maximum norms of a change, over the tolerance."""
        tiny = 1e10 * float(jnp.finfo(jnp.result_type(float)).tiny)

        def norm(part: int, atol: float, least_size: Array | float) -> Array:
            allowed = (atol + tiny + self.rtol * jnp.maximum(x, least_size) for x in sizes[part])
            return _largest(list(map(jnp.divide, changes[part], allowed)))

        largest = jnp.maximum(_largest(sizes[0]), self.typical_size)
        strict, lenient = norm(0, self.atol, 0), norm(0, self.atol, _NEGLIGIBLE * largest)
        for part in range(1, len(sizes)):
            own = norm(part, 0, _NEGLIGIBLE * _largest(sizes[part]))
            # This drops a tangent's NaN: where the field has no derivative, the state may be right.
            strict, lenient = (jnp.where(own > x, own, x) for x in (strict, lenient))
        return strict, lenient

    def _progress(self, before: _Progress, correction: Array) -> _Progress:
        """Estimate the remaining error as the sum of a geometric series of corrections."""
        fall = jnp.maximum(before.correction - correction, correction / _MOST_REMAINING)
        is_close = correction * (correction / fall) < CONVERGED
        return _Progress(correction, is_close | (correction < self._rounding))

    @property
    def _rounding(self) -> float:
        """The largest correction, over the tolerance, that may be all rounding."""
        return _ROUNDING * float(jnp.finfo(jnp.result_type(float)).eps) / self.rtol


@jax.jit
def inverse_of_iteration_matrix(weight: Array | float, jacobian: Array) -> Array:
    """Return the inverse of 1 − weight × jacobian, as a constant to JAX.

    Gauss and Jordan's elimination takes its pivots from the diagonal, so that units do not matter.
    Exchanging rows would put the rounding of large variables into a population in a trough. A zero
    pivot fails the step, and a shorter one has a matrix closer to the identity.
    """
    places = np.arange(len(jacobian))

    def eliminate(k: Array, matrix: Array) -> Array:
        is_pivot = places == k
        row = jnp.where(is_pivot, 1, matrix[k]) / matrix[k, k]
        others = jnp.where(is_pivot, 0, matrix) - matrix[:, k, None] * row
        return jnp.where(is_pivot[:, None], row, others)

    # Where the field has no derivative, such as a square root at zero, the state may be right.
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    matrix = lax.stop_gradient((places == places[:, None]) - weight * jacobian)
    return lax.fori_loop(0, len(places), eliminate, matrix, unroll=len(places) <= 4)


def _largest(arrays: list[Array]) -> Array:
    return jnp.max(jnp.stack([jnp.max(each) for each in arrays]))

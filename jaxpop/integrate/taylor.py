"""A step by the solution's Taylor series, for a field that is analytic.

The coefficients do not depend on the step size, so the size is chosen from them and a step is
seldom rejected (Jorba and Zou 2005, Experimental Mathematics 14). But a series cannot see a steep
sigmoid ahead of it, so each step is also checked by its defect: how far the polynomial's slope at
its end is from the field there.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.floats import rough_log
from jaxpop.integrate.expansion import Coefficients, Expansion
from jaxpop.integrate.stepper import RightHandSide, SolutionPoint, State

#: The longest step that may follow, in steps just taken.
GROWTH = 3.0
#: So many pieces of a step are each about as long as a step of order 5.
PIECES = 4
#: The last term may be small by chance, so this share of the one before counts too.
_TERM_BEFORE = 0.3
#: A step this near to the longest allowed is stretched to it, and leaves no sliver of a season.
_NEARLY_ALL = 0.93
#: A step's error over the product of its size and its defect. The defect grows as the size to the
#: order, and the error is its integral; half of that errs about as much as a step of Tsit5's.
_ERROR_OF_DEFECT = 0.05


class TaylorPolynomial(NamedTuple):
    """The solution at the phase `start.phase + longest * share`, for shares from 0 to 1."""

    start: SolutionPoint
    longest: Array
    coefficients: Coefficients

    @staticmethod
    def at_start(
        field: Expansion, start: SolutionPoint, longest: Array, order: int
    ) -> "TaylorPolynomial":
        terms = field.coefficients(start.phase, start.state, longest, order)
        return TaylorPolynomial(start, longest, terms)

    def state_at(self, share: Array) -> State:
        return tuple(horner(terms, share) for terms in self.coefficients)

    def at(self, share: Array) -> SolutionPoint:
        per_phase = 1 / self.longest
        state, slope = zip(
            *(_value_and_slope(terms, share, per_phase) for terms in self.coefficients)
        )
        return SolutionPoint(self.start.phase + self.longest * share, state, slope)


class TaylorStep(NamedTuple):
    """A polynomial, with the share of its range in which it keeps the tolerance."""

    polynomial: TaylorPolynomial
    share: Array
    #: The norm of an error in this step.
    norm: Callable[[State], Array]

    @staticmethod
    def of(
        polynomial: TaylorPolynomial, norm: Callable[[State, State, State, Array], Array]
    ) -> "TaylorStep":
        terms, longest = lax.stop_gradient((polynomial.coefficients, polynomial.longest))
        # A norm needs the step's end only for its sizes, so Euler's estimate of it will do.
        before = tuple(each[0] for each in terms)
        after = tuple(each[0] + each[1] * (1 / GROWTH) for each in terms)

        def own_norm(error: State) -> Array:
            return norm(lax.stop_gradient(error), before, after, longest)

        last = tuple(map(_last_term, terms))
        share = _inverse_root(own_norm(last), len(terms[0]) - 1)
        return TaylorStep(polynomial, jnp.where(share > _NEARLY_ALL, 1, share), own_norm)

    @property
    def size(self) -> Array:
        return self.share * self.polynomial.longest

    def end(self, rhs: RightHandSide) -> tuple[SolutionPoint, Array]:
        """Return the step's end, and the norm of its error."""
        end = self.polynomial.at(self.share)
        slope = rhs(end.phase, end.state)
        defect = self.norm(tuple(a - b for a, b in zip(slope, end.slope)))
        # In a step that is shorter than Euler's, the norm may take the sizes for too large.
        span = self.polynomial.longest * jnp.maximum(self.share, 1 / GROWTH)
        return end._replace(slope=slope), _ERROR_OF_DEFECT * span * defect


def _last_term(terms: Sequence[Array]) -> Array:
    last, before = abs(terms[-1]), _TERM_BEFORE * abs(terms[-2])
    return jnp.where(before > last, before, last)


@jax.jit
def horner(terms: Sequence[Array], x: Array) -> Array:
    """Return the polynomial whose terms are these, from order 0 up."""
    return functools.reduce(lambda total, term: lax.add(lax.mul(total, x), term), terms[::-1])


@jax.jit
def _value_and_slope(
    terms: tuple[Array, ...], share: Array, per_phase: Array
) -> tuple[Array, Array]:
    """Return a polynomial's value, and its slope by the phase."""
    slope, value = terms[-1], lax.add(lax.mul(terms[-1], share), terms[-2])
    for term in terms[-3::-1]:
        slope, value = lax.add(lax.mul(slope, share), value), lax.add(lax.mul(value, share), term)
    return value, slope * per_phase


@functools.partial(jax.jit, static_argnums=1, inline=True)
def _inverse_root(x: Array, degree: int) -> Array:
    """Return about x ** (−1 / degree), but at most 1 and at least a fiftieth; that for NaN too."""
    most = min(50.0**degree, float(jnp.finfo(x.dtype).max))
    eighth = rough_log(jnp.where(x < most, jnp.where(x > 1, x, 1), most)) * (-1 / (8 * degree))
    return (1 + eighth * (1 + eighth / 2)) ** 8

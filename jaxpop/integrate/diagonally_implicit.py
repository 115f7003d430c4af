"""A diagonally implicit Runge–Kutta step (Hairer and Wanner II, sections IV.6 and IV.8).

A stage's slope k solves k = f(known + h γ k), where `known` comes from the earlier stages. Newton's
method finds it without derivatives, and the implicit function theorem then supplies those.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.integrate.flat_field import FlatField, Vectors
from jaxpop.integrate.newton import NewtonIteration, inverse_of_iteration_matrix
from jaxpop.integrate.stepper import RightHandSide, SizesOf, SolutionPoint, State
from jaxpop.state.layout import nan_where


class ImplicitTableau(NamedTuple):
    """A method whose first stage is the slope at the start, and whose last is the solution.

    All but `b_error` begin with the second stage.
    """

    c: Sequence[float]
    #: The rows below the diagonal.
    a: Sequence[Sequence[float]]
    diagonal: Sequence[float]
    #: The weights of the earlier slopes in the first guess at each slope.
    predictor: Sequence[Sequence[float]]
    #: The weights of the embedded error estimate, for all stages.
    b_error: Sequence[float]
    #: Whether one Jacobian serves the whole step. The diagonal must then be constant.
    shares_jacobian: bool


class _Stages(NamedTuple):
    #: The slopes so far, from the latest back. Those after them have no weight.
    slopes: list[Vectors]
    #: The state of the latest stage.
    state: Vectors
    has_failed: Array


class DiagonallyImplicit(NamedTuple):
    """The `Stepper` of a tableau.

    A state that carries tangents cannot be differentiated: `Season` gives it more tangents instead.
    """

    tableau: ImplicitTableau
    newton: NewtonIteration
    variable_count: int

    def init(self, rhs: RightHandSide, phase: Array, state: State) -> None:
        return None

    def step(
        self,
        rhs: RightHandSide,
        start: SolutionPoint,
        size: Array,
        is_compact: bool,
        sizes_of: SizesOf,
    ) -> tuple[SolutionPoint, State]:
        """Return the next point, which is NaN if a stage did not converge, and its error."""
        tableau, field = self.tableau, FlatField(rhs, start, self.variable_count)
        first, first_slope = field.flatten(start.state), field.flatten(start.slope)

        def inverse_at(phase: Array, variables: Array, weight: Array | float) -> Array:
            return inverse_of_iteration_matrix(weight, field.jacobian(phase, variables))

        shared = None
        if tableau.shares_jacobian:
            shared = inverse_at(start.phase, first[0], size * float(tableau.diagonal[0]))

        def sizes(vectors: Vectors) -> list[list[Array]]:
            return field.sizes(vectors, sizes_of)

        def stage(now: _Stages, row: list[Array]) -> tuple[_Stages, None]:
            node, diagonal, weights, predictor = row
            phase, weight = start.phase + node * size, diagonal * size
            earlier = now.slopes[:-1]
            known = _plus(first, size, _weighted_sum(weights, earlier))
            guess = lax.stop_gradient(_weighted_sum(predictor, earlier))
            inverse = shared
            if inverse is None:
                inverse = inverse_at(phase, known[0] + weight * guess[0], weight)
            at_phase = functools.partial(field.without_derivatives, phase)
            slope, has_converged = self.newton.solve(
                at_phase, *lax.stop_gradient((known, weight, guess, inverse, first)), sizes
            )
            if len(slope) == 1:
                root = _with_derivatives(
                    slope[0],
                    residual=lambda k: k - field.of_variables(phase, known[0] + weight * k),
                    inverse=lambda: inverse_at(phase, known[0] + weight * slope[0], weight),
                )
                slope = (root,)
            state = _plus(known, weight, slope)
            return _Stages([slope, *earlier], state, now.has_failed | ~has_converged), None

        # Zeros would do, but JAX would differentiate the loop anew as each gained a derivative.
        slopes = [first_slope] * len(tableau.b_error)
        triangles = map(_latest_first, (tableau.a, tableau.predictor))
        rows = [jnp.asarray(each, float) for each in (tableau.c, tableau.diagonal, *triangles)]
        last, _ = lax.scan(stage, _Stages(slopes, first, jnp.array(False)), rows)
        error_weights = np.array(tableau.b_error[::-1], float) * lax.stop_gradient(size)
        error = _weighted_sum(error_weights, lax.stop_gradient(last.slopes))
        state, error = nan_where((last.state, error), last.has_failed)
        # The field itself would give the slope with Newton's error times the stiffness.
        slope = field.unflatten(last.slopes[0], start.slope)
        end = SolutionPoint(start.phase + size, field.unflatten(state, start.state), slope)
        return end, field.unflatten(error, jax.tree.map(jnp.zeros_like, start.state))


def _with_derivatives(
    root: Array, residual: Callable[[Array], Array], inverse: Callable[[], Array]
) -> Array:
    """Give a root its derivatives of every order, from the inverse of the Jacobian at that root."""

    def solve_linear(jacobian: Callable[[Array], Array], side: Array) -> Array:
        matrix = inverse()
        return lax.custom_linear_solve(jacobian, side, lambda _, side: matrix @ side)

    return lax.custom_root(residual, root, lambda _, root: root, solve_linear)


def _latest_first(rows: Sequence[Sequence[float]]) -> np.ndarray:
    """Return the rows of a triangle reversed, and filled with zeros to a square."""
    return np.array([[*row[::-1], *[0] * (len(rows) - len(row))] for row in rows], float)


def _weighted_sum(weights: Array, slopes: Sequence[Vectors]) -> Vectors:
    def total(*parts: Array) -> Array:
        return functools.reduce(jnp.add, map(jnp.multiply, each, parts))

    each = list(weights)
    return jax.tree.map(total, *slopes)


def _plus(start: Vectors, weight: Array, slope: Vectors) -> Vectors:
    return tuple(x + weight * k for x, k in zip(start, slope))

"""Any solver of diffrax as a `Stepper`, for use outside `diffeqsolve`."""

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from diffrax import AbstractSolver
from jax import Array

from jaxpop.integrate.diagonally_implicit import DiagonallyImplicit, ImplicitTableau
from jaxpop.integrate.newton import CONVERGED, NewtonIteration
from jaxpop.integrate.runge_kutta import ButcherTableau
from jaxpop.integrate.stepper import RightHandSide, SizesOf, SolutionPoint, State, Stepper

#: As in diffrax, the trapezoidal rule gives the error estimate.
_IMPLICIT_EULER = ImplicitTableau([1], [[0]], [1], [[1]], [-0.5, 0.5], shares_jacobian=False)


def check_solver(solver: object) -> tuple[AbstractSolver, int]:
    """Return the solver and its order, or refuse one that cannot solve a plain ODE."""
    if not isinstance(solver, AbstractSolver):
        raise TypeError(f"solver must be a diffrax solver, such as diffrax.Tsit5(), not {solver!r}")
    while isinstance(solver, diffrax.HalfSolver):
        solver = solver.solver  # `Method.step` halves steps that have no error estimate anyway.
    order = solver.order(diffrax.ODETerm(lambda t, y, _: y))
    if order is None or isinstance(solver.term_structure, tuple):
        raise ValueError(
            f"{type(solver).__name__} does not solve a plain ODE; use a solver such as "
            "diffrax.Tsit5(), or diffrax.Kvaerno5() if the season is stiff"
        )
    return solver, order


def identity_of(solver: AbstractSolver) -> tuple[object, ...]:
    """Return what tells the solver from others, for a fingerprint."""
    functions = [getattr(leaf, "__qualname__", None) for leaf in jax.tree.leaves(solver)]
    return solver, getattr(solver, "tableau", None), functions


def as_stepper(
    solver: AbstractSolver,
    rtol: float,
    atol: float,
    typical_size: float,
    season_variables: int | None,
) -> Stepper:
    """Return our own stepper for a solver that is only a tableau, or a wrapper for any other."""
    if isinstance(solver, diffrax.AbstractERK):
        return _explicit_tableau(solver)
    # A flow's last move onto its section is explicit, and is unstable after a step as long as ours.
    if season_variables and isinstance(solver, diffrax.AbstractImplicitSolver):
        newton = NewtonIteration(rtol, atol, typical_size, solver.root_find_max_steps)
        if tableau := _implicit_tableau(solver):
            return DiagonallyImplicit(tableau, newton, season_variables)
    return DiffraxStepper(_configured(solver, rtol, atol, typical_size))


def _explicit_tableau(solver: diffrax.AbstractERK) -> ButcherTableau:
    tableau = solver.tableau
    assert isinstance(tableau, diffrax.ButcherTableau)
    c, b_error = list(tableau.c), list(tableau.b_error)
    a = [list(row) for row in tableau.a_lower]
    if not tableau.fsal:
        # The slope at the end is always wanted, so the solution is one more stage.
        c, a, b_error = [*c, 1.0], [*a, list(tableau.b_sol)], [*b_error, 0.0]
    return ButcherTableau(c, a, b_error)


def _implicit_tableau(solver: diffrax.AbstractImplicitSolver) -> ImplicitTableau | None:
    """Return the solver's tableau, or None if only its own step does what its user asked for."""

    def has_default(root_finder: type[optx.AbstractRootFinder]) -> bool:
        default = diffrax.with_stepsize_controller_tols(root_finder)()
        return bool(eqx.tree_equal(solver.root_finder, default))

    if solver.root_find_max_steps is None:  # Only diffrax's iteration stops when it diverges.
        return None
    if type(solver).step is diffrax.ImplicitEuler.step:
        return _IMPLICIT_EULER if has_default(optx.Chord) else None
    if type(solver).step is not diffrax.AbstractRungeKutta.step:
        return None
    assert isinstance(solver, diffrax.AbstractRungeKutta)
    # An implicit–explicit solver gets the whole field as its implicit part.
    tableau = next((each for each in jax.tree.leaves(solver.tableau) if each.implicit), None)
    if not (tableau and tableau.fsal and has_default(diffrax.VeryChord)):
        return None
    return ImplicitTableau(
        c=list(tableau.c),
        a=[list(row) for row in tableau.a_lower],
        diagonal=list(tableau.a_diagonal[1:]),
        predictor=[list(row) for row in tableau.a_predictor],
        b_error=list(tableau.b_error),
        shares_jacobian=solver.calculate_jacobian != diffrax.CalculateJacobian.every_stage,
    )


class DiffraxStepper(NamedTuple):
    """Calls the solver's own `step`, which is many times slower to compile and to run."""

    solver: AbstractSolver

    def init(self, rhs: RightHandSide, phase: Array, state: State) -> object:
        return self.solver.init(self._terms(rhs), phase, phase + 1e-3, state, None)

    def step(
        self,
        rhs: RightHandSide,
        start: SolutionPoint,
        size: Array,
        is_compact: bool,
        sizes_of: SizesOf,
    ) -> tuple[SolutionPoint, State | None]:
        phase = start.phase + size
        solver = _with_newton_weights(self.solver, start.state, size, sizes_of)
        state, error, _, solver_state, outcome = solver.step(
            self._terms(rhs), start.phase, phase, start.state, None, start.solver_state, False
        )
        solved = outcome == diffrax.RESULTS.successful
        state = jax.tree.map(lambda value: jnp.where(solved, value, jnp.nan), state)
        error = jax.tree.map(lambda value: jnp.where(solved, value, jnp.nan), error)
        return SolutionPoint(phase, state, rhs(phase, state), solver_state), error

    def _terms(self, rhs: RightHandSide) -> diffrax.AbstractTerm:
        term = diffrax.ODETerm(lambda phase, state, _: rhs(phase, state))  # type: ignore[arg-type]
        if not isinstance(getattr(self.solver, "tableau", None), diffrax.MultiButcherTableau):
            return term
        # An implicit–explicit solver gets the whole field as its implicit part.
        zero = diffrax.ODETerm(lambda _, state, __: jax.tree.map(jnp.zeros_like, state))
        return diffrax.MultiTerm(zero, term)


class _NewtonNorm(eqx.Module):
    """Measures a correction to a stage's slope by its effect on the state, over the tolerance.

    diffrax measures it against the slope itself, and takes corrections that are all rounding for
    divergence. A stiff variable in balance, or a very short step, then never converges.
    """

    rtol: float
    atol: float
    #: For each variable, the step size over the error allowed.
    weights: Sequence[Array] | None = None

    def __call__(self, correction: State) -> Array:
        pairs = zip(self.weights or (), jax.tree.leaves(correction))
        each = (jnp.max(w * jnp.abs(v)) if w.ndim else w * jnp.max(jnp.abs(v)) for w, v in pairs)
        effect = jnp.max(jnp.array([0.0, *each]))
        return jnp.where(effect < CONVERGED, 0, effect)


def _configured(
    solver: AbstractSolver, rtol: float, atol: float, typical_size: float
) -> AbstractSolver:
    """Set the solver for forward-mode derivatives, and fill in its root finder's tolerances."""
    if getattr(solver, "scan_kind", "lax") is None:
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "lax", is_leaf=lambda x: x is None)
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    defaults = {"rtol": rtol, "atol": atol + 1e-6 * rtol * typical_size, "norm": optx.max_norm}
    given = {name: getattr(solver.root_finder, name) for name in defaults}
    missing = [name for name, v in given.items() if not (isinstance(v, int | float) or callable(v))]
    if isinstance(solver, diffrax.AbstractRungeKutta) and len(missing) == len(defaults):
        defaults = {"rtol": 0.0, "atol": 1.0, "norm": _NewtonNorm(rtol, atol)}
    for name in missing:
        solver = eqx.tree_at(attrgetter(f"root_finder.{name}"), solver, defaults[name])
    return solver


def _with_newton_weights(
    solver: AbstractSolver, state: State, step_size: Array, sizes_of: SizesOf
) -> AbstractSolver:
    """Scale the solver's `_NewtonNorm`, if it has one, for one step from this state."""
    norm = getattr(getattr(solver, "root_finder", None), "norm", None)
    if not isinstance(norm, _NewtonNorm):
        return solver
    sizes = jnp.stack([jnp.max(jnp.abs(value)) for value in state])
    largest = jnp.where(sizes.max() > 0, sizes.max(), 1)

    def weight(sizes: Array) -> Array:
        allowed = norm.atol + norm.rtol * jnp.maximum(sizes, 1e-6 * largest)
        return jax.lax.stop_gradient(step_size / allowed)

    weights = list(weight(sizes))
    if any(size.ndim for size in jax.eval_shape(sizes_of, state)):
        weights = list(map(weight, sizes_of(state)))
    scaled = _NewtonNorm(norm.rtol, norm.atol, weights)
    return eqx.tree_at(attrgetter("root_finder.norm"), solver, scaled)

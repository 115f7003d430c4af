"""Any solver of diffrax, stepped outside `diffeqsolve`."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import Array

from jaxpop.integrate.explicit import Point, Slope, Tableau

#: A correction below this share of the tolerance ends the search.
_SETTLED = 1e-2


Sizing = Callable[[Sequence[jax.Array]], list[jax.Array]]


class _Effect(eqx.Module):
    """A correction to a stage's slope, by what it does to the state over what is allowed.

    diffrax measures it against the slope itself, and takes corrections that are all rounding for
    divergence. A stiff variable in balance, or a very short step, then never converges.
    """

    rtol: float
    atol: float
    #: For each variable, the step over the error allowed.
    weights: Any = None

    def __call__(self, correction: Any) -> jax.Array:
        pairs = zip(self.weights or (), jax.tree.leaves(correction))
        each = (jnp.max(w * jnp.abs(v)) if w.ndim else w * jnp.max(jnp.abs(v)) for w, v in pairs)
        effect = jnp.max(jnp.array([0.0, *each]))
        return jnp.where(effect < _SETTLED, 0, effect)


class Stepper(NamedTuple):
    """A solver that takes its own steps, which is many times slower than a tableau."""

    solver: Any

    def begin(self, field: Slope, phase: Array, state: Any) -> Any:
        return self.solver.init(self._terms(field), phase, phase + 1e-3, state, None)

    def step(self, field: Slope, start: Point, size: Any, sizes_of: Sizing) -> tuple[Point, Any]:
        phase, terms = start.phase + size, self._terms(field)
        state, error, _, memory, outcome = _sized(self.solver, start.state, size, sizes_of).step(
            terms, start.phase, phase, start.state, None, start.memory, False
        )
        solved = outcome == diffrax.RESULTS.successful
        state = jax.tree.map(lambda value: jnp.where(solved, value, jnp.nan), state)
        error = jax.tree.map(lambda value: jnp.where(solved, value, jnp.nan), error)
        return Point(phase, state, field(phase, state), memory), error

    def _terms(self, field: Slope) -> Any:
        term = diffrax.ODETerm(lambda phase, state, _: field(phase, state))
        if not isinstance(getattr(self.solver, "tableau", None), diffrax.MultiButcherTableau):
            return term
        # A solver with an explicit and an implicit part gets the whole field as the implicit one.
        nothing = diffrax.ODETerm(lambda _, state, __: jax.tree.map(jnp.zeros_like, state))
        return diffrax.MultiTerm(nothing, term)


def checked(solver: Any) -> tuple[Any, int]:
    """The solver, and its order."""
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(f"solver must be a diffrax solver, such as diffrax.Tsit5(), not {solver!r}")
    while isinstance(solver, diffrax.HalfSolver):
        solver = solver.solver  # Steps without an error estimate are halved here anyway.
    order = solver.order(diffrax.ODETerm(lambda t, y, _: y))
    if order is None or isinstance(solver.term_structure, tuple):
        raise ValueError(
            f"{type(solver).__name__} does not solve a plain ODE; use a solver such as "
            "diffrax.Tsit5(), or diffrax.Kvaerno5() if the season is stiff"
        )
    return solver, order


def described(solver: diffrax.AbstractSolver) -> tuple[object, ...]:
    """Return what tells the solver from others, for a fingerprint."""
    functions = [getattr(leaf, "__qualname__", None) for leaf in jax.tree.leaves(solver)]
    return solver, getattr(solver, "tableau", None), functions


def adopted(solver: Any, rtol: float, atol: float, typical: float) -> Any:
    if not isinstance(solver, diffrax.AbstractERK):
        return Stepper(_prepared(solver, rtol, atol, typical))
    own: Any = solver.tableau
    offsets, rows, errors = list(own.c), list(own.a_lower), list(own.b_error)
    if not own.fsal:
        # The slope at the end is always wanted, so the solution is one more stage.
        offsets, rows, errors = [*offsets, 1.0], [*rows, own.b_sol], [*errors, 0.0]
    return Tableau(offsets, rows, errors)


def _prepared(solver: Any, rtol: float, atol: float, typical: float) -> Any:
    """The solver, set for forward-mode derivatives, with tolerances where the user gave none."""
    if getattr(solver, "scan_kind", "lax") is None:
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "lax", is_leaf=lambda x: x is None)
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    defaults = {"rtol": rtol, "atol": atol + 1e-6 * rtol * typical, "norm": optx.max_norm}
    given = {name: getattr(solver.root_finder, name) for name in defaults}
    missing = [name for name, v in given.items() if not (isinstance(v, int | float) or callable(v))]
    if isinstance(solver, diffrax.AbstractRungeKutta) and len(missing) == len(defaults):
        defaults = {"rtol": 0.0, "atol": 1.0, "norm": _Effect(rtol, atol)}
    for name in missing:
        solver = eqx.tree_at(attrgetter(f"root_finder.{name}"), solver, defaults[name])
    return solver


def _sized(solver: Any, state: Any, step: Any, sizes_of: Sizing) -> Any:
    """A prepared solver, ready for one step from this state."""
    norm = getattr(getattr(solver, "root_finder", None), "norm", None)
    if not isinstance(norm, _Effect):
        return solver
    sizes = jnp.stack([jnp.max(jnp.abs(value)) for value in jax.tree.leaves(state)])
    whole = jnp.where(sizes.max() > 0, sizes.max(), 1)

    def weighed(sizes: jax.Array) -> jax.Array:
        allowed = norm.atol + norm.rtol * jnp.maximum(sizes, 1e-6 * whole)
        return jax.lax.stop_gradient(step / allowed)

    weights = list(weighed(sizes))
    if any(own.ndim for own in jax.eval_shape(sizes_of, state)):
        weights = list(map(weighed, sizes_of(state)))
    fitted = _Effect(norm.rtol, norm.atol, weights)
    return eqx.tree_at(attrgetter("root_finder.norm"), solver, fitted)

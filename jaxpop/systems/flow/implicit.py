"""What a diffrax solver needs for its root finding, outside `diffeqsolve`."""

from operator import attrgetter
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx

#: A correction below this share of the tolerance ends the search.
_SETTLED = 1e-2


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
        effect = jnp.max(jnp.array([0.0, *(w * jnp.max(jnp.abs(value)) for w, value in pairs)]))
        return jnp.where(effect < _SETTLED, 0, effect)


def prepared(solver: Any, rtol: float, atol: float, typical: float) -> Any:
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


def sized(solver: Any, state: Any, step: Any) -> Any:
    """A prepared solver, ready for one step from this state."""
    norm = getattr(getattr(solver, "root_finder", None), "norm", None)
    if not isinstance(norm, _Effect):
        return solver
    sizes = jnp.stack([jnp.max(jnp.abs(value)) for value in jax.tree.leaves(state)])
    whole = jnp.where(sizes.max() > 0, sizes.max(), 1)
    weights = step / (norm.atol + norm.rtol * jnp.maximum(sizes, 1e-6 * whole))
    fitted = _Effect(norm.rtol, norm.atol, list(jax.lax.stop_gradient(weights)))
    return eqx.tree_at(attrgetter("root_finder.norm"), solver, fitted)

"""The equations that hold exactly at a bifurcation, their solution, and its derivatives.

With f the map over a whole cycle and A its Jacobian, the unknowns are the state x, two
parameters, a basis V of the critical subspace, and the 2×2 block M by which A acts on it:

    Neimark–Sacker    f(x) = x           A V = V M    det M = 1
    fold, flip        f(x) = x           A v = ±v
    transcritical     f(x) = x − b v     A v = v      A t + ∂f/∂parameter = t

The first stays regular where its multipliers meet at ±1. The last is Moore's system for a
branch point, where the fold's would be singular; the branches really cross only if b = 0.
One linear equation more picks a point from the curve of solutions. All kinds have the same
shape, so that one compiled solver serves them all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
import optimistix as optx
from jax.flatten_util import ravel_pytree

from jaxpop.bifurcation.compiling import compiled
from jaxpop.bifurcation.family import Family, Jet
from jaxpop.bifurcation.kinds import Bifurcation

_MOST_STEPS = 12


class Critical(NamedTuple):
    """A solution, a guess at one, or the derivative of one."""

    x: Any
    values: Any
    #: Two rows: V; or v and t; or v and 0.
    basis: Any
    block: Any
    imperfection: Any


class Frame(NamedTuple):
    """What is fixed during one solution."""

    kind: Any
    period: Any
    #: The size of each entry of the state.
    scale: Any
    #: Two rows: a change of ordinary size in each parameter that may move. The second may be 0.
    axes: Any
    #: The change of parameters along which branches cross, for a transcritical point.
    across: Any
    #: The solution differs from the guess at right angles to this: a state, then the two axes.
    normal: Any
    tolerance: Any


class Solution(NamedTuple):
    critical: Critical
    found: jax.Array
    #: The derivative along the curve of solutions, per unit along the frame's normal.
    tangent: Critical
    #: The derivative by each free parameter, on a leading axis.
    slopes: Critical
    jet: Jet


@compiled
def solve_critical(family: Family, frame: Frame, guess: Critical) -> Solution:
    size, count = family.size, len(family.names)
    guess = _orthonormal(frame, guess)
    absent = _invaders(family, frame, guess)
    shapes = (jnp.zeros(size), jnp.zeros(2), jnp.zeros((2, size)), jnp.zeros((2, 2)), 0.0)
    origin, split = ravel_pytree(shapes)

    def unpack(unknowns: jax.Array, shift: Any = 0.0) -> Critical:
        x, moves, basis, block, imperfection = split(unknowns)
        change = (x * frame.scale, moves @ frame.axes + shift, basis * frame.scale, block)
        return jax.tree.map(jnp.add, guess, Critical(*change, imperfection))

    def residual(unknowns: jax.Array, shift: Any, anchor: Critical, jet: Jet) -> jax.Array:
        along = frame.normal @ unknowns[: size + 2]
        critical = unpack(unknowns, shift)
        return jnp.append(_equations(frame, guess, critical, anchor, jet, absent), along)

    def expanded(unknowns: Any, _: Any) -> Any:
        # The equations are linear in the basis, so n + m directions through the model give
        # their whole Jacobian. Differentiating them as they stand would take 3n.
        anchor = unpack(jax.lax.stop_gradient(unknowns))
        basis = anchor.basis.at[1].multiply(~absent)
        anchor = anchor._replace(x=jnp.where(absent, 0, anchor.x), basis=basis)
        jet = family.jet(anchor.x, anchor.values, frame.period, _directions(frame, anchor))
        return residual(unknowns, 0.0, anchor, jet), (anchor, jet)

    newton: Any = optx.Newton(rtol=0.0, atol=frame.tolerance, linear_solver=lx.LU())
    root: Any = optx.root_find(
        expanded, newton, origin, has_aux=True, max_steps=_MOST_STEPS, throw=False
    )
    critical, (anchor, jet) = unpack(root.value), root.aux

    # The implicit function theorem.
    matrix, forcing = jax.jacfwd(residual, (0, 1))(root.value, jnp.zeros(count), anchor, jet)
    causes = jnp.column_stack([origin.at[-1].set(1.0), -forcing])
    effects = jnp.linalg.solve(matrix, causes).T
    shifts = jnp.eye(count + 1, count, -1)
    changes = jax.vmap(lambda *d: jax.jvp(unpack, (origin, shifts[0]), d)[1])(effects, shifts)

    found = (root.result == optx.RESULTS.successful) & jnp.isfinite(effects[0]).all()
    found &= jnp.abs(critical.imperfection) < frame.tolerance
    tangent, slopes = (jax.tree.map(lambda d, k=k: d[k], changes) for k in (0, slice(1, None)))
    return Solution(critical, found, tangent, slopes, jet)


def _invaders(family: Family, frame: Frame, guess: Critical) -> jax.Array:
    """The entries of absent populations, if it is they that cross.

    The model is expanded with them at exactly zero, where they stay. Its curvature along them then
    plays no part, and may be infinite, as for a square root.
    """
    absent = family.system.is_population & (family.without_dust(guess.x, frame.scale) == 0)
    is_invasion = jnp.linalg.norm(absent * guess.basis[0] / frame.scale) > 1e-6
    return absent & is_invasion & (frame.kind == Bifurcation.TRANSCRITICAL)


def _directions(frame: Frame, critical: Critical) -> jax.Array:
    across = jnp.where(frame.kind == Bifurcation.TRANSCRITICAL, frame.across, 0.0)
    return jnp.hstack([critical.basis, jnp.stack([jnp.zeros_like(across), across])])


def _equations(
    frame: Frame, guess: Critical, critical: Critical, anchor: Critical, jet: Jet, absent: jax.Array
) -> jax.Array:
    """The defining system, with the model replaced by its `jet` at `anchor`."""
    is_pair = frame.kind == Bifurcation.NEIMARK_SACKER
    is_crossing = frame.kind == Bifurcation.TRANSCRITICAL
    moved = jnp.concatenate([critical.x - anchor.x, critical.values - anchor.values])
    gap = (jet.gap + jet.first @ moved - (critical.x - anchor.x)) / frame.scale
    bends = jet.second.at[0, :, : len(absent)].multiply(~absent)
    images = (_directions(frame, critical) @ jet.first.T + bends @ moved) / frame.scale
    basis, block = critical.basis / frame.scale, critical.block
    reference = guess.basis / frame.scale

    invariance = images - block @ basis
    second = jnp.where(
        is_pair, invariance[1], jnp.where(is_crossing, images[1] - basis[1], basis[1])
    )
    overlaps = basis @ reference.T
    gauge = jnp.where(is_pair, overlaps - jnp.eye(2), block).at[0, 0].set(overlaps[0, 0] - 1)
    across = jnp.where(absent.any(), absent, 1) * reference[0]
    determinant = block[0, 0] * block[1, 1] - block[0, 1] * block[1, 0]
    multiplier = jnp.where(frame.kind == Bifurcation.FLIP, -1.0, 1.0)
    return jnp.hstack(
        [
            gap + critical.imperfection * reference[0],
            invariance[0],
            second,
            gauge.ravel(),
            jnp.where(is_pair, determinant - 1, block[0, 0] - multiplier),
            jnp.where(is_crossing, basis[1] @ across, critical.imperfection),
        ]
    )


def _orthonormal(frame: Frame, guess: Critical) -> Critical:
    """The same subspace, in a basis that is orthonormal in units of the scale."""
    is_pair = frame.kind == Bifurcation.NEIMARK_SACKER
    first, second = guess.basis / frame.scale
    a = jnp.linalg.norm(first)
    b = jnp.where(is_pair, second @ first / a, 0.0)
    c = jnp.where(is_pair, jnp.linalg.norm(second - b * first / a), 1.0)
    old_from_new = jnp.array([[a, 0.0], [b, c]])
    new_from_old = jnp.array([[1 / a, 0.0], [-b / (a * c), 1 / c]])
    block = new_from_old @ guess.block @ old_from_new
    return guess._replace(basis=new_from_old @ guess.basis, block=block)

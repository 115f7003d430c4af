"""Giving solved numbers the derivatives that the implicit function theorem finds for them.

First derivatives come with the solution. Second ones are sought only when JAX differentiates the
first, and only by the inputs that it varies. All others are NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpop.jaxprs.callback import is_staged
from jaxpop.jaxprs.varied import varied

#: Pytrees of arrays.
Tree = TypeVar("Tree")
Parts = TypeVar("Parts")
Context = TypeVar("Context")
Inputs = tuple[ArrayLike, ...]
#: Some of the inputs, by their places.
Places = tuple[int, ...]


class Solved(NamedTuple, Generic[Tree, Context]):
    values: Tree
    #: Their derivatives, with a last axis for the inputs.
    slopes: Tree
    #: What else their second derivatives need.
    context: Context


#: Returns the values' second derivatives, with a first and a last axis for these sets of inputs.
Hessians = Callable[[Solved[Tree, Context], Places, Places], Tree]


def with_derivatives(
    hessians: Hessians[Tree, Context], solved: Solved[Tree, Context], inputs: Inputs
) -> Tree:
    """Return the values, as functions of the inputs that can be differentiated twice."""
    rule = partial(_with_derivatives_jvp, hessians)
    return _with_rule(lambda solved: solved.values, rule, solved, inputs)


def slopes_with_derivatives(
    hessians: Hessians[Tree, Context],
    places: Places,
    split: Callable[[Tree], Parts],
    solved: Solved[Tree, Context],
    inputs: Inputs,
) -> Parts:
    """Return the values' slopes by these inputs, as functions that can be differentiated once.

    `split` cuts them along the last axis. An unused part then cannot spoil a gradient with its NaN.
    """

    def slopes(solved: Solved[Tree, Context]) -> Parts:
        return split(jax.tree.map(lambda part: part[..., np.array(places, int)], solved.slopes))

    return _with_rule(slopes, partial(_slopes_jvp, hessians, places, split), solved, inputs)


def without_slopes(solved: Tree, inputs: Inputs) -> Tree:
    """Give `solved` NaN derivatives. Left alone it would have zeros, which look like answers."""
    rule: Callable[[tuple, tuple], tuple[Tree, Tree]] = _without_slopes_jvp
    return _with_rule(lambda solved: solved, rule, solved, inputs)


def change_along(slopes: Array | np.ndarray, tangent: Array) -> Array:
    """Return `slopes @ tangent`, in which a NaN meets no tangent or cotangent that is zero.

    A Jacobian's other rows and columns then do not suffer from an entry that does not exist.
    """
    is_unknown = jnp.isnan(slopes)

    def spoiled(_: object, each: Array) -> Array:
        return jnp.where(is_unknown & (each != 0), jnp.nan, each)

    # This is the one linear operation of JAX that takes its own transpose and can be batched.
    guarded = jax.lax.custom_linear_solve(lambda each: each, tangent, spoiled, symmetric=True)
    return jnp.where(is_unknown, 1, slopes) @ guarded


def _with_rule(
    function: Callable[[Tree], Parts],
    rule: Callable[[tuple, tuple], tuple[Parts, Parts]],
    solved: Tree,
    inputs: Inputs,
) -> Parts:
    """Return `function(solved)`, which the rule differentiates by the inputs."""
    ruled = jax.custom_jvp(lambda solved, _: function(solved))
    ruled.defjvp(rule, symbolic_zeros=True)
    # When JAX moves constants out of a `scan` it drops any rule that is not in a checkpoint, and
    # the next derivative would be zero.
    return (jax.checkpoint(ruled, prevent_cse=False) if is_staged() else ruled)(solved, inputs)


def _with_derivatives_jvp(
    hessians: Hessians[Tree, Context], primals: tuple, tangents: tuple
) -> tuple[Tree, Tree]:
    # A slope that does not exist must not spoil the derivatives by other inputs.
    (solved, inputs), moving = primals, varied(primals[1], tangents[1]).tangents
    one_by_one = partial(jax.tree.map, partial(jnp.unstack, axis=-1))
    slopes = slopes_with_derivatives(hessians, tuple(moving), one_by_one, solved, inputs)

    def change(value: Array, slopes: tuple[Array, ...]) -> Array:
        return sum((s * t for s, t in zip(slopes, moving.values())), jnp.zeros_like(value))

    return with_derivatives(hessians, *primals), jax.tree.map(change, solved.values, slopes)


def _slopes_jvp(
    hessians: Hessians[Tree, Context],
    places: Places,
    split: Callable[[Tree], Parts],
    primals: tuple,
    tangents: tuple,
) -> tuple[Parts, Parts]:
    slopes = slopes_with_derivatives(hessians, places, split, *primals)
    moving = varied(primals[1], tangents[1]).tangents
    if not (places and moving):
        return slopes, jax.tree.map(jnp.zeros_like, slopes)

    # Reverse mode then leaves the work to the backward pass, which skips what is only returned.
    @jax.checkpoint
    def change(solved: Solved[Tree, Context], inputs: Inputs, tangent: Array) -> Parts:
        second = without_slopes(split(hessians(solved, tuple(moving), places)), inputs)
        return jax.tree.map(lambda part: jnp.tensordot(tangent, part, 1), second)

    return slopes, change(*primals, jnp.stack(list(moving.values())))


def _without_slopes_jvp(primals: tuple, tangents: tuple) -> tuple[Tree, Tree]:
    (solved, inputs), moving = primals, varied(primals[1], tangents[1]).tangents
    if not moving:
        return solved, jax.tree.map(jnp.zeros_like, solved)
    # The slope has no derivatives either: as a constant, it would make the next order zero.
    unknown = without_slopes(np.float64(np.nan), inputs) * sum(moving.values())
    return without_slopes(*primals), jax.tree.map(
        lambda part: part * unknown.astype(part.dtype), solved
    )

"""Reverse-mode derivatives for a function that has only forward ones, such as an adaptive loop."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.flatten_util import ravel_pytree

#: Any pytree of arrays.
Tree = TypeVar("Tree")


def reversible(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Return the function, differentiated through its whole Jacobian, which JAX can transpose."""

    def rule(arguments: tuple[object, ...], tangents: tuple[object, ...]) -> tuple[Tree, Tree]:
        point, unravel = ravel_pytree(arguments)

        def with_jacobian(point: jax.Array) -> tuple[Tree, Tree]:
            def twice(point: jax.Array) -> tuple[Tree, Tree]:
                value = function(*unravel(point))
                return value, value

            return jax.jacfwd(twice, has_aux=True)(point)

        jacobian, value = reversible(with_jacobian)(point)
        direction = ravel_pytree(tangents)[0]
        return value, jax.tree.map(lambda block: block @ direction, jacobian)

    wrapped = jax.custom_jvp(lambda *arguments: function(*arguments))
    wrapped.defjvp(rule)
    return wrapped

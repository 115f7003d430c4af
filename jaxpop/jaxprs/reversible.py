"""Reverse-mode derivatives for a function that has only forward ones, such as an adaptive loop."""

from collections.abc import Callable
from typing import Any

import jax
from jax.flatten_util import ravel_pytree


def reversible(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, differentiated through its whole Jacobian, which JAX can transpose."""

    def rule(arguments: Any, tangents: Any) -> Any:
        point, unravel = ravel_pytree(arguments)

        def with_jacobian(point: jax.Array) -> Any:
            def twice(point: jax.Array) -> Any:
                return (function(*unravel(point)),) * 2

            return jax.jacfwd(twice, has_aux=True)(point)

        jacobian, value = reversible(with_jacobian)(point)
        direction = ravel_pytree(tangents)[0]
        return value, jax.tree.map(lambda block: block @ direction, jacobian)

    wrapped = jax.custom_jvp(lambda *arguments: function(*arguments))
    wrapped.defjvp(rule)
    return wrapped

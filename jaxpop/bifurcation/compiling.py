"""Compiling the stages of a search. That takes seconds, where running them takes milliseconds."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.bifurcation.family import Family

Function = TypeVar("Function", bound=Callable[..., Any])

# Each about halves the time to compile. The second slows the code, so it is for small models only.
_QUICK = (("xla_cpu_use_fusion_emitters", False),)
_QUICKEST = (*_QUICK, ("xla_backend_optimization_level", 0))
_SMALL = 10**5  # operations in a year's Jacobian


def compiled(function: Function, is_light: bool = False) -> Function:
    """`jax.jit`. If the first argument is a Family, it is static.

    A light function takes a small share of the running time, however large the model.
    """

    @functools.cache
    def version(has_family: bool, options: tuple) -> Any:
        accepted = {name: value for name, value in options if _is_accepted(name, value)}
        return jax.jit(
            function, static_argnums=(0,) * has_family, compiler_options=accepted or None
        )

    @functools.wraps(function)
    def call(first: Any, *rest: Any) -> Any:
        has_family = isinstance(first, Family)
        if is_staged():
            options: tuple = ()  # only the outermost jit may have any
        elif is_traced((first, rest)) or (has_family and first.work > _SMALL and not is_light):
            options = _QUICK
        else:
            options = _QUICKEST
        return version(has_family, options)(first, *rest)

    return cast(Function, call)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staged() -> bool:
    """Whether operations are being recorded, as under `jit`, and not carried out."""
    return is_traced(jnp.logical_not(np.True_))


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    """Compiler options come and go between releases of JAX, so each is tried."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True

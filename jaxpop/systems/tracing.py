"""Calling users' functions on traced values, with errors that say what to change."""

import inspect
import traceback
from collections.abc import Callable
from typing import Any

import jax

_REMEDIES = (
    (
        jax.errors.TracerBoolConversionError,
        "uses a Python `if`, `while`, `and`, `or`, `min` or `max` on its arguments; "
        "use jnp.where(condition, a, b), jnp.minimum or jnp.maximum from jax.numpy",
    ),
    (
        jax.errors.TracerArrayConversionError,
        "passes its arguments to numpy; use jax.numpy instead (jnp.exp for np.exp)",
    ),
    (
        jax.errors.TracerIntegerConversionError,
        "uses an argument as a Python integer; index a jax.numpy array (jnp.array([...])[k]) "
        "or use jax.lax.fori_loop",
    ),
    (
        jax.errors.ConcretizationTypeError,
        "passes its arguments to `math`, `float` or `int`; "
        "use jax.numpy instead (jnp.exp for math.exp)",
    ),
)


def call_traced(role: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function; `role` names it in any error."""
    try:
        return function(*arguments)
    except tuple(error for error, _ in _REMEDIES) as error:
        remedy = next(text for kind, text in _REMEDIES if isinstance(error, kind))
        raise TypeError(f"{role} {remedy}{_place(error)}") from None


def check_signature(role: str, function: Any, *arguments: str) -> None:
    wanted = f"a function of ({', '.join(arguments)})"
    if not callable(function):
        raise TypeError(f"{role} must be {wanted}, not a {type(function).__name__}")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise TypeError(f"{role} must be {wanted}, but takes {signature}") from None


def _place(error: BaseException) -> str:
    """The innermost line of the user's own code."""
    frames = list(traceback.walk_tb(error.__traceback__))[1:]
    for frame, line in reversed(frames):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("jax", "numpy"):
            return f" ({frame.f_code.co_filename}, line {line})"
    return ""

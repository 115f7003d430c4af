"""Calling users' functions on traced values, with errors that say what to change."""

import inspect
import linecache
import operator
import re
import traceback
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.typing import ArrayLike

Result = TypeVar("Result")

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

_IN_PLACE = (
    "changes an array in place, which JAX cannot follow; build the new one with jnp.array([...]), "
    "or with new = old.at[k].set(value) on a jax.numpy array"
)
_RANDOM = 'draws random numbers outside JAX; use jax.random, with the driver jp.Noise("key")'
#: An assignment to an entry, or one such as +=.
_ASSIGNMENT = re.compile(r"\s*[\w.]+(\[.*\]\s*[-+*/]?|\s*[-+*/])=[^=]")


def call_traced(role: str, function: Callable[..., Result], *arguments: object) -> Result:
    """Call a user's function; `role` names it in any error."""
    try:
        return function(*arguments)
    except tuple(error for error, _ in _REMEDIES) as error:
        remedy = next(text for kind, text in _REMEDIES if isinstance(error, kind))
        place, line = _place(error)
        if not isinstance(error, jax.errors.TracerBoolConversionError):
            is_in_place = _ASSIGNMENT.match(line) and not re.search(r"\b(np|math)\.", line)
            remedy = _RANDOM if "random" in line else _IN_PLACE if is_in_place else remedy
        raise TypeError(f"{role} {remedy}{place}") from None
    except (TypeError, ValueError) as error:
        if re.search("arrays are immutable|setting an array element", str(error)):
            raise TypeError(f"{role} {_IN_PLACE}{_place(error)[0]}") from None
        raise


def jaxpr_of(function: Callable[..., object], *arguments: object) -> ClosedJaxpr:
    """Return a fresh trace that is safe to keep, with its own copies of NumPy's constants."""
    # While JAX's view of such a constant lives, a trace in the other precision is given it too.
    return _with_copies(jax.make_jaxpr(lambda *arguments: function(*arguments))(*arguments))


def inner_programs_changed(
    equation: JaxprEqn, change: Callable[[ClosedJaxpr], ClosedJaxpr]
) -> JaxprEqn:
    """Apply `change` to the equation's closed programs. If none changes, return it as it is."""

    def changed(value: object) -> object:
        if type(value) is tuple:
            parts = tuple(map(changed, value))
            return value if all(map(operator.is_, parts, value)) else parts
        return change(value) if isinstance(value, ClosedJaxpr) else value

    params = {key: changed(value) for key, value in equation.params.items()}
    is_same = all(map(operator.is_, params.values(), equation.params.values()))
    return equation if is_same else equation.replace(params=params)


def _with_copies(program: ClosedJaxpr) -> ClosedJaxpr:
    copies = [np.array(c) if isinstance(c, np.ndarray) else c for c in program.consts]
    return ClosedJaxpr(program.jaxpr, copies)


def with_inner_copies(program: ClosedJaxpr) -> ClosedJaxpr:
    """Copy the program's constants and those of its calls, which a user may later overwrite."""
    jaxpr = program.jaxpr
    equations = [inner_programs_changed(each, with_inner_copies) for each in jaxpr.eqns]
    if not all(map(operator.is_, equations, jaxpr.eqns)):
        program = ClosedJaxpr(jaxpr.replace(eqns=equations), program.consts)
    return _with_copies(program) if program.consts else program


def evaluate_equation(equation: JaxprEqn, operands: Sequence[ArrayLike]) -> Sequence[jax.Array]:
    """Evaluate an equation on these operands, as JAX itself would."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def argument_names(function: Any) -> list[str]:
    """Return them in lower case; none if they cannot be known."""
    try:
        return [name.lower() for name in inspect.signature(function).parameters]
    except (TypeError, ValueError):
        return []


def check_time_comes_first(field: Callable[..., object]) -> None:
    """Refuse a field written for `odeint`. With one variable it would run, and be wrong."""
    if (names := argument_names(field))[1:2] in (["t"], ["time"]):
        raise TypeError(
            f"the field takes ({', '.join(names)}), in the order of SciPy's odeint; here time "
            "comes first and the parameters are one argument: write field(t, s, p), and read p.name"
        )


def check_signature(role: str, function: object, *arguments: str) -> None:
    wanted = f"a function of ({', '.join(arguments)})"
    if not callable(function):
        raise TypeError(f"{role} must be {wanted}, not a {type(function).__name__}")
    if not takes(function, *arguments):
        raise TypeError(f"{role} must be {wanted}, but takes {inspect.signature(function)}")


def takes(function: Any, *arguments: str) -> bool:
    """Return whether a function may be called with so many arguments, as far as is known."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*arguments)
    except TypeError:
        return False
    return True


def _place(error: BaseException) -> tuple[str, str]:
    """Return the file and line of the user's innermost frame, and that line's text."""
    frames = list(traceback.walk_tb(error.__traceback__))[1:]
    for frame, line in reversed(frames):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("jax", "numpy"):
            file = frame.f_code.co_filename
            return f" ({file}, line {line})", linecache.getline(file, line)
    return "", ""

"""A digest of a computation that is the same in every process."""

import enum
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend import core


def fingerprint(*parts: Any) -> str:
    """Digest traced programs, arrays and plain data, nested in any way."""
    digest = hashlib.sha256()
    for token in _tokens(parts):
        digest.update(token if isinstance(token, bytes) else token.encode())
        digest.update(b"\0")
    return digest.hexdigest()[:32]


def _tokens(part: Any) -> Iterator[str | bytes]:
    if isinstance(part, core.ClosedJaxpr):
        # In JAX 0.12 every program is closed, and its `jaxpr` is itself.
        yield from _program_tokens(part.jaxpr)
        yield from _tokens(part.consts)
    elif isinstance(part, core.Jaxpr):
        yield from _program_tokens(part)
    elif isinstance(part, Mapping):
        yield from _tokens(list(part.items()))
    elif isinstance(part, tuple | list):
        yield f"[{len(part)}"
        for item in part:
            yield from _tokens(item)
    elif isinstance(part, str | int | float | np.dtype | enum.Enum | None):
        yield repr(part)
    elif isinstance(part, jax.Array) and jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key):
        yield from _tokens(jax.random.key_data(part))
    elif hasattr(part, "__array__") and not isinstance(part, type):
        array = np.asarray(part)
        yield f"{array.dtype}{array.shape}"
        yield array.tobytes()
    elif hasattr(part, "expand") and hasattr(part, "params"):
        # In JAX 0.12 the subscripts of an `einsum`, say, are inside such an object.
        yield from _tokens((type(part).__name__, part.params))
    else:
        # Anything else (derivative rules, shardings) prints with an address, and computes nothing.
        yield type(part).__name__


def _program_tokens(program: core.Jaxpr) -> Iterator[str | bytes]:
    numbers: dict[core.Var, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return np.asarray(atom.val)
        return f"{numbers.setdefault(atom, len(numbers))}:{atom.aval}"

    yield from _tokens([name(v) for v in (*program.constvars, *program.invars)])
    for equation in program.eqns:
        options = {key: value for key, value in sorted(equation.params.items()) if key != "name"}
        atoms = [name(v) for v in (*equation.invars, *equation.outvars)]
        yield from _tokens((equation.primitive.name, options, atoms))
    yield from _tokens([name(v) for v in program.outvars])

"""A digest of a computation that is the same in every process.

Stores hold these digests, so any change to the tokens makes stored scans unusable.
"""

import dataclasses
import enum
import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend import core
from jax.extend.random import threefry_prng_impl

from jaxpop.jaxprs.equations import Atom

#: Parts of the names of types that say where a computation runs, and not what it is.
_PLACEMENT_TYPES = ("Sharding", "UnspecifiedValue", "Mesh", "Layout", "Device", "PartitionSpec")
#: Primitives that carry Python functions for derivatives and batches. Those change no value.
_WITH_RULES = ("custom_", "remat", "checkpoint")
#: Their tags and markers are plain objects without cycles, so their attributes can be digested.
_SOLVER_PACKAGES = ("equinox.", "lineax.", "optimistix.", "diffrax.")
#: The types whose `repr` is their token.
_PLAIN_TYPES = (str, bytes, int, float, complex, range, np.dtype, enum.Enum, type(None))
_MOST_ANSWERS = 256

Answer = TypeVar("Answer")


class _Unread(str):
    """The token of something whose content is not known."""


class _Traced(_Unread):
    """The token of a value that is still being traced."""


class Digest(NamedTuple):
    fingerprint: str
    #: If not, equal fingerprints may belong to different computations.
    is_complete: bool


class Memo(Generic[Answer]):
    """A cache of answers, by the digest of all that they depend on."""

    def __init__(self) -> None:
        self._answers: dict[str, Answer] = {}

    def get(self, key: Digest, compute: Callable[[], Answer]) -> Answer:
        if not key.is_complete:
            return compute()
        if (answer := self._answers.get(key.fingerprint)) is None:
            if len(self._answers) >= _MOST_ANSWERS:
                self._answers.clear()
            answer = self._answers[key.fingerprint] = compute()
        return answer


def closes_over_tracer(*parts: object) -> bool:
    """Return whether a program closes over a tracer of a caller's `jit`, `vmap` or `grad`."""
    return any(isinstance(token, _Traced) for token in _tokens(parts))


def digest(*parts: object) -> Digest:
    """Digest traced programs, arrays and plain data, nested in any way."""
    hashed, is_complete = hashlib.sha256(), True
    for token in _tokens(parts):
        hashed.update(token if isinstance(token, bytes) else token.encode())
        hashed.update(b"\0")
        is_complete &= not isinstance(token, _Unread)
    return Digest(hashed.hexdigest()[:32], is_complete)


def fingerprint(*parts: object) -> str:
    return digest(*parts).fingerprint


def _tokens(part: object) -> Iterator[str | bytes]:
    if isinstance(part, _PLAIN_TYPES):
        yield repr(part)
    elif type(part) is np.ndarray:
        yield from (_dtype_text(part.dtype) + str(part.shape), part.tobytes())
    elif isinstance(part, core.ClosedJaxpr):
        # In JAX 0.12 every program is closed, and its `jaxpr` is itself.
        yield from _program_tokens(part.jaxpr)
        yield from _tokens(part.consts)
    elif isinstance(part, core.Jaxpr):
        yield from _program_tokens(part)
    elif isinstance(part, Digest):
        yield part.fingerprint if part.is_complete else _Unread(part.fingerprint)
    elif part is threefry_prng_impl:
        # Its name is among its tokens, and says what its functions are.
        yield from map(str, _tokens(tuple(part)))
    elif isinstance(part, tuple | list):
        yield f"[{len(part)}"
        for item in part:
            # Most items are names, and every call of a run waits for this digest.
            yield from (repr(item),) if type(item) is str else _tokens(item)
    elif isinstance(part, Mapping):
        yield from _tokens(list(part.items()))
    elif isinstance(part, type):
        yield f"{part.__module__}.{part.__qualname__}"
    elif isinstance(part, slice):
        yield from _tokens((part.start, part.stop, part.step))
    elif isinstance(part, set | frozenset):
        for item in sorted((list(_tokens(item)) for item in part), key=repr):
            yield from item
    elif isinstance(part, jax.tree_util.PyTreeDef):
        yield from _tokens((part.node_data(), part.children()))
    elif isinstance(part, jax.core.Tracer):
        yield _Traced(jax.typeof(part))
    elif isinstance(part, jax.Array) and jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key):
        yield from _tokens(jax.random.key_data(part))
    elif hasattr(part, "__array__"):
        yield from _tokens(np.asarray(part))
    elif hasattr(part, "expand") and hasattr(part, "params"):
        # In JAX 0.12 the subscripts of an `einsum`, say, are inside such an object.
        yield from _tokens((type(part).__name__, part.params))
    elif isinstance(part, core.Primitive | jax.ShapeDtypeStruct | jax.core.ShapedArray):
        yield str(part)
    elif any(word in type(part).__name__ for word in _PLACEMENT_TYPES):
        yield type(part).__name__
    elif dataclasses.is_dataclass(part):
        fields = {field.name: getattr(part, field.name, None) for field in dataclasses.fields(part)}
        yield from _tokens((type(part), fields))
    elif type(part) is object or type(part).__module__.startswith(_SOLVER_PACKAGES):
        yield from _tokens((type(part), getattr(part, "__dict__", None)))
    else:
        yield _Unread(type(part).__name__)


_dtype_text, _aval_text = (functools.lru_cache(_MOST_ANSWERS)(str) for _ in range(2))


def _is_rule(value: object) -> bool:
    return callable(value) or type(value).__name__ == "WrappedFun"


def _program_tokens(program: core.Jaxpr) -> Iterator[str | bytes]:
    """Yield a program's tokens, with its variables numbered in the order of their first use."""
    names: dict[core.Var, str] = {}

    def name(atom: Atom) -> np.ndarray | str:
        if isinstance(atom, core.Literal):
            return np.asarray(atom.val)
        if atom not in names:
            names[atom] = f"{len(names)}:{_aval_text(atom.aval)}"
        return names[atom]

    yield from _tokens([name(v) for v in (*program.constvars, *program.invars)])
    for equation in program.eqns:
        has_rules = equation.primitive.name.startswith(_WITH_RULES)
        options = {
            key: value
            for key, value in sorted(equation.params.items())
            if key != "name" and not (has_rules and _is_rule(value))
        }
        atoms = [name(v) for v in (*equation.invars, *equation.outvars)]
        for token in _tokens((equation.primitive.name, options, atoms)):
            # In JAX 0.12 an inner program keeps the tracers that it closed over, though their
            # values reach it as operands, and are read there.
            yield f"traced {token}" if isinstance(token, _Traced) else token
    yield from _tokens([name(v) for v in program.outvars])

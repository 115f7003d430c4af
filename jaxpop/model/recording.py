"""The user's functions, traced once for a run and then replayed.

A kernel is kept under its model's fingerprint, but is traced later, when a global that the model
reads may have changed. So kernels replay the traces that were made with the fingerprint.
"""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxpop.jaxprs.cost import primitives
from jaxpop.jaxprs.fingerprint import Digest, closes_over_tracer, digest, fingerprint
from jaxpop.jaxprs.scatters import with_differentiable_scatters
from jaxpop.jaxprs.tables import with_constant_tables
from jaxpop.jaxprs.tracing import call_traced, jaxpr_of, with_inner_copies
from jaxpop.state.layout import Layout
from jaxpop.state.scales import Meshes

#: `check(role, returned)` gives the arrays that a function returned, or an error with its role.
Check = Callable[[str, object], Iterable[Array]]


class UserFunction(NamedTuple):
    #: What errors call it, such as "the event".
    role: str
    function: Callable[..., object]
    checked: Check

    def __call__(self, *arguments: object) -> Sequence[Array]:
        return tuple(self.checked(self.role, call_traced(self.role, self.function, *arguments)))


class _Trace(NamedTuple):
    call: UserFunction
    #: The abstract values of the arguments; or, for the number of a season, its value.
    forms: tuple[object, ...]
    is_double: bool
    #: JAX's setting at the time, which it writes into each matrix product.
    matmul_precision: str | None
    #: None if a rule for a derivative closes over the arguments, and so cannot outlive the call.
    program: ClosedJaxpr | None
    #: These two are of the function and of its own rules for derivatives.
    digest: Digest
    primitives: set[str]
    constants: list[np.ndarray]

    def is_same(self, other: "_Trace") -> bool:
        """Return whether both are traces of one function.

        JAX gives a trace the other precision's view of a NumPy constant, for as long as that view
        has not been collected. Two such traces can be compared only roughly.
        """
        pairs = list(zip(self.constants, other.constants))
        if all(a.dtype == b.dtype for a, b in pairs) or len(self.constants) != len(other.constants):
            return self.digest == other.digest
        return all(np.array_equal(np.float32(a), np.float32(b), equal_nan=True) for a, b in pairs)


class Recording:
    """The traces of one model's functions, one for each type of their arguments."""

    def __init__(self, name: str, state_size: int) -> None:
        self._name, self._state_size = name, state_size
        self._traces: dict[Hashable, dict[Hashable, _Trace]] = {}
        self._errors: dict[Hashable, TypeError] = {}
        self._lock = threading.RLock()
        #: The meshes of the model and of each of its parts, once read from these traces.
        self.meshes: dict[Layout, tuple[Meshes, ...]] = {}
        #: Whatever else a model has read from them, by name.
        self.known: dict[str, object] = {}

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        # Traces do not pickle, so another process makes its own.
        return type(None), ()

    @property
    def fingerprint(self) -> str:
        """A digest of the functions that have been traced so far."""
        return fingerprint([trace.digest for trace in self._all()])

    @property
    def has_open_loop(self) -> bool:
        """Whether a function has a `while_loop`, which need not end."""
        return self._uses("while")

    @property
    def lock(self) -> contextlib.AbstractContextManager[object]:
        """Hold it to trace in several threads: JAX works out custom rules lazily and unguarded."""
        return self._lock if self._uses("custom_jvp_call") else contextlib.nullcontext()

    @property
    def calls_python(self) -> bool:
        """Whether a function has a callback, whose code no digest can read."""
        return any("callback" in name for trace in self._all() for name in trace.primitives)

    @property
    def closes_over_tracer(self) -> bool:
        """Whether a function reads a value that a caller's `jit`, `vmap` or `grad` is tracing."""
        doubtful = [trace.program for trace in self._all() if not trace.digest.is_complete]
        return closes_over_tracer(doubtful)

    def replay(self, call: UserFunction, arguments: Sequence[object]) -> Sequence[Array]:
        """Return what `call(*arguments)` would have, when the function was first traced."""
        previous = list(self._traces.get(_function_key(call, arguments), {}).values())
        trace = self.record(call, arguments)
        if trace.program is None:
            results = call(*arguments)
            self._check([trace, *previous[:1]])
            return results
        if all(trace is not each for each in previous):
            self._check(previous[:1])
        results = jaxpr_as_fun(trace.program)(*jax.tree.leaves(_dynamic(arguments)))
        return list(map(jnp.asarray, results))

    def record(self, call: UserFunction, arguments: Sequence[object]) -> _Trace:
        """Return the trace for such arguments, and make it if there is none yet."""
        name = _function_key(call, arguments)
        forms = tuple(a if _is_static(a) else jax.tree.map(_form, a) for a in arguments)
        key = jax.enable_x64.value, *jax.tree.leaves(forms)
        own = self._traces.setdefault(name, {})
        if (name, key) in self._errors:
            raise self._errors[name, key]
        if key in own:
            return own[key]
        try:
            trace = _trace(call, forms)
        except TypeError as error:
            # A seasonal step may refuse a traced number, and is then given each in turn.
            self._errors[name, key] = error
            raise
        program = trace.program and with_constant_tables(trace.program, self._state_size)
        return own.setdefault(key, trace._replace(program=program))

    def record_in_this_precision(self) -> None:
        """Trace each function for the present floats too, before a global can change."""
        for trace in self._all():
            self.record(trace.call, trace.forms)
        self._check(self._all())

    def _check(self, traces: Sequence[_Trace]) -> None:
        """Refuse functions that no longer compute what was recorded."""
        for trace in traces:
            with (
                jax.enable_x64(trace.is_double),
                jax.default_matmul_precision(trace.matmul_precision),
            ):
                if not trace.is_same(_trace(trace.call, trace.forms)):
                    raise impurity(self._name)

    def _all(self) -> list[_Trace]:
        return [trace for own in list(self._traces.values()) for trace in list(own.values())]

    def _uses(self, primitive: str) -> bool:
        return any(primitive in trace.primitives for trace in self._all())


def impurity(name: str) -> ValueError:
    """Return the error for a model whose functions are not pure."""
    return ValueError(
        f"{name} computes something else each time that it is called, as with "
        "np.random, the clock or a counter. JAX calls it once, and would keep that one value "
        "for every year. For a new draw each year, give the model a driver: jp.Noise(), "
        'or jp.Noise("key") for the functions of jax.random'
    )


def _function_key(call: UserFunction, arguments: Sequence[object]) -> Hashable:
    # The parts of a chain may give one function their parameters in different orders, and a
    # field may be given several kinds of past.
    names = ((type(each).__name__, each._fields) for each in arguments if hasattr(each, "_fields"))
    return call.role, id(call.function), *names


def _trace(call: UserFunction, forms: tuple[object, ...]) -> _Trace:
    leaves, structure = jax.tree.flatten(_dynamic(forms))

    def flat(*values: Array) -> list[Array]:
        rest = iter(jax.tree.unflatten(structure, values))
        return list(call(*(form if _is_static(form) else next(rest) for form in forms)))

    program = jaxpr_of(flat, *leaves)
    used, derivative, is_lasting = primitives(program.jaxpr), None, True
    replayed = with_differentiable_scatters(with_inner_copies(program))
    if "custom_jvp_call" in used:
        # JAX calls a rule when it is first needed, and remembers it.
        try:
            derivative = _derivative(jaxpr_as_fun(replayed), leaves)
            is_lasting = not closes_over_tracer(derivative)
        except jax.errors.UnexpectedTracerError:
            is_lasting = False
        derivative = derivative if is_lasting else _derivative(flat, leaves)
        used |= primitives(derivative.jaxpr) if derivative else set()
    constants = [each for each in program.consts if isinstance(each, np.ndarray)]
    lasting = replayed if is_lasting else None
    return _Trace(
        call,
        forms,
        jax.enable_x64.value,
        jax.default_matmul_precision.value,
        lasting,
        digest(program, derivative),
        used,
        constants,
    )


def _derivative(function: Callable[..., object], forms: Sequence[object]) -> ClosedJaxpr | None:
    """Return the program of a tangent, or None if JAX has none."""

    def tangent(x: Array) -> Array | np.ndarray:
        return x if jnp.issubdtype(x.dtype, jnp.floating) else np.zeros(x.shape, jax.dtypes.float0)

    def jvp(*point: Array) -> object:
        return jax.jvp(function, point, tuple(map(tangent, point)))

    try:
        return jaxpr_of(jvp, *forms)
    except jax.errors.UnexpectedTracerError:
        raise
    except (NotImplementedError, TypeError, ValueError):
        return None


def _is_static(argument: object) -> bool:
    """Return whether it is a season's number, which is traced by its value."""
    return isinstance(argument, int | np.integer)


def _dynamic(arguments: Sequence[object]) -> list[object]:
    return [argument for argument in arguments if not _is_static(argument)]


def _form(value: object) -> jax.ShapeDtypeStruct:
    aval = value if isinstance(value, jax.ShapeDtypeStruct) else jax.typeof(value)
    dtype = jax.dtypes.canonicalize_dtype(aval.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(aval.shape, dtype, weak_type=aval.weak_type)

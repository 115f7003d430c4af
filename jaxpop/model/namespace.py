"""Named values, of which some are derived from the others."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.inputs.entries import ArrayEntry, entry_in
from jaxpop.inputs.names import UnknownName, as_declared, unknown_name
from jaxpop.inputs.types import Derived, Named, Number, Params
from jaxpop.jaxprs.callback import is_traced
from jaxpop.jaxprs.tracing import call_traced
from jaxpop.model.drivers import typed_key
from jaxpop.state.layout import Layout, real_array

Value = float | np.ndarray | Derived


class Declaration(Protocol):
    """What a setting needs of a model: its names and defaults, and none of its dynamics."""

    name: str
    populations: tuple[str, ...]
    _key_names: tuple[str, ...]

    @property
    def state(self) -> Mapping[str, Value]: ...
    @property
    def params(self) -> Mapping[str, Value]: ...
    @property
    def _layout(self) -> Layout: ...
    @property
    def _parameter_layout(self) -> Layout: ...
    @property
    def _shapes(self) -> Mapping[str, tuple[int, ...]]: ...
    @property
    def _blank_drivers(self) -> Mapping[str, np.ndarray]: ...
    @property
    def _Params(self) -> type: ...
    @property
    def _error(self) -> float: ...
    def _with_history(self, s: Named, p: Params) -> Named: ...


class Namespace:
    """The `p` that derived values read: each name is worked out when first asked for."""

    def __init__(
        self,
        definitions: Mapping[str, object],
        model: Declaration,
        shapes: Mapping[str, tuple[int, ...]],
    ) -> None:
        """A name that is not in `shapes` may have any shape."""
        self._definitions, self._shapes = definitions, shapes
        self._entries = {name: entry for name in definitions if (entry := entry_in(name))}
        self._model = model
        self._known: dict[str, jax.Array] = {}
        #: The names that are being worked out, each for the one before it.
        self._waiting: list[str] = []

    def __getattr__(self, name: str) -> jax.Array:
        if name.startswith("_"):
            raise AttributeError(name)
        name = name if name in self._definitions else as_declared(name, self._definitions)
        if name not in self._known:
            self._known[name] = self._work_out(name)
        return self._as_read(name) if self._waiting else self._known[name]

    def __getitem__(self, name: str) -> jax.Array:
        raise TypeError(f"parameters are read with a dot: write p.{name}, not p[{name!r}]")

    def _as_read(self, name: str) -> Any:
        """Return a known value as a user's function gets it. To us a key is a few floats."""
        value = self._known[name]
        return typed_key(value) if name in self._model._key_names else value

    def _is_given(self, name: str) -> bool:
        """Return whether its value is its definition: it is not derived, nor is an entry set."""
        is_whole = all(entry.array != name for entry in self._entries.values())
        return is_whole and name in self._definitions and not callable(self._definitions[name])

    def _given_shape(self, name: str) -> tuple[int, ...]:
        value: Any = self._definitions[name]
        return self._fitted(name, jnp.asarray(value).shape if is_traced(value) else np.shape(value))

    def _fitted(self, name: str, given: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape that a value of this shape is broadcast to."""
        shape = () if name in self._entries else self._shapes.get(name, given)
        if given not in ((), shape):
            size = f"{shape[0]} values" if len(shape) == 1 else f"the shape {shape}"
            wanted = f"{size}, or one for all" if shape else "one number"
            raise ValueError(f"{name!r} has shape {given}; give it {wanted}")
        return shape

    def _work_out(self, name: str) -> jax.Array:
        if name not in self._definitions:
            known = [n for n in self._definitions if n not in self._model.state]
            message = unknown_name("parameter", name, known, self._model.name)
            reader = f"{self._waiting[-1]!r} reads an " if self._waiting else ""
            raise UnknownName(reader + message)
        if name in self._waiting:
            cycle = " → ".join([*self._waiting[self._waiting.index(name) :], name])
            raise ValueError(
                f"derived values form a cycle: {cycle}; give one of them a number or an axis"
            )
        self._waiting.append(name)
        value = self._definitions[name]
        if callable(value):
            value = call_traced(f"the derived value {name!r}", value, self)
        array = real_array(f"{name!r} is", value)
        array = self._with_entries(name, jnp.broadcast_to(array, self._fitted(name, array.shape)))
        self._waiting.pop()
        return array

    def _with_entries(self, name: str, array: jax.Array) -> jax.Array:
        given: dict[ArrayEntry, str] = {}
        for text, entry in self._entries.items():
            if entry.array == name:
                entry = entry.within(array.shape)
                if given.setdefault(entry, text) != text:
                    raise ValueError(f"{given[entry]!r} and {text!r} are one entry; remove one")
                array = array.at[entry.place].set(getattr(self, text))
        return array


class Outline(NamedTuple):
    """What is known of some names without their values."""

    shapes: dict[str, tuple[int, ...]]
    #: Those names, and all that they read.
    read: set[str]


def outline(
    namespace: Callable[[Mapping[str, Number]], Namespace],
    names: Iterable[str],
    traced: Mapping[str, Number],
) -> Outline:
    """Check these names in `namespace(traced)`. Only those that are derived need a trace."""
    plain, names = namespace(traced), list(names)
    shapes = {name: plain._given_shape(name) for name in names if plain._is_given(name)}
    read = set(shapes)

    def resolve(values: Mapping[str, Number]) -> None:
        own = namespace(values)
        shapes.update({name: getattr(own, name).shape for name in names if name not in shapes})
        read.update(own._known)

    if not read.issuperset(names):
        jax.eval_shape(resolve, traced)
    return Outline({name: shapes[name] for name in names}, read)

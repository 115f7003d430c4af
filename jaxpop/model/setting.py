"""From what a user fixes, derives and varies to one point's start and parameters."""

from collections.abc import Iterable, Mapping
from typing import Any, Generic, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.inputs.entries import ArrayEntry, entry_in, whole_of
from jaxpop.inputs.names import UnknownName, as_declared, as_dict, check_identifier, unknown_name
from jaxpop.inputs.numbers import finite_array, finite_number
from jaxpop.inputs.types import Derived, Named, Number, Params, Values
from jaxpop.jaxprs.tracing import call_traced, check_signature
from jaxpop.state.layout import Layout, real_array

Value = float | np.ndarray | Derived


class Declaration(Protocol):
    """What a setting needs of a model: its names and defaults, and none of its dynamics."""

    name: str
    populations: tuple[str, ...]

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


Declared = TypeVar("Declared", bound=Declaration)


class Setting(Generic[Declared]):
    """A model's defaults, overridden by `params` and `initial`, with some names left to vary.

    A varying name is a parameter, a state variable (its start), an entry of either, or a new
    name that a derived value reads. Building a setting checks every name and traces every function.
    """

    def __init__(
        self,
        model: Declared,
        params: Values = None,
        initial: Values = None,
        varying: Iterable[str] = (),
    ) -> None:
        self.model = model
        self.varying = tuple(varying)
        params, initial = as_dict("params", params), as_dict("initial", initial)
        check_places(model, params, initial, self.varying)
        if unset := [name for name in model._blank_drivers if name not in (*params, *self.varying)]:
            raise ValueError(
                f"the driver {unset[0]!r} has a value only in the years of a run; give it one in "
                "`params`, or follow the years with jp.orbit"
            )
        given = {name: self._checked(name, v) for name, v in (params | initial).items()}
        defaults = {**model.params, **model.state, **given}
        #: Name → number, vector or function, for all that does not vary.
        self.definitions = {n: v for n, v in defaults.items() if n not in self.varying}
        self._check_all_are_read([*self.varying, *params])

    def named(self, values: Mapping[str, Number]) -> tuple[Named, Params]:
        """Return the start and parameters. `values` holds the varying names, and may override."""
        return self._resolve(self.namespace(values))

    def parameters(self, values: Mapping[str, Number]) -> list[jax.Array]:
        names = self.namespace(values)
        return [getattr(names, name) for name in self.model.params]

    def flat(self, values: Mapping[str, Number]) -> tuple[jax.Array, jax.Array]:
        """Return the start and the parameters as vectors."""
        s, p = self.named(values)
        return self.model._layout.flatten(s), self.model._parameter_layout.flatten(p)

    def check_populations(self) -> None:
        """Refuse a fixed start below zero. One that is traced or varies gets its own verdict."""
        for name in self.model.populations:
            start = self.definitions.get(name, 0.0)
            is_fixed = isinstance(start, float | np.ndarray)
            if is_fixed and np.any(_clip_solver_error(self.model, name, start) < 0):
                raise ValueError(
                    f"the population {name!r} starts below zero; start it at 0 or more"
                )

    def namespace(self, values: Mapping[str, Number]) -> "Namespace":
        return Namespace({**self.definitions, **values}, self.model, self.model._shapes)

    def shapes(self, names: Iterable[str]) -> dict[str, tuple[int, ...]]:
        """Return the shapes of these names' values."""

        def resolve(values: dict[str, Number]) -> list[jax.Array]:
            namespace = self.namespace(values)
            return [getattr(namespace, name) for name in names]

        forms = jax.eval_shape(resolve, dict.fromkeys(self.varying, 1.0))
        return {name: form.shape for name, form in zip(names, forms)}

    @property
    def fixed(self) -> dict[str, Any]:
        """The parameters, new names included, that are plain numbers or arrays."""
        return {n: v for n, v in self._parameters.items() if not callable(v)}

    @property
    def derived(self) -> dict[str, Any]:
        return {n: v for n, v in self._parameters.items() if callable(v)}

    @property
    def start_axes(self) -> list[str]:
        """The varying names that no parameter depends on."""
        read = set[str]()

        def resolve(values: dict[str, Number]) -> None:
            namespace = self.namespace(values)
            for name in self.model.params:
                getattr(namespace, name)
            read.update(namespace._known)

        jax.eval_shape(resolve, dict.fromkeys(self.varying, 1.0))
        return [name for name in self.varying if name not in read]

    @property
    def _parameters(self) -> dict[str, Any]:
        return {n: v for n, v in self.definitions.items() if whole_of(n) not in self.model.state}

    def _resolve(self, names: "Namespace") -> tuple[Named, Params]:
        model = self.model
        p = model._Params(*(getattr(names, name) for name in model._parameter_layout.names))
        starts = (_clip_solver_error(model, name, getattr(names, name)) for name in model.state)
        return model._layout.State(*starts), p

    def _checked(self, name: str, value: Any) -> Any:
        if callable(value):
            check_signature(f"the derived value {name!r}", value, "p")
            return value
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
            return value
        what = f"the {'start of' if whole_of(name) in self.model.state else 'parameter'} {name!r}"
        if entry_in(name) or self.model._parameter_layout.shapes.get(name) == ():
            return finite_number(
                what, value, "; to vary it, make it an axis of jp.scan or use jp.classify"
            )
        array = finite_array(what, value)
        return array if array.ndim else float(array)

    def _check_all_are_read(self, names: list[str]) -> None:
        """Refuse a new name that nothing reads, since it must be a misspelling."""
        model, read = self.model, set[str]()

        def resolve(values: dict[str, Number]) -> None:
            namespace = self.namespace(values)
            self._resolve(namespace)
            read.update(namespace._known)

        # Every number is traced, so that a function fails here or nowhere.
        numbers = {n: v for n, v in self.definitions.items() if not callable(v)}
        jax.eval_shape(resolve, numbers | dict.fromkeys(self.varying, 1.0))
        for name in names:
            if name not in read:
                message = unknown_name("parameter", whole_of(name), model.params, model.name)
                if name in self.varying:
                    message += f", and the starts {', '.join(model.state)}"
                raise ValueError(message)


def default_shapes(model: Declaration) -> dict[str, tuple[int, ...]]:
    """Return the parameters' shapes. One that reads a name with no default counts as a number."""
    defaults = {**model.params, **model.state, **model._blank_drivers}

    def shape(name: str) -> tuple[int, ...]:
        if not callable(default := defaults[name]):
            return np.shape(default)
        try:
            return jax.eval_shape(lambda: getattr(Namespace(defaults, model, {}), name)).shape
        except (TypeError, ValueError):
            return ()  # If it is ever used, it fails again, and says why.

    return {name: shape(name) for name in (*model.params, *model._blank_drivers)}


def _clip_solver_error(model: Declaration, name: str, start: Any) -> Any:
    """Set to zero the entries of a population that are negative only by the solver's error.

    A solver leaves empty classes a little below zero, yet its result must serve as a start.
    """
    if name not in model.populations or not (model._error and jnp.ndim(start)):
        return start
    return start * ((start >= 0) | (start < -10 * model._error * start.max()))


def check_places(
    model: Declaration,
    params: Mapping[str, object],
    initial: Mapping[str, object],
    varying: tuple[str, ...] = (),
) -> None:
    """Refuse a name that is given twice, or under a keyword where it does not belong."""
    for name in (*varying, *params):
        check_identifier("parameter", whole_of(name))
    for name in map(whole_of, initial):
        if name in model.params:
            raise ValueError(f"{name!r} is a parameter; give it in `params`, not as a start")
        if name not in model.state:
            raise ValueError(unknown_name("state variable", name, model.state, model.name))
    for name in map(whole_of, params):
        if name in model.state:
            raise ValueError(f"{name!r} is a state variable; give its start in `initial`")
    for name in varying:
        if name in params or name in initial:
            raise ValueError(
                f"{name!r} is given twice, as an axis and as a value; remove one of them"
            )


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
        return self._known[name]

    def __getitem__(self, name: str) -> jax.Array:
        raise TypeError(f"parameters are read with a dot: write p.{name}, not p[{name!r}]")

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
        shape = () if name in self._entries else self._shapes.get(name, array.shape)
        if array.shape not in ((), shape):
            size = f"{shape[0]} values" if len(shape) == 1 else f"the shape {shape}"
            wanted = f"{size}, or one for all" if shape else "one number"
            raise ValueError(f"{name!r} has shape {array.shape}; give it {wanted}")
        array = self._with_entries(name, jnp.broadcast_to(array, shape))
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

"""From what a user fixes, derives and varies to one point's start and parameters."""

from collections.abc import Iterable, Mapping
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.inputs.entries import entry_in, whole_of
from jaxpop.inputs.names import as_dict, check_identifier, unknown_name
from jaxpop.inputs.numbers import finite_array, finite_number
from jaxpop.inputs.types import Named, Number, Params, Values
from jaxpop.jaxprs.callback import is_traced
from jaxpop.jaxprs.tracing import check_signature
from jaxpop.model.namespace import Declaration, Namespace, Outline, outline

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

    def namespace(self, values: Mapping[str, Number]) -> Namespace:
        return Namespace({**self.definitions, **values}, self.model, self.model._shapes)

    def shapes(self, names: Iterable[str]) -> dict[str, tuple[int, ...]]:
        """Return the shapes of these names' values."""
        return self._outline(names, {}).shapes

    def rows(self, values: Mapping[str, np.ndarray], count: int) -> list[Number]:
        """Return the start and then the parameters, from `count` values of each varying name.

        Each leads with the points, or with an axis of one if it is the same for all.
        """
        names, shapes = self.namespace(dict.fromkeys(values, 1.0)), self.model._shapes
        found: dict[str, Number] = {}
        for name in filter(names._is_given, shapes):
            given = np.asarray(values[name] if name in values else [self.definitions[name]], float)
            if given.shape[1:] in ((), shapes[name]) and not _is_clipped(self.model, name):
                found[name] = np.broadcast_to(given.T, (*shapes[name][::-1], len(given))).T

        # One operation at a time: fused arithmetic would round differently from a user's own, and
        # from one shape of chunk to another.
        def derived(values: dict[str, Number]) -> dict[str, Number]:
            names = self.namespace(values)
            own = {n: _clip_solver_error(self.model, n, getattr(names, n)) for n in rest}
            # `vmap` would copy the fixed ones for every point.
            found.update({n: np.asarray(v)[None] for n, v in own.items() if not is_traced(v)})
            return {name: value for name, value in own.items() if is_traced(value)}

        if rest := [name for name in shapes if name not in found]:
            found |= jax.vmap(derived, axis_size=count)(dict(values))
        parts = [found[name] for name in shapes]
        return self.with_histories(parts) if self.model._layout.nodes else parts

    def with_histories(self, parts: list[Number]) -> list[Number]:
        """Return `rows`, from those with only the present."""
        model, count = self.model, len(self.model.state)

        def start(*own: jax.Array) -> Named:
            return model._with_history(
                model._layout.State(*own[:count]), model._Params(*own[count:])
            )

        rows = max(np.shape(part)[0] for part in parts)
        given = (jnp.broadcast_to(part, (rows, *np.shape(part)[1:])) for part in parts)
        return [*jax.vmap(start)(*given), *parts[count:]]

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
        read = self._outline(self.model.params, {}).read if self.varying else ()
        return [name for name in self.varying if name not in read]

    @property
    def _parameters(self) -> dict[str, Any]:
        return {n: v for n, v in self.definitions.items() if whole_of(n) not in self.model.state}

    def _outline(self, names: Iterable[str], traced: Mapping[str, Number]) -> Outline:
        """Return `outline`, with these names traced beside the varying ones."""
        varying = dict.fromkeys(self.varying, 1.0)
        return outline(self.namespace, names, {**traced, **varying})

    def _resolve(self, names: Namespace) -> tuple[Named, Params]:
        model = self.model
        p = model._Params(*(getattr(names, name) for name in model._parameter_layout.names))
        starts = (_clip_solver_error(model, name, getattr(names, name)) for name in model.state)
        return model._with_history(model._layout.State(*starts), p), p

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
        model = self.model
        # Every number is traced, so that a function fails here or nowhere.
        numbers = {n: v for n, v in self.definitions.items() if not callable(v)}
        read = self._outline((*model._parameter_layout.names, *model.state), numbers).read
        for name in names:
            if name not in read:
                message = unknown_name("parameter", whole_of(name), model.params, model.name)
                if name in self.varying:
                    message += f", and the starts {', '.join(model.state)}"
                raise ValueError(message)


def untraced(model: Declaration, values: Mapping[str, Any]) -> dict[str, Any]:
    """Replace each value that `jit` or `vmap` leaves unknown by the model's default."""

    def known(name: str, value: object) -> object:
        concrete = value.to_concrete_value() if isinstance(value, jax.core.Tracer) else None
        if concrete is None:
            return {**model.params, **model.state}.get(name, np.ones(jnp.shape(jnp.asarray(value))))
        return np.array(concrete)

    return {name: known(name, v) if is_traced(v) else v for name, v in values.items()}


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


def _is_clipped(model: Declaration, name: str) -> bool:
    return name in model.populations and bool(model._error and model._shapes[name])


def _clip_solver_error(model: Declaration, name: str, start: Any) -> Any:
    """Set to zero the entries of a population that are negative only by the solver's error.

    A solver leaves empty classes a little below zero, yet its result must serve as a start.
    """
    if not (_is_clipped(model, name) and jnp.ndim(start)):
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

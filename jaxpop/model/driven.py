"""A model with drivers as an ordinary one, whose parameters include a year's inputs.

All that reads a driver is worked out within the year: the drivers' values at each moment, and the
derived parameters that depend on them.
"""

import copy
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.inputs.entries import whole_of
from jaxpop.inputs.names import as_declared, as_dict, named_tuple
from jaxpop.inputs.records import curve_of
from jaxpop.inputs.types import Derived, Named, Number, Params, Values
from jaxpop.jaxprs.interpreter import names_read
from jaxpop.jaxprs.tracing import call_traced
from jaxpop.model.base import DrivenNames, Model
from jaxpop.model.calls import as_real
from jaxpop.model.drivers import Driver, Moment, Record, typed_key
from jaxpop.model.formula import formula
from jaxpop.model.namespace import Namespace, outline
from jaxpop.model.setting import check_places
from jaxpop.model.wrapping import WrappingModel
from jaxpop.state.summary import DrivenValues, Measure, Readings, Summary, Trajectory


def with_inputs(
    model: Model, params: Values, initial: Values, varying: Iterable[str] = ()
) -> tuple[Model, Values]:
    """Return a model that has no drivers, and those of `params` that it does not work out itself.

    A driver that is given a value, or that varies, is an ordinary parameter.
    """
    if not (isinstance(model, Model) and model.drivers):
        return model, params
    params, initial, varying = as_dict("params", params), as_dict("initial", initial), [*varying]
    check_places(model, params, initial, tuple(varying))
    with jax.enable_x64(True):
        driven = DrivenModel(model, _Definitions(model, params | initial, varying))
    return driven, {name: value for name, value in params.items() if name not in driven.formulas}


class _Definitions:
    """Every name of a run, with what each derived one reads."""

    def __init__(self, model: Model, given: Mapping[str, Any], varying: list[str]) -> None:
        self._model, self.varying = model, varying
        held = {*given, *varying}
        self.drivers = {name: each for name, each in model.drivers.items() if name not in held}
        if keys := [name for name in model._key_names if name in held]:
            raise ValueError(f"{keys[0]!r} is a key, and cannot be given a value; choose a `seed`")
        self.values = {**model.params, **model.state, **model._blank_drivers, **given}
        self.values |= dict.fromkeys(varying, 1.0)
        self._shapes = {name: model._shapes[name] for name in self.drivers}
        self.reads: dict[str, list[str]] = {}
        for name in (*model.params, *model.drivers, *model.state):
            self.follow(name)

    def follow(self, name: str) -> None:
        """Note what a name reads, after what those read."""
        self.shape_of(name)  # An unknown name, or a cycle, is refused here.
        if name in self.reads:
            return
        read = [each for each in self.values if each != name and whole_of(each) == name]
        if name in self.drivers:
            read += self.drivers[name]._parameters
        elif callable(function := self.values[name]):
            reader = _Reader(self._namespace(), self.values, read)
            jax.eval_shape(lambda: call_traced(f"the derived value {name!r}", function, reader))
        for each in read:
            self.follow(each)
        self.reads[name] = list(dict.fromkeys(read))

    def sources(self, names: Iterable[str]) -> set[str]:
        """Return these names, and all that they depend on."""
        return {each for name in names for each in (name, *self.sources(self.reads[name]))}

    def shape_of(self, name: str) -> tuple[int, ...]:
        if name not in self._shapes:
            self._shapes |= outline(lambda _: self._namespace(), [name], {}).shapes
        return self._shapes[name]

    def number(self, name: str) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.asarray(getattr(self._namespace(), name))

    def _namespace(self) -> Namespace:
        return Namespace(self.values, self._model, self._model._shapes)


class _Reader:
    """A `p` that notes the names which are read from it."""

    def __init__(self, namespace: Namespace, declared: Iterable[str], read: list[str]) -> None:
        self._namespace, self._declared, self._read = namespace, declared, read

    def __getattr__(self, name: str) -> Array:
        getattr(self._namespace, name)
        self._read.append(name if name in self._declared else as_declared(name, self._declared))
        return self._namespace._as_read(self._read[-1])


class DrivenModel(WrappingModel[Model]):
    """One year of a model with drivers. Each driver's name is that of its input, and comes last."""

    def __init__(self, model: Model, names: _Definitions) -> None:
        #: The drivers whose inputs are parameters.
        self.inputs: dict[str, Driver] = dict(names.drivers)
        driven = [name for name in names.reads if names.sources([name]) & {*self.inputs}]
        #: The derived values that read a driver, each after those that it reads.
        self.formulas: dict[str, Derived] = {
            name: names.values[name] for name in driven if name not in self.inputs
        }
        self._reads = {name: names.reads[name] for name in driven}
        self._check_reads(model)
        self._formula_shapes = {name: names.shape_of(name) for name in self.formulas}
        moving = {name for name, driver in self.inputs.items() if driver._moves}
        self._moving = [name for name in driven if names.sources([name]) & moving]
        model._check_drivers(DrivenNames(driven, self._moving, model._key_names))

        own = [*model.params, *model.drivers, *(n for read in self._reads.values() for n in read)]
        params: dict[str, Any] = {
            name: model.params.get(name, np.zeros(names.shape_of(name)))
            for name in own
            if name not in driven
        }
        params |= {name: np.zeros(driver._input_shape) for name, driver in self.inputs.items()}
        shapes = {name: names.shape_of(name) for name in params if name not in self.inputs}
        super().__init__(
            model, params, shapes | {n: d._input_shape for n, d in self.inputs.items()}
        )
        self._seasons = model._seasons
        self._is_random = any(driver._is_random for driver in self.inputs.values())
        self._timing = frozenset(self._bind_times(names, moving))

    def year_length(self, p: Params) -> Array | float:
        """Return it in the unit of the drivers' times. No driver changes it, if any has times."""
        if not self._is_continuous:
            return 1.0
        return self._inner._duration(self._inner_params(p, self._blanks))

    def inner_params(self, p: Params) -> Params:
        """Return the user's parameters, as they are when the year begins."""
        return self._inner_params(p, self._at_start(p))

    def as_given(self, params: Mapping[str, Any]) -> tuple[Model, dict[str, Any]]:
        """Return the user's model, and the `params` for it that stand for these of this one."""
        own = {name: value for name, value in params.items() if name not in self.inputs}
        return self._inner, own | self.formulas

    def written_formulas(self) -> dict[str, str]:
        shapes = self._shapes | self._formula_shapes | self._inner._shapes
        keys = self._key_names
        return {
            name: formula(functools.partial(_with_keys, function, keys), self._reads[name], shapes)
            for name, function in self.formulas.items()
        }

    def structure(self) -> tuple[object, ...]:
        """Return what decides its year beside the user's model, with each formula traced anew."""
        shapes = self._shapes | self._formula_shapes | self._inner._shapes
        formulas = {}
        for name, function in self.formulas.items():
            forms = (jax.ShapeDtypeStruct(shapes[each], float) for each in self._reads[name])
            read = _tuple_of(self.name, *self._reads[name])(*forms)
            formulas[name] = self._digest_of(f"the derived value {name!r}", function, as_real, read)
        curves = {name: getattr(driver, "_curve", None) for name, driver in self.inputs.items()}
        return self._shapes, self._reads, formulas, curves, self._timing

    def _bind_times(self, names: _Definitions, moving: set[str]) -> set[str]:
        """Fit each record with times to the year, and return the names that set the timing."""
        inner = self._inner
        if not moving:
            return set()
        forms = inner._Params(*map(np.ones, inner._parameter_layout.shapes.values()))
        lengths = names.sources(names_read(inner._duration, forms))
        if changed := lengths & {*self.inputs}:
            raise ValueError(
                f"the driver {min(changed)!r} changes the length of a year, so {min(moving)!r} has "
                "no time to follow; keep the length fixed, and drive the rates"
            )
        timing = lengths | names.sources(n for m in moving for n in self._reads[m])
        for name, driver in self.inputs.items():
            if isinstance(driver, Record) and driver._moves:
                if varied := lengths & {*names.varying}:
                    raise ValueError(
                        f"the record {name!r} spans whole years, so {min(varied)!r}, which sets "
                        "their length, cannot vary; give it one value"
                    )
                known = forms._replace(**{n: names.number(n) for n in lengths & {*forms._fields}})
                length = float(inner._duration(known)) if self._is_continuous else 1.0
                self.inputs[name] = bound = copy.copy(driver)
                bound._curve = curve_of(driver._measured, length)
        return timing

    def _check_reads(self, model: Model) -> None:
        for name, read in self._reads.items():
            if entries := [each for each in (name, *read) if whole_of(each) != each]:
                raise ValueError(
                    f"{entries[0]!r} is one entry of an array that depends on a driver; derive the "
                    f"whole of {whole_of(entries[0])!r} with one function"
                )
            if starts := [each for each in (name, *read) if each in model.state]:
                raise ValueError(
                    f"the start of {starts[0]!r} is fixed before the first year, so it can neither "
                    "read a driver, nor be read beside one; derive it from parameters alone"
                )
            if name in self.inputs and (driven := [each for each in read if each in self._reads]):
                raise ValueError(
                    f"the driver {name!r} reads {driven[0]!r}, which is driven itself; name a "
                    "parameter that stays the same"
                )

    # The values within a year.

    @property
    def _blanks(self) -> dict[str, Array]:
        shapes = self._inner._parameter_layout.shapes
        return {name: jnp.ones(shapes[name]) for name in self._reads if name in shapes}

    def _inner_params(self, p: Params, driven: DrivenValues) -> Params:
        inner = self._inner
        values = (driven.get(n, getattr(p, n, None)) for n in inner._parameter_layout.names)
        return inner._Params(*values)

    def _at_start(self, p: Params) -> DrivenValues:
        return self._worked_out(p, self._reads, 0.0, {})

    def _worked_out(
        self, p: Params, names: Iterable[str], t: Number, known: DrivenValues
    ) -> DrivenValues:
        """Return the known values with those of these names, at a time of the inner model's."""
        values: dict[str, Array] = {**dict(zip(self.params, p)), **known}
        length = self.year_length(p) if self._moving else 1.0
        moment = Moment(t if self._is_continuous else t / self._inner._duration(p), length)
        for name in names:
            if name in self.inputs:
                value = self.inputs[name]._value(getattr(p, name), moment, values)
                shape = self._inner._shapes[name]
            else:
                read = _tuple_of(self.name, *self._reads[name])(*map(values.get, self._reads[name]))
                role = f"the derived value {name!r}"
                (value,) = self._call(role, self.formulas[name], as_real, read)
                shape = self._formula_shapes[name]
            values[name] = jnp.broadcast_to(value, shape)
        return {name: values[name] for name in self._reads}

    def _in_year(self, p: Params) -> tuple[Model, Params]:
        """Return the user's model with the drivers of this year, and its parameters."""
        start = self._at_start(p)

        def values_at(t: Number, step: Number) -> DrivenValues:
            values = dict(self._worked_out(p, self._moving, t, start))
            for name in self._key_names:
                values[name] = start[name].at[-1].set(1.0 + step)
            return values

        own = self._inner_params(p, start)
        return self._inner._with_drivers(values_at, own), own

    def _driven_at_phase(self, p: Params, phase: Number) -> DrivenValues:
        inner, own = self._in_year(p)
        return inner._driven_at(phase * inner._duration(own))

    # The rest is the user's model's.

    def _with_history(self, s: Named, p: Params) -> Named:
        return self._inner._with_history(s, self.inner_params(p)) if self._layout.nodes else s

    def _years_remembered(self, p: Params) -> Array | float:
        return self._inner._years_remembered(self.inner_params(p))

    def _check_parameters(self, p: Params, driven: Sequence[str] = ()) -> None:
        if self._layout.nodes:
            with jax.enable_x64(True):
                own = jax.tree.map(np.asarray, jax.vmap(self.inner_params)(p))
            self._inner._check_parameters(own, [*self._reads])

    def _year(self, s: Named, p: Params) -> Named:
        inner, own = self._in_year(p)
        return s._make(inner._year(inner._layout.State(*s), own))

    def _changes(self, phase: Array, s: Named, p: Params) -> tuple[list[Named], list[Array]]:
        inner, own = self._in_year(p)
        return inner._changes(phase, inner._layout.State(*s), own)

    def _year_with_gaps(self, s: Named, p: Params) -> tuple[Named, Array]:
        model, own = self._in_year(p)
        return model._year_with_gaps(s, own)

    def _year_with_summary(
        self, s: Named, p: Params, measure: Measure
    ) -> tuple[Named, Summary[Array]]:
        inner, own = self._in_year(p)
        following, summary = inner._year_with_summary(inner._layout.State(*s), own, measure)
        return s._make(following), summary

    def _trajectory(self, s: Named, p: Params, samples: int) -> Trajectory:
        inner, own = self._in_year(p)
        return inner._trajectory(inner._layout.State(*s), own, samples)

    def _year_at(self, s: Named, p: Params, times: Array, slack: Array) -> Readings:
        inner, own = self._in_year(p)
        states, is_later, following = inner._year_at(inner._layout.State(*s), own, times, slack)
        return Readings(s._make(states), is_later, s._make(following))

    def _steps(self, s: Named, p: Params, first: Array, stop: Array) -> Named:
        inner, own = self._in_year(p)
        return s._make(inner._steps(inner._layout.State(*s), own, first, stop))

    @property
    def _begins_with_map(self) -> bool:
        return self._inner._begins_with_map

    def _observe(self, s: Named, p: Params, driven: DrivenValues | None = None) -> dict[str, Array]:
        if not self.observables:
            return {}
        return self._inner._observe(s, self._inner_params(p, driven or self._at_start(p)))

    def _duration(self, p: Params) -> Array | float:
        return self._inner._duration(self.inner_params(p))


def _with_keys(function: Derived, keys: Iterable[str], p: Any) -> object:
    vars(p).update({name: typed_key(getattr(p, name)) for name in keys if hasattr(p, name)})
    return function(p)


@functools.cache
def _tuple_of(owner: str, *names: str) -> Callable[..., Params]:
    return named_tuple("parameter", names, owner)

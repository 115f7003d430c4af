"""One year made of several models in turn."""

import copy
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self, TypeVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.inputs.names import as_dict
from jaxpop.inputs.types import Named, Number, Params
from jaxpop.integrate.integrator import select
from jaxpop.jaxprs.fingerprint import fingerprint
from jaxpop.model.base import DrivenNames, DriversAt, Keywords, Model
from jaxpop.model.drivers import Driver, is_key
from jaxpop.model.recording import Recording
from jaxpop.state.frames import TangentFrame
from jaxpop.state.layout import has_nan, nan_where
from jaxpop.state.summary import (
    DrivenValues,
    Measure,
    Readings,
    Summary,
    Trajectory,
    snapped,
    with_jump,
    with_more_variation,
)

Default = TypeVar("Default")


def chain(*models: Model, **keywords: Unpack[Keywords]) -> Model:
    """Join models with the same state into one year: summer, harvest, winter.

    A parameter that several of them name is one parameter. The start is the first model's, and
    the keywords, which are those of `Model`, add to what the parts declare. A driver takes the
    place of any parameter of its name. If any part is an ODE, the maps take no time; otherwise
    every step counts the same in a mean.

    Examples:
        >>> summer = jp.Map(lambda s, p: p.r * s.x, state={"x": 10.0}, params={"r": 3.0})
        >>> harvest = jp.Map(lambda s, p: s.x - p.h, state={"x": 10.0}, params={"h": 5.0})
        >>> print(jp.chain(summer, harvest).advance()["x"])
        25.0
    """
    if not models:
        raise ValueError("chain needs at least one model")
    for model in models:
        if not isinstance(model, Model):
            raise TypeError(f"chain takes models, not a {type(model).__name__}; see jp.Map")
    drivers = _merged("driver", [model.drivers for model in models], keywords.get("drivers"))
    undriven = [{n: v for n, v in model.params.items() if n not in drivers} for model in models]
    params = _merged("parameter", undriven, keywords.get("params"))
    own_observables = as_dict("observables", keywords.get("observables"))
    observables = {
        name: functools.partial(_observe, model, name)
        for model in reversed(models)
        for name in model.observables
    }
    populations = keywords.get("populations", ())
    populations = [populations] if isinstance(populations, str) else list(populations)
    return _Chain(
        models,
        state=models[0].state | as_dict("state", keywords.get("state")),
        params=params,
        drivers=drivers,
        populations=dict.fromkeys([*(n for m in models for n in m.populations), *populations]),
        angles=_merged("angle", [model.angles for model in models], keywords.get("angles")),
        observables=observables | own_observables,
        criteria=_merged("criterion", [m.criteria for m in models], keywords.get("criteria")),
        name=keywords.get("name") or "+".join(model.name for model in models),
    )


class _Chain(Model):
    def __init__(self, parts: tuple[Model, ...], **keywords: Unpack[Keywords]) -> None:
        super().__init__(**keywords)
        for part in parts:
            if part._clock.is_uneven:
                raise TypeError(f"{part.name} is a Flow, with no length; chain a jp.SeasonalODE")
            if part._layout.nodes:
                raise TypeError(
                    f"{part.name} has a memory, which the other parts of a chain would not keep; "
                    "write the seasons as one field, with jnp.where(t < ..., summer, winter)"
                )
            if part._layout.shapes != self._layout.shapes:
                raise ValueError(
                    f"chained models need the same state, but {part.name} has the shapes "
                    f"{part._layout.shapes} and the chain has {self._layout.shapes}"
                )
            for name, driver in self.drivers.items():
                shape = part._parameter_layout.shapes.get(name, self._shapes[name])
                if name in part._shapes and (
                    shape != self._shapes[name] or is_key(driver) != (name in part._key_names)
                ):
                    raise ValueError(
                        f"{driver!r} cannot stand for {name!r} in {part.name}, which has the shape "
                        f"{shape}; give the driver another name, and derive {name!r} from it"
                    )
        self._parts = parts
        self._is_continuous = any(part._is_continuous for part in parts)
        self._seasons = sum(part._seasons for part in parts)

    @property
    def _error(self) -> float:
        return max(part._error for part in self._parts)

    @property
    def _noise(self) -> float:
        return max(part._noise for part in self._parts)

    @property
    def _is_expanded(self) -> bool:
        return any(part._is_expanded for part in self._parts)

    @property
    def _may_loosen(self) -> bool:
        return any(part._may_loosen for part in self._parts)

    def _year(self, s: Named, p: Params) -> Named:
        for part in self._parts:
            s = self._after_part(s, part._year(*_arguments_of(part, s, p)))
        return s

    def _year_with_gaps(self, s: Named, p: Params) -> tuple[Named, Array]:
        parts = []
        for part in self._parts:
            end, gaps = part._year_with_gaps(*_arguments_of(part, s, p))
            s = self._after_part(s, end)
            parts.append(gaps)
        return s, jnp.concatenate(parts)

    def _changes(self, phase: Array, s: Named, p: Params) -> tuple[list[Named], list[Array]]:
        each = [part._changes(phase, *_arguments_of(part, s, p)) for part in self._parts]
        changes = [_reordered(self._layout.State, change) for own, _ in each for change in own]
        return changes, [signal for _, signals in each for signal in signals]

    def _year_with_summary(
        self, s: Named, p: Params, measure: Measure
    ) -> tuple[Named, Summary[Array]]:
        first, duration = measure(s, self._driven_at(0.0)), self._duration(p)
        zeros = jnp.zeros_like(first)
        total = Summary(zeros, first, first, zeros if self._is_continuous else None)
        for part, time in self._parts_with_durations(p):
            end, own = part._year_with_summary(
                *_arguments_of(part, s, p),
                lambda s, driven: measure(_reordered(self._layout.State, s), driven),
            )
            before, s, share = s, self._after_part(s, end), time / duration
            total = total._replace(
                mean=total.mean + share * own.mean,
                low=jnp.minimum(total.low, own.low),
                high=jnp.maximum(total.high, own.high),
            )
            if own.variation is not None:
                # A season of no length has no rate of variation, and adds none.
                total = with_more_variation(total, jnp.where(time > 0, share * own.variation, 0))
            elif self._is_continuous:
                driven = part._driven_at(0.0)
                total = with_jump(total, measure(before, driven), measure(s, driven), duration)
        return s, total

    def _trajectory(self, s: Named, p: Params, samples: int) -> Trajectory:
        paths = []
        elapsed: Array | float = 0.0
        for part, time in self._parts_with_durations(p):
            times, states = part._trajectory(*_arguments_of(part, s, p), samples)
            pace = 1 if part._is_continuous else time / part._duration(_reordered(part._Params, p))
            paths.append(Trajectory(elapsed + pace * times, _reordered(self._layout.State, states)))
            s, elapsed = self._after_part(s, part._year(*_arguments_of(part, s, p))), elapsed + time
        return jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *paths)

    def _year_at(self, s: Named, p: Params, times: Array, slack: Array) -> Readings:
        states = jax.tree.map(lambda x: jnp.full((len(times), *x.shape), jnp.nan), s)
        for part, time in self._parts_with_durations(p):
            if not part._is_continuous:
                s = self._after_part(s, part._year(*_arguments_of(part, s, p)))
                continue
            own = part._year_at(*_arguments_of(part, s, p), times, slack)
            found = _reordered(self._layout.State, own.states)
            states = jax.vmap(select)(times >= 0, found, states)
            s = self._after_part(s, own.following)
            times = jnp.where(own.is_later, snapped(times - time, slack), -1)
        return Readings(states, times >= 0, s)

    def _steps(self, s: Named, p: Params, first: Array, stop: Array) -> Named:
        for part in self._parts:
            end = part._steps(*_arguments_of(part, s, p), first, stop)
            has_begun = (first <= 0) & (stop > 0)
            s = select(has_begun, self._after_part(s, end), _reordered(self._layout.State, end))
            first, stop = first - part._seasons, stop - part._seasons
        return s

    @property
    def _begins_with_map(self) -> bool:
        return self._parts[0]._begins_with_map

    def _year_with_frame(
        self, s: Named, p: Params, frame: TangentFrame, loop_time: Array
    ) -> tuple[Named, TangentFrame]:
        for part in self._parts:
            own = frame._replace(tangents=_reordered(part._layout.State, frame.tangents))
            end, (tangents, growth) = part._year_with_frame(
                *_arguments_of(part, s, p), own, loop_time
            )
            frame = TangentFrame(
                _reordered(self._layout.State, part._layout.State(*tangents)), growth
            )
            s = self._after_part(s, end)
        return s, frame

    def _with_method(self, **changes: Any) -> Self:
        twin = copy.copy(self)
        twin._parts = tuple(part._with_method(**changes) for part in self._parts)
        return twin

    def _with_drivers(self, drivers_at: DriversAt | None, p: Params) -> Self:
        twin, parts, steps = super()._with_drivers(drivers_at, p), [], 0
        elapsed: Array | float = 0.0
        for part, time in self._parts_with_durations(p):
            own = _reordered(part._Params, p)
            pace = 1 if part._is_continuous else time / part._duration(own)
            later = drivers_at and functools.partial(_later, drivers_at, elapsed, pace, steps)
            parts.append(part._with_drivers(later, own))
            elapsed, steps = elapsed + time, steps + part._seasons
        twin._parts = tuple(parts)
        return twin

    def _check_drivers(self, driven: DrivenNames) -> None:
        for part in self._parts:
            part._check_drivers(driven)

    def _definition(self, s: Named, p: Params) -> dict[str, object]:
        parts = [part._definition(*_arguments_of(part, s, p)) for part in self._parts]
        return super()._definition(s, p) | {"parts": parts}

    def _recorded(self, recording: Recording | None) -> Self:
        twin = super()._recorded(recording)
        twin._parts = tuple(part._recorded(recording) for part in self._parts)
        return twin

    def _duration(self, p: Params) -> Array | float:
        return sum(time for _, time in self._parts_with_durations(p))

    def _forced_parts(self) -> list[Model]:
        return [each for part in self._parts for each in part._forced_parts()]

    def _explain_failure(self) -> str:
        return max(self._parts, key=lambda part: part._is_continuous)._explain_failure()

    def _parts_with_durations(self, p: Params) -> Iterator[tuple[Model, Array | float]]:
        """Yield each part with the time that it takes in the chain's year."""
        for part in self._parts:
            if part._is_continuous:
                yield part, part._duration(_reordered(part._Params, p))
            else:
                yield part, 0.0 if self._is_continuous else float(part._seasons)

    def _after_part(self, before: Named, after: Named) -> Named:
        """Return a part's result as the chain's state. It must not hide an earlier part's NaN."""
        return nan_where(_reordered(self._layout.State, after), has_nan(before))


def _reordered(named_tuple: Any, values: object) -> Named:
    """Return the fields of `values` that this class of named tuple has, in its order."""
    return named_tuple(*(getattr(values, name) for name in named_tuple._fields))


def _arguments_of(part: Model, s: Named, p: Params) -> tuple[Named, Params]:
    """Return the state and the parameters, named and ordered as a part expects them."""
    return _reordered(part._layout.State, s), _reordered(part._Params, p)


def _later(
    drivers_at: DriversAt, elapsed: Number, pace: Number, steps: int, t: Number, step: Number
) -> DrivenValues:
    """Return the drivers at a time and a step of one part's own."""
    return drivers_at(elapsed + pace * t, steps + step)


def _observe(part: Model, name: str, s: Named, p: Params) -> Number:
    return part.observables[name](*_arguments_of(part, s, p))


def _merged(
    what: str, declared: Sequence[Mapping[str, Default]], chosen: Mapping[str, Default] | None
) -> dict[str, Default]:
    """Return the union of the parts' declarations. Where they differ, `chosen` must decide."""
    chosen, merged = as_dict(f"{what}s", chosen), dict[str, Default]()
    for name, value in (item for values in declared for item in values.items()):
        first = merged.setdefault(name, value)
        if name in chosen or (callable(first) and callable(value)):
            continue
        if not _is_same(first, value):
            raise ValueError(
                f"the chained models give the {what} {name!r} two values, {first} and {value}; "
                "rename one, or choose the value with a keyword of chain"
            )
    return merged | chosen


def _is_same(a: object, b: object) -> bool:
    if isinstance(a, Driver) and isinstance(b, Driver):
        return fingerprint(a._definition()) == fingerprint(b._definition())
    return np.array_equal(np.asarray(a), np.asarray(b))

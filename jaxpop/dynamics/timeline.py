"""An orbit at any times, a block of them at a time. It is pure JAX, with forward derivatives."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.dynamics.environment import Environment, Memory, blank_memory, drivers_of
from jaxpop.inputs.types import Named, Params
from jaxpop.integrate.integrator import select
from jaxpop.model.base import Model
from jaxpop.model.driven import DrivenModel
from jaxpop.model.flows import Flow
from jaxpop.state.layout import Layout, has_nan
from jaxpop.state.summary import Readings, snapped

#: The share of a year by which a time may miss its end, beside the time's own rounding.
SLACK = 1e-11
#: A flow has no years, so it is cut into stretches. The first is this share of its local time
#: scale: no round number, lest a stretch end on a switch.
_FIRST_STRETCH = 0.3713
#: Each is up to so many times as long or as short as the last, to take about so many steps.
_MOST_GROWTH, _STEPS_IN_STRETCH = 4.0, 64


class Place(NamedTuple):
    """How far an orbit has been followed. At its start all but the state are zeros."""

    state: Array
    year: Array
    #: In discrete time, how many steps of the year have been taken.
    step: Array
    #: When the year begins, less its number times the first year's length. A plain sum of lengths
    #: would gather rounding.
    drift: Array
    #: Of a flow's next stretch.
    length: Array
    memory: Memory


class _Progress(NamedTuple):
    place: Place
    #: How many of the times have been read.
    done: Array
    rows: Array


class _Year(NamedTuple):
    readings: Readings
    length: Array
    #: The times since it began; −1 for those that were read before.
    times: Array
    next_length: Array


def blank_place(model: Model) -> Place:
    zero, memory = jnp.zeros(()), jax.tree.map(jnp.asarray, blank_memory(drivers_of(model)))
    return Place(jnp.zeros(model._layout.size), zero, zero, zero, zero, memory)


def place_size(model: Model) -> int:
    """Return how many numbers a `Place` holds."""
    counters, memory = len(Place._fields) - 2, blank_memory(drivers_of(model)).values()
    return model._layout.size + counters + sum(each.size for each in memory)


def reading_layout(model: Model) -> Layout:
    """Return what is read at each time: the variables, the observables, and drivers but keys."""
    keys = model._key_names
    drivers = {n: d.shape for n, d in sorted(drivers_of(model).items()) if n not in keys}
    shapes = model._layout.declared.shapes | dict.fromkeys(model.observables, ()) | drivers
    return Layout(shapes, model.name)


def step_time(model: Model) -> float:
    """Return the time that one step of a model in discrete time takes."""
    own = model._inner if isinstance(model, DrivenModel) else model
    layout = own._parameter_layout
    return float(own._duration(layout.unflatten(np.ones(layout.size)))) / own._seasons


class Timeline:
    """One orbit's readings. In discrete time the "times" are numbers of steps."""

    def __init__(self, model: Model, p: Params, seed: Sequence[Array], rounding: Array) -> None:
        """`rounding` is the relative error that the times and the parameters came with."""
        self._model, self._p, self._rounding = model, p, rounding
        self._environment = Environment(model, model._parameter_layout.flatten(p), seed)
        self._layout = reading_layout(model)

    def read(self, place: Place, times: Array) -> tuple[Place, Array]:
        """Return a place from which to go on, and the readings at each of the sorted times."""
        memory = select(place.year == 0, self._environment.first_memory(), place.memory)
        follow = self._by_years if self._model._is_continuous else self._by_steps
        place, rows = follow(place._replace(memory=memory), times)
        # What has no value has no derivative either.
        return place, rows * jnp.where(jnp.isnan(rows), jnp.nan, 1)

    def _by_steps(self, place: Place, steps: Array) -> tuple[Place, Array]:
        model, seasons = self._model, self._model._seasons

        def advanced(now: Place, wanted: Array) -> Place:
            s, (p, memory) = self._state(now), self._year(now)
            if seasons == 1:
                following = self._flat(model._year(s, p))
                return now._replace(state=following, year=now.year + 1, memory=memory)
            stop = jnp.minimum(wanted - now.year * seasons, seasons)
            end = model._steps(s, p, now.step.astype(int), stop.astype(int))
            is_over = stop == seasons
            return now._replace(
                state=jnp.where(is_over, self._flat(end), model._layout.flatten(end)),
                year=now.year + is_over,
                step=jnp.where(is_over, 0, stop),
                memory=select(is_over, memory, now.memory),
            )

        def to_next(now: Place, wanted: Array) -> tuple[Place, Array]:
            now = lax.while_loop(
                lambda now: now.year * seasons + now.step < wanted,
                lambda now: advanced(now, wanted),
                now,
            )
            phase = lax.stop_gradient(now.step) / seasons
            return now, self._reading(self._state(now), self._year(now)[0], phase)

        return lax.scan(to_next, place, lax.stop_gradient(steps))

    def _by_years(self, place: Place, times: Array) -> tuple[Place, Array]:
        """The place that is returned begins the year of the last time, which is solved again."""
        model, count = self._model, len(times)
        first_length = 0.0 if isinstance(model, Flow) else model._duration(self._p)
        if isinstance(model, Flow):
            first = _FIRST_STRETCH * model._time_unit(self._state(place), self._p)
            place = place._replace(length=jnp.where(place.year == 0, first, place.length))

        def year(now: _Progress) -> _Progress:
            here, (p, memory) = now.place, self._year(now.place)
            since = times - (lax.stop_gradient(here.year) * first_length + here.drift)
            found, length, local, next_length = self._readings(here, p, since, now.done)
            stop = count - jnp.sum(found.is_later)

            def write(k: Array, rows: Array) -> Array:
                s = jax.tree.map(lambda values: values[k], found.states)
                if model._begins_with_map:
                    s = select(local[k] == 0, self._state(here), s)
                row = self._reading(s, p, local[k] / length)
                return lax.dynamic_update_index_in_dim(rows, row, k, 0)

            drift = here.drift + (length - first_length)
            following = Place(
                self._flat(found.following), here.year + 1, here.step, drift, next_length, memory
            )
            goes_on = (stop < count) & (length > 0) & ~has_nan([here.state])
            rows = lax.fori_loop(now.done, stop, write, now.rows)
            done = jnp.where(goes_on, stop, count)
            return _Progress(select(goes_on, following, here), done, rows)

        blank = jnp.full((count, self._layout.size), jnp.nan)
        start = _Progress(place, jnp.zeros((), int), blank)
        end = lax.while_loop(lambda now: now.done < count, year, start)
        return end.place, end.rows

    def _readings(self, here: Place, p: Params, since: Array, done: Array) -> _Year:
        """Solve one year, for the times since its start of which so many are done."""
        model, s, is_due = self._model, self._state(here), jnp.arange(len(since)) >= done
        if isinstance(model, Flow):
            length = lax.stop_gradient(here.length)
            local = jnp.where(is_due, snapped(since, jnp.zeros(())), -1)
            found, attempts = model._flow_at(length, s, p, local, 0.0)
            wanted = 1.0 if attempts is None else _STEPS_IN_STRETCH / attempts
            growth = jnp.clip(wanted, 1 / _MOST_GROWTH, _MOST_GROWTH)
            return _Year(found, length, local, growth * length)
        length = jnp.asarray(model._duration(p))
        slack = lax.stop_gradient(length * (SLACK + self._rounding * (here.year + 1)))
        local = jnp.where(is_due, snapped(since, slack), -1)
        return _Year(model._year_at(s, p, local, slack), length, local, here.length)

    def _year(self, place: Place) -> tuple[Params, Memory]:
        """Return the parameters of a place's year, and the drivers' memory after it."""
        model, number = self._model, lax.stop_gradient(place.year).astype(int)
        theta, memory = self._environment.year(number, place.memory)
        # The other parameters do not pass through one vector, which would give each a tangent.
        own = model._parameter_layout.unflatten(theta)
        sources = zip(model._parameter_layout.names, own, self._p)
        return model._Params(*(a if n in drivers_of(model) else b for n, a, b in sources)), memory

    def _reading(self, s: Named, p: Params, phase: Array) -> Array:
        model = self._model
        driven, present = model._driven_at_phase(p, phase), model._layout.present(model._wrapped(s))
        values = {**driven, **present._asdict(), **model._observe(s, p, driven)}
        return self._layout.flatten(values[name] for name in self._layout.names)

    def _state(self, place: Place) -> Named:
        return self._model._layout.unflatten(place.state)

    def _flat(self, s: Named) -> Array:
        return self._model._layout.flatten(self._model._wrapped(s))

"""Orbits at any times, and their derivatives, for any number of rows, by compiled kernels.

A kernel takes a fixed block of times, and the host goes through the blocks. So neither the count of
times nor that of rows compiles anything.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.flatten_util import ravel_pytree

from jaxpop.analyses.workload import workload_of
from jaxpop.dynamics.draws import seed_parts
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.timeline import (
    SLACK,
    Timeline,
    blank_place,
    place_size,
    reading_layout,
    step_time,
)
from jaxpop.model.driven import DrivenModel
from jaxpop.runtime.row_function import RowFunction

#: Each year of an ODE does a little work for every time of its block, and each block solves part
#: of a year again.
_BLOCK = 64
#: A time may miss a step, or a year's end, by so many units in its last place.
_ROUNDING = 4
#: A flow's count of stretches is not known beforehand. This many lets Ctrl-C end the call.
_MANY_YEARS = 10**6


class Varied(NamedTuple):
    """What one derivative is taken by. Its directions are in this order, with one for all times."""

    #: Names of state variables, and of parameters.
    starts: tuple[str, ...]
    parameters: tuple[str, ...]
    has_times: bool


class Solution:
    """The readings of a system's orbits, or their derivative by each of the `varied` in turn."""

    def __init__(
        self, system: FlatSystem, varied: Sequence[Varied] = (), is_gpu: bool = False
    ) -> None:
        # The steps are those of `orbit`, and a Taylor series would take far longer to compile.
        model = system.model._with_method(may_expand=False, is_linearised=len(varied) < 2)
        self._system, self._model, self._varied = system, model, tuple(varied)
        self.layout = reading_layout(model)
        self._place_size = place_size(model)
        names = model._parameter_layout.names
        self._moving = tuple(n for n in names if any(n in each.parameters for each in varied))
        order, count = len(varied), system.parameter_count
        places, workload = 2**order * self._place_size, workload_of(system)
        self._kernel = RowFunction(
            f"solution of order {order}, by {self._moving} of {names}",
            # A callback need not take a batch.
            sequential_vmap(self._block) if workload.calls_python else self._block,
            [places, count, order * (count + 1), _BLOCK, len(seed_parts(0)) + 1],
            [places, _BLOCK * self.layout.size],
            workload,
            is_gpu,
        )

    def compile(self) -> None:
        """Trace and compile it now, which must not be left to a callback's thread."""
        self._kernel.compile()

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape at one time: the readings, and then the directions of each derivative."""
        return self.layout.size, *map(len, self._directions)

    def __call__(
        self, times: np.ndarray, starts: np.ndarray, thetas: np.ndarray, seed: int, epsilon: float
    ) -> np.ndarray:
        """Return an array of (rows, times, *shape). One row of `times` may serve all.

        The times and parameters were floats with this `epsilon`. A time that the model does not
        have gives NaN.
        """
        times = times[:1] if (times == times[:1]).all() else times
        is_valid = is_time_of(self._system, times, epsilon)
        if not self._model._is_continuous:
            times = np.rint(times / step_time(self._model))
        times = np.where(is_valid, times, 0)
        is_sorted = (np.diff(times) >= 0).all()
        order = None if is_sorted else np.argsort(times, kind="stable")
        ordered = times if order is None else np.take_along_axis(times, order, 1)
        shared = np.array([*seed_parts(seed), _ROUNDING * epsilon])
        found = self._in_order(ordered, starts, thetas, shared)
        if order is not None:
            found = found[np.arange(len(found))[:, None], np.argsort(order)]
        if not is_valid.all():
            found[np.broadcast_to(~is_valid, found.shape[:2])] = np.nan
        return found

    def _in_order(
        self, times: np.ndarray, starts: np.ndarray, thetas: np.ndarray, shared: np.ndarray
    ) -> np.ndarray:
        """Return the same for sorted times. Each choice of directions is a row of the kernel."""
        order, size, count = len(self._varied), self._system.size, times.shape[1]
        choices = list(itertools.product(*self._directions))
        directions = np.reshape(choices, (len(choices), order, size + thetas.shape[1] + 1))
        places = np.zeros((len(starts), len(choices), 2**order, self._place_size))
        places[:, :, 0, :size] = starts[:, None]
        for k in range(order):
            places[:, :, 2**k, :size] = directions[:, k, :size]
        places = places.reshape(*places.shape[:2], -1)
        given = thetas[:, None], directions[..., size:].reshape(len(choices), -1)
        found = np.empty((len(starts), count, self.layout.size, len(choices)))
        per_year, reached = self._time_of_a_year(thetas), 0.0
        for first in range(0, count, _BLOCK):
            block = times[:, None, np.minimum(np.arange(first, first + _BLOCK), count - 1)]
            span, reached = block.max() - reached, block[..., -1].min()
            years = math.ceil(min(span / per_year, _MANY_YEARS)) if per_year else _MANY_YEARS
            places, rows = self._kernel(places, *given, block, shared, length=years)
            rows = np.moveaxis(rows.reshape(*rows.shape[:2], _BLOCK, -1), 1, -1)
            found[:, first : first + _BLOCK] = rows[:, : count - first]
        return found.reshape(len(starts), count, *self.shape)

    def _time_of_a_year(self, thetas: np.ndarray) -> float:
        """Return the shortest, by which the work is judged; or 0 if that is not known."""
        model = self._model
        if not model._is_continuous:
            return model._seasons
        if model._clock.is_uneven or isinstance(model, DrivenModel):
            return 0.0
        shortest = np.min(model._duration(model._parameter_layout.unflatten(thetas)))
        return float(shortest) if shortest > 0 else 0.0

    @functools.cached_property
    def _directions(self) -> list[np.ndarray]:
        """For each derivative, unit rows of the start, the parameters and a shift of the times."""
        layouts = self._model._layout, self._model._parameter_layout

        def rows(varied: Varied) -> np.ndarray:
            masks = (own.spread(dict.fromkeys(names, 1)) for own, names in zip(layouts, varied[:2]))
            mask = np.hstack([*masks, varied.has_times])
            return 1.0 * (np.flatnonzero(mask)[:, None] == np.arange(len(mask)))

        return list(map(rows, self._varied))

    def _block(
        self, places: Array, theta: Array, directions: Array, times: Array, shared: Array
    ) -> tuple[Array, Array]:
        """Return the next place with all its derivatives, and the readings' highest derivative."""
        model, order = self._model, len(self._varied)
        layout, unravel = model._parameter_layout, ravel_pytree(blank_place(model))[1]
        p = layout.unflatten(theta)

        def read(place: Array, change: Array) -> tuple[Array, Array]:
            # Only these parameters get tangents, since another's derivative may be infinite.
            changed = layout.unflatten(theta + change[:-1])
            own = p._replace(**{name: getattr(changed, name) for name in self._moving})
            timeline = Timeline(model, own, list(shared[:-1]), shared[-1])
            end, rows = timeline.read(unravel(place), times + change[-1])
            return ravel_pytree(end)[0], rows.ravel()

        changes = [jnp.zeros(layout.size + 1)] * 2**order
        for k, direction in enumerate(directions.reshape(order, layout.size + 1)):
            changes[2**k] = direction
        parts = _with_derivatives(read, list(zip(places.reshape(2**order, -1), changes)))
        return jnp.concatenate([place for place, _ in parts]), parts[-1][1]


def is_time_of(system: FlatSystem, times: np.ndarray, epsilon: float) -> np.ndarray:
    """Return whether it has a state at each time: from 0 on, and on a step if it has steps."""
    is_valid = (times >= 0) & (times < np.inf)
    if system.is_continuous:
        return is_valid
    steps = np.where(is_valid, times, 0) / step_time(system.model)
    return is_valid & (np.abs(steps - np.rint(steps)) <= SLACK + _ROUNDING * epsilon * steps)


_Pair = tuple[Array, Array]


def _with_derivatives(function: Callable[[Array, Array], _Pair], parts: list[_Pair]) -> list[_Pair]:
    """Return the function's value and mixed derivatives, from those of its arguments.

    Each bit of a place in these lists says whether one of the derivatives is taken.
    """
    if (half := len(parts) // 2) == 0:
        return [function(*parts[0])]
    lower, higher = jax.jvp(
        functools.partial(_with_derivatives, function), (parts[:half],), (parts[half:],)
    )
    return lower + higher

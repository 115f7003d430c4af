"""Orbits themselves, year by year."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxpop.analyses.attractor.evidence.loops import on_own_section
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.inputs.numbers import whole_number
from jaxpop.inputs.types import Values
from jaxpop.model.base import Model
from jaxpop.placement import on_device
from jaxpop.runtime.threads import interruptible
from jaxpop.scans.limits import check_fits
from jaxpop.scans.study import Study
from jaxpop.scans.variables import index_dimensions

_MOMENTS = 64


class _Moment(NamedTuple):
    #: In years, or in a flow's own time.
    clock: jax.Array
    state: jax.Array


#: Times, states and quantities.
_Path = tuple[jax.Array, jax.Array, jax.Array]


def orbit(
    model: Model,
    steps: int,
    *,
    params: Values = None,
    initial: Values = None,
    discard: int = 0,
    within: bool | int = False,
    device: str = "auto",
) -> xr.Dataset:
    """Return the state and the observables in `steps` successive years, after `discard` years.

    Year 0 is the start. The model runs as written: nothing is held above zero or nudged.

    With `within`, the result lies along `time`, in the model's own unit, and holds every season
    of a `SeasonalMap`, or that many moments of each ODE season (64 if it is True). An event shows
    as two states at one time.

    The years of a `Flow` are its loops, and `time` says when each state is reached.

    `device` is "cpu", "gpu", or "auto" for JAX's default device.

    Examples:
        >>> path = jp.orbit(jp.models.logistic(), 3, params={"r": 3}, initial={"x": 0.5})
        >>> path.x.values.tolist()
        [0.5, 0.75, 0.5625]
    """
    steps, discard = whole_number("steps", steps), whole_number("discard", discard, least=0)
    samples = _MOMENTS * within if isinstance(within, bool) else whole_number("within", within)
    study = Study(model, params, initial)
    system, along = study.system, "time" if samples else "year"
    has_time = samples or system.clock.is_uneven
    if taken := {"year", "time" if has_time else "year"}.intersection(system.quantities):
        raise ValueError(f"{taken.pop()!r} is a coordinate of an orbit; rename that variable")
    size = 8 * steps * max(samples, 1) * (system.size + len(system.quantities))
    check_fits(size, f"an orbit of {steps:,} years", "keep fewer, and skip the rest with `discard`")
    (start,), (theta,) = study.points({}, 1)
    with jax.enable_x64(True), on_device(device):
        times, states, measures = map(
            np.array, follow(system, steps, samples, discard, start, theta)
        )
    model._warn_of_failure([states])
    years = np.broadcast_to(discard + np.arange(steps)[:, None], times.shape).ravel()
    meaning = {} if system.clock.year == "year" else {"long_name": system.clock.year}
    coords: dict[str, tuple[object, ...]] = {"year": (along, years, meaning)}
    if has_time:
        coords["time"] = (along, times.ravel())
    variables = {
        name: ((along, *index_dimensions(name, values.ndim - 1)), values)
        for name, values in system.space.layout.unflatten(states.reshape(len(years), -1))
        ._asdict()
        .items()
    }
    for name in model.observables:
        variables[name] = ((along,), measures[..., system.quantities.index(name)].ravel())
    attrs = study.attributes()
    del attrs["criteria"]
    return xr.Dataset(variables, coords, attrs)


def follow(
    system: FlatSystem, steps: int, samples: int, discard: int, start: np.ndarray, theta: np.ndarray
) -> _Path:
    """Return times, states and quantities, each by year and by moment within the year."""
    compiled = _follow.lower(system, steps, samples, discard, start, theta).compile()
    return interruptible(compiled)(discard, start, theta)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _follow(
    system: FlatSystem,
    steps: int,
    samples: int,
    discard: int | jax.Array,
    start: jax.Array,
    theta: jax.Array,
) -> _Path:
    system = on_own_section(system, start, theta)

    def next_year(now: _Moment) -> _Moment:
        following, time = system.timed_step(now.state, theta)
        return _Moment(now.clock + time, following)

    def year(now: _Moment, _: None) -> tuple[_Moment, _Path]:
        x = now.state
        times, states = system.path(x, theta, samples) if samples else (jnp.zeros(1), x[None])
        measures = jax.vmap(system.measure, (0, None))(states, theta)
        return next_year(now), ((now.clock + times) * system.year_length(theta), states, measures)

    first = _Moment(jnp.zeros(()), system.space.wrapped(start))
    first = jax.lax.fori_loop(0, discard, lambda _, now: next_year(now), first)
    return jax.lax.scan(year, first, length=steps)[1]

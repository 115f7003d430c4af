"""Orbits themselves, year by year."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxpop.analyses.attractor.evidence.loops import on_own_section
from jaxpop.dynamics.draws import seed_parts
from jaxpop.dynamics.environment import Environment, Memory, drivers_of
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
    #: In the model's own unit.
    time: jax.Array
    year: jax.Array
    state: jax.Array
    memory: Memory


class Path(NamedTuple):
    """Each is by year, and by moment within the year."""

    times: jax.Array
    states: jax.Array
    quantities: jax.Array
    drivers: dict[str, jax.Array]


def orbit(
    model: Model,
    steps: int,
    *,
    params: Values = None,
    initial: Values = None,
    discard: int = 0,
    within: bool | int = False,
    seed: int = 0,
    device: str = "auto",
) -> xr.Dataset:
    """Return the state and the observables in `steps` successive years, after `discard` years.

    Year 0 is the start. The model runs as written: nothing is held above zero or nudged.

    With `within`, the result lies along `time`, in the model's own unit, and holds every season
    of a `SeasonalMap`, or that many moments of each ODE season (64 if it is True). An event shows
    as two states at one time.

    The years of a `Flow` are its loops, and `time` says when each state is reached.

    Each driver but a key is among the variables. Its draws are those of a scan with this `seed`.

    `device` is "cpu", "gpu", or "auto" for JAX's default device.

    Examples:
        >>> path = jp.orbit(jp.models.logistic(), 3, params={"r": 3}, initial={"x": 0.5})
        >>> path.x.values.tolist()
        [0.5, 0.75, 0.5625]
    """
    steps, discard = whole_number("steps", steps), whole_number("discard", discard, least=0)
    samples = _MOMENTS * within if isinstance(within, bool) else whole_number("within", within)
    study = Study(model, params, initial, seed=seed)
    system, along = study.system, "time" if samples else "year"
    has_time = samples or system.clock.is_uneven
    if taken := {"year", "time" if has_time else "year"}.intersection(
        [*system.quantities, *model.drivers]
    ):
        raise ValueError(f"{taken.pop()!r} is a coordinate of an orbit; rename that variable")
    size = 8 * steps * max(samples, 1) * (system.size + len(system.quantities))
    check_fits(size, f"an orbit of {steps:,} years", "keep fewer, and skip the rest with `discard`")
    (start,), (theta,) = study.points({}, 1)
    with jax.enable_x64(True), on_device(device):
        path = follow(system, steps, samples, discard, start, theta, study.seed)
    times, states, measures, drivers = jax.tree.map(np.array, path)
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
    for name, values in drivers.items():
        values = values.reshape(len(years), *values.shape[2:])
        variables[name] = ((along, *index_dimensions(name, values.ndim - 1)), values)
    attrs = study.attributes()
    del attrs["criteria"]
    return xr.Dataset(variables, coords, attrs)


def follow(
    system: FlatSystem,
    steps: int,
    samples: int,
    discard: int,
    start: np.ndarray,
    theta: np.ndarray,
    seed: int = 0,
) -> Path:
    given = discard, start, theta, seed_parts(seed)
    return interruptible(_follow.lower(system, steps, samples, *given).compile())(*given)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _follow(
    system: FlatSystem,
    steps: int,
    samples: int,
    discard: int | jax.Array,
    start: jax.Array,
    theta: jax.Array,
    seed: list[jax.Array],
) -> Path:
    system, model = on_own_section(system, start, theta), system.model
    environment = Environment(model, theta, seed)
    shown = [name for name in drivers_of(model) if name not in model._key_names]

    def year(now: _Moment, _: None) -> tuple[_Moment, Path]:
        x, (theta, memory) = now.state, environment.year(now.year, now.memory)
        following, time = system.timed_step(x, theta)
        phases, states = system.path(x, theta, samples) if samples else (jnp.zeros(1), x[None])
        quantities, driven = jax.vmap(system.measure_at, (0, 0, None))(phases, states, theta)
        length = system.year_length(theta)
        # Unless a driver changes the years' length, a product is more exact than a sum.
        is_even = not (shown or system.clock.is_uneven)
        times = (now.year + phases) * length if is_even else now.time + phases * length
        path = Path(times, states, quantities, {name: driven[name] for name in shown})
        return _Moment(now.time + time * length, now.year + 1, following, memory), path

    first = _Moment(
        jnp.zeros(()), jnp.zeros((), int), system.space.wrapped(start), environment.first_memory()
    )
    first = jax.lax.fori_loop(0, discard, lambda _, now: year(now, None)[0], first)
    return jax.lax.scan(year, first, length=steps)[1]

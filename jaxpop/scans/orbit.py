"""Orbits themselves, year by year or at any times."""

import contextlib
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpop.dynamics.environment import drivers_of
from jaxpop.inputs.entries import entry_in, whole_of
from jaxpop.inputs.names import as_dict
from jaxpop.inputs.numbers import whole_number
from jaxpop.inputs.types import Values
from jaxpop.jaxprs.callback import is_staged, is_traced
from jaxpop.model.base import Model, check_is_model
from jaxpop.model.setting import check_places
from jaxpop.placement import on_device, on_host
from jaxpop.scans.classify import take_arrays
from jaxpop.scans.engine import merged
from jaxpop.scans.limits import check_fits
from jaxpop.scans.resolution import Group, orbit_groups, precise
from jaxpop.scans.solve import checked_times, readings
from jaxpop.scans.study import Study
from jaxpop.scans.variables import index_dimensions
from jaxpop.scans.yearly_path import Path, follow

_MOMENTS = 64
_NOT_TRACEABLE = (
    "jp.orbit returns a Dataset, so it cannot run under jit, vmap or grad; use model.solve for "
    "the state at given times, or jp.long_run for the attractor"
)


class _Orbits(NamedTuple):
    """The arrays lead with the points, and then with the dimension `along`."""

    along: str
    variables: dict[str, np.ndarray]
    #: None if the result has no such coordinate.
    times: np.ndarray | None
    years: np.ndarray | None = None


def orbit(
    model: Model,
    steps: int | None = None,
    *,
    times: ArrayLike | None = None,
    params: Values = None,
    initial: Values = None,
    discard: int = 0,
    within: bool | int = False,
    seed: int = 0,
    device: str = "auto",
) -> xr.Dataset:
    """Return the state and the observables in `steps` successive years, or at any `times`.

    Year 0 is the start, and the first `discard` years are left out. The model runs as written:
    nothing is held above zero or nudged.

    With `within`, the result lies along `time`, in the model's own unit, and holds every season
    of a `SeasonalMap`, or that many moments of each ODE season (64 if it is True). An event shows
    as two states at one time.

    The years of a `Flow` are its loops, and `time` says when each state is reached.

    With `times` in place of `steps`, the result is that of `Model.solve`, along `time`.

    1-D arrays in `params` and `initial` are zipped along the dimension `point`, as in `classify`.

    Each driver but a key is among the variables. Its draws are those of a scan with this `seed`.

    `device` is "cpu", "gpu", or "auto": JAX's default device for `steps`, and the CPU for `times`.

    Examples:
        >>> path = jp.orbit(jp.models.logistic(), 3, params={"r": 3}, initial={"x": 0.5})
        >>> path.x.values.tolist()
        [0.5, 0.75, 0.5625]
        >>> paths = jp.orbit(jp.models.logistic(), times=[1, 2], params={"r": [2, 3]})
        >>> paths.x.values.round(4).tolist()
        [[0.42, 0.4872], [0.63, 0.6993]]
    """
    check_is_model(model)
    params, initial = as_dict("params", params), as_dict("initial", initial)
    with on_host():
        if is_traced((steps, times, params, initial)) or is_staged():
            raise TypeError(_NOT_TRACEABLE)
    if (steps is None) == (times is None):
        raise TypeError("give an orbit either `steps`, a number of years, or `times`, but not both")
    if times is not None and (discard or within):
        raise TypeError("`discard` and `within` go with `steps`; list just the `times` you want")
    try:
        # Only the choice of a flow's section needs to know the running totals.
        study, zipped = _study(model, params, initial, seed, model._needs_section and times is None)
        if times is not None:
            found = _at_times(study, zipped, times, device)
        else:
            found = _by_years(study, zipped, steps, discard, within, device)
    except jax.errors.TracerArrayConversionError:
        # A derived value closes over something that is traced.
        raise TypeError(_NOT_TRACEABLE) from None
    model._warn_of_failure(found.variables[name] for name in model.state)
    return _dataset(study, zipped, found)


def _study(
    model: Model, params: dict[str, Any], initial: dict[str, Any], seed: int, finds_totals: bool
) -> tuple[Study, dict[str, np.ndarray]]:
    """Return the study, and the values that are given for each point."""
    check_places(model, params, initial)
    shapes, study = model._shapes, functools.partial(Study, seed=seed, finds_totals=finds_totals)
    zipped = take_arrays(params, shapes) | take_arrays(initial, shapes)
    if new := {n: v for n, v in zipped.items() if n not in shapes and not entry_in(n)}:
        # A name of the caller's own may be one array, which a derived value reads whole.
        rest = {name: values for name, values in zipped.items() if name not in new}
        with contextlib.suppress(TypeError, ValueError):
            return study(model, params | new, initial, rest), rest
    return study(model, params, initial, zipped), zipped


def _point_count(zipped: Mapping[str, np.ndarray]) -> int:
    if len({len(values) for values in zipped.values()}) > 1:
        listed = ", ".join(f"{name} has {len(values)}" for name, values in zipped.items())
        raise ValueError(f"zipped arrays must have one length, but {listed}")
    return max(map(len, zipped.values()), default=1)


def _at_times(
    study: Study, zipped: Mapping[str, np.ndarray], times: ArrayLike, device: str
) -> _Orbits:
    _check_names(study, zipped, "time")
    checked, points = checked_times(study.system, times), study.points(zipped, _point_count(zipped))
    with on_device(device):
        variables = readings(study, checked, *points, is_gpu=device == "gpu")
    return _Orbits("time", variables, checked.values.reshape(1, -1))


def _by_years(
    study: Study,
    zipped: Mapping[str, np.ndarray],
    steps: object,
    discard: int,
    within: bool | int,
    device: str,
) -> _Orbits:
    steps, discard = whole_number("steps", steps), whole_number("discard", discard, least=0)
    samples = _MOMENTS * within if isinstance(within, bool) else whole_number("within", within)
    system, count = study.system, _point_count(zipped)
    has_time = samples or system.clock.is_uneven
    _check_names(study, zipped, "year", *(["time"] if has_time else []))
    size = 8 * count * steps * max(samples, 1) * (system.size + len(system.quantities))
    check_fits(size, f"an orbit of {steps:,} years", "keep fewer, and skip the rest with `discard`")
    groups = orbit_groups(precise(study), study.points(zipped, count), years=discard + steps)

    def path_of(group: Group) -> Path:
        own = group.study.system
        with jax.enable_x64(True), on_device(device):
            path = follow(own, steps, samples, discard, *group.batch, study.seed)
        return path._replace(states=path.states[..., own.space.layout.present_entries])

    path = merged((each.rows for each in groups), list(map(path_of, groups)))
    years = np.repeat(discard + np.arange(steps), path.times.shape[2])
    times, states, measures, drivers = jax.tree.map(
        lambda values: values.reshape(count, len(years), *values.shape[3:]), path
    )
    variables = system.space.layout.declared.shown(states)
    for name in system.model.observables:
        variables[name] = measures[..., system.quantities.index(name)]
    along = "time" if samples else "year"
    return _Orbits(along, variables | drivers, times if has_time else None, years)


def _coordinate(study: Study, name: str) -> str:
    """Return the name for what is zipped. A start cannot have that of its variable."""
    return f"initial_{name}" if whole_of(name) in study.system.model.state else name


def _check_names(study: Study, zipped: Mapping[str, np.ndarray], *coordinates: str) -> None:
    variables = {*study.system.quantities, *drivers_of(study.system.model)}
    coordinates += ("point",) * bool(zipped)
    if taken := variables.intersection([*coordinates, *(_coordinate(study, n) for n in zipped)]):
        raise ValueError(f"{taken.pop()!r} is a coordinate of an orbit; rename that variable")
    if taken := {*zipped}.intersection(coordinates):
        name = taken.pop()
        raise ValueError(
            f"{name!r} is a coordinate of an orbit; vary another name and derive {name!r} from it"
        )


def _dataset(study: Study, zipped: Mapping[str, np.ndarray], found: _Orbits) -> xr.Dataset:
    along, clock = found.along, study.system.clock

    def variable(name: str, values: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
        dimensions = along, *index_dimensions(name, values.ndim - 2)
        return (("point", *dimensions), values) if zipped else (dimensions, values[0])

    coords: dict[str, tuple[object, ...]] = {}
    if found.years is not None:
        meaning = {} if clock.year == "year" else {"long_name": clock.year}
        coords["year"] = along, found.years, meaning
    if (times := found.times) is not None:
        # Points differ in their times if their years differ in length.
        is_shared = np.array_equal(times, np.broadcast_to(times[0], times.shape), equal_nan=True)
        coords["time"] = (along, times[0]) if is_shared else (("point", along), times)
    for name, values in zipped.items():
        dimensions = "point", *index_dimensions(name, values.ndim - 1)
        coords[_coordinate(study, name)] = dimensions, values
    attrs = study.attributes()
    del attrs["criteria"]
    variables = {name: variable(name, values) for name, values in found.variables.items()}
    return xr.Dataset(variables, coords, attrs)

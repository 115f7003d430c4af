"""The variables of a result: their names, types and meanings."""

import operator
from collections.abc import Container, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from jaxpop.analyses.kinds import Kind
from jaxpop.inputs.names import as_dict
from jaxpop.inputs.types import Values

if TYPE_CHECKING:
    import xarray as xr

    from jaxpop.analyses.attractor.record import Result
    from jaxpop.dynamics.flat import FlatSystem
    from jaxpop.state.summary import Summary

Varied = TypeVar("Varied")

#: Dimensions along which one point has several results.
LAYERS = ("direction", "attractor")
_RESERVED = ("kind", "period", "rotation", "lyapunov", "bands", "steps", *LAYERS)
_STATISTICS = {"mean": "mean", "min": "low", "max": "high"}
#: A mean direction just below a whole turn is zero, but for rounding.
_DIRECTION_DIGITS, _LEAST_RESULTANT = 12, 1e-6


class Variable(NamedTuple):
    dtype: type[np.generic]
    attrs: dict[str, Any]
    #: Dimensions beyond those of the points, with their sizes.
    extra: Mapping[str, int] = {}
    #: It is newer than the store format, so a store that was begun without it goes on without it.
    is_optional: bool = False

    @property
    def fill(self) -> float | np.generic:
        """What a point that is not computed yet reads as."""
        return np.nan if np.dtype(self.dtype).kind == "f" else np.dtype(self.dtype).type(0)

    def along(self, dimensions: Mapping[str, int]) -> "Variable":
        """The same, with several values at each point."""
        return self._replace(extra={**dimensions, **self.extra})


def describe(
    system: "FlatSystem", taken: Container[str] = (), spectrum: int = 0
) -> dict[str, Variable]:
    """Return the variables of a scan of `system`.

    `taken` holds the names of the coordinates. `invasion`, `duration`, `damped_period`, and the
    variables of presence and gain end in `_` where their name is among those.
    """
    year, unit = system.clock.year, system.clock.unit
    flags = {
        "flag_values": [int(kind) for kind in Kind],
        "flag_meanings": " ".join(kind.name.lower() for kind in Kind),
    }
    variables = {
        "kind": Variable(np.uint8, {"long_name": "kind of attractor", **flags}),
        "period": Variable(np.int32, {"long_name": f"least period in {year}s"}),
        "rotation": Variable(np.float64, {"long_name": f"turns per {year}"}),
        "lyapunov": Variable(np.float64, {"long_name": f"largest Lyapunov exponent per {unit}"}),
        "bands": Variable(np.int32, {"long_name": "pieces visited in turn"}),
        "steps": Variable(np.int64, {"long_name": f"{year}s spent on the point"}),
    }
    along = {
        n: dict(zip(index_dimensions(n, len(shape)), shape))
        for n, shape in system.space.layout.declared.shapes.items()
    }
    for name, extra in along.items():
        variables[f"final_{name}"] = Variable(np.float64, {"long_name": f"last {name}"}, extra)
    for name in system.quantities:
        for statistic in _STATISTICS:
            meaning = f"{statistic} of {name} over the attractor"
            variables[f"{statistic}_{name}"] = Variable(np.float64, {"long_name": meaning})
        if system.is_continuous:
            meaning = f"time between pulses of {name}: 2 duration (max - min) / total variation"
            variables[f"pulse_interval_{name}"] = Variable(np.float64, {"long_name": meaning})

    if system.model._is_random:
        variables |= _of_noise(system.quantities)

    renamable = {
        "invasion": Variable(np.float64, {"long_name": "growth rate of the absent when rare"})
    }
    if system.clock.is_uneven:
        renamable["duration"] = Variable(np.float64, {"long_name": "time round a limit cycle"})
    for name in system.model.populations:
        renamable[f"present_{name}"] = Variable(np.bool_, {"long_name": f"{name} persists"})
    for title, name in gain_names(system).items():
        meaning = f"mean {'turns' if name in system.model.angles else 'gain'} of {name} per {unit}"
        renamable[title] = Variable(np.float64, {"long_name": meaning}, along[name])
    meaning = "period at which a disturbance rings" + ", in years" * (not system.clock.is_uneven)
    renamable["damped_period"] = Variable(np.float64, {"long_name": meaning}, is_optional=True)
    variables |= {name + "_" * (name in taken): v for name, v in renamable.items()}
    if spectrum:
        meaning = f"Lyapunov exponents per {unit}"
        variables["exponents"] = Variable(np.float64, {"long_name": meaning}, {"index": spectrum})
        variables["dimension"] = Variable(np.float64, {"long_name": "Kaplan–Yorke dimension"})
    return variables


def _of_noise(quantities: Iterable[str]) -> dict[str, Variable]:
    meanings = {f"error_{name}": f"standard error of {name}" for name in ("lyapunov", "invasion")}
    for name in quantities:
        meanings[f"error_mean_{name}"] = f"standard error of the mean of {name}"
        meanings[f"sd_{name}"] = f"standard deviation of {name}"
        meanings[f"peak_period_{name}"] = f"period in years at the peak of the spectrum of {name}"
    return {name: Variable(np.float64, {"long_name": text}) for name, text in meanings.items()}


def spectrum_coordinate(count: int) -> dict[str, np.ndarray]:
    return {"index": np.arange(count)} if count else {}


def columns(
    system: "FlatSystem", result: "Result[np.ndarray]", taken: Container[str] = ()
) -> dict[str, np.ndarray]:
    """Return each variable of `describe` but the spectrum, with the points along its first axis."""
    values, summary, layout = result._asdict(), result.summary, system.space.layout
    for name, final in layout.shown(result.state).items():
        values[f"final_{name}"] = final
    for place, name in enumerate(system.quantities):
        for statistic, field in _STATISTICS.items():
            values[f"{statistic}_{name}"] = getattr(summary, field)[:, place]
        if system.is_continuous:
            values[f"pulse_interval_{name}"] = _pulse_interval(system, summary, place)
        values[f"present_{name}"] = summary.high[:, place] > 0
    if spread := result.spread:
        values |= {"error_lyapunov": spread.lyapunov_error, "error_invasion": spread.invasion_error}
        titles = {
            "error_mean": spread.mean_error,
            "sd": spread.sd,
            "peak_period": spread.peak_period,
        }
        for place, name in enumerate(system.quantities):
            values |= {f"{title}_{name}": each[:, place] for title, each in titles.items()}
    waves = summary.mean[:, len(system.quantities) :].T
    for (name, whole), cosine, sine in zip(system.model.angles.items(), waves[::2], waves[1::2]):
        values[f"mean_{name}"] = whole * mean_direction(cosine, sine)
        _without(values, ("error_mean", "sd", "peak_period"), name, True)
    if summary.loop_time is not None:
        loops = np.where(result.kind == Kind.PERIODIC, result.period, np.nan)
        values["duration"] = loops * summary.loop_time
    for title, name in gain_names(system).items():
        gains = np.full(result.state.shape, np.nan)
        gains[:, system.space.gaining] = summary.gains
        values[title] = layout.shown(gains)[name]
        if name not in system.model.angles:
            # What grows without end has no mean or extremes.
            grows = (np.abs(gains[:, layout.slices[name]]) > 0).any(axis=1)
            statistics = *_STATISTICS, "pulse_interval", "error_mean", "sd", "peak_period"
            _without(values, statistics, name, grows)
    named = zip(describe(system, taken).items(), describe(system))
    return {name: np.asarray(values[plain], variable.dtype) for (name, variable), plain in named}


def _without(
    values: dict[str, np.ndarray], statistics: Iterable[str], name: str, where: np.ndarray | bool
) -> None:
    for title in values.keys() & {f"{statistic}_{name}" for statistic in statistics}:
        values[title] = np.where(where, np.nan, values[title])


def gain_names(system: "FlatSystem") -> dict[str, str]:
    """Map the name of each gain or winding number in a result to its state variable."""
    accumulates, places = system.space.accumulates, system.space.layout.slices
    totals = {f"gain_{name}": name for name, place in places.items() if accumulates[place].any()}
    return {f"winding_{name}": name for name in system.model.angles} | totals


def mean_direction(cosine: np.ndarray, sine: np.ndarray) -> np.ndarray:
    """Return the circular mean in turns, from 0 up to 1; NaN for an evenly spread angle."""
    turns = np.round(np.arctan2(sine, cosine) / (2 * np.pi), _DIRECTION_DIGITS) % 1
    return np.where(np.hypot(cosine, sine) > _LEAST_RESULTANT, turns, np.nan)


def _pulse_interval(system: "FlatSystem", summary: "Summary[np.ndarray]", place: int) -> np.ndarray:
    assert summary.variation is not None  # Continuous time has it.
    low, high, variation = (p[:, place] for p in (summary.low, summary.high, summary.variation))
    # What varies by no more than the solver's error has no pulses.
    varies = high - low > (100 * system.noise + 1e-9) * np.abs(high)
    return np.divide(2 * (high - low), variation, np.full_like(high, np.nan), where=varies)


def index_dimensions(name: str, rank: int) -> tuple[str, ...]:
    """Return the dimensions along a variable that is an array."""
    return (f"{name}_index",) if rank == 1 else tuple(f"{name}_index{k}" for k in range(rank))


def is_array(name: str, dimensions: Container[object]) -> bool:
    return any(index_dimensions(name, rank)[0] in dimensions for rank in (1, 2))


def check_names_unused(
    names: Iterable[str], variables: Mapping[str, Variable], *reserved: str
) -> None:
    """Refuse to use, as a coordinate, a name that the result needs for something else."""
    taken = {*variables, *LAYERS, *reserved, *(dim for v in variables.values() for dim in v.extra)}
    for name in names:
        if name in taken:
            raise ValueError(
                f"{name!r} is also the name of a variable of the result; vary another name and "
                f"derive {name!r} from it"
            )


def check_is_scan(ds: "xr.Dataset") -> None:
    """Thresholds and boundaries have a `kind` too, but it is a kind of bifurcation."""
    if result := ds.attrs.get("result"):
        drawing = "jp.plot." + {"thresholds": "elasticities", "branches": "branch"}.get(
            result, result
        )
        raise ValueError(
            f"this holds {result}, and is no scan; open it with jp.load, and see {drawing}"
        )


def coordinate(name: str) -> str:
    """Return an axis's name in a result, which ends in `_` if a variable has the plain one."""
    return name + "_" if name in _RESERVED else name


def rename_reserved_axes(
    varied: Mapping[str, Varied], given: Values
) -> tuple[dict[str, Varied], Values]:
    """Rename the axes as `coordinate` does, and derive their old names in `given`."""
    varied = as_dict("axes", varied)
    if not (moved := [name for name in varied if name in _RESERVED]):
        return varied, given
    given = as_dict("params", given)
    if twice := [name for name in moved if name in given]:
        raise ValueError(
            f"{twice[0]!r} is given twice, as an axis and as a value; remove one of them"
        )
    derived = {name: operator.attrgetter(coordinate(name)) for name in moved}
    return {coordinate(name): values for name, values in varied.items()}, given | derived

"""Whether a model reproduces a stored scan, for scans whose fingerprint cannot tell.

Points are classified again from their stored final states. A cycle is then found at once, and its
figures can be compared closely. Other attractors and escapes can be compared only roughly.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.kinds import ESCAPES, EXACT, Kind
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.runtime.choices import Choices
from jaxpop.scans.engine import Engine
from jaxpop.scans.engines import engine_for
from jaxpop.scans.grid import chunk_points
from jaxpop.scans.study import Study
from jaxpop.scans.variables import columns

#: For each variable of a result, its values at some points, which lead the axes.
Columns = Mapping[str, np.ndarray]

_OTHERS = (Kind.QUASIPERIODIC, Kind.CHAOTIC, *ESCAPES)
#: A larger result is thinned before any of it is read.
_MOST_READ = 2**18
_MOST_CYCLES, _MOST_OTHERS = 4096, 32
#: A cycle's figures may be off by this many of Newton's and the solver's tolerances.
_TOLERANCES = 300
#: Of the greatest that a quantity is anywhere: its least size. Less may be rounding.
_LEAST_SIZE = 1e-6
#: Of an attractor's extent: how far the statistics of two long orbits on it may differ.
_SCATTER = 0.02
#: A chaotic transient may end in the second run, so this many such points may always differ.
_FEW = 2


def contradiction(study: Study, ds: xr.Dataset, axes: Sequence[str]) -> str | None:
    """Return in words a stored value that the study's model does not give, if one is found."""
    system = study.system
    ds = thinned(ds)
    # What is left after an extinction need not be a cycle.
    is_cycle = ds["kind"].isin(EXACT) | ((ds["kind"] == Kind.EXTINCT) & (ds["lyapunov"] < 0))
    cycles = spread(is_cycle, min(chunk_points(system), _MOST_CYCLES))
    others = spread(ds["kind"].isin(_OTHERS), _MOST_OTHERS)
    for points, differences in ((cycles, _cycle_differences), (others, _other_differences)):
        if points:
            stored = values_at(ds, points)
            choices = Choices(device="cpu", precision=ds.attrs.get("precision", "float64"))
            engine = engine_for(study, choices)
            pair = _Pair(system, stored, _classified(study, engine, stored, axes))
            for name, differs in differences(pair, engine.criteria.cycle_tolerance).items():
                if differs.any():
                    return described(name, int(np.argmax(differs)), stored, pair.found, axes)
    return None


def thinned(ds: xr.Dataset) -> xr.Dataset:
    strides = dict.fromkeys(ds["kind"].dims, 1)
    while math.prod((sizes := ds["kind"].thin(strides).sizes).values()) > _MOST_READ:
        strides[max(sizes, key=sizes.__getitem__)] *= 2
    return ds.thin(strides)


def spread(is_wanted: xr.DataArray, most: int) -> dict[str, np.ndarray]:
    """Return the indices, by dimension, of at most so many wanted points; {} if none is wanted."""
    places = np.flatnonzero(is_wanted.values)
    places = np.sort(np.random.default_rng(0).permutation(places)[:most])
    indices = np.unravel_index(places, is_wanted.shape)
    return dict(zip(map(str, is_wanted.dims), indices)) if len(places) else {}


def values_at(ds: xr.Dataset, points: Mapping[str, np.ndarray]) -> Columns:
    chosen = ds.isel({name: xr.DataArray(each, dims="point") for name, each in points.items()})
    along = {str(name): v for name, v in chosen.variables.items() if "point" in v.dims}
    return {name: variable.transpose("point", ...).values for name, variable in along.items()}


def described(name: str, point: int, stored: Columns, found: Columns, axes: Sequence[str]) -> str:
    def text(values: Columns) -> str:
        value = values[name][point]
        return Kind(int(value)).name if name == "kind" else np.array2string(value, precision=9)

    place = ", ".join(f"{axis} = {stored[axis][point]:g}" for axis in axes)
    return f"at {place} the stored {name} is {text(stored)}, and the model gives {text(found)}"


class _Pair(NamedTuple):
    system: FlatSystem
    stored: Columns
    found: Columns

    def gap(self, name: str) -> np.ndarray:
        """Return the greatest difference at each point; NaN where either side has no value."""
        gaps = np.abs(self.found[name] - self.stored[name])
        return gaps.reshape(len(gaps), -1).max(axis=1)

    def size(self, quantity: str) -> np.ndarray:
        own = np.fmax(*(np.abs(self.stored[f"{each}_{quantity}"]) for each in ("min", "max")))
        start = np.sum(np.abs(self.system.model.state.get(quantity, 0)))
        return np.fmax(own, _LEAST_SIZE * np.fmax.reduce(own, initial=start))

    @property
    def quantities(self) -> list[str]:
        """All but the angles, whose statistics jump where they wrap."""
        return [name for name in self.system.quantities if name not in self.system.model.angles]


def _classified(study: Study, engine: Engine, stored: Columns, axes: Sequence[str]) -> Columns:
    count = len(stored["kind"])
    starts, thetas = study.points({name: stored[name] for name in axes}, count)
    finals = [
        stored[f"final_{name}"].reshape(count, -1) for name in study.system.space.layout.names
    ]
    # A history is not stored, so such an orbit begins again.
    starts = starts if study.system.space.layout.nodes else np.hstack(finals)
    return columns(study.system, engine.classified(starts, thetas), axes)


@np.errstate(all="ignore")
def _cycle_differences(pair: _Pair, cycle_tolerance: float) -> dict[str, np.ndarray]:
    """Return, for each variable that is compared, the points at which it differs."""
    system, stored, found = pair
    period = np.maximum(stored["period"], 1)
    if system.clock.is_uneven:
        # An equilibrium has no period, so the scan's typical time of decay stands in.
        decay = 1 / np.median(np.abs(stored["lyapunov"]))
        period = np.where(np.isnan(found["duration"]), decay, found["duration"])
    exponent = stored["lyapunov"] * period
    # Near a bifurcation, an error moves a cycle by one over the distance of its multiplier from 1.
    error = _TOLERANCES * (cycle_tolerance + system.noise) / np.minimum(np.abs(exponent), 1)
    is_other = np.isin(found["kind"], _OTHERS) & (np.abs(exponent) > np.sqrt(error))
    differences = {"kind": is_other}
    if "duration" in stored and system.clock.is_uneven:
        differences["duration"] = pair.gap("duration") > error * stored["duration"]
    # Only a cycle that is a single point must end where it did.
    is_steady = (
        (stored["period"] == 1) & (found["period"] == 1) & (not system.clock.cycle_dimension)
    )
    for name in pair.quantities:
        differences[f"mean_{name}"] = pair.gap(f"mean_{name}") > error * pair.size(name)
        if name in system.space.layout.names and f"gain_{name}" not in found:
            size = np.abs(stored[f"final_{name}"]).reshape(len(error), -1).max(axis=1)
            differs = pair.gap(f"final_{name}") > error * np.fmax(size, pair.size(name))
            differences[f"final_{name}"] = is_steady & differs
    # A larger state's exponents may be estimates, and who is present decides what they cover.
    is_alike = (stored["kind"] == found["kind"]) & (system.size <= fixed.DENSE_LIMIT)
    has_zeros = np.zeros(len(error), bool)
    for name in system.model.populations:
        is_alike &= stored.get(f"present_{name}", True) == found.get(f"present_{name}", True)
        has_zeros |= (stored[f"final_{name}"] == 0).reshape(len(error), -1).any(axis=1)
    # `lyapunov` leaves out a population that starts at zero, as an absent one now does.
    for name, is_compared in (("lyapunov", is_alike & ~has_zeros), ("invasion", is_alike)):
        if name in stored and name in found:
            # A double multiplier moves by the square root of the matrix's error.
            moved = np.abs(np.exp(found[name] * period) - np.exp(stored[name] * period))
            allowed = np.sqrt(error) * np.maximum(np.exp(stored[name] * period), 1)
            differences[name] = is_compared & (moved > allowed)
    return differences


def _other_differences(pair: _Pair, cycle_tolerance: float) -> dict[str, np.ndarray]:
    """Return the same, but only for variables that differ at most of the points."""
    _, stored, found = pair
    differences = {"kind": (found["kind"] != stored["kind"]) & (found["kind"] != Kind.UNRESOLVED)}
    for name in pair.quantities:
        extent = stored[f"max_{name}"] - stored[f"min_{name}"]
        allowed = _SCATTER * extent + np.sqrt(cycle_tolerance) * pair.size(name)
        for statistic in (f"mean_{name}", f"max_{name}"):
            differences[statistic] = pair.gap(statistic) > allowed
    most = max(len(stored["kind"]) // 2, _FEW)
    return {name: differs for name, differs in differences.items() if differs.sum() > most}

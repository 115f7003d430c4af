"""What a scan knows: where its cycles end, and where a thin tongue must lie."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxpop.analyses.kinds import EXACT, Kind
from jaxpop.bifurcation.families import Families
from jaxpop.bifurcation.numerics.batches import joined, members, take
from jaxpop.scans.study import Study
from jaxpop.scans.variables import LAYERS

#: Of a longer axis every n-th value is read. Finer detail adds starts, but no curve.
_MOST_PIXELS = 1024
#: A cycle's mean has jumped if it changes this much more than between the pixels beside it,
_JUMP = 8.0
#: and by this share of its usual size.
_LEAST_JUMP = 0.02
#: A rotation number that changes by more between two pixels has not passed through those between.
_STEEPEST = 0.1
#: One that stands out this far from both its neighbours was misjudged.
_STRAY = 2e-3
#: An orbit that is run again takes so many times the scan's years, within these limits.
_AGAIN, _YEARS_AGAIN = 2, (128, 4096)


class Pairs(NamedTuple):
    """Neighbouring pixels."""

    #: The first's index: its layer, and its place along each axis.
    pixel: np.ndarray
    #: The axis along which the second lies, and on which side: −1 or 1.
    axis: np.ndarray
    side: np.ndarray
    #: The period of the cycles that are sought there; 0 for a flow's equilibrium.
    period: np.ndarray
    #: The p of a p/q tongue that ends there, or else −1.
    turns: np.ndarray


class Picture:
    """A scan with rising axes. Its arrays lead with a sweep's directions or the attractors."""

    def __init__(
        self, ds: xr.Dataset, names: Sequence[str], families: Families, study: Study
    ) -> None:
        for name in names:
            order = thinned(ds[name].values, _MOST_PIXELS)
            if not np.array_equal(order, np.arange(ds.sizes[name])):
                ds = ds.isel({name: order})
        self._ds, self._names, self._system = ds, names, families.system
        self._study = study
        self.axes = [ds[name].values.astype(float) for name in names]
        # A point that `ds.where` has left out counts as one that is not computed.
        self.kind = np.nan_to_num(self._read("kind"), nan=Kind.PENDING).astype(np.uint8)
        self.rotation = self._read("rotation")
        if (years := self._system.model._years) > 1:
            self.rotation = self.rotation * years % 1
        is_cycle = np.isin(self.kind, (*EXACT, Kind.EXTINCT))
        period = families.periods_in_scan(self._read)
        #: Of a cycle; 0 for a flow at rest, and −1 for anything else.
        self.period = np.where(is_cycle, period, -1).astype(int)
        finals = [self._read(f"final_{name}") for name in self._system.space.layout.names]
        self._states = np.concatenate([each.reshape(*period.shape, -1) for each in finals], -1)

    def states(self, pairs: Pairs) -> np.ndarray:
        """Return the final states. A history is not stored, so it is constant."""
        return self._states[*pairs.pixel.T][:, self._system.space.layout.declared_entries]

    def leading_to_states(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """Return states, and after how many years they are those of the scan's orbits."""
        states, years = self.states(pairs), np.zeros(len(pairs.axis), int)
        if not (self._system.space.layout.nodes and len(states)):
            return states, years
        is_moving = self.period[*pairs.pixel.T] != 0
        if len(self.kind) == 1:  # A sweep's starts are not known.
            values = dict(zip(self._names, self.parameters(pairs).T))
            states = np.where(
                is_moving[:, None], self._study.points(values, len(states))[0], states
            )
        years = self._read("steps")[*pairs.pixel.T] // self._system.model._years
        return states, np.clip(_AGAIN * years, *_YEARS_AGAIN) * is_moving

    def parameters(self, pairs: Pairs, onward: float = 0) -> np.ndarray:
        """Return the parameters at the first pixels, or so many pixels on towards the second."""
        places = pairs.pixel[:, 1:] + onward * pairs.side[:, None] * np.eye(2)[pairs.axis]
        columns = [np.interp(at, np.arange(len(a)), a) for at, a in zip(places.T, self.axes)]
        return np.stack(columns, axis=1)

    def in_pixels(self, parameters: np.ndarray) -> np.ndarray:
        columns = [np.interp(at, a, np.arange(len(a))) for at, a in zip(parameters.T, self.axes)]
        return np.stack(columns, axis=1)

    def usual_sizes(self) -> np.ndarray:
        """Return the median size of each entry, over the cycles where it is not zero."""
        sizes, layout = {}, self._system.space.layout
        for name, place in layout.declared.slices.items():
            ends = [np.abs(self._read(f"{end}_{name}")[self.period >= 0]) for end in ("min", "max")]
            greatest = np.fmax(*ends) / (place.stop - place.start)
            greatest = greatest[greatest > 1e-9 * np.nanmax(greatest, initial=0)]
            sizes[name] = float(np.median(greatest)) if len(greatest) else 0.0
        return layout.spread(sizes)

    def borders(self) -> Pairs:
        """Return each pixel with a cycle that has something else beside it."""
        system, found = self._system, []
        labels = [self.kind, self.period]
        labels += [self._read(f"max_{name}") > 0 for name in system.model.populations]
        if system.space.is_angle.any():
            labels.append(np.nan_to_num(self.rotation * self.period).round())
        plain = [name for name in system.space.layout.names if name not in system.model.angles]
        means = [self._read(f"mean_{name}") for name in plain]
        for axis in (0, 1):
            differs = np.any([np.diff(label, axis=axis + 1) != 0 for label in labels], axis=0)
            for mean in means:
                differs |= _jumps(mean, axis + 1)
            for pixel, other, side in self._both_sides(differs, axis):
                period, kinds = self.period[*pixel.T], self.kind[*other.T]
                turns = np.nan_to_num(self.rotation[*pixel.T] * period, nan=-1).round().astype(int)
                is_tongue = (kinds == Kind.QUASIPERIODIC) & (np.gcd(turns, period) == 1)
                turns = np.where(is_tongue, turns, -1)
                pairs = Pairs(pixel, np.full(len(pixel), axis), side, period, turns)
                found.append(take(pairs, (period >= 0) & (kinds != Kind.PENDING)))
        return joined(found)

    def brackets(self, turns: np.ndarray, periods: np.ndarray) -> Pairs:
        """Return each invariant curve whose neighbour's rotation is past one of the rising p/q."""
        found, is_curve = [], (self.kind == Kind.QUASIPERIODIC) & (self._read("bands") <= 1)
        rotation = np.where(is_curve | (self.period > 1), self.rotation, np.nan)
        rotation[_is_stray(rotation, 1) | _is_stray(rotation, 2)] = np.nan
        # A locked rotation is a p/q itself, and so lies beyond none that it equals.
        below, above = (np.searchsorted(turns / periods, rotation + e) for e in (-1e-9, 1e-9))
        for axis in (0, 1):
            passes = (np.diff(below, axis=axis + 1) != 0) | (np.diff(above, axis=axis + 1) != 0)
            passes &= np.abs(np.diff(rotation, axis=axis + 1)) < _STEEPEST
            for pixel, other, side in self._both_sides(passes, axis):
                first = np.minimum(above[*pixel.T], above[*other.T])
                counts = np.maximum(below[*pixel.T], below[*other.T]) - first
                rows, places = members(np.maximum(counts, 0) * is_curve[*pixel.T])
                which, along = first[rows] + places, np.full(len(rows), axis)
                found.append(Pairs(pixel[rows], along, side[rows], periods[which], turns[which]))
        return joined(found)

    def _both_sides(self, marked: np.ndarray, axis: int) -> Iterator[tuple[np.ndarray, ...]]:
        lower = np.argwhere(marked)
        upper, ones = lower + np.eye(3, dtype=int)[axis + 1], np.ones(len(lower), int)
        yield from ((lower, upper, ones), (upper, lower, -ones))

    def _read(self, name: str) -> np.ndarray:
        layers = [dim for dim in LAYERS if dim in self._ds["kind"].dims]
        values = self._ds[name].transpose(*layers, *self._names, ...).values
        return values.reshape(-1, *values.shape[len(layers) :])


def thinned(values: np.ndarray, most: int) -> np.ndarray:
    """Return the indices of at most so many rising values, from the least to the greatest."""
    _, firsts = np.unique(values, return_index=True)
    return firsts[np.linspace(0, len(firsts) - 1, min(len(firsts), most)).round().astype(int)]


def _is_stray(rotation: np.ndarray, axis: int) -> np.ndarray:
    before = np.diff(rotation, axis=axis, prepend=np.nan)
    after = np.diff(rotation, axis=axis, append=np.nan)
    return (before * after < 0) & (np.minimum(np.abs(before), np.abs(after)) > _STRAY)


def _jumps(values: np.ndarray, axis: int) -> np.ndarray:
    """Mark jumps between cycles of one period, as at a fold with another steady state behind it."""
    changes = np.moveaxis(np.nan_to_num(np.abs(np.diff(values, axis=axis))), axis, 0)
    beside = np.pad(changes, ((1, 1), (0, 0), (0, 0)), "reflect")
    least = _LEAST_JUMP * np.nan_to_num(np.abs(values)).mean()
    has_jumped = (changes > _JUMP * np.maximum(beside[:-2], beside[2:])) & (changes > least)
    return np.moveaxis(has_jumped, 0, axis)

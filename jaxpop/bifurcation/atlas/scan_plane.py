"""The plane of a scan, in which lengths are shares of the picture."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxpop.bifurcation.curves.plane import CurvePoint, Plane
from jaxpop.bifurcation.numerics.batches import norm

#: The least number of steps across the picture while a curve is continued, and of its points after.
STEPS, _POINTS = 32, 256
#: Where a point takes a share of a second, and not of a millisecond.
_COSTLY_POINTS = 48
#: A curve that needs more steps than this winds about where no picture could show it.
_MOST_POINTS = 500
#: Relative to the state. The steps across the picture bound the parameters' moves.
_LONGEST = 0.15


@dataclass(frozen=True)
class ScanPlane(Plane):
    #: For each axis, whether its values are spaced geometrically.
    is_log: np.ndarray

    @property
    def longest(self) -> float:
        return _LONGEST

    @property
    def most_points(self) -> int:
        return _MOST_POINTS

    def longest_moves(self, point: CurvePoint) -> np.ndarray:
        return point.scale[:, -2:] / self.steps

    def pieces(self, moves: np.ndarray) -> np.ndarray:
        points = _POINTS if self.family.is_dense and not self.family.is_costly else _COSTLY_POINTS
        return np.ceil(points * norm(moves)).astype(int)

    def units(self, parameters: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
        """Return the change of each parameter that would cross the picture, at its local rate."""
        return np.where(self.is_log, parameters, 1.0) * self._widths

    def to_picture(self, parameters: np.ndarray) -> np.ndarray:
        """Convert parameters to places in the picture, from 0 to 1 along each axis."""
        return (self._linearised(parameters) - self._linearised(self.bounds[:, 0])) / self._widths

    def from_picture(self, shares: np.ndarray) -> np.ndarray:
        """Convert places in the picture to parameters."""
        straight = self._linearised(self.bounds[:, 0]) + shares * self._widths
        return np.where(self.is_log, np.exp(straight), straight)

    def tolerances(self, parameters: np.ndarray) -> np.ndarray:
        """Return tolerances that allow for rounded parameters, which a narrow scan magnifies."""
        zoom = np.abs(parameters / self.units(parameters)).max(axis=1)
        return self.family.tolerance * np.maximum(zoom, 1)

    @cached_property
    def _widths(self) -> np.ndarray:
        return np.diff(self._linearised(self.bounds.T), axis=0)[0]

    def _linearised(self, parameters: np.ndarray) -> np.ndarray:
        return np.where(self.is_log, np.log(np.abs(parameters)), parameters)


def is_geometric(values: np.ndarray) -> bool:
    if len(values) < 3 or values.min() <= 0:
        return False
    plain, logarithmic = np.diff(values), np.diff(np.log(values))
    return bool(logarithmic.max() / logarithmic.min() < plain.max() / plain.min())

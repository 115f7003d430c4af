"""The plane of a scan, in which lengths are shares of the picture."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxpop.bifurcation.curves.plane import Node, Plane
from jaxpop.bifurcation.numerics.batches import norm

#: The least number of steps across the picture while a curve is traced, and of its nodes after.
STEPS, _NODES = 32, 256
#: Where a node takes a share of a second, and not of a millisecond.
_COSTLY_NODES = 48
#: A curve that needs more steps than this winds about where no picture could show it.
_MOST_NODES = 500
#: Relative to the state. The steps across the picture bound the parameters' moves.
_LONGEST = 0.15


@dataclass(frozen=True)
class Window(Plane):
    #: For each axis, whether its values are spaced geometrically.
    is_log: np.ndarray

    @property
    def longest(self) -> float:
        return _LONGEST

    @property
    def most_nodes(self) -> int:
        return _MOST_NODES

    def strides(self, node: Node) -> np.ndarray:
        return node.scale[:, -2:] / self.steps

    def pieces(self, moves: np.ndarray) -> np.ndarray:
        nodes = _NODES if self.family.is_dense and not self.family.is_costly else _COSTLY_NODES
        return np.ceil(nodes * norm(moves)).astype(int)

    def units(self, parameters: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
        """The change of each parameter that would cross the picture, at its local rate."""
        return np.where(self.is_log, parameters, 1.0) * self._widths

    def shares(self, parameters: np.ndarray) -> np.ndarray:
        """Places in the picture, from 0 to 1 along each axis."""
        return (
            self._straightened(parameters) - self._straightened(self.bounds[:, 0])
        ) / self._widths

    def unshared(self, shares: np.ndarray) -> np.ndarray:
        """The parameters at places in the picture."""
        straight = self._straightened(self.bounds[:, 0]) + shares * self._widths
        return np.where(self.is_log, np.exp(straight), straight)

    def tolerances(self, parameters: np.ndarray) -> np.ndarray:
        """In a narrow window a parameter's own rounding is a larger share of the picture."""
        zoom = np.abs(parameters / self.units(parameters)).max(axis=1)
        return self.family.tolerance * np.maximum(zoom, 1)

    @cached_property
    def _widths(self) -> np.ndarray:
        return np.diff(self._straightened(self.bounds.T), axis=0)[0]

    def _straightened(self, parameters: np.ndarray) -> np.ndarray:
        return np.where(self.is_log, np.log(np.abs(parameters)), parameters)


def is_geometric(values: np.ndarray) -> bool:
    if len(values) < 3 or values.min() <= 0:
        return False
    plain, logarithmic = np.diff(values), np.diff(np.log(values))
    return bool(logarithmic.max() / logarithmic.min() < plain.max() / plain.min())

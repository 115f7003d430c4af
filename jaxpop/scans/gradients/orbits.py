"""Classified orbits as the analyses of gradients take them, and the table of their slopes."""

from typing import NamedTuple

import numpy as np

from jaxpop.analyses.attractor.record import Result
from jaxpop.analyses.gradients.variation import Attractor, Direction, figure_count
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.scans.engine import Batch

#: Two reported exponents that agree so closely are one.
_SAME = 1e-7


class Slopes(NamedTuple):
    """Each leads with the points, and ends with the directions. What has none is NaN."""

    #: For each of the summary's means, then each gain, and then the time of a year.
    figures: np.ndarray
    #: Of a model with no angle.
    rotation: np.ndarray
    lyapunov: np.ndarray
    invasion: np.ndarray

    @staticmethod
    def unknown(system: FlatSystem, points: int, directions: int) -> "Slopes":
        figures = np.full((points, figure_count(system), directions), np.nan)
        return Slopes(figures, *np.full((3, points, directions), np.nan))


class Orbits(NamedTuple):
    """Each array leads with the points."""

    result: Result[np.ndarray]
    #: Its tangent is that of `lyapunov`.
    at: Attractor[np.ndarray]
    #: The model's parameters that the directions change.
    varied: tuple[str, ...]
    directions: Direction[np.ndarray]

    @property
    def of_the_absent(self) -> Attractor[np.ndarray]:
        return self.at._replace(is_perturbed=self.at.is_absent)

    @property
    def has_own_invasion(self) -> np.ndarray:
        return np.isfinite(self.result.invasion) & ~is_led_by_invasion(self.result)

    def changes(self, system: FlatSystem, names: frozenset[str] | list[str]) -> np.ndarray:
        """Return for each point and direction whether it changes one of these parameters."""
        marks = system.model._parameter_layout.spread({n: 1 + (n in names) for n in self.varied})
        return (self.directions.parameters[..., marks[marks > 0] > 1] != 0).any(axis=-1)


def is_led_by_invasion(result: Result[np.ndarray]) -> np.ndarray:
    """Return whether the largest exponent is that of the absent, so that one run gives both."""
    return np.isclose(result.lyapunov, result.invasion, _SAME, 0)


def attractors_of(
    system: FlatSystem, result: Result[np.ndarray], batch: Batch
) -> Attractor[np.ndarray]:
    """Return each orbit's attractor, with the tangent of its `lyapunov`."""
    space, layout, (starts, thetas) = system.space, system.space.layout, batch
    sizes = np.fmax(result.summary.high, -result.summary.low)
    is_zero = layout.by_entry(~(sizes[:, : len(layout.names)] > 0))
    is_absent = is_zero & space.is_population & ~space.accumulates
    state = np.where(is_absent, 0, result.state)
    units = space.by_mesh(np.fmax(np.abs(state), np.abs(starts)), np)
    # What is zero but for rounding is measured by the others.
    largest = positive(np.max(np.asfortranarray(units), axis=1, keepdims=True))
    units = np.where(units > np.where(space.is_population, 0, 1e-9 * largest), units, largest)
    units = np.where(space.is_angle, space.circumference, units)
    is_perturbed = ~is_absent & ~space.accumulates
    if is_absent.any():
        is_perturbed |= is_absent & (layout.by_entry(layout.variable_sizes(starts)) > 0)
        is_perturbed = np.where(is_led_by_invasion(result)[:, None], is_absent, is_perturbed)
    section = result.section_entry
    return Attractor(state, thetas, units, positive(sizes), section, is_absent, is_perturbed)


def positive(sizes: np.ndarray) -> np.ndarray:
    """Return the sizes, with 1 for any that is zero or unknown."""
    return np.where(sizes > 0, sizes, 1.0)

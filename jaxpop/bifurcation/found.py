"""Thresholds in rows: the numbers of bifurcations that have been located."""

from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.corrector import ParameterPath
from jaxpop.bifurcation.critical import Critical
from jaxpop.bifurcation.crossing import Crossing, reported_kind
from jaxpop.bifurcation.defining_system import slopes_of
from jaxpop.bifurcation.kinds import Bifurcation, Outcome
from jaxpop.bifurcation.normal_form import normal_form
from jaxpop.bifurcation.numerics.batches import by_row, dot, extended
from jaxpop.bifurcation.numerics.family import Family, rotation_of


class Numbers(NamedTuple):
    """A threshold's numbers. Slopes are derivatives, with an axis for the free parameters."""

    value: np.ndarray
    x: np.ndarray
    rotation: np.ndarray
    value_slopes: np.ndarray
    x_slopes: np.ndarray
    rotation_slopes: np.ndarray
    frequency_slopes: np.ndarray
    elasticities: np.ndarray
    multiplier: np.ndarray
    coefficient: np.ndarray
    frequency: np.ndarray


class Seed(NamedTuple):
    """What a curve needs of the threshold that it starts from."""

    #: Of the equations that were solved; NONE if only multiple shooting found it.
    kind: np.ndarray
    period: np.ndarray
    #: The size of each entry of the state, and then of the parameter.
    scale: np.ndarray
    critical: Critical
    #: That of the family which found it.
    step_time: np.ndarray


class FoundThresholds(NamedTuple):
    outcome: np.ndarray
    kind: np.ndarray
    supercritical: np.ndarray
    #: Whether the cycle is stable but for this bifurcation.
    is_stable: np.ndarray
    numbers: Numbers
    seed: Seed

    @staticmethod
    def none(family: Family, path: ParameterPath) -> "FoundThresholds":
        """Return a result for each path in which nothing has been found."""
        rows, n, m = len(path.start), family.size, len(family.names)

        def unknown(*shape: int) -> np.ndarray:
            return np.full((rows, *shape), np.nan)

        shapes = (), (n,), (), (m,), (m, n), (m,), (m,), (m,), (), (), ()
        numbers = Numbers(*(unknown(*shape) for shape in shapes))
        critical = Critical(
            *(unknown(*shape) for shape in ((n,), (m,), (2, n), (2, 2), (), (), (m,)))
        )
        step_time = np.full(rows, family.step_time)
        outcome, kind, solved = np.zeros((3, rows), int)
        seed = Seed(solved, path.period.copy(), unknown(n + 1), critical, step_time)
        numbers = numbers._replace(multiplier=unknown() + 0j)
        supercritical, is_stable = np.zeros((2, rows), bool)
        return FoundThresholds(outcome, kind, supercritical, is_stable, numbers, seed)


def undefined_slopes(
    family: Family, critical: Critical, imperfections: np.ndarray, tolerance: np.ndarray
) -> np.ndarray:
    """Return NaN for each parameter whose change leaves no threshold, and 0 for the others.

    One such as immigration pulls crossing branches apart.
    """
    is_undefined = is_imperfect(imperfections * parameter_sizes(critical), tolerance)
    return np.where(is_undefined | family.compiled.has_no_slope, np.nan, 0.0)


def parameter_sizes(critical: Critical) -> np.ndarray:
    """Return a change of ordinary size in each free parameter."""
    return np.where(critical.values == 0, 1.0, np.abs(critical.values))


def is_imperfect(imperfections: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Return whether changes of ordinary size part two branches by more than errors explain."""
    return np.abs(imperfections) > 1e3 * tolerance[:, None]


def thresholds_at(
    family: Family, path: ParameterPath, crossing: Crossing, must_be_stable: bool
) -> FoundThresholds:
    """Classify located bifurcations, and compute their normal forms and derivatives."""
    defining, critical, _ = crossing
    form, slopes = normal_form(family, defining, critical), slopes_of(family, defining, critical)
    value, unit = dot(critical.values, path.axis), dot(defining.axes[:, 0], path.axis)
    is_beyond = (value - path.stop) * np.sign(path.stop - path.start) > defining.tolerance * unit
    outcome = np.where(is_beyond, Outcome.LEFT_RANGE, Outcome.CROSSED)
    is_stable = form.radius < 1 + 100 * defining.tolerance
    outcome[~is_stable & must_be_stable] = Outcome.UNSOLVED

    # A pair that meets the circle at −1 or 1 is a double real multiplier, with no such form.
    is_pair = defining.kind == Bifurcation.NEIMARK_SACKER
    is_double = is_pair & (1 - np.abs(form.multiplier.real) < defining.tolerance)
    real_kind = np.where(form.multiplier.real < 0, Bifurcation.FLIP, Bifurcation.FOLD)
    outcome[is_double & (form.multiplier.real < 0) & (not family.can_flip)] = Outcome.UNSOLVED
    kind = np.where(is_double, real_kind, reported_kind(family, defining.kind, form.is_symmetric))
    multiplier = np.where(is_double, np.sign(form.multiplier.real), form.multiplier)
    rotation = rotation_of(multiplier)
    rotation_slopes = -np.trace(slopes.block, axis1=2, axis2=3) / (
        4 * np.pi * multiplier.imag[:, None]
    )
    undefined = undefined_slopes(family, critical, slopes.imperfection, defining.tolerance)
    value_slopes = np.where(path.axis > 0, 0, slopes.steps[..., 0] * unit[:, None]) + undefined
    rotation_slopes = np.where(is_pair[:, None], rotation_slopes, 0 * rotation[:, None]) + undefined
    is_hopf = kind == Bifurcation.HOPF
    by_rotation = np.where(is_hopf, family.frequency_derivatives(rotation)[0], np.nan)
    # A running total has no value of its own on a cycle, and counts from here.
    x = family.wrapped(family.without_roundoff(critical.x, defining.scale))
    numbers = Numbers(
        value=value,
        x=np.where(family.space.accumulates, 0.0, x),
        rotation=rotation,
        value_slopes=value_slopes,
        x_slopes=slopes.x * defining.scale[:, None] + undefined[..., None],
        rotation_slopes=rotation_slopes,
        frequency_slopes=by_rotation[:, None] * rotation_slopes,
        elasticities=value_slopes * critical.values / value[:, None],
        multiplier=multiplier,
        coefficient=np.where(is_double, np.nan, form.reported),
        frequency=np.where(is_hopf, family.frequency(rotation), np.nan),
    )
    is_found, step_time = outcome == Outcome.CROSSED, np.full(len(value), family.step_time)
    return FoundThresholds(
        outcome,
        np.where(is_found, kind, Bifurcation.NONE),
        is_found & ~is_double & form.supercritical,
        is_stable,
        Numbers(*(np.where(by_row(is_found, part), part, np.nan) for part in numbers)),
        Seed(defining.kind, defining.period, extended(defining.scale, unit), critical, step_time),
    )

"""Branches as Datasets."""

import itertools
from collections.abc import Sequence

import numpy as np
import xarray as xr

from jaxpop.bifurcation import datasets
from jaxpop.bifurcation.averages import averages
from jaxpop.bifurcation.branches.tracing import Sample
from jaxpop.bifurcation.corrector import ParameterPath
from jaxpop.bifurcation.long_cycles import spans_of
from jaxpop.bifurcation.numerics.batches import in_blocks, joined, take
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.resolution import is_too_coarse_along

NAMES = ("arc", "year", "event", "stable", "modulus", "rotation")


def branch_variables(
    name: str, path: ParameterPath, samples: Sequence[Sample], years: int
) -> datasets.Variables:
    """Return one branch's variables, with the states of so many years."""
    parts = [_variables(name, path, group, years) for group in _like_samples(samples)]
    # The equilibrium at the end of a limit cycle has the cycle's variables.
    first = max(parts, key=lambda part: "modulus" in part)
    for part in parts:
        if "growth" in part and "modulus" in first:
            frequency = part["frequency"][1]
            neutral = {"modulus": 1.0, "rotation": 0.0, _own_title(first): 2 * np.pi / frequency}
            part |= {title: (("arc",), value + 0 * frequency) for title, value in neutral.items()}
    return {
        title: (dims, np.concatenate([part[title][1] for part in parts]))
        for title, (dims, _) in first.items()
    }


def is_too_coarse(path: ParameterPath, samples: Sequence[Sample]) -> bool:
    for group in _like_samples(samples):
        x, values = np.array([each.x for each in group]), _values(path, group)
        if is_too_coarse_along(group[0].family, x, values, np.full(len(x), group[0].period)):
            return True
    return False


def padded(parts: Sequence[datasets.Variables]) -> xr.Dataset:
    """Stack the variables of branches along `branch`."""
    variables = {}
    for title in dict.fromkeys(title for part in parts for title in part):
        columns = {k: part[title][1] for k, part in enumerate(parts) if title in part}
        shape = np.max([column.shape for column in columns.values()], axis=0)
        shape[0] = max(len(part["event"][1]) for part in parts)
        dtype = np.result_type(*columns.values())
        whole = np.full((len(parts), *shape), datasets.PADDING[dtype.kind], dtype)
        for k, column in columns.items():
            whole[k][tuple(slice(size) for size in column.shape)] = column
        variables[title] = (("branch", *parts[min(columns)][title][0]), whole)
    ds = xr.Dataset(variables)
    return ds.assign_coords({dim: np.arange(ds.sizes[dim]) for dim in ("branch", "arc")})


def _own_title(variables: datasets.Variables) -> str:
    return "duration_" if "duration_" in variables else "duration"


def _like_samples(samples: Sequence[Sample]) -> list[list[Sample]]:
    def likeness(sample: Sample) -> tuple[int, int, int]:
        return id(sample.family), sample.period, len(sample.cycle.nodes) if sample.cycle else 0

    return [list(group) for _, group in itertools.groupby(samples, likeness)]


def _values(path: ParameterPath, samples: Sequence[Sample]) -> np.ndarray:
    return path.at(np.array([each.value for each in samples]))


def _variables(
    name: str, path: ParameterPath, samples: Sequence[Sample], years: int
) -> datasets.Variables:
    family, values = samples[0].family, _values(path, samples)
    states, spans = _states(path, samples, values)
    statistics = averages(family, states, values, spans)
    if spans is not None or states.shape[1] != years:
        states = family.orbit(states[:, 0], values, np.full(len(values), years))
    states = family.wrapped(states)
    dims, columns = ("arc", "year"), {}
    if family.model.observables:
        measures = family.compiled.measure(family.without_totals(states), values[:, None])
        columns = dict(zip(family.system.quantities, np.moveaxis(measures, -1, 0)))
    leading = family.leading_columns(_multipliers(family, path, samples))
    variables: datasets.Variables = {
        **datasets.parameter_variables(family, [name], values),
        **datasets.state_variables(family, states, dims),
        **{each: (dims, columns[each]) for each in family.model.observables},
        "stable": (("arc",), np.array([each.stable for each in samples])),
        **{title: (("arc",), column) for title, column in leading.items()},
        "event": (("arc",), np.array([each.event for each in samples])),
    }
    for title, (further, column) in statistics.items():
        # As in a scan, it is the statistic that gives way to a name of the model's.
        variables[title + "_" * (title in variables)] = (("arc", *further), column)
    return variables


def _states(
    path: ParameterPath, samples: Sequence[Sample], values: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the state in each year; or a flow's nodes, and their spans."""
    family, period, spans = samples[0].family, samples[0].period, None
    nodes = np.array([each.cycle.nodes if each.cycle else each.x[None] for each in samples])
    rows, count, size = nodes.shape
    if family.can_shrink and count > 1:
        spans = np.array([spans_of(path, each.cycle) for each in samples if each.cycle])
    else:
        nodes[:, 0] = [each.x for each in samples]
        years = np.full(rows * count, period // count)
        nodes = family.orbit(nodes.reshape(-1, size), np.repeat(values, count, axis=0), years)
    states = nodes.reshape(rows, -1, size)
    # Rounding can leave an absent population just below zero.
    return np.where(family.space.is_population, np.maximum(states, 0), states), spans


def _multipliers(family: Family, path: ParameterPath, samples: Sequence[Sample]) -> np.ndarray:
    """Return them anew where a single shot can, since a step's own may be estimates."""
    points = joined([each.point for each in samples])
    if samples[0].cycle:
        return points.multipliers
    along = take(path._replace(period=np.full(1, samples[0].period)), np.zeros(len(samples), int))
    base = along.base_point(points.position, points.scale)
    return in_blocks(family.block, lambda s: family.jet(s).multipliers(is_exact=True), base)

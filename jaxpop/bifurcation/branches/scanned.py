"""Starts for branches, from the cycles of a scan along the same parameter."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from jaxpop.analyses.kinds import EXACT
from jaxpop.bifurcation.branches.switching import Flows
from jaxpop.bifurcation.corrector import CyclePoint, ParameterPath
from jaxpop.bifurcation.datasets import Variables
from jaxpop.bifurcation.families import limit_cycles_of
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.problem import Problem
from jaxpop.bifurcation.settle import settle
from jaxpop.scans.variables import LAYERS, check_is_scan

#: A cycle is on a branch if its statistics are within this share of their sizes.
_SAME = 2e-3
_STATISTICS = ("mean", "max")


class ScannedCycles:
    def __init__(self, problem: Problem, ds: xr.Dataset, longest: int) -> None:
        self._problem, self._path = problem, problem.rows(*problem.given)[0]
        family, name = problem.family, problem.name
        _check(ds, problem)
        ds = ds.squeeze([d for d in ds["kind"].dims if d != name and ds.sizes[d] == 1])
        dims = ds["kind"].dims

        def read(title: str) -> np.ndarray:
            column = ds[title].broadcast_like(ds["kind"]).transpose(*dims, ...).values
            return column.reshape(ds["kind"].size, -1)

        layout, value, period = family.space.layout, read(name)[:, 0], read("period")[:, 0]
        is_inside = (value - self._path.start) * (value - self._path.stop) <= 0
        is_due = np.isin(read("kind")[:, 0], EXACT) & is_inside & (period <= longest)
        rows = np.flatnonzero(is_due)[np.argsort(period[is_due], kind="stable")]
        states = np.hstack([read(f"final_{each}") for each in layout.names])
        self._x, self._value = states[rows][:, layout.declared_entries], value[rows]
        self._period = period[rows].astype(int) // family.model._years
        self._statistics = np.hstack(list(map(read, _titles(family))))[rows]
        self._is_due, self._checked = np.ones(len(rows), bool), 0
        #: The parameter at each cycle that Newton's method did not find.
        self.missed: list[float] = []

    def next_start(
        self, flows: Flows, tables: Sequence[Variables]
    ) -> tuple[Family, ParameterPath, CyclePoint] | None:
        """Return a cycle that lies on none of these branches, which only ever grow in number."""
        for table in tables[self._checked :]:
            self._is_due &= ~passes_through(table, self._problem, self._value, self._statistics)
        self._checked = len(tables)
        for row in np.flatnonzero(self._is_due):
            self._is_due[row] = False
            x, value = self._x[[row]], self._value[[row]]
            family = self._family(flows, x[0], self._path.at(value)[0], self._period[row])
            path = self._path._replace(period=self._period[[row]].clip(1))
            there = path._replace(start=value, stop=value + path.stop - path.start)
            settled = settle(family, there, x, 1e-2 * family.sizes(x))
            if settled.is_stable[0]:
                return family, path, settled.point
            self.missed.append(float(value[0]))
        return None

    def _family(self, flows: Flows, x: np.ndarray, values: np.ndarray, period: int) -> Family:
        family = self._problem.family
        if not family.system.clock.is_uneven or family.can_shrink == bool(period):
            return family
        if not period:
            return flows.equilibria(family, x, values)
        # As in the scan, the first variable that is present marks the section.
        return limit_cycles_of(family, int(np.argmax((x != 0) & ~family.space.accumulates)))


def statistics_of(table: Variables, family: Family) -> np.ndarray:
    return np.stack([table[title][1] for title in _titles(family)], axis=-1)


def passes_through(
    table: Variables, problem: Problem, values: np.ndarray | float, statistics: np.ndarray
) -> np.ndarray:
    """Return whether a stable stretch of a branch has each of these cycles."""
    along, own = table[problem.name][1], statistics_of(table, problem.family)
    values, stable = np.reshape(values, (-1, 1)), table["stable"][1]
    is_between = (values - along[:-1]) * (values - along[1:]) <= 0
    rows, steps = np.nonzero(is_between & (stable[:-1] | stable[1:]))
    middle, change = (own[steps] + own[steps + 1]) / 2, np.abs(own[steps + 1] - own[steps])
    allowed = 0.75 * change + _SAME * np.abs(middle) + 1e-9 * np.nanmax(np.abs(own), initial=0)
    is_on = ~(np.abs(statistics[rows] - middle) > allowed).any(axis=1)
    return np.isin(np.arange(len(values)), rows[is_on])


def _titles(family: Family) -> list[str]:
    return [f"{each}_{name}" for name in family.model.state for each in _STATISTICS]


def _check(ds: xr.Dataset, problem: Problem) -> None:
    if isinstance(ds, xr.Dataset):
        check_is_scan(ds)
    if not isinstance(ds, xr.Dataset) or "kind" not in ds:
        raise TypeError(f"`through` takes a result of jp.scan, not a {type(ds).__name__}")
    starts = json.loads(ds.attrs.get("start_axes", "[]"))
    axes = [dim for dim, size in ds["kind"].sizes.items() if size > 1]
    others = [str(dim) for dim in axes if dim not in (problem.name, *LAYERS, *starts)]
    if others or problem.name not in ds.coords:
        remedy = (
            f"choose a slice, as in ds.isel({others[0]}=0)"
            if problem.name in ds.coords
            else "scan along that"
        )
        raise ValueError(f"`through` must be a scan along {problem.name!r} alone; {remedy}")
    if missing := [name for name in problem.family.model.state if f"final_{name}" not in ds]:
        raise ValueError(f"`through` has no final_{missing[0]}; scan the same model")

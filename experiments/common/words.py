"""Attractors in words, for the table of claims."""

import itertools

import xarray as xr

import jaxpop as jp


def describe(point: xr.Dataset) -> str:
    """One point of a scan, such as "3-cycle" or "chaos in 4 bands"."""
    kind, period, bands = jp.Kind(int(point.kind)), int(point.period), int(point.bands)
    if kind == jp.Kind.PERIODIC:
        return "steady state" if period == 1 else f"{period}-cycle"
    if kind == jp.Kind.QUASIPERIODIC:
        return "invariant curve" if bands <= 1 else f"{bands} invariant curves"
    if kind == jp.Kind.CHAOTIC:
        return "chaos" if bands <= 1 else f"chaos in {bands} bands"
    return kind.name.lower()


def route(line: xr.Dataset) -> list[str]:
    """The attractors along a scan of one axis, in order, and each stretch once."""
    (axis,) = line.kind.dims
    line = line[["kind", "period", "bands"]].compute()
    words = (describe(line.isel({axis: index})) for index in range(line.sizes[axis]))
    return [word for word, _ in itertools.groupby(words)]

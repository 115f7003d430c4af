"""Every curve that bounds a periodic region of a scan."""

import dataclasses
import json
import os
import warnings

import numpy as np
import xarray as xr

from jaxpop.analyses.kinds import EXACT
from jaxpop.bifurcation.atlas import offshoots
from jaxpop.bifurcation.atlas.finder import CurveFinder, Skipped
from jaxpop.bifurcation.atlas.picture import Picture
from jaxpop.bifurcation.atlas.scan_plane import STEPS, ScanPlane, is_geometric
from jaxpop.bifurcation.atlas.table import NAMES, atlas_dataset, skipped_record
from jaxpop.bifurcation.curves.curve_set import labels
from jaxpop.bifurcation.families import Families, Varying, families_of
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.batches import count_of, take
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.problem import host_float64
from jaxpop.bifurcation.resolution import is_too_coarse_along, warn_of_error
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.inputs.numbers import whole_number
from jaxpop.inputs.types import Values
from jaxpop.model.base import Model
from jaxpop.model.repeating import over_whole_repeats
from jaxpop.placement import on_device
from jaxpop.scans.drawn import check_one_draw
from jaxpop.scans.recall import study_of_scan
from jaxpop.scans.reproduction import spread, thinned, values_at
from jaxpop.scans.resolution import by_resolution, error_after_start
from jaxpop.scans.store.results import load
from jaxpop.scans.study import Study
from jaxpop.scans.variables import LAYERS, check_is_scan

#: So many of a scan's cycles choose the resolution to begin with.
_SAMPLED = 256
#: The attributes of a scan that say what its curves are of, too.
_KEPT = ("jaxpop_format", "model", "fingerprint", "fingerprint_of", "versions", "fixed", "derived")


def boundaries(
    model: Model,
    ds: xr.Dataset | str | os.PathLike[str],
    max_denominator: int = 12,
    *,
    params: Values = None,
    initial: Values = None,
    device: str = "auto",
) -> xr.Dataset:
    """Continue every curve that bounds a periodic region of a scan, and the edges of its tongues.

    Args:
        model: The model that was scanned.
        ds: A scan or a sweep over two parameters, or the path of one. It may be coarse.
        max_denominator: The longest cycle whose curves are sought, and so the greatest q of a
            p/q tongue. Tongues that are thinner than a pixel are found too.
        params: The functions that the scan derived values with. Its numbers are recalled.
        initial: Likewise.
        device: As in `jp.threshold`.

    Returns:
        A Dataset along `curve` and `arc`, padded with NaN. It has both axes and the derived
        parameters; `sensitivity_<name>`, the shift of the first axis at a fixed second; `event`,
        as in `jp.follow`, or "tip", and `event_name`;
        `stable`, of the other multipliers; and `feasible`, false
        where a population is below zero. Along `curve` are `kind`, a `jp.Bifurcation`; `period`,
        of the cycle that bifurcates; `tongue`, such as "2/9", or empty; and `ended`, why the curve
        stops at its first end and, if that differs, at its last. The attribute `skipped` lists
        as JSON the borders that no curve explains, each with its reason.

    Examples:
        >>> model = jp.models.consumer_resource()
        >>> ds = jp.scan(model, {"theta": [2, 6, 10], "delta": [0.4, 0.5]})
        >>> curves = jp.boundaries(model, ds, max_denominator=1)
        >>> [jp.Bifurcation(kind).label for kind in curves.kind.values]
        ['transcritical']
    """
    ds = load(ds) if isinstance(ds, str | os.PathLike) else ds
    longest = whole_number("max_denominator", max_denominator)
    on_device(device)
    ds, names = _two_axes(ds)
    with host_float64():
        study = study_of_scan(ds, names, model, params, initial)
        if starts := study.setting.start_axes:
            raise ValueError(
                f"the axis {starts[0]!r} is a start, and a cycle does not move with its start; "
                "scan two parameters, or draw the basins with jp.plot.basins"
            )
        cycles = study
        if model.drivers:
            given = study.as_given()
            cycles = Study(*over_whole_repeats(*given, names), given.initial, names)
        family, picture, finders, skipped = _curves(
            _suited(cycles, ds, names), ds, names, longest, device
        )
        spelt = [family.free.spelt(name) for name in names]
        atlas = atlas_dataset(family, spelt, finders).rename(dict(zip(spelt, names)))
    if lost := sum("lost" in text or "too long" in text for text in atlas["ended"].values):
        warnings.warn(f"{lost} of the curves stop short; `ended` says which", stacklevel=2)
    record = {name: value for name, value in study.attributes().items() if name in _KEPT}
    bounds = {name: axis[[0, -1]].tolist() for name, axis in zip(names, picture.axes)}
    scales = {n: "log" if is_geometric(axis) else "linear" for n, axis in zip(names, picture.axes)}
    return atlas.assign_attrs(
        record,
        result="boundaries",
        axes=json.dumps(names),
        bounds=json.dumps(bounds),
        scales=json.dumps(scales),
        max_denominator=longest,
        skipped=skipped_record(skipped, names),
    )


def _two_axes(ds: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    if not isinstance(ds, xr.Dataset) or "kind" not in ds:
        raise TypeError(f"expected a result of jp.scan or its path, not a {type(ds).__name__}")
    check_is_scan(ds)
    check_one_draw(ds)
    ds = ds.squeeze([dim for dim, size in ds["kind"].sizes.items() if size == 1])
    names = [str(dim) for dim in ds["kind"].dims if dim not in LAYERS]
    if len(names) != 2:
        remedy = f"choose a slice, as in ds.isel({names[-1]}=0)" if names[2:] else "use jp.branch"
        raise ValueError(f"boundaries lie in two axes, and this scan has {len(names)}; {remedy}")
    return ds, names


def _suited(study: Study, ds: xr.Dataset, names: list[str]) -> Study:
    """Return the study at a resolution that some of the scan's cycles need, if it has one."""
    if (resolution := study.system.model._resolution) is None:
        return study
    study, sample = study.at(resolution.for_curves()), thinned(ds)
    if not (points := spread(sample["kind"].isin(EXACT), _SAMPLED)):
        return study
    values = values_at(sample, points)
    batch = study.points({name: values[name] for name in names}, len(values["kind"]))
    return list(by_resolution(study, batch, error_after_start))[-1].study


def _curves(
    study: Study, ds: xr.Dataset, names: list[str], longest: int, device: str
) -> tuple[Family, Picture, list[CurveFinder], list[Skipped]]:
    families = families_of(FlatSystem(study.system.model).compact(), study.setting, device == "gpu")
    families.prepare()
    family, picture = families.of_years, Picture(ds, names, families, study)
    spelt = [family.free.spelt(name) for name in names]
    if taken := sorted(set(spelt) & set(NAMES)):
        raise ValueError(f"the result has its own {taken[0]!r}; scan it under another name")
    finders, skipped = _find_curves(families, study, picture, spelt, longest)
    found = ((each.plane.family, each.curves.points) for each in finders if each.curves is not None)
    if any(is_too_coarse_along(own, *at.critical[:2], at.period) for own, at in found):
        if finer := study.finer():
            return _curves(finer, ds, names, longest, device)
        warn_of_error(family)
    return family, picture, finders, skipped


def _find_curves(
    families: Families, study: Study, picture: Picture, names: list[str], longest: int
) -> tuple[list[CurveFinder], list[Skipped]]:
    borders, finders = picture.borders(), list[CurveFinder]()
    long = take(borders, borders.period > longest)
    skipped = [Skipped(picture.parameters(long), long.period, labels(count_of(long), "long cycle"))]
    bounds = np.array([axis[[0, -1]] for axis in picture.axes])
    is_log = np.array([is_geometric(axis) for axis in picture.axes])
    fixed = np.array(families.of_years.free.numbers(study.setting.fixed), float)
    borders = take(borders, borders.period <= longest)

    def point_of(row: int) -> tuple[Varying, np.ndarray]:
        pair = take(borders, [row])
        at = dict(zip(study.setting.varying, picture.parameters(pair)[0]))
        return at, picture.states(pair)[0]

    for family, rows in families.by_period(borders.period, point_of):
        pairs = take(borders, rows)
        plane = ScanPlane(family.for_curves(), (names[0], names[1]), bounds, STEPS, is_log)
        finder = CurveFinder(plane, picture, fixed, longest)
        for earlier in finders:
            pairs = take(pairs, ~earlier.covers(pairs))
        finder.find(pairs)
        finders.append(finder)
    for finder in [each for each in finders if each.plane.family.pair_kind == Bifurcation.HOPF]:
        if finder.curves is None:
            continue
        special = offshoots.special_points_of(finder.plane, finder.curves)
        if born := offshoots.born_limit_cycles(finder.plane, special):
            plane = dataclasses.replace(finder.plane, family=born[0].family)
            others = [each for each in finders if each.plane.family.can_shrink]
            finders.append(CurveFinder(plane, picture, fixed, longest))
            finders[-1].grow_from(offshoots.first_bifurcations(plane, *born), others)
    return finders, skipped + [each for finder in finders for each in finder.skipped]

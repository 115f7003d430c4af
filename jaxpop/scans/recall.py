"""The study that made a stored scan, from its record and its model."""

import json
import re
import warnings
from collections.abc import Sequence
from typing import Any

import xarray as xr

from jaxpop.dynamics.flat import FlatSystem
from jaxpop.inputs.entries import by_entry_name, whole_of
from jaxpop.inputs.names import as_dict
from jaxpop.inputs.types import Values
from jaxpop.model.base import Model
from jaxpop.placement import on_host
from jaxpop.scans.drawn import DRAW, check_one_draw, drawn_names, origin_names
from jaxpop.scans.reproduction import contradiction
from jaxpop.scans.store.manifest import identifies_its_model
from jaxpop.scans.study import Study, versions
from jaxpop.scans.variables import LAYERS, coordinate, rename_reserved_axes

_RECORDED = ("fixed", "derived", "initial", "criteria", "axes")


class OtherModelError(ValueError):
    """A model is not the one that made a scan."""

    def __init__(self, model: Model, ds: xr.Dataset, evidence: str) -> None:
        super().__init__(
            f"{model.name} does not compute what the scan's model {ds.attrs.get('model')} did "
            f"({evidence}); give the model as it was, or scan it afresh"
        )


def study_of_scan(
    ds: xr.Dataset, axes: Sequence[str], model: Model, params: Values, initial: Values
) -> Study:
    """Rebuild a scan's study from its recorded numbers, and check the functions given again.

    Of a sweep or of `attractors`, it is the study that all directions or starts share.
    """
    record = {key: _recorded(ds, key) for key in _RECORDED}
    # `index` counts a spectrum's exponents and `parameter` names gradients, unless they are axes.
    ds = ds.drop_vars({*LAYERS, "index", "parameter"} - {*record["axes"]}, errors="ignore")
    check_is_plain(ds, axes)
    sliced = _sliced(ds)
    # A drawn array that the model lacks varied by entries, and a formula's digest has all names.
    sliced |= by_entry_name({n: sliced[n] for n in drawn_names(ds) if n not in model._shapes})
    numbers = {n: v for n, v in (record["fixed"] | record["initial"]).items() if type(v) is not str}
    numbers |= sliced
    params, initial = as_dict("params", params), as_dict("initial", initial)
    renamed = [name for name, text in record["derived"].items() if text == coordinate(name)]
    params = as_dict("params", rename_reserved_axes(dict.fromkeys(renamed), params)[1])
    for key, given in (("derived", params), ("initial", initial)):
        for name, text in record[key].items():
            if type(text) is str and name not in given and not callable(model.params.get(name)):
                raise ValueError(f"the scan derived {name} as {text}; {_remedy(key, name)}")
    params = {n: v for n, v in numbers.items() if whole_of(n) not in model.state} | params
    initial = {n: v for n, v in numbers.items() if whole_of(n) in model.state} | initial
    matches = fingerprint_matches(ds, model)
    if matches is None:
        _check_names(ds, model, {name for part in record.values() for name in part})
    elif not matches:
        _refuse_unless_versions_differ(ds, model)
    study = Study(
        model, params, initial, axes, record["criteria"], seed=int(ds.attrs.get("seed", 0))
    )
    now = study.attributes()
    for key in ("fixed", "derived", "initial"):
        for name, value in json.loads(now[key]).items():
            stored = sliced.get(name, record[key].get(name, record["fixed"].get(name)))
            stored = record["derived"].get(name) if stored is None else stored
            if _normalised(value) != _normalised(stored):
                raise ValueError(
                    f"{name} is {stored} in the scan and {value} here, so new results would not "
                    f"match it; give {name} as the scan had it, or scan the model afresh"
                )
    if matches is None and (wrong := contradiction(study, ds, axes)):
        raise OtherModelError(model, ds, wrong)
    return study


def fingerprint_matches(ds: xr.Dataset, model: Model) -> bool | None:
    """Return whether a model has the scan's fingerprint; None if the two cannot be compared."""
    if not identifies_its_model(ds.attrs):
        return None
    with on_host():
        return FlatSystem(model).traced.identity.fingerprint == ds.attrs.get("fingerprint")


def check_is_plain(ds: xr.Dataset, axes: Sequence[str]) -> None:
    """Refuse a result that lies along anything but its grid's axes, or is a slice of one."""
    check_one_draw(ds)
    if unmatched := sorted({*_sliced(ds), *axes} - {*_recorded(ds, "axes"), *drawn_names(ds)}):
        raise ValueError(
            f"only a plain scan can be scanned again, and this result has {unmatched[0]!r}; "
            "open it without a model"
        )


def _sliced(ds: xr.Dataset) -> dict[str, Any]:
    """Return the values that were selected from axes, and those of the chosen draw."""
    drawn = drawn_names(ds)
    if lost := [name for name in drawn if name not in ds.coords]:
        raise ValueError(
            f"the drawn values of {lost[0]} are no longer in this scan; choose a draw with its "
            "coordinates, as in ds.isel(draw=0)"
        )
    labels = (DRAW, *origin_names(ds)) if drawn else ()
    return {
        str(name): value.values.tolist()
        for name, value in ds.coords.items()
        if name in drawn or not (value.ndim or name in labels)
    }


def _check_names(ds: xr.Dataset, model: Model, recorded: set[str]) -> None:
    """Refuse a model with other variables, observables or parameters than the scan's."""
    quantities = {str(name)[4:] for name in ds.data_vars if str(name).startswith("max_")}
    unmatched = quantities ^ {*model.state, *model.observables}
    unmatched |= {*model.params} - {*map(whole_of, recorded)}
    if unmatched:
        raise OtherModelError(model, ds, f"only one of them has {min(unmatched)}")
    for role, own in (("populations", model.populations), ("angles", model.angles)):
        if {*_recorded(ds, role)} != {*own}:
            raise OtherModelError(model, ds, f"their {role} differ")


def _refuse_unless_versions_differ(ds: xr.Dataset, model: Model) -> None:
    then, here = _recorded(ds, "versions"), versions()
    changed = [name for name in ("jax", "jaxpop") if then.get(name) != here[name]]
    if not changed:
        raise OtherModelError(model, ds, "the fingerprints differ")
    # Another version may trace the same source to other operations.
    maker = f"{'JAX' if changed[0] == 'jax' else changed[0]} {then.get(changed[0])}"
    message = f"the scan was made with {maker}, so its model cannot be checked against this one"
    warnings.warn(message, stacklevel=4)


def _recorded(ds: xr.Dataset, key: str) -> Any:
    try:
        return json.loads(ds.attrs[key])
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            f"this scan has no record of its {key}, so its model cannot be run again"
        ) from None


def _normalised(value: object) -> object:
    """Write 2.0 as 2 in a formula, since it may have either."""
    return re.sub(r"\.0\b", "", value) if isinstance(value, str) else value


def _remedy(key: str, name: str) -> str:
    keyword = "params" if key == "derived" else key
    return f"give that again, as {keyword}={{{name!r}: lambda p: ...}} or {name}=arithmetic"

"""In words, how a stored result differs from the one that is asked for."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import zarr

from jaxpop.scans.memory import Blueprint
from jaxpop.scans.store.location import Location
from jaxpop.scans.store.manifest import (
    FINGERPRINT_OF,
    INCIDENTAL,
    Manifest,
    Outline,
    identifies_its_model,
    parsed,
)

_TITLES = {
    "model": "the model",
    "axes": "the grid's list of axes",
    "draws": "the list of drawn names",
    "precision": "the precision",
    "fixed": "the fixed parameter",
    "derived": "the derived parameter",
    "initial": "the initial value (start) of",
    "criteria": "in the criteria,",
    "variables": "the model's state",
}
_LONGEST = 80  # characters of one value
_ROUNDING = 1e-14


def differences(
    location: Location,
    stored: Manifest,
    wanted: Manifest,
    blueprint: Blueprint,
    check_values: Callable[[], str | None],
) -> list[str]:
    """Return how the scan at `location` differs from the wanted one, beyond rounding.

    Chunks may differ, since the stored shape is kept. If the records agree but the fingerprints
    cannot be compared, `check_values` is asked for a stored value that the model does not give.
    """

    def changes(name: str) -> Iterator[str]:
        there, here = (parsed(each.attrs.get(name)) for each in (stored, wanted))
        return _changes(_TITLES.get(name, name), there, here)

    def version_changes(name: str, title: str) -> Iterator[str]:
        there, here = (parsed(each.attrs.get("versions", "{}")) for each in (stored, wanted))
        return _changes(f"the version of {title}", there.get(name), here.get(name))

    found = [*version_changes("jaxpop", "jaxpop")]
    is_comparable = identifies_its_model(stored.attrs)
    if is_comparable and any(changes("fingerprint")):
        code = f"the code of the model {wanted.attrs.get('model')} has changed"
        # Another JAX may trace the same source to other operations.
        same_name = [f"{code} (its fingerprint differs)", *version_changes("jax", "JAX")]
        found += [*changes("model")] or same_name
    found += [*changes("axes"), *changes("draws"), *changes("precision")]
    if found:
        return found  # Parameters or criteria then differ as a matter of course.
    for name, here in wanted.coords.items():
        there = stored.coords.get(name, here)
        if there != here and not _is_rounding(location, name, there, blueprint.coords[name]):
            is_axis = name in parsed(wanted.attrs.get("axes")) or "draws" not in wanted.attrs
            title = f"the grid's axis {name}" if is_axis else f"among the draws, {name}"
            found.append(_coordinate_change(title, there, here))
    for name in _names(wanted.attrs, stored.attrs):
        if name not in (*INCIDENTAL, "fingerprint", FINGERPRINT_OF):
            found += changes(name)
    if not found:
        needed = blueprint.for_store_with(stored.variables).variables
        layouts = {name: wanted.variables[name] for name in needed}
        found += _changes("the variable", stored.variables, layouts)
    if not found and not is_comparable and (wrong := check_values()):
        found.append(f"the model has changed, or a result was corrected: {wrong}")
    return found


def _is_rounding(location: Location, name: str, there: Outline, values: np.ndarray) -> bool:
    """Return whether an axis differs only as another processor's `exp` would round it."""
    if isinstance(values, tuple) or there["count"] != len(values):
        return False
    try:
        stored = zarr.open_array(location.store, path=location.prefix + name, mode="r")[...]
    except (OSError, ValueError):
        return False
    steps = np.abs(np.gradient(values)) if len(values) > 1 else np.inf
    # A deep zoom has steps of a few bits, and then each counts.
    slack = np.minimum(_ROUNDING * np.abs(values), 1e-3 * steps)
    return bool(np.all(np.abs(stored - values) <= slack))


def _coordinate_change(title: str, *outlines: Outline) -> str:
    there, here = (f"{o['count']} values from {o['first']!r} to {o['last']!r}" for o in outlines)
    here = "other values between those ends" if here == there else here
    return f"{title} has {there} in the store, and {here} now"


def _changes(title: str, there: object, here: object) -> Iterator[str]:
    if isinstance(there, dict) and isinstance(here, dict):
        for name in _names(here, there):
            yield from _changes(f"{title} {name}", there.get(name), here.get(name))
    elif there != here:
        yield f"{title} is {_short(there)} in the store, and {_short(here)} now"


def _names(*mappings: Mapping[str, object]) -> list[str]:
    return list(dict.fromkeys(name for mapping in mappings for name in mapping))


def _short(value: object) -> str:
    text = "absent" if value is None else str(value)
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}..."

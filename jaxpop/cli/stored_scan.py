"""A stored scan as a command's input: choosing a part of it, and recovering its model."""

import argparse
import contextlib
import json
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import NDArray

from jaxpop.cli import arithmetic, drivers, ode_file, settings
from jaxpop.cli.model_spec import catalogue, find_model
from jaxpop.inputs.names import unknown_name
from jaxpop.inputs.types import Derived
from jaxpop.scans.variables import check_is_scan

if TYPE_CHECKING:
    import xarray as xr

Result = TypeVar("Result")


def add_store_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a store written by `jaxpop scan -o`")


def add_model_arguments(parser: argparse.ArgumentParser, has_seed: bool = False) -> None:
    parser.add_argument("--model", metavar="FILE", help="a stored scan's model, if not a built-in")
    ode_file.add_arguments(parser)
    drivers.add_arguments(parser, has_seed)


def select(ds: "xr.Dataset", selections: dict[str, str]) -> "xr.Dataset":
    """Return the part of a scan that the selections name, as in `jaxpop plot --help`."""
    check_is_scan(ds)
    return select_along(ds, [str(name) for name in ds["kind"].dims], selections)


def select_along(ds: "xr.Dataset", axes: list[str], selections: dict[str, str]) -> "xr.Dataset":
    """Return that part of any result with these axes."""
    for name, text in selections.items():
        if name not in axes:
            raise ValueError(unknown_name("axis", name, axes, "the scan"))
        with settings.about(name, text):
            ds = ds.isel({name: _positions(ds[name].values, text)})
    return ds


def select_among(ds: "xr.Dataset", words: list[str]) -> tuple["xr.Dataset", dict[str, str]]:
    """Select by those name=value words that name an axis, and return the others too."""
    others = settings.pairs(words)
    selections = {name: others.pop(name) for name in list(others) if name in ds["kind"].dims}
    return select(ds, selections), others


def _positions(values: NDArray, text: str) -> int | NDArray:
    """Return the index of the value nearest to `text`, or the indices within its range."""
    if values.dtype.kind not in "iuf":
        if text not in (choices := values.tolist()):
            raise ValueError(f"choose {' or '.join(choices)}")
        return int(choices.index(text))
    ends = [arithmetic.number(part) for part in text.split(":")]
    low, high = values.min(), values.max()
    if len(ends) > 2:
        raise ValueError("select one value, or a range as low:high")
    slack = 1e-9 * np.abs(values)  # grid values are rounded, and so is what the user types
    if len(ends) == 1 and low - slack.max() <= ends[0] <= high + slack.max():
        return int(np.argmin(np.abs(values - ends[0])))
    inside = np.flatnonzero((values >= min(ends) - slack) & (values <= max(ends) + slack))
    if not inside.size:
        raise ValueError(f"the scan has no value there; this axis runs from {low:g} to {high:g}")
    return inside


def call_with_model(
    function: Callable[..., Result],
    ds: "xr.Dataset",
    words: dict[str, str],
    args: argparse.Namespace,
) -> Result | None:
    """Call `function` with the scan's `model`, `params` and `initial`; None if it is not known.

    `words` are the command's name=value settings, which take the place of the stored formulas.
    """
    from jaxpop.scans.recall import OtherModelError

    if (spec := args.model or _built_in_spec(ds, args)) is None:
        return None
    model = drivers.driven(find_model(ode_file.with_options(spec, args))[0], args)
    given = settings.read_settings(map("=".join, words.items()), model)
    if given.axes:
        raise ValueError(f"{min(given.axes)} is not an axis of the scan; scan the model afresh")
    names = {*model._shapes, *ds.coords, *json.loads(ds.attrs["fixed"])}
    for key, values in (("derived", given.params), ("initial", given.initial)):
        for name, text in json.loads(ds.attrs[key]).items():
            # A formula that cannot be parsed is left out. Either it is the model's own default,
            # or a later check asks the user for it.
            if isinstance(text, str) and name not in values:
                with contextlib.suppress(ValueError):
                    values[name] = _as_function(arithmetic.parse(text, set(map(str, names))))
    try:
        return function(model=model, params=given.params, initial=given.initial)
    except OtherModelError:
        if args.model:
            raise
        return None  # The scan's values show that the built-in model only shares its name.


def _as_function(term: arithmetic.Term) -> Derived:
    return term if callable(term) else lambda p: term


def _built_in_spec(ds: "xr.Dataset", args: argparse.Namespace) -> str | None:
    """Return the MODEL argument of the built-in model that may have made the scan, or None.

    A file that a store names is never run unasked.
    """
    from jaxpop.scans.recall import fingerprint_matches

    spec = str(ds.attrs.get("model", ""))
    if re.fullmatch(r"\w+(:[\w=,:]*)?", spec) and spec.partition(":")[0] in catalogue():
        with contextlib.suppress(ValueError, TypeError):
            # A user's own model may have the same name.
            if fingerprint_matches(ds, drivers.driven(find_model(spec)[0], args)) is not False:
                return spec
    return None

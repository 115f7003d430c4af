"""Recovering the model, derived parameters and starts that made a stored scan."""

import argparse
import contextlib
import json
import re
from typing import TYPE_CHECKING, TypedDict

from jaxpop.cli import arithmetic, ode_file, settings
from jaxpop.cli.model_spec import catalogue, find_model
from jaxpop.inputs.types import Derived, Values

if TYPE_CHECKING:
    import xarray as xr

    from jaxpop.model.base import Model


class ModelKeywords(TypedDict, total=False):
    """What `boundaries` and `explore` need in order to run a stored scan's model again."""

    model: "Model"
    params: Values
    initial: Values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", metavar="FILE", help="a stored scan's model, if not a built-in")
    ode_file.add_arguments(parser)


def recall(ds: "xr.Dataset", words: dict[str, str], args: argparse.Namespace) -> ModelKeywords:
    """Return the keywords that run the scan's model again, or none if the model is not known.

    `words` are the command's name=value settings, which take the place of the stored formulas.
    """
    if (spec := args.model or _built_in_spec(ds)) is None:
        return {}
    model, _ = find_model(ode_file.with_options(spec, args))
    given = settings.read_settings(map("=".join, words.items()), model)
    if given.axes:
        raise ValueError(f"{min(given.axes)} is not an axis of the scan; scan the model afresh")
    names = {*model.params, *model.state, *ds.coords, *json.loads(ds.attrs["fixed"])}
    for key, values in (("derived", given.params), ("initial", given.initial)):
        for name, text in json.loads(ds.attrs[key]).items():
            # A formula that cannot be parsed is left out. Either it is the model's own default,
            # or a later check asks the user for it.
            if isinstance(text, str) and name not in values:
                with contextlib.suppress(ValueError):
                    values[name] = _as_function(arithmetic.parse(text, set(map(str, names))))
    made: ModelKeywords = {"model": model, "params": given.params, "initial": given.initial}
    return made if args.model or _is_reproduced(ds, made) else {}


def _as_function(term: arithmetic.Term) -> Derived:
    return term if callable(term) else lambda p: term


def _built_in_spec(ds: "xr.Dataset") -> str | None:
    """Return the MODEL argument of the built-in model that may have made the scan, or None.

    A file that a store names is never run unasked.
    """
    from jaxpop.dynamics.flat import FlatSystem
    from jaxpop.scans.store.manifest import identifies_its_model

    spec = str(ds.attrs.get("model", ""))
    if re.fullmatch(r"\w+(:[\w=,:]*)?", spec) and spec.partition(":")[0] in catalogue():
        with contextlib.suppress(ValueError, TypeError):
            # A user's own model may have the same name.
            own = FlatSystem(find_model(spec)[0]).traced.identity.fingerprint
            if own == ds.attrs.get("fingerprint") or not identifies_its_model(ds.attrs):
                return spec
    return None


def _is_reproduced(ds: "xr.Dataset", made: ModelKeywords) -> bool:
    """Return whether the model gives the scan's values, if the fingerprint could not tell."""
    from jaxpop.scans.recall import OtherModelError, recalled
    from jaxpop.scans.store.manifest import identifies_its_model
    from jaxpop.scans.variables import LAYERS

    if not identifies_its_model(ds.attrs):
        plain = ds.drop_vars([name for name in (*LAYERS, "index") if name in ds.coords])
        try:
            recalled(plain, [str(dim) for dim in ds["kind"].dims if dim not in LAYERS], **made)
        except OtherModelError:
            return False
    return True

"""Find exactly where a steady state or cycle loses stability.

settings:
  name=start:stop          the parameter to walk along, from where the cycle is stable
  name=number              a parameter, or the start of a state variable
  "name=a/(b-1)"           a value derived from others

examples:
  jaxpop threshold consumer_resource theta=10:30
  jaxpop threshold consumer_resource theta=10:1 delta=0.3 --json
  jaxpop threshold logistic r=3.2:4 --period 2
  jaxpop threshold consumer_resource theta=10:30 --draws posterior.csv
"""

import argparse
import json
from typing import TYPE_CHECKING

import numpy as np

import jaxpop as jp
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.cli import (
    drivers,
    outputs,
    parameter_draws,
    ranged,
    running,
    settings,
    summary,
    threshold_draws,
)
from jaxpop.cli.summary import json_numbers
from jaxpop.inputs.entries import by_entry_name

if TYPE_CHECKING:
    import xarray as xr


def configure(parser: argparse.ArgumentParser) -> None:
    ranged.add_arguments(parser)
    parameter_draws.add_argument(parser)
    group = parser.add_argument_group("picture")
    group.add_argument("--plot", metavar="FILE", help="draw the elasticities: .png, .pdf or .svg")
    outputs.add_picture_arguments(group)


def run(args: argparse.Namespace) -> None:
    picture = None if args.plot is None else outputs.picture_path(args.plot)
    model, name, span, given, options = ranged.read(args)
    found: jp.Threshold | xr.Dataset
    if draws := parameter_draws.read(args, settings.column_names(args.settings, given, model)):
        with running.plain_warnings():
            found = jp.thresholds(model, name, span, **draws, **options)
        record, text = threshold_draws.as_json(found), threshold_draws.as_text(found)
    else:
        found = jp.threshold(model, name, span, **options, **drivers.seed(args))
        record, text = _as_json(found), _as_text(model.name, found)
    if picture:
        with outputs.picture(picture, args.dpi, args.xlabel, args.ylabel) as ax:
            jp.plot.elasticities(found, ax)
    if args.json:
        print(json.dumps({"model": model.name, **record}, indent=2))
    else:
        print(text, *(["", f"Wrote {picture}"] if picture else []), sep="\n")


def _as_json(found: "jp.Threshold") -> dict[str, object]:
    tables = ("state", "params", "sensitivity", "elasticity")
    return {
        "name": found.name,
        "value": found.value,
        "kind": Bifurcation(int(found.kind)).name.lower(),
        "period": found.period,
        "multiplier": {
            "real": json_numbers(found.multiplier.real),
            "imag": json_numbers(found.multiplier.imag),
        },
        "rotation": json_numbers(found.rotation),
        "frequency": json_numbers(found.frequency),
        "coefficient": json_numbers(found.coefficient),
        "supercritical": found.supercritical,
        **_errors(found),
        **{key: {n: json_numbers(v) for n, v in getattr(found, key).items()} for key in tables},
    }


def _errors(found: "jp.Threshold") -> dict[str, object]:
    if found.sensitivity_error is None:
        return {}
    errors = {name: json_numbers(each) for name, each in found.sensitivity_error.items()}
    return {"error": json_numbers(found.error), "sensitivity_error": errors}


def _as_text(model: str, found: "jp.Threshold") -> str:
    """Describe the threshold, and list the other parameters by the size of their elasticity."""
    mu = found.multiplier
    multiplier = f"{mu.real:.9g}" + (f" ± {mu.imag:.9g}i" if mu.imag else "")
    head = summary.table(
        {
            "model": model,
            "threshold": str(found),
            "state": summary.assignments(found.state.items()),
            "multiplier": multiplier if found.period else "",
            "rotation": f"{found.rotation:.9g}" if found.period and mu.imag else "",
            "coefficient": f"{found.coefficient:.6g}" if found.sensitivity_error is None else "",
        }
    )
    if not found.sensitivity:
        return head
    tables = found.params, found.sensitivity, found.elasticity
    params, sensitivity, elasticity = (by_entry_name(each, skipping=found.name) for each in tables)
    ranked = sorted(elasticity, key=lambda name: -np.nan_to_num(abs(elasticity[name])))
    rows = [("parameter", "value", f"d {found.name}/d parameter", "elasticity")] + [
        (
            name,
            f"{params[name]:.8g}",
            f"{sensitivity[name]:.8g}",
            f"{round(elasticity[name], 6) + 0.0:.6f}",
        )
        for name in ranked
    ]
    first, *rest = (max(map(len, column)) for column in zip(*rows))
    lines = ["   ".join([name.ljust(first), *map(str.rjust, row, rest)]) for name, *row in rows]
    return "\n".join([head, "", *lines])

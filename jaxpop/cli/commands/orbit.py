"""Follow one orbit, and print it as CSV or draw it.

settings:
  name=number              a parameter, or the start of a state variable
  name=1,2,3               the start of a vector
  "name=a/(b-1)"           a value derived from others

examples:
  jaxpop orbit logistic r=3.2 x=0.3 --steps 10
  jaxpop orbit henon --steps 20000 --discard 100 --against x --plot henon.png
"""

import argparse
import csv
import json
import sys
from typing import TYPE_CHECKING

import numpy as np

import jaxpop as jp
from jaxpop.cli import drivers, outputs, running, settings, summary
from jaxpop.cli.model_spec import find_model
from jaxpop.inputs.entries import entry_names

if TYPE_CHECKING:
    import xarray as xr


def configure(parser: argparse.ArgumentParser) -> None:
    settings.add_model_arguments(parser)
    parser.add_argument("--steps", default="100", metavar="N", help="years to show (default 100)")
    parser.add_argument("--discard", default="0", metavar="N", help="years to skip first")
    parser.add_argument(
        "--within", metavar="N", help="show the seasons, with N moments of an ODE's"
    )
    parser.add_argument(
        "--variable", action="append", metavar="NAME", help="show only this; may be repeated"
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of CSV")
    drivers.add_arguments(parser)
    running.add_choice(parser, "device")
    group = parser.add_argument_group("picture")
    group.add_argument("--plot", metavar="FILE", help="draw as .png, .pdf or .svg in place of CSV")
    group.add_argument("--against", metavar="NAME", help="put this, not the year, on the x axis")
    outputs.add_picture_arguments(group)


def run(args: argparse.Namespace) -> None:
    picture = None if args.plot is None else outputs.picture_path(args.plot)
    steps = settings.count("--steps", args.steps)
    discard = settings.count("--discard", args.discard, least=0)
    within = args.within is not None and settings.count("--within", args.within)
    if args.against and not picture:
        raise ValueError("--against is for a picture; add --plot FILE")
    model = drivers.driven(find_model(args.model)[0], args)
    given = settings.read_settings(args.settings, model)
    if given.axes:
        name = next(iter(given.axes))
        raise ValueError(f"an orbit has no axes; give {name} one value, or use `jaxpop scan`")
    settings.check_variables([*(args.variable or []), args.against], model)
    ds = jp.orbit(
        model,
        steps,
        params=given.params,
        initial=given.initial,
        discard=discard,
        within=within,
        **drivers.seed(args),
        device=args.device,
    )
    variables = args.variable or list(map(str, ds.data_vars))
    names = ["year", "time", *variables] if "time" in ds.coords else ["year", *variables]
    if picture:
        with outputs.picture(picture, args.dpi, args.xlabel, args.ylabel) as ax:
            jp.plot.orbit(ds, args.variable, against=args.against, ax=ax)
    if args.json:
        print(json.dumps({name: summary.json_numbers(ds[name].values) for name in names}))
    elif picture:
        print("Wrote", picture)
    else:
        _print_table(ds, names)


def _print_table(ds: "xr.Dataset", names: list[str]) -> None:
    columns: dict[str, np.ndarray] = {}
    for name in names:
        values = ds[name].values
        columns |= zip(entry_names(name, values.shape[1:]), values.reshape(len(values), -1).T)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))

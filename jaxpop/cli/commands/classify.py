"""Classify the attractor for each row of a table.

A column that is named after a parameter or a variable gives its value, or its start. Other columns
are kept. Settings are those of `jaxpop scan`, without axes. With --draws, each row is classified
with every draw.

example:
  jaxpop classify logistic fitted.csv x=0.3 -o classified.csv
"""

import argparse
from pathlib import Path

import numpy as np

import jaxpop as jp
from jaxpop.cli import (
    drivers,
    export,
    gridded,
    ode_file,
    parameter_draws,
    running,
    settings,
    summary,
)
from jaxpop.cli.model_spec import find_model
from jaxpop.inputs.entries import entry_names, whole_of


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a built-in, file.py:name or file.ode")
    parser.add_argument("points", metavar="POINTS", help="a .csv file with a header")
    parser.add_argument("settings", nargs="*", default=[], metavar="NAME=VALUE", help="see above")
    parser.add_argument("-o", "--output", metavar="FILE", required=True, help="the .csv to write")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")
    parameter_draws.add_argument(parser)
    gridded.add_spectrum_argument(parser)
    gridded.add_gradients_argument(parser)
    ode_file.add_arguments(parser)
    drivers.add_arguments(parser)
    settings.add_criteria_arguments(parser)


def run(args: argparse.Namespace) -> None:
    if not args.output.lower().endswith(".csv"):
        raise ValueError(f"the result is a table; end {args.output} in .csv")
    output = export.file_path(args.output, args.overwrite)
    criteria = settings.read_criteria(args)
    model = drivers.driven(find_model(args.model)[0], args)
    given = settings.read_settings(args.settings, model)
    if given.axes:
        raise ValueError(
            f"the table gives the points; give {min(given.axes)} a column, or one value"
        )

    from jaxpop.cli.points import free_titles, read_points

    names = settings.column_names(args.settings, given, model)
    points = read_points(Path(args.points).expanduser(), names, args.decimal)
    draws = parameter_draws.read(args, names)
    for name, values in points.values.items():
        destination = given.initial if whole_of(name) in model.state else given.params
        if name in destination:
            raise ValueError(f"{name} is both a column and a setting; remove one of them")
        if shape := model._shapes.get(name):
            raise ValueError(f"{name} is an array; name a column {entry_names(name, shape)[0]}")
        destination[name] = values
    with running.plain_warnings():
        ds = jp.classify(
            model,
            params=given.params,
            initial=given.initial,
            **draws,
            criteria=criteria,
            spectrum=args.spectrum,
            gradients=args.gradients,
            **drivers.seed(args),
            progress=False if args.quiet else None,
        )
    zipped = [name for name, values in ds.coords.items() if "point" in values.dims]
    found = dict(export.columns_of(ds.drop_vars(zipped)))
    del found["point"]
    clashing = [title for title in points.columns if title in found]
    renamed = dict(zip(clashing, free_titles(clashing, {*found, *points.columns})))
    repeats = ds["kind"].size // ds.sizes["point"]
    kept = {renamed.get(t, t): np.repeat(column, repeats) for t, column in points.columns.items()}
    export.write_table(kept | found, output)
    outline = summary.summarise(ds)
    print(f"{model.name}: {', '.join(points.values)} from {args.points}")
    if others := len(points.columns) - len(points.values):
        print(f"{others} other column{'s' * (others > 1)} kept, and not read")
    if draws:
        print(f"{repeats:,} draws of {', '.join(outline['draws'])} from {args.draws}")
    print(*summary.findings(outline), *summary.advice(outline), f"Wrote {output}", sep="\n")

"""Classify the attractor for each row of a table.

A column that is named after a parameter or a variable gives its value, or its start. Other columns
are kept. Settings are those of `jaxpop scan`, without axes.

example:
  jaxpop classify logistic fitted.csv x=0.3 -o classified.csv
"""

import argparse
import re
from pathlib import Path

import jaxpop as jp
from jaxpop.cli import drivers, export, gridded, ode_file, settings, summary
from jaxpop.cli.model_spec import find_model
from jaxpop.inputs.entries import entry_names, whole_of

#: A name in a formula, other than that of a function being called.
_NAME = re.compile(r"\b[^\W\d]\w*\b(?!\s*\()")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a built-in, file.py:name or file.ode")
    parser.add_argument("points", metavar="POINTS", help="a .csv file with a header")
    parser.add_argument("settings", nargs="*", default=[], metavar="NAME=VALUE", help="see above")
    parser.add_argument("-o", "--output", metavar="FILE", required=True, help="the .csv to write")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")
    gridded.add_spectrum_argument(parser)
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

    # A column may also give a name that only a derived setting reads.
    derived = (
        text
        for name, text in settings.pairs(args.settings).items()
        if callable((given.params | given.initial)[name])
    )
    read = {name for text in derived for name in _NAME.findall(text)} - {"pi", *model.drivers}
    read |= {name for driver in model.drivers.values() for name in driver._parameters}
    points = read_points(
        Path(args.points).expanduser(), {*model.params, *model.state, *read}, args.decimal
    )
    for name, values in points.values.items():
        destination = given.initial if whole_of(name) in model.state else given.params
        if name in destination:
            raise ValueError(f"{name} is both a column and a setting; remove one of them")
        if shape := model._shapes.get(name):
            raise ValueError(f"{name} is an array; name a column {entry_names(name, shape)[0]}")
        destination[name] = values
    ds = jp.classify(
        model,
        params=given.params,
        initial=given.initial,
        criteria=criteria,
        spectrum=args.spectrum,
        **drivers.seed(args),
        progress=False if args.quiet else None,
    )
    found = dict(export.columns_of(ds.drop_vars([name for name in ds.coords if name != "index"])))
    del found["point"]
    clashing = [title for title in points.columns if title in found]
    renamed = dict(zip(clashing, free_titles(clashing, {*found, *points.columns})))
    kept = {renamed.get(title, title): column for title, column in points.columns.items()}
    export.write_table(kept | found, output)
    outline = summary.summarise(ds)
    print(f"{model.name}: {', '.join(points.values)} from {args.points}")
    if others := len(points.columns) - len(points.values):
        print(f"{others} other column{'s' * (others > 1)} kept, and not read")
    print(*summary.findings(outline), *summary.advice(outline), f"Wrote {output}", sep="\n")

"""Follow a steady state or cycle along one parameter, with every branch that meets it.

settings:
  name=start:stop          the parameter's range; the first branch begins at start
  name=number              a parameter, or the start of a state variable
  "name=a/(b-1)"           a value derived from others

examples:
  jaxpop branches logistic r=0.5:4 --plot cascade.pdf
  jaxpop branches henon a=0.1:1.4 --max-period 16 -o branches.csv
  jaxpop branches logistic r=4:2 x=0.7 --no-settle
"""

import argparse
import json

import numpy as np

import jaxpop as jp
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.cli import arc_tables, outputs, ranged, running, settings, summary
from jaxpop.inputs.names import unknown_name


def configure(parser: argparse.ArgumentParser) -> None:
    ranged.add_arguments(parser)
    parser.add_argument(
        "--max-period", default="8", metavar="N", help="the longest cycle to switch to (default 8)"
    )
    parser.add_argument(
        "--no-settle",
        action="store_true",
        help="begin at the solution nearest to the start, stable or not",
    )
    parser.add_argument("--through", metavar="STORE", help="follow this scan's cycles too")
    parser.add_argument("-o", "--output", metavar="FILE", help="the branches: .zarr, .nc or .csv")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier branches there")
    group = parser.add_argument_group("picture")
    group.add_argument("--plot", metavar="FILE", help="draw them: .png, .pdf or .svg")
    group.add_argument("--variable", metavar="NAME", help="what to draw; the first by default")
    outputs.add_picture_arguments(group)


def run(args: argparse.Namespace) -> None:
    picture = None if args.plot is None else outputs.picture_path(args.plot)
    output = arc_tables.output_path(args.output, "branches", args.overwrite)
    longest = settings.count("--max-period", args.max_period)
    through = None if args.through is None else jp.load(args.through)
    model, name, span, _, options = ranged.read(args)
    if args.variable and args.variable not in (known := [*model.state, *model.observables]):
        raise ValueError(unknown_name("variable", args.variable, known, model.name))
    with running.plain_warnings():
        tree = jp.branches(
            model, name, span, longest, settle=not args.no_settle, through=through, **options
        )
    if output:
        arc_tables.write(tree, output)
    if picture:
        with outputs.picture(picture, args.dpi, args.xlabel, args.ylabel) as ax:
            jp.plot.branch(tree, args.variable, ax)
    values = tree[json.loads(tree.attrs["parameters"])[0]].values
    columns = {title: tree[title].values.tolist() for title in ("period", "parent", "ended")}
    columns |= {"low": np.nanmin(values, 1).tolist(), "high": np.nanmax(values, 1).tolist()}
    lines = [dict(zip(columns, row)) for row in zip(*columns.values())]
    if args.json:
        found = [
            {
                "value": each.value,
                "kind": Bifurcation(int(each.kind)).name.lower(),
                "period": each.period,
            }
            for each in jp.events(tree)
        ]
        print(json.dumps({"model": model.name, "branches": lines, "events": found}, indent=2))
        return
    words = "period {period}, from {low:.6g} to {high:.6g}; ends: {ended}"
    rows = {f"branch {k}": words.format(**line) for k, line in enumerate(lines)}
    print(summary.table({"model": model.name} | rows), "", *jp.events(tree), sep="\n")
    print(*(f"Wrote {path}\n" for path in (output, picture) if path), sep="", end="")

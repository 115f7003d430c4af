"""Classify the attractor at every point of a grid.

settings:
  name=low:high:count      an axis; add :log for geometric spacing
  name=number              a fixed parameter, or the start of a state variable
  name=1,2,3               the start of a vector
  "name=a/(b-1)"           a value derived from others

example:
  jaxpop scan consumer_resource load=7.6:9.6:256 delta=0.15:1:256 \\
      "theta=load/(delta-q)" -o tongues.zarr --plot tongues.png
"""

import argparse
import json
import time
from typing import TYPE_CHECKING, Any

from jaxpop.cli import outputs, running, settings, summary
from jaxpop.cli.model_spec import find_model

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

    from jaxpop.systems.model import Model


def configure(parser: argparse.ArgumentParser) -> None:
    settings.add_model_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    running.add_arguments(parser)
    group = parser.add_argument_group("picture")
    group.add_argument("--plot", metavar="FILE", help="draw the result as .png, .pdf or .svg")
    group.add_argument("--variable", metavar="NAME", help="what to draw over a single axis")
    outputs.add_dpi_argument(group)
    settings.add_criteria_arguments(parser)


def run(args: argparse.Namespace) -> None:
    store = running.store(args)
    picture = None if args.plot is None else outputs.picture_path(args.plot)
    criteria = settings.read_criteria(args)
    model, _ = find_model(args.model)
    given = settings.read_settings(args.settings, model)
    _check_axes(args, given, model)

    from jaxpop.scans.scan import scan

    options: dict[str, Any] = {
        "params": given.params,
        "initial": given.initial,
        "criteria": criteria,
    }
    with running.options(args) as how:
        began = time.perf_counter()
        ds = scan(model, given.axes, **options, **how)
        seconds = time.perf_counter() - began
    running.save(args, ds)
    found = summary.summarise(ds)
    if not args.json:
        print(summary.heading(found), *summary.findings(found), sep="\n")
        print(running.report(ds, seconds))
        for line in summary.advice(found):
            print(line)

    if picture:
        with outputs.picture(picture, args.dpi) as ax:
            _draw(ax, ds, model, args.variable, options)
    written = {"store": args.output, "plot": args.plot}
    if args.json:
        done = ds.encoding["run"]._asdict() | {"seconds": round(seconds, 3)}
        print(json.dumps(found | done | written, indent=2))
    elif store or picture:
        print("Wrote", " and ".join(filter(None, written.values())))
    else:
        print("Nothing was saved; add -o scan.zarr or --plot scan.png")


def _check_axes(args: argparse.Namespace, given: settings.Settings, model: "Model") -> None:
    if not given.axes:
        example = next(iter(model.params or model.state))
        raise ValueError(f"a scan needs an axis; give one as {example}=low:high:count")
    if args.plot and len(given.axes) > 2:
        raise ValueError(
            f"--plot draws one or two axes, not {len(given.axes)}; save the scan with -o, "
            "then draw slices with `jaxpop plot STORE name=value -o FILE`"
        )
    if args.variable and not (args.plot and len(given.axes) == 1):
        raise ValueError("--variable is for --plot over a single axis; leave it out")
    settings.check_variables([args.variable], model)


def _draw(
    ax: "Axes", ds: "xr.Dataset", model: "Model", variable: str | None, options: dict[str, Any]
) -> None:
    from jaxpop import plot
    from jaxpop.plot.raster import side

    if ds["kind"].ndim == 2:
        plot.tongues(ds, ax)
        return
    # A scan keeps no orbits, so the values that fit in the picture are run again.
    name = str(ds["kind"].dims[0])
    plot.bifurcation(model, {name: side(name, ds[name].values).values}, variable, ax=ax, **options)

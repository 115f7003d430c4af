"""What the commands that run a grid share: their arguments, the run, the summary, the picture."""

import argparse
import json
import re
import time
from typing import TYPE_CHECKING, Any

import jaxpop as jp
from jaxpop.cli import drivers, outputs, parameter_draws, running, settings, summary
from jaxpop.cli.model_spec import find_model
from jaxpop.scans.limits import check_grid, check_held

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    settings.add_model_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    drivers.add_arguments(parser)
    running.add_arguments(parser)
    group = parser.add_argument_group("picture")
    group.add_argument("--plot", metavar="FILE", help="draw the result as .png, .pdf or .svg")
    group.add_argument("--variable", metavar="NAME", help="what to draw over a single axis")
    add_show_argument(group)
    outputs.add_picture_arguments(group)
    settings.add_criteria_arguments(parser)


def add_spectrum_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--spectrum",
        metavar="K",
        type=lambda text: int(text) if text.isdecimal() else text,
        help="add the K largest Lyapunov exponents, or `all`, and the Kaplan–Yorke dimension",
    )


def add_gradients_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--gradients",
        metavar="NAMES",
        # A comma in brackets belongs to an entry, such as A[0,1].
        type=lambda text: text if text == "all" else re.split(r",(?![^\[]*\])", text),
        help="add derivatives of the means and exponents by these parameters, as in h,r; or `all`",
    )


def add_show_argument(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--show",
        choices=("communities", "invasion"),
        help="over two axes, draw who persists or who can invade, in place of the attractors",
    )


def run(args: argparse.Namespace, function: str, **more: object) -> None:
    """Run `jaxpop.<function>` over the grid in `args`, then save, summarise and draw the result.

    The function is given by name, so that a bad path is refused before JAX loads. `more` holds
    the keywords that only this function takes.
    """
    store = running.store(args)
    picture = None if args.plot is None else outputs.picture_path(args.plot)
    criteria = settings.read_criteria(args)
    model = drivers.driven(find_model(args.model)[0], args)
    given = settings.read_settings(args.settings, model)
    outcome = parameter_draws.outcome_to_plot(args)
    _check_axes(args, given, model)
    draws = parameter_draws.read(args, settings.column_names(args.settings, given, model))
    # Refuse a grid that is too large before waiting for a cluster.
    check_grid(given.axes)
    if store is None or running.is_export(args):
        check_held(given.axes, model)

    setting = {"params": given.params, "initial": given.initial, "criteria": criteria}
    more |= drivers.seed(args) | draws
    compute = getattr(jp, function)
    with running.options(args) as run_options:
        began = time.perf_counter()
        ds = compute(model, given.axes, **more, **setting, **run_options)
        seconds = time.perf_counter() - began
    running.save(args, ds)
    found = summary.summarise(ds)
    if not args.json:
        print(summary.heading(found), *summary.findings(found), sep="\n")
        print(running.report(ds, seconds))
        for line in summary.advice(found):
            print(line)

    if picture:
        with outputs.picture(picture, args.dpi, args.xlabel, args.ylabel) as ax:
            if outcome:
                jp.plot.probability(ds, ax, **outcome)
            # Samples of a random orbit would only fill its range.
            elif ds["kind"].ndim == 1 and "seed" not in ds.attrs:
                _draw_samples(
                    ds, model, variable=args.variable, ax=ax, device=args.device, **setting
                )
            else:
                draw(ax, ds, args)
    written = {"store": args.output, "plot": args.plot}
    if args.json:
        done = ds.encoding["run"]._asdict() | {"seconds": round(seconds, 3)}
        print(json.dumps(found | done | written, indent=2))
    elif store or args.output or picture:
        print("Wrote", " and ".join(filter(None, written.values())))
    else:
        print("Nothing was saved; add -o scan.zarr or --plot scan.png")


def draw(ax: "Axes", ds: "xr.Dataset", args: argparse.Namespace, labels: int | None = None) -> None:
    """Draw the figure that suits a result over one or two axes."""
    from jaxpop.plot.coexistence import shows_basins

    if args.show:
        getattr(jp.plot, args.show)(ds, ax)
    elif len(summary.free_axes(ds)) < 2:
        jp.plot.bifurcation(ds, variable=args.variable, ax=ax)
    elif "attractor" in ds.dims:
        jp.plot.attractors(ds, ax)
    elif shows_basins(ds):
        jp.plot.basins(ds, ax)
    else:
        jp.plot.tongues(ds, ax, labels=labels)


def _check_axes(args: argparse.Namespace, given: settings.Settings, model: "jp.Model") -> None:
    if not given.axes and (args.plot or not getattr(args, "draws", None)):
        example = next(iter(model.params or model.state))
        raise ValueError(f"a scan needs an axis; give one as {example}=low:high:count")
    if args.plot and len(given.axes) > 2:
        raise ValueError(
            f"--plot draws one or two axes, not {len(given.axes)}; save the scan with -o, "
            "then draw slices with `jaxpop plot STORE name=value -o FILE`"
        )
    if args.variable and not (args.plot and len(given.axes) == 1):
        raise ValueError("--variable is for --plot over a single axis; leave it out")
    if args.show and not (args.plot and len(given.axes) == 2 and model.populations):
        raise ValueError("--show is for --plot over two axes, of a model with populations")
    settings.check_variables([args.variable], model)


def _draw_samples(ds: "xr.Dataset", model: "jp.Model", **options: Any) -> None:
    """Draw samples of each attractor, with these `options` of `jp.plot.bifurcation`."""
    from jaxpop.plot.raster import side

    # A scan keeps no orbits, so the values that fit in the picture are run again.
    name = str(ds["kind"].dims[0])
    jp.plot.bifurcation(model, {name: side(name, ds[name].values).values}, **options)

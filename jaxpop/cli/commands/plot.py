"""Draw a stored scan.

One axis gives a bifurcation diagram. Two give a map of tongues; of basins, if they are starts; or
of the number of attractors, if the store is from `jaxpop attractors`. A store of risks gives their
probability, and --show draws any numeric variable. Of a scan with draws, --kind and --period draw
the share that has that outcome.

selections:
  name=value               the slice nearest to that value
  name=low:high            only that part of an axis
  direction=backward       one direction of a sweep
  attractor=0              the tongues of the attractor with the largest share
  draw=0                   one of the draws

examples:
  jaxpop plot tongues.zarr -o tongues.pdf
  jaxpop plot tongues.zarr load=8.8:9.6 delta=0.15:0.6 -o detail.png
  jaxpop plot tongues.zarr delta=0.5 --variable a -o slice.png
  jaxpop plot tongues.zarr --show damped_period -o ringing.png
"""

import argparse

import jaxpop as jp
from jaxpop.cli import gridded, outputs, parameter_draws, settings, stored_scan, summary
from jaxpop.scans.drawn import DRAW, has_draws
from jaxpop.scans.variables import LAYERS


def configure(parser: argparse.ArgumentParser) -> None:
    stored_scan.add_store_argument(parser)
    parser.add_argument("selections", nargs="*", default=[], metavar="NAME=VALUE", help="see above")
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help="the picture: .png, .pdf or .svg"
    )
    parser.add_argument("--variable", metavar="NAME", help="what to draw over a single axis")
    parser.add_argument(
        "--labels", type=int, metavar="N", help="the most tongues to label; by default a few"
    )
    parser.add_argument(
        "--show",
        metavar="NAME",
        help="draw a variable of the result, such as damped_period or invasion; or `communities`",
    )
    parameter_draws.add_outcome_arguments(parser)
    outputs.add_picture_arguments(parser)


def run(args: argparse.Namespace) -> None:
    picture = outputs.picture_path(args.output)
    selections = settings.pairs(args.selections)
    outcome = parameter_draws.outcome(args)

    from jaxpop.plot.numeric import variable_named
    from jaxpop.scans.store.results import open_result

    whole = open_result(args.store)
    is_risk = whole.attrs.get("result") == "risk"
    name = args.show or ("probability" if is_risk else None)
    if args.variable and name:
        other = "a result of risk" if is_risk else "--show"
        raise ValueError(f"--variable is for a bifurcation diagram, not for {other}; leave it out")
    if name is None or name == "communities":
        ds, axes = stored_scan.select(whole, selections), summary.axes_of(whole)
    else:
        name = variable_named(whole, name)
        dimensions = list(map(str, whole[name].dims))
        ds = stored_scan.select_along(whole, dimensions, selections)
        axes = [each for each in dimensions if each not in LAYERS]
    axes = [each for each in axes if each in ds.dims and not (each == DRAW and has_draws(ds))]
    free = [each for each in axes if ds.sizes[each] > 1]
    if len(free) > 2:
        first = ds[free[-1]][0].item()
        shown = first if isinstance(first, str) else f"{first:g}"
        raise ValueError(
            f"a picture has one or two axes, and this scan has {', '.join(free)}; "
            f"choose a slice, as in {free[-1]}={shown}"
        )
    if not axes:
        raise ValueError("the selections leave no axis to draw; remove one of them")
    if args.variable and len(free) == 2:
        raise ValueError(f"--variable is for a single axis; choose a slice with {free[-1]}=value")
    has_own_map = args.show == "communities" or (args.show == "invasion" and len(free) == 2)
    with outputs.picture(picture, args.dpi, args.xlabel, args.ylabel) as ax:
        if outcome:
            jp.plot.probability(ds, ax, **outcome)
        elif name is None or has_own_map:
            gridded.draw(ax, ds, args, args.labels)
        elif is_risk and name in ("probability", "median_time"):
            jp.plot.risk(ds, ax, name=name)
        else:
            jp.plot.variable(ds, name, ax)
    print("Wrote", picture)
    if pending := whole.attrs.get("pending_points"):
        print(f"This scan is not finished: {pending:,} points are pending, and drawn as such.")

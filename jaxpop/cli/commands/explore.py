"""Open an interactive map: hover to read, click for an orbit, zoom to scan again.

Give a model and two axes, with the settings of `jaxpop scan`, or a stored scan. Of a
stored scan with more axes, name=value takes the nearest slice.

examples:
  jaxpop explore circle omega=0:1:256 K=0:2:256
  jaxpop explore tongues.zarr --boundaries
  jaxpop explore own.zarr --model own.ode
"""

import argparse
import functools
import json
from pathlib import Path

import jaxpop as jp
from jaxpop.cli import drivers, ode_file, settings, stored_scan
from jaxpop.cli.model_spec import find_model
from jaxpop.scans.drawn import DRAW, check_one_draw, has_draws


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="MODEL|STORE", help="a model, or a stored scan")
    parser.add_argument("settings", nargs="*", default=[], metavar="NAME=VALUE", help="see above")
    parser.add_argument(
        "--boundaries",
        nargs="?",
        const=True,
        default=False,
        metavar="FILE",
        help="draw the exact boundaries too: find them, or read what `jaxpop boundaries -o` wrote",
    )
    stored_scan.add_model_arguments(parser, has_seed=True)
    settings.add_criteria_arguments(parser)


def run(args: argparse.Namespace) -> None:
    _check_display()
    from matplotlib import pyplot

    if _is_store(args.source):
        _explore_store(args)
    else:
        _explore_model(args)
    pyplot.show()


def _check_display() -> None:
    from matplotlib import pyplot

    from jaxpop.plot.explorer.opening import display_problem

    try:
        figure = pyplot.figure()
    except Exception as error:  # each toolkit has errors of its own
        raise ValueError(f"cannot open a window on this display: {error}") from None
    problem = display_problem(figure.canvas)
    pyplot.close(figure)
    if problem:
        raise ValueError(problem)


def _is_store(text: str) -> bool:
    if "://" in text or Path(text).suffix.lower() in (".zarr", ".nc", ".csv"):
        return True
    return (Path(text).expanduser() / "zarr.json").is_file()


def _explore_model(args: argparse.Namespace) -> None:
    if args.model is not None:
        raise ValueError("--model goes with a stored scan; give the model once, as the first word")
    criteria = settings.read_criteria(args)
    model = drivers.driven(find_model(ode_file.with_options(args.source, args))[0], args)
    given = settings.read_settings(args.settings, model)
    if len(given.axes) != 2:
        raise ValueError(
            f"the explorer needs two axes, not {len(given.axes)}; give each as name=low:high:count"
        )
    jp.plot.explore(
        model,
        given.axes,
        params=given.params,
        initial=given.initial,
        criteria=criteria,
        seed=args.seed,
        boundaries=args.boundaries,
    )


def _explore_store(args: argparse.Namespace) -> None:
    from jaxpop.scans.store.results import open_result

    if settings.read_criteria(args) or args.seed is not None:
        raise ValueError("a stored scan has its own criteria and seed; leave them out")
    whole = open_result(args.source)
    ds, words = stored_scan.select_among(whole, args.settings)
    check_one_draw(ds)
    if len(free := [name for name, size in ds["kind"].sizes.items() if size > 1]) != 2:
        remedy = f"choose a slice, as {free[-1]}=value" if free[2:] else "use `jaxpop plot`"
        raise ValueError(f"the explorer needs two axes, and this scan has {len(free)}; {remedy}")
    # Only a plain scan can be run again: a sweep, say, has a dimension beyond its axes.
    axes = {*json.loads(whole.attrs.get("axes", "[]")), *[DRAW] * has_draws(whole)}
    is_plain = set(whole["kind"].dims) == axes
    explore = functools.partial(jp.plot.explore, ds, boundaries=args.boundaries)
    if (is_plain or args.model) and stored_scan.call_with_model(explore, ds, words, args):
        return
    if words:
        raise ValueError(f"{min(words)} is not an axis of the scan; leave it out, or add --model")
    explore()

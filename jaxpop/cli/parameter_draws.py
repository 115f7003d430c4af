"""The options that give a table of draws, and that name an outcome whose share is drawn."""

import argparse
from collections.abc import Collection
from pathlib import Path
from typing import Any

from jaxpop.cli import settings
from jaxpop.scans.drawn import ORIGINS


def add_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--draws", metavar="FILE", help="a .csv file of values, such as a posterior's: a row a draw"
    )


def add_outcome_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the share of draws", "Each takes a list, as in 2,4,8.")
    add = group.add_argument
    add("--kind", action="append", metavar="NAME", help="draw the share with this kind")
    add("--period", action="append", metavar="N", help="draw the share on a cycle of this period")


def read(args: argparse.Namespace, names: Collection[str]) -> dict[str, Any]:
    """Return the keyword `draws`, if a file was given. `names` are the columns that may be read."""
    if getattr(args, "draws", None) is None:
        return {}
    from jaxpop.cli.points import read_points

    table = read_points(Path(args.draws).expanduser(), names, args.decimal, has_comments=True)
    # The other columns go along as text, so that the warning names them.
    others = {
        title.lower() if title.lower() in ORIGINS else title: cells
        for title, cells in table.columns.items()
        if cells.dtype == object
    }
    return {"draws": others | table.values}


def outcome(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of `jp.plot.probability`, checked; none if no share is asked for."""
    kinds, periods = (
        [word.strip() for text in getattr(args, flag, None) or () for word in text.split(",")]
        for flag in ("kind", "period")
    )
    if not (kinds or periods):
        return {}
    if args.show or args.variable:
        other = "--show" if args.show else "--variable"
        raise ValueError(f"--kind and --period draw a share of the draws; leave out {other}")
    from jaxpop.plot.outcomes import Outcome

    counts = [settings.count("--period", text) for text in periods]
    wanted = Outcome.of(kinds or None, counts or None)
    return {"kind": wanted.kinds, "period": wanted.periods or None}


def outcome_to_plot(args: argparse.Namespace) -> dict[str, Any]:
    """Return the same for a scan that is yet to run, and refuse one that could not be drawn."""
    wanted, plots_draws = outcome(args), args.plot and getattr(args, "draws", None)
    if wanted and not plots_draws:
        raise ValueError("--kind and --period are for --plot with --draws; add those")
    if plots_draws and not wanted:
        raise ValueError(
            "with --draws, --plot shows the share that has some outcome; name it, as in "
            "--period 2 or --kind chaotic"
        )
    return wanted

"""Count the attractors that many starts reach at every point of a grid.

The settings are those of `jaxpop scan`.

starts, one --start for each variable that is to vary:
  x=low:high               a range to sample; add :log for a logarithmic scale
  x=0.1,0.5,2              given starts, as many for each variable

example:
  jaxpop attractors leslie F=8:20:200 P=0.6:1:100 --start x=0.01:10:log --plot count.png
"""

import argparse

from jaxpop.cli import arithmetic, gridded, settings


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("starts").add_argument
    add("--start", action="append", required=True, metavar="NAME=VALUES", help="see above")
    add("--samples", type=int, metavar="N", help="how many to take from the ranges (default 64)")
    add("--max-attractors", type=int, default=8, metavar="N", help="the most to describe")
    gridded.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    starts: dict[str, tuple[float, ...] | list[float]] = {}
    logarithmic = []
    for name, text in settings.pairs(args.start).items():
        with settings.about(name, text):
            if text.endswith(":log"):
                logarithmic.append(name)
            starts[name] = _parse_starts(text.removesuffix(":log"))
    sampling = {"samples": args.samples, "log": logarithmic or False}
    gridded.run(args, "attractors", starts=starts, max_attractors=args.max_attractors, **sampling)


def _parse_starts(text: str) -> tuple[float, ...] | list[float]:
    """Return a tuple for a range to sample, or a list of given starts, as `jp.attractors` takes."""
    if ":" not in text:
        return [arithmetic.number(part) for part in text.split(",")]
    if text.count(":") > 1:
        raise ValueError("write a range as low:high or low:high:log; --samples gives the count")
    return tuple(map(arithmetic.number, text.split(":")))

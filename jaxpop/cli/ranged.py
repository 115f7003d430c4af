"""The arguments of the commands that follow a cycle along the range of one parameter."""

import argparse
from typing import Any, NamedTuple

import jaxpop as jp
from jaxpop.cli import arithmetic, drivers, running, settings
from jaxpop.cli.model_spec import find_model


class Ranged(NamedTuple):
    model: "jp.Model"
    name: str
    span: tuple[float, float]
    given: settings.Settings
    #: The keywords of `jp.threshold`.
    options: dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    settings.add_model_arguments(parser)
    drivers.add_arguments(parser)
    parser.add_argument(
        "--period",
        metavar="N",
        help="the cycle's years (default 1), or loops; 0 for an equilibrium",
    )
    parser.add_argument(
        "--steps", metavar="N", help="the fewest continuation steps; more find narrower windows"
    )
    running.add_choice(parser, "device")
    parser.add_argument("--json", action="store_true", help="print JSON")


def read(args: argparse.Namespace) -> Ranged:
    steps = None if args.steps is None else settings.count("--steps", args.steps)
    words = settings.pairs(args.settings)
    name, span = _parse_range(words)
    model = drivers.driven(find_model(args.model)[0], args)
    least = model._clock.least_period
    period = None if args.period is None else settings.count("--period", args.period, least=least)
    # The ranged name stays among the settings while they are read, for derived values to use.
    given = settings.read_settings([f"{n}={t}" for n, t in (words | {name: "0"}).items()], model)
    params = {each: value for each, value in given.params.items() if each != name}
    options = {"params": params, "initial": given.initial, "device": args.device}
    return Ranged(model, name, span, given, options | {"period": period, "steps": steps})


def _parse_range(words: dict[str, str]) -> tuple[str, tuple[float, float]]:
    """Return the name and the ends of the one setting that is written as start:stop."""
    ranged = [name for name, text in words.items() if ":" in text]
    if len(ranged) != 1:
        had = f", not {len(ranged)} ({', '.join(ranged)})" if ranged else ""
        raise ValueError(f"give one parameter a range, as name=start:stop{had}")
    name = ranged[0]
    with settings.about(name, words[name]):
        if words[name].count(":") != 1:
            raise ValueError("write the range as start:stop, with no count")
        start, stop = map(arithmetic.number, words[name].split(":"))
    return name, (start, stop)

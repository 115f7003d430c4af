"""The options that give a model drivers."""

import argparse
import re
from pathlib import Path
from typing import Any

import jaxpop as jp
from jaxpop.cli import arithmetic
from jaxpop.cli.settings import about, count, pairs

#: A path may hold colons of its own, as on Windows, so columns follow its suffix.
_RECORD = re.compile(r"(.*?\.\w{3})(?::([^:]*)(?::(.*))?)?", re.DOTALL)
_NOISE_OPTIONS = ("shape", "correlation")


def add_arguments(parser: argparse.ArgumentParser, has_seed: bool = True) -> None:
    group = parser.add_argument_group(
        "drivers", "Each takes the place of a parameter, or is a new name for a derived value."
    )
    options = {
        "--noise": ("NAME[=uniform,correlation=R,shape=N]", "a new draw in each year"),
        "--rhythm": ("NAME=PERIOD", "the phase, in turns, of a second cycle"),
        "--record": ("NAME=FILE[:COLUMN[:TIMES]]", "a column of a .csv file, repeated"),
        "--shuffle": ("NAME", "draw that record's years at random"),
    }
    for flag, (shown, text) in options.items():
        group.add_argument(flag, action="append", default=[], metavar=shown, help=text)
    group.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help="a table's decimal mark, if in doubt"
    )
    if has_seed:
        group.add_argument(
            "--seed", type=int, metavar="N", help="chooses draws and samples (default 0)"
        )


def seed(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword, if it was given."""
    return {} if args.seed is None else {"seed": args.seed}


def driven(model: "jp.Model", args: argparse.Namespace) -> "jp.Model":
    """Return the model with the drivers that the options give."""
    noises = (word if "=" in word else f"{word}=normal" for word in args.noise)
    kinds = [pairs(words) for words in (noises, args.rhythm, args.record)]
    pairs(f"{name}={text}" for kind in kinds for name, text in kind.items())  # Each name once.
    if unknown := [name for name in args.shuffle if name not in kinds[2]]:
        raise ValueError(f"--shuffle {unknown[0]} needs a record; add --record {unknown[0]}=FILE")
    drivers: dict[str, jp.Noise | jp.Rhythm | jp.Record] = {}
    for name, text in kinds[0].items():
        with about(name, text):
            drivers[name] = _noise(text)
    for name, text in kinds[1].items():
        with about(name, text):
            drivers[name] = jp.Rhythm(_number_or_name(text))
    for name, text in kinds[2].items():
        drivers[name] = _record(name, text, name in args.shuffle, args.decimal)
    return jp.chain(model, drivers=drivers, name=model.name) if drivers else model


def _noise(text: str) -> "jp.Noise":
    words = text.split(",")
    distribution = "normal" if "=" in words[0] else words.pop(0)
    options = pairs(words)
    if unknown := [name for name in options if name not in _NOISE_OPTIONS]:
        raise ValueError(f"noise has no {unknown[0]!r}; give {' or '.join(_NOISE_OPTIONS)}")
    shape = count("shape", options["shape"]) if "shape" in options else ()
    return jp.Noise(distribution, shape, _number_or_name(options.get("correlation", "0")))


def _number_or_name(text: str) -> float | str:
    return text if text.isidentifier() and text != "pi" else arithmetic.number(text)


def _record(name: str, text: str, shuffle: bool, decimal: str | None) -> "jp.Record":
    from jaxpop.cli.record_file import read_record

    path, column, times = found.groups() if (found := _RECORD.fullmatch(text)) else (text, "", "")
    measured = read_record(Path(path).expanduser(), column or name, times or None, decimal)
    return jp.Record(measured, shuffle=shuffle)

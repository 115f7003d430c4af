"""The `name=value` words of a command: axes, fixed and derived values, starts and criteria."""

import argparse
import keyword
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

import jaxpop as jp
from jaxpop.cli import arithmetic, ode_file
from jaxpop.cli.axis import Axis, parse_axis
from jaxpop.inputs.entries import whole_of
from jaxpop.inputs.names import unknown_name
from jaxpop.inputs.numbers import whole_number
from jaxpop.inputs.types import Derived

#: A name in a formula, other than that of a function being called.
_NAME = re.compile(r"\b[^\W\d]\w*\b(?!\s*\()")


@dataclass
class Settings:
    """The arguments of the same names in `jp.scan`."""

    axes: dict[str, Axis] = field(default_factory=dict)
    params: dict[str, ArrayLike | Derived] = field(default_factory=dict)
    initial: dict[str, ArrayLike | Derived] = field(default_factory=dict)


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", help="a name from `jaxpop models`, file.py:name or file.ode"
    )
    parser.add_argument("settings", nargs="*", default=[], metavar="NAME=VALUE", help="see above")
    ode_file.add_arguments(parser)


def add_criteria_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("classifier")
    group.add_argument("--max-period", metavar="N", help="the longest cycle looked for")
    group.add_argument("--max-steps", metavar="N", help="the most years spent on a point")
    group.add_argument(
        "--criteria",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any field of jp.Criteria; may be repeated",
    )


def pairs(words: Iterable[str]) -> dict[str, str]:
    """Split words of the form name=text into a dict."""
    found: dict[str, str] = {}
    for word in words:
        name, _, text = (part.strip() for part in word.partition("="))
        if not name or not text:
            raise ValueError(f"expected name=value with no space around =, not {word!r}")
        # An .ode file may call a parameter lambda, which the model then calls lambda_.
        name += "_" * keyword.iskeyword(name)
        if name in found:
            raise ValueError(
                f"{name!r} is given twice, as {found[name]} and as {text}; remove one of them"
            )
        found[name] = text
    return found


def read_settings(words: Iterable[str], model: "jp.Model") -> Settings:
    """Parse each name=value as an axis, a parameter's value or a variable's start."""
    given, settings = pairs(words), Settings()
    for name, text in given.items():
        with about(name, text):
            if ":" in text:
                settings.axes[name] = parse_axis(text)
                continue
            if text.startswith("[") or ("," in text and not {"(", "["} & set(text)):
                if name not in model.state and not model._parameter_layout.shapes.get(name):
                    raise ValueError(
                        "only the start of a vector, or an array, takes a list; "
                        "give one number, or an axis as low:high:count"
                    )
                value: ArrayLike | Derived = arithmetic.array(text)
            else:
                value = arithmetic.parse(text, {*model._shapes, *given})
        (settings.initial if whole_of(name) in model.state else settings.params)[name] = value
    return settings


def column_names(words: Iterable[str], given: Settings, model: "jp.Model") -> set[str]:
    """Return what a table's columns may give: the model's names, and those that settings read."""
    values = given.params | given.initial
    derived = (text for name, text in pairs(words).items() if callable(values.get(name)))
    read = {name for text in derived for name in _NAME.findall(text)} - {"pi", *model.drivers}
    read |= {name for driver in model.drivers.values() for name in driver._parameters}
    return {*model.params, *model.state, *read}


def read_criteria(args: argparse.Namespace) -> dict[str, float]:
    """Return only the criteria that were given, so that the model's defaults hold for the rest."""
    flags = {"max_period": args.max_period, "max_steps": args.max_steps}
    words = [f"{name}={text}" for name, text in flags.items() if text is not None]
    changes = {}
    for name, text in pairs([*words, *args.criteria]).items():
        with about(name, text):
            changes[name] = arithmetic.number(text)
    return changes


def check_variables(names: Iterable[str | None], model: "jp.Model") -> None:
    """Refuse to start work for a figure of something that the model does not have."""
    known = [*model.state, *model.observables]
    for name in names:
        if name is not None and name not in known:
            raise ValueError(unknown_name("variable", name, known, model.name))


@contextmanager
def about(name: str, text: str) -> Iterator[None]:
    """Prefix `name=text` to the message of any ValueError that the block raises."""
    try:
        yield
    except ValueError as error:
        shown = text if len(text) <= 60 else f"{text[:57]}..."
        raise ValueError(f"{name}={shown}: {error}") from None


def count(flag: str, text: str, least: int = 1) -> int:
    """Parse the value of `flag` as a whole number of at least `least`."""
    with about(flag, text):
        value = arithmetic.number(text)
    return whole_number(flag, int(value) if value.is_integer() else value, least)

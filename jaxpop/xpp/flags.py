"""`global sign condition {x=formula; ...}`: assignments made as a condition crosses zero."""

import re
from typing import NamedTuple

from jaxpop.xpp.source import Line
from jaxpop.xpp.syntax import Formula, parse_formula

_FLAG = re.compile(r"([-+]?[01])(?: ?\{([^{}]+)\} ?| ([^{}]+))\{([^{}]*)\}")
#: These only steer XPPAUT's output.
_IGNORED = ("out_put", "no_interp")


class Flag(NamedTuple):
    line: Line
    #: 1 for upward, −1 for downward, and 0 for a condition that is exactly zero.
    sign: int
    condition: Formula
    #: Names in lower case. Each formula sees the values that those before it have set.
    assignments: tuple[tuple[str, Formula], ...]


def parse_flag(line: Line, text: str) -> Flag:
    if (found := _FLAG.fullmatch(text)) is None:
        raise line.error("write a global flag as global 1 x-limit {x=formula; y=formula}")
    sign, condition = int(found[1]), parse_formula(line, found[2] or found[3])
    assignments = []
    for part in filter(str.strip, found[4].split(";")):
        name, _, formula = (piece.strip().lower() for piece in part.partition("="))
        if name == "arret":
            raise line.error("a flag that stops the run (`arret`) is not supported; remove it")
        if name not in _IGNORED:
            assignments.append((name, parse_formula(line, formula)))
    return Flag(line, sign, condition, tuple(assignments))

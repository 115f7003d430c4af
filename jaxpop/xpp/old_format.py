"""XPPAUT's old format, rewritten as statements of the present one.

Such a file opens with its number of equations. It declares its variables, fixed quantities and
`aux` names first, and then gives their formulas on `ode` lines, in that order and without names.
"""

import re
from collections.abc import Iterable, Iterator

from jaxpop.xpp.source import Line

_COUNT = re.compile(r"0*([1-9]\d{0,8})( [^=]*)?", re.ASCII)
_STATEMENT = re.compile(r"([a-z])\w*(?:[ ,]+(.*))?", re.IGNORECASE | re.ASCII)
_FUNCTION = re.compile(r"(\S+) (\d\d?) (.+)", re.ASCII)
#: A statement is known by its first letter. These need only the keyword of the present format.
_KEYWORDS = {
    "p": "par",
    "n": "number",
    "g": "global",
    "t": "table",
    "w": "wiener",
    "m": "markov",
    "r": "markov",
    "i": "volterra",
    "k": "volterra",
    "c": "options",
}
#: Boundary conditions, named sets, and two requests for help.
_IGNORED_LETTERS = "bxsh"


def modernised(lines: Iterator[Line]) -> Iterator[Line]:
    """Return the statements of a file in either format. Each keeps its line's number."""
    if (first := next(lines, None)) is None:
        return
    if count := _COUNT.fullmatch(first.text):
        yield from _rewritten(first, int(count[1]), lines)
    else:
        yield first
        yield from lines


def _rewritten(first: Line, count: int, lines: Iterable[Line]) -> Iterator[Line]:
    """Yield the statements of an old file, whose `first` line gives its `count` of equations."""
    # Variables, fixed quantities and aux quantities, by the first letter of their keyword.
    names: dict[str, list[str]] = {"v": [], "f": [], "a": []}
    formulas = []
    for line in lines:
        found = _STATEMENT.fullmatch(line.text)
        letter, rest = (found[1].lower(), found[2] or "") if found else ("?", "")
        if line.text.startswith("@"):
            yield line
        elif letter == "d":
            break
        elif letter in _KEYWORDS:
            yield line._replace(text=f"{_KEYWORDS[letter]} {rest}")
        elif letter in names:
            words = re.findall(r"[^ ,]+", re.sub(" ?= ?", "=", rest))
            names[letter] += [word.partition("=")[0] for word in words]
            if letter == "v":
                yield line._replace(text=f"init {rest}")
        elif letter == "o":
            formulas.append(line._replace(text=rest))
        elif letter == "u":
            yield _rewrite_function(line, rest)
        elif letter not in _IGNORED_LETTERS:
            raise line.error(
                f"the number on line {first.number} marks XPPAUT's old format, which has no such "
                "statement; use variables, fixed, aux, par, user or ode, or remove that number"
            )
    variables, fixed = names["v"], names["f"]
    if len(variables) > count or len(formulas) < count + len(fixed):
        raise first.error(
            f"this file is in XPPAUT's old format, and has {len(variables)} variables, "
            f"{len(fixed)} fixed quantities and {len(formulas)} ode lines; give each an ode line, "
            f"and make this number, {count}, that of the variables and aux quantities"
        )
    # As in XPPAUT, the remaining equations are outputs, named or not, and further ones are ignored.
    outputs = [*names["a"], *(f"aux{k + 1}" for k in range(len(names["a"]), count))]
    heads = [f"{name}'" for name in variables] + fixed
    heads += [f"aux {name}" for name in outputs[: count - len(variables)]]
    for head, line in zip(heads, formulas):
        yield line._replace(text=f"{head}={line.text}")


def _rewrite_function(line: Line, text: str) -> Line:
    if (found := _FUNCTION.fullmatch(text)) is None:
        raise line.error("in XPPAUT's old format, write a function as user f 2 arg1*arg2")
    arguments = ",".join(f"arg{k + 1}" for k in range(int(found[2])))
    return line._replace(text=f"{found[1]}({arguments})={found[3]}")

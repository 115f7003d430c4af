"""The parts of XPPAUT's language that are not supported, each with its name and a remedy."""

import re
from typing import NamedTuple

from jaxpop.xpp.source import Line

_BY_A_DRIVER = "put a parameter in its place, which jp.Noise or --noise can draw in each year"
_IN_PYTHON = "write the model in Python, with jax.numpy"
_NOISE = "noise", _BY_A_DRIVER
_DELAY = (
    "a delay outside a differential equation",
    "only x'=formula has a past; in a map, add a variable for each earlier year",
)
_INTEGRAL = "a Volterra integral equation", "an exponential kernel can be written as one more ODE"
_ALGEBRAIC = "an algebraic equation (DAE)", "solve for the variable, and define it as name=formula"

#: XPPAUT knows a statement by the first letters of its keyword.
_STATEMENTS = {
    "mksol|addtosol|tracksol|phsol": ("a pHtools solution", _IN_PYTHON),
    "w": ("Wiener noise", _BY_A_DRIVER),
    "ma": ("a Markov chain", _BY_A_DRIVER),
    "va": (
        "a declaration of XPPAUT's old format, in a file of the present one",
        "begin an old file with its number of equations, or else write init x=1 and x'=formula",
    ),
    "ve": ("a vector of variables", "write it as an array x[1..n]"),
    "v": _INTEGRAL,
    "so": _ALGEBRAIC,
    "sp": ("a special array function", "write it with sum()of() and shift()"),
    "ex": ("a compiled library", _IN_PYTHON),
    "op": ("an options file", "put the options on @ lines"),
}
#: A file may use these for its outputs, which are then left out.
UNSUPPORTED_CALLS = {
    "ran": _NOISE,
    "normal": _NOISE,
    "poisson": _NOISE,
    "delay": _DELAY,
    "del_shft": _DELAY,
    "ishift": ("an address in XPPAUT's memory", "use shift()"),
    "hom_bcs": ("a homoclinic boundary condition", "remove it"),
}
#: Those of them that a differential equation may use, with their counts of arguments.
DELAY_ARGUMENTS = {"delay": 2, "del_shft": 3}
_INTEGRAL_SIGN = re.compile(r"(?<![\w.])int ?[{[]", re.IGNORECASE)


class Refusal(NamedTuple):
    """An unsupported construct. It becomes an error only if the dynamics depend on it."""

    line: Line
    what: str
    remedy: str

    def error(self) -> ValueError:
        return self.line.error(f"{self.what} is not supported; {self.remedy}")


def refusal_of(line: Line, word: str, construct: tuple[str, str]) -> Refusal:
    """Return the refusal of a construct, given as its name and remedy, that `word` brings in."""
    what, remedy = construct
    return Refusal(line, f"{what} (`{word[:20]}`)", remedy)


def refuse_unsupported(line: Line, keyword: str) -> None:
    """Raise an error for an unsupported statement.

    `keyword` is the word that opens it, in lower case, or empty.
    """
    for start, construct in _STATEMENTS.items():
        if re.match(start, keyword):
            raise refusal_of(line, keyword, construct).error()
    if re.match("0 ?=", line.text):
        raise refusal_of(line, "0=", _ALGEBRAIC).error()
    if _INTEGRAL_SIGN.search(line.text):
        raise refusal_of(line, "int", _INTEGRAL).error()

"""The parts of XPPAUT's language that have no meaning here, each with its name and a way out."""

import re

from jaxpop.xpp.source import Line

_DETERMINISTIC = "an attractor needs a deterministic model, so put the mean in its place"
_IN_PYTHON = "write the model in Python, with jax.numpy"
_NOISE = "noise", _DETERMINISTIC
_DELAY = "a delay", "in a map, add a variable for each earlier year"
_INTEGRAL = "a Volterra integral equation", "an exponential kernel can be written as one more ODE"
_ALGEBRAIC = "an algebraic equation (DAE)", "solve for the variable, and define it as name=formula"

#: XPPAUT knows a statement by the first letters of its keyword.
_STATEMENTS = {
    "mksol|addtosol|tracksol|phsol": ("a pHtools solution", _IN_PYTHON),
    "w": ("Wiener noise", _DETERMINISTIC),
    "ma": ("a Markov chain", _DETERMINISTIC),
    "v": _INTEGRAL,
    "so": _ALGEBRAIC,
    "sp": ("a special array function", "write it with sum()of() and shift()"),
    "ex": ("a compiled library", _IN_PYTHON),
    "op": ("an options file", "put the options on @ lines"),
}
_CALLS = {
    "ran": _NOISE,
    "normal": _NOISE,
    "poisson": _NOISE,
    "delay": _DELAY,
    "del_shft": _DELAY,
    "ishift": ("an address in XPPAUT's memory", "use shift()"),
    "hom_bcs": ("a homoclinic boundary condition", "remove it"),
}
_CALL = re.compile(rf"(?<![\w.])({'|'.join(_CALLS)}) ?\(|(?<![\w.])int ?[{{[]", re.IGNORECASE)


def refuse_unsupported(line: Line, keyword: str) -> None:
    """`keyword` is the word that opens the statement, in lower case, or empty."""
    for start, (what, remedy) in _STATEMENTS.items():
        if re.match(start, keyword):
            raise _refusal(line, what, keyword, remedy)
    if re.match("0 ?=", line.text):
        raise _refusal(line, _ALGEBRAIC[0], "0=", _ALGEBRAIC[1])
    if found := _CALL.search(line.text):
        word = (found[1] or "int").lower()
        what, remedy = _CALLS.get(word, _INTEGRAL)
        raise _refusal(line, what, word, remedy)


def _refusal(line: Line, what: str, word: str, remedy: str) -> ValueError:
    return line.error(f"{what} (`{word[:20]}`) is not supported; {remedy}")

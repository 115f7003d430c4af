"""Parsing one statement by the grammar beside this file."""

import functools
import itertools
import math
from collections.abc import Iterator
from importlib.resources import files
from typing import Any, NamedTuple

from lark import Lark, Token, Transformer, UnexpectedInput, UnexpectedToken, v_args

from jaxpop.xpp.limits import MOST_PARENTHESES
from jaxpop.xpp.source import Line


class Formula(NamedTuple):
    """A syntax tree.

    `kind` is number, name, index (a sum's i'), call, chain (operators of one precedence), choice
    (if-then-else), series (a sum) or table. By kind, `word` is the number, the name in lower case,
    the operators between the parts of a chain, or the values of a table.
    """

    kind: str
    word: Any = None
    parts: tuple["Formula", ...] = ()

    def walk(self) -> Iterator["Formula"]:
        """Yield this formula and all within it, in preorder."""
        waiting = [self]
        while waiting:
            yield (formula := waiting.pop())
            waiting += reversed(formula.parts)


class Definition(NamedTuple):
    """A statement with no keyword.

    `kind` is rate (x'=), step (x(t+1)=), start (x(0)=), function (f(a)=), fixed (y=) or
    derived (!y=).
    """

    kind: str
    name: str
    formula: Formula
    arguments: tuple[str, ...] = ()


def parse_formula(line: Line, text: str) -> Formula:
    return _parse(line, text, "formula")


def parse_definition(line: Line) -> Definition:
    return _parse(line, line.text, "definition")


def parse_values(line: Line, text: str) -> list[tuple[str, float]]:
    return _parse(line, text, "values")


_NEXT_YEAR = Formula("chain", ("+",), (Formula("name", "t"), Formula("number", 1.0)))


@v_args(inline=True)
class _FormulaBuilder(Transformer):
    """Lark calls the method that is named after each rule of grammar.lark."""

    def number(self, text: Token) -> Formula:
        return Formula("number", _finite(text))

    def name(self, text: Token) -> Formula:
        return Formula("name", text.lower())

    def index(self, _: Token) -> Formula:
        return Formula("index")

    def call(self, name: Token, arguments: tuple[Formula, ...]) -> Formula:
        if name.lower() == "not":
            raise ValueError("XPPAUT miscomputes not() after an operator; write (not(...))")
        return Formula("call", name.lower(), arguments)

    def signed(self, sign: Token, operand: Formula) -> Formula:
        if sign == "+":
            return operand
        if operand.kind == "number":
            return Formula("number", -operand.word)
        return Formula("call", "~", (operand,))

    def negation(self, operand: Formula) -> Formula:
        return Formula("call", "not", (operand,))

    def chain(self, *items: Any) -> Formula:
        # Flat, so that a long sum is not a deep tree.
        return Formula("chain", tuple(map(str, items[1::2])), items[::2]) if items[1:] else items[0]

    def choice(self, *parts: Formula) -> Formula:
        return Formula("choice", None, parts)

    def series(self, *parts: Formula) -> Formula:
        return Formula("series", None, parts)

    def arguments(self, *parts: Formula) -> tuple[Formula, ...]:
        return parts

    def value(self, name: Token, number: Token | None) -> tuple[str, float]:
        return str(name), 0.0 if number is None else _finite(number)

    def values(self, *pairs: tuple[str, float]) -> list[tuple[str, float]]:
        return list(pairs)

    def primed(self, name: Token, formula: Formula) -> Definition:
        return Definition("rate", str(name), formula)

    def quotient(self, top: Token, bottom: Token, formula: Formula) -> Definition:
        if top[0] not in "dD" or len(top) == 1 or bottom.lower() != "dt":
            raise ValueError(f"{top}/{bottom} is not a derivative; write dx/dt=formula")
        return Definition("rate", top[1:], formula)

    def applied(self, name: Token, arguments: tuple[Formula, ...], formula: Formula) -> Definition:
        if arguments == (_NEXT_YEAR,):
            return Definition("step", str(name), formula)
        if arguments == (Formula("number", 0.0),):
            return Definition("start", str(name), formula)
        names = tuple(each.word for each in arguments if each.kind == "name")
        if len(set(names)) < len(arguments):
            raise ValueError(
                f"write {name}(t+1)= for a map, {name}(0)= for a start, or {name}(a,b)= with "
                "distinct names for a function"
            )
        return Definition("function", str(name), formula, names)

    def fixed(self, name: Token, formula: Formula) -> Definition:
        return Definition("fixed", str(name), formula)

    def derived(self, name: Token, formula: Formula) -> Definition:
        return Definition("derived", str(name), formula)


def _finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(f"the number {text[:20]} is too large; keep below 1e308")
    return value


@functools.cache
def _parser() -> Lark:
    grammar = files("jaxpop.xpp").joinpath("grammar.lark").read_text(encoding="utf-8")
    starts = ["definition", "formula", "values"]
    return Lark(grammar, parser="lalr", start=starts, transformer=_FormulaBuilder())


def _parse(line: Line, text: str, start: str) -> Any:
    """Parse `text` from the grammar's rule `start`, which decides the type of the result."""
    depths = list(itertools.accumulate((c == "(") - (c == ")") for c in text if c in "()")) or [0]
    if max(depths) > MOST_PARENTHESES:
        raise line.error(
            f"parentheses are nested past the limit of {MOST_PARENTHESES}; name some of the parts"
        )
    if depths[-1]:
        raise line.error(
            f"the parentheses do not match: there are too many {')('[depths[-1] > 0]}. "
            "If the formula goes on below, end this line with \\"
        )
    try:
        return _parser().parse(text, start)
    except UnexpectedInput as error:
        raise line.error(_explain(error, text, start)) from None
    except ValueError as error:
        raise line.error(str(error)) from None


def _explain(error: UnexpectedInput, text: str, start: str) -> str:
    ended = isinstance(error, UnexpectedToken) and error.token.type == "$END"
    place = len(text) if ended else error.pos_in_stream or 0
    before, after = text[:place][-30:], text[place:][:30]
    what = f"cannot read {after!r}" if after else "something is missing"
    what += f" after {before!r}" if before else ""
    if not after[:1].isascii():
        return f"{what}; retype {after[0]!r} (U+{ord(after[0]):04X}) in plain ASCII"
    if start == "values":
        return (
            f"{what}; this line takes plain numbers, as in a=0.5, b=-2. "
            "For a parameter that is a formula, write !name=formula"
        )
    if "=" not in text and start == "definition":
        return (
            f"{what}; expected a statement such as x'=formula or par a=1. Begin a comment with #, "
            "and end a line with \\ if its formula goes on below"
        )
    return f"{what}; check the operators, write products with *, and choices as if()then()else()"

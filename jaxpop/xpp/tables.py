"""`table`: a function that interpolates, and extrapolates, evenly spaced values linearly."""

import math
from pathlib import Path
from typing import NamedTuple

from jaxpop.xpp.limits import MOST_TERMS
from jaxpop.xpp.source import Line, read_text
from jaxpop.xpp.syntax import Formula, parse_formula

_FORMS = "table f % count low high formula, table f @ count low high values, or table f file"


class LookupTable(NamedTuple):
    name: str
    #: The interpolation, as a formula of `x`. It calls the function `values_name`.
    formula: Formula
    values_name: str
    #: That function, of `t`: the table's own formula, or entry `t` of its list of values.
    values: Formula
    #: The length of the file that it was read from, or 0.
    characters: int


def parse_table(line: Line, text: str) -> LookupTable:
    name, source, *words = text.split() if " " in text else (text, "")
    if not (name.isidentifier() and name.isascii() and source):
        raise line.error(f"write {_FORMS}")
    is_stepped, content = False, ""
    if source not in ("%", "@"):
        content = _read_table_file(line, source)
        words = [row.split()[0] for row in content.splitlines() if row.split()] or ["0"]
        is_stepped = words[0][0] in "iI"
        if words[0][0] in "sS":
            raise line.error(
                f"the cubic table {source} is not supported; remove the s on its first line"
            )
        words[0] = words[0].lstrip("iI")
    count, low, high = _numbers(line, words[:3], 3)
    if not (count.is_integer() and 2 <= count <= MOST_TERMS and 0 < high - low < math.inf):
        raise line.error(f"a table has 2 to {MOST_TERMS:,} points, from a low end to a higher one")
    width = (high - low) / (count - 1)
    if source == "%":
        values, first, step = parse_formula(line, " ".join(words[3:])), low, width
    else:
        listed = _numbers(line, words[3 : 3 + int(count)], int(count))
        values, first, step = Formula("table", tuple(listed), (Formula("name", "t"),)), 0.0, 1.0
    values_name = f"the table {name.lower()}"

    def value(index: Formula) -> Formula:
        return _call(values_name, _chain(index, "*", step, "+", first))

    position = _chain(Formula("name", "x"), "-", low, "/", width)
    index = _call("min", _call("max", _call("flr", position), 0.0), count - 2)
    fraction = _chain(position, "-", index)
    if is_stepped:  # XPPAUT rounds towards zero, and then takes the ends' slopes like any other.
        is_outside = _chain(_chain(fraction, "<=", -1.0), "|", _chain(fraction, ">=", 1.0))
        fraction = _chain(fraction, "*", is_outside)
    rise = _chain(value(_chain(index, "+", 1.0)), "-", value(index))
    formula = _chain(rise, "*", fraction, "+", value(index))
    return LookupTable(name, formula, values_name, values, len(content))


def _read_table_file(line: Line, name: str) -> str:
    """Return the text of a table's file, which must lie within the model's folder."""
    folder = Path(line.path).absolute().parent.resolve()
    try:
        path = (folder / name).resolve()
        is_file = path.is_relative_to(folder) and path.is_file()
    except (OSError, RuntimeError, ValueError):
        is_file = False
    if not is_file:
        raise line.error(f"the table {name[:60]!r} is no file in the model's folder; put it there")
    try:
        return read_text(path).replace("\ufeff", "")
    except ValueError as error:
        raise line.error(str(error)) from None


def _numbers(line: Line, words: list[str], count: int) -> list[float]:
    try:
        numbers = list(map(float, words))
    except ValueError:
        numbers = []
    if len(numbers) < count or not all(map(math.isfinite, numbers)):
        raise line.error(
            f"a table needs its count, its ends and every value as plain numbers; write {_FORMS}"
        )
    return numbers


def _as_formula(item: Formula | float | str) -> Formula:
    return item if isinstance(item, Formula) else Formula("number", item)


def _call(name: str, *arguments: Formula | float) -> Formula:
    return Formula("call", name, tuple(map(_as_formula, arguments)))


def _chain(*items: Formula | float | str) -> Formula:
    """Return the formula of terms with operators between them, evaluated from the left."""
    return Formula("chain", items[1::2], tuple(map(_as_formula, items[::2])))

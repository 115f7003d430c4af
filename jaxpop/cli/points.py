"""Scattered points from a table, as spreadsheets and people save one."""

import csv
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpop.inputs.entries import whole_of
from jaxpop.text import decoded

_SEPARATORS = ",;\t|"
#: The header is looked for in this many lines.
_OPENING = 100
#: Characters. The csv module's own limit would refuse the outline of a map's polygon.
_LONGEST_CELL = 2**31 - 1
#: A title that is repeated more often is numbered.
_MOST_UNDERSCORES = 9
#: Characters that may follow a name in a title, as in A[0, 1].
_LONGEST_SUBSCRIPT = 100
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
#: Its mark may be a decimal one, or lie between thousands.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
#: Spaces lie between its thousands.
_SPACED = re.compile(r"[-+]?\d{1,3}(\s\d{3})+([.,]\d+)?")


class Points(NamedTuple):
    #: The model's name → its value in each row.
    values: dict[str, np.ndarray]
    #: Every column, in order and under its own title: those numbers, or else text.
    columns: dict[str, np.ndarray]


class _Header(NamedTuple):
    matches: int
    line: int
    separator: str


class _Table(NamedTuple):
    #: Each row's line in the file.
    numbers: np.ndarray
    #: Text, by row and column.
    cells: np.ndarray


def read_points(path: Path, names: Collection[str], decimal: str | None = None) -> Points:
    """Columns whose titles are among `names` are read as numbers."""
    try:
        text = re.sub(r"\r+\n?", "\n", decoded(path.read_bytes())).replace("\ufeff", "")
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; give a .csv file") from None
    lines = text.split("\n")
    name_of = _matcher(names)
    header = _header(lines, name_of)
    if not header.matches:
        raise ValueError(
            f"no column of {path} is named after a parameter or a variable; save it as CSV, with "
            f"a header that has some of {', '.join(sorted(names))}"
        )
    table = _table(path, lines, header)
    numbers, top, rows = table.numbers[1:], table.cells[0], table.cells[1:]
    # Files that were joined end to end repeat their header.
    is_data = (rows != top).any(axis=1)
    titles, numbers, rows = [title.strip() for title in top], numbers[is_data], rows[is_data]
    if not len(rows):
        raise ValueError(f"{path} has no rows below its header")
    read = {k: name for k, title in enumerate(titles) if (name := name_of(title))}
    if twice := [name for name, count in Counter(read.values()).items() if count > 1]:
        raise ValueError(f"{path} has two columns for {twice[0]}; remove or rename one")
    cells = _Table(numbers, np.frompyfunc(_tidied, 1, 1)(rows[:, list(read)]))
    mark = decimal or _decimal_mark(path, cells, header.separator)
    values = {
        name: _numbers(path, name, zip(numbers, column), mark)
        for name, column in zip(read.values(), cells.cells.T)
    }
    kept = [k for k, title in enumerate(titles) if title or any(map(str.strip, rows[:, k]))]
    distinct = free_titles([titles[k] or f"column {k + 1}" for k in kept])
    columns = (values[read[k]] if k in read else rows[:, k] for k in kept)
    return Points(values, dict(zip(distinct, columns)))


def free_titles(titles: Iterable[str], taken: Collection[str] = ()) -> list[str]:
    """Return the titles, with underscores or a number after any that is taken."""
    used, repeats, found = set(taken), Counter[str](), []
    for title in titles:
        free = title
        while free in used:
            repeats[title] += 1
            count = repeats[title]
            free = title + "_" * count if count <= _MOST_UNDERSCORES else f"{title}_{count}"
        used.add(free)
        found.append(free)
    return found


def _matcher(names: Collection[str]) -> Callable[[str], str | None]:
    """Case does not count, unless the model has two names that differ by it alone."""
    exact, folded = defaultdict(list), defaultdict(list)
    for name in names:
        spelt = unicodedata.normalize("NFKC", name)
        exact[spelt].append(name)
        folded[spelt.casefold()].append(name)
    longest = max(map(len, names), default=0) + _LONGEST_SUBSCRIPT

    def name_of(title: str) -> str | None:
        if len(title := title.strip()) > longest:  # Normalising can take quadratic time.
            return None
        title = unicodedata.normalize("NFKC", title).strip()
        whole = whole_of(title)
        found = exact.get(whole, []) + exact.get(f"{whole}_", []) or folded.get(
            whole.casefold(), []
        )
        return found[0] + title[len(whole) :] if len(found) == 1 else None

    return name_of


def _header(lines: list[str], name_of: Callable[[str], str | None]) -> _Header:
    """The first of the lines with the most of the model's names."""
    candidates = []
    for number, line in enumerate(lines[:_OPENING]):
        for separator in _SEPARATORS:
            cells = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
            matches = sum(name_of(cell) is not None for cell in cells)
            candidates.append((_Header(matches, number, separator), len(cells)))
    header, width = max(candidates, key=lambda pair: (pair[0].matches, pair[1], -pair[0].line))
    # A lone column has no separator, and its commas are decimal ones.
    return header if width > 1 else header._replace(separator=";")


def _table(path: Path, lines: list[str], header: _Header) -> _Table:
    """The rows that hold anything, as text, by their line in the file."""
    numbers, rows = [], list[list[str]]()
    advice = f"Put quotes round a cell that holds {header.separator!r}"
    # An empty line is added, which ends the last row unless a quote is still open.
    remaining = [f"{line}\n" for line in (*lines[header.line :], "")]
    reader = csv.reader(remaining, delimiter=header.separator, skipinitialspace=True)
    limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        number = header.line + 1
        for row in reader:
            if row and reader.line_num == len(remaining):
                raise ValueError(f"{path}, line {number}: a quote is never closed. {advice}")
            if any(map(str.strip, row)):
                width = len(rows[0] if rows else row)
                if len(row) > width:
                    raise ValueError(
                        f"{path}, line {number}: there are {len(row)} cells, and the header has "
                        f"{width}. {advice}"
                    )
                numbers.append(number)
                rows.append(row + [""] * (width - len(row)))
            number = header.line + reader.line_num + 1
    finally:
        csv.field_size_limit(limit)
    return _Table(np.array(numbers), np.array(rows, object))


def _tidied(cell: str) -> str:
    cell = cell.replace("\u2212", "-").strip()
    return re.sub(r"\s", "", cell) if _SPACED.fullmatch(cell) else cell


def _decimal_mark(path: Path, table: _Table, separator: str) -> str:
    marked = [
        (line, cell) for line, row in zip(*table) for cell in row if "." in cell or "," in cell
    ]
    clear = [cell for _, cell in marked if not _EITHER.fullmatch(cell)]
    if clear or not marked:
        return "," if clear and "," in clear[0] and "." not in clear[0] else "."
    line, cell = next((pair for pair in marked if "," in pair[1]), marked[0])
    if "," in cell or separator == ";":
        raise ValueError(
            f"{path}, line {line}: {cell} may have a decimal mark, or one between thousands; "
            "say which mark is decimal, with --decimal . or --decimal ,"
        )
    return "."


def _numbers(path: Path, name: str, cells: Iterable[tuple[int, str]], mark: str) -> np.ndarray:
    other, numbers = "," if mark == "." else ".", []
    for line, cell in cells:
        plain = cell.replace(mark, ".")
        if other in cell or not _NUMBER.fullmatch(plain) or np.isinf(number := float(plain)):
            shown = repr(cell[:40]) if cell else "empty"
            raise ValueError(
                f"{path}, line {line}: {name} is {shown}; give a plain number, such as 1234{mark}5"
            )
        numbers.append(number)
    return np.array(numbers)

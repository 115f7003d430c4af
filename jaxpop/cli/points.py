"""Scattered points from a table, as spreadsheets and people save one."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpop.systems.entries import whole_of
from jaxpop.text import decoded

_SEPARATORS = ",;\t|"
#: The header is looked for in this many lines.
_OPENING = 100
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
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


def read_points(path: Path, names: Collection[str], decimal: str | None = None) -> Points:
    """Columns whose titles are among `names` are read as numbers."""
    try:
        text = re.sub(r"\r+\n?", "\n", decoded(path.read_bytes())).replace("\ufeff", "")
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; give a .csv file") from None
    lines = text.split("\n")
    header = _header(lines, names)
    if not header.matches:
        raise ValueError(
            f"no column of {path} is named after a parameter or a variable; save it as CSV, with "
            f"a header that has some of {', '.join(sorted(names))}"
        )
    table = _table(path, lines, header)
    titles, rows = [title.strip() for title in table.iloc[0]], table.iloc[1:]
    # Files that were joined end to end repeat their header.
    rows = rows[~(rows == table.iloc[0]).all(axis=1)]
    if rows.empty:
        raise ValueError(f"{path} has no rows below its header")
    read = {k: name for k, title in enumerate(titles) if (name := _name(title, names))}
    if twice := [name for name in read.values() if [*read.values()].count(name) > 1]:
        raise ValueError(f"{path} has two columns for {twice[0]}; remove or rename one")
    cells = rows[list(read)].map(_tidied).rename(columns=read)
    mark = decimal or _decimal_mark(path, cells, header.separator)
    values = {name: _numbers(path, name, cells[name], mark) for name in read.values()}
    columns: dict[str, np.ndarray] = {}
    for k, title in enumerate(titles):
        if title or rows[k].str.strip().any():
            title = free_title(title or f"column {k + 1}", columns)
            columns[title] = values[read[k]] if k in read else rows[k].to_numpy(object)
    return Points(values, columns)


def free_title(title: str, taken: Collection[str]) -> str:
    return free_title(f"{title}_", taken) if title in taken else title


def _name(title: str, names: Collection[str]) -> str | None:
    """Case does not count, unless the model has two names that differ by it alone."""
    title = unicodedata.normalize("NFKC", title).strip()
    whole = whole_of(title)
    spelt = {name: unicodedata.normalize("NFKC", name) for name in names}
    found = [name for name in names if spelt[name] in (whole, f"{whole}_")]
    found = found or [name for name in names if spelt[name].casefold() == whole.casefold()]
    return found[0] + title[len(whole) :] if len(found) == 1 else None


def _header(lines: list[str], names: Collection[str]) -> _Header:
    """The first of the lines with the most of the model's names."""
    candidates = []
    for number, line in enumerate(lines[:_OPENING]):
        for separator in _SEPARATORS:
            cells = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
            matches = sum(_name(cell, names) is not None for cell in cells)
            candidates.append((_Header(matches, number, separator), len(cells)))
    header, width = max(candidates, key=lambda pair: (pair[0].matches, pair[1], -pair[0].line))
    # A lone column has no separator, and its commas are decimal ones.
    return header if width > 1 else header._replace(separator=";")


def _table(path: Path, lines: list[str], header: _Header) -> pd.DataFrame:
    """The rows that hold anything, as text, by their line in the file."""
    try:
        table = pd.read_csv(
            io.StringIO("\n".join(lines[header.line :])),
            sep=header.separator,
            header=None,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        problem = str(error).strip().rpartition("error: ")[2]
        raise ValueError(
            f"{path}, counting from its header: {problem}. Put quotes round a cell that holds "
            f"{header.separator!r}"
        ) from None
    table.index += header.line + 1
    return table[table.map(str.strip).ne("").any(axis=1)]


def _tidied(cell: str) -> str:
    cell = cell.replace("\u2212", "-").strip()
    return re.sub(r"\s", "", cell) if _SPACED.fullmatch(cell) else cell


def _decimal_mark(path: Path, cells: pd.DataFrame, separator: str) -> str:
    marked = [(line, cell) for (line, _), cell in cells.stack().items() if {".", ","} & {*cell}]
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


def _numbers(path: Path, name: str, cells: pd.Series, mark: str) -> np.ndarray:
    other, numbers = "," if mark == "." else ".", []
    for line, cell in cells.items():
        plain = cell.replace(mark, ".")
        if other in cell or not _NUMBER.fullmatch(plain) or np.isinf(number := float(plain)):
            shown = repr(cell[:40]) if cell else "empty"
            raise ValueError(
                f"{path}, line {line}: {name} is {shown}; give a plain number, such as 1234{mark}5"
            )
        numbers.append(number)
    return np.array(numbers)

"""Reading scattered points from a CSV file, in the many forms that spreadsheets save."""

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
_HEADER_SEARCH_LINES = 100
#: The csv module's own limit would refuse a cell that holds the outline of a polygon.
_MAX_CELL_LENGTH = 2**31 - 1
#: A repeated title gains underscores, up to this many, and after that a number.
_MAX_UNDERSCORES = 9
#: Characters that may follow a name in a title, as in A[0, 1].
_MAX_SUBSCRIPT_LENGTH = 100
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
#: As in 1,234 or 1.234, where the mark may be decimal or may separate thousands.
_AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
#: A spreadsheet's #N/A is no comment.
_COMMENT = re.compile(r"#( |$)")
#: As in 1 234 567.
_SPACED_NUMBER = re.compile(r"[-+]?\d{1,3}(\s\d{3})+([.,]\d+)?")


class Points(NamedTuple):
    #: The model's name → its value in each row.
    values: dict[str, np.ndarray]
    #: Every column, in order and under its own title: those numbers, or else text.
    columns: dict[str, np.ndarray]
    #: Of each row, counted from 1.
    line_numbers: np.ndarray


class _Header(NamedTuple):
    #: How many of its titles are the model's names.
    matches: int
    #: Counted from 0.
    line: int
    separator: str


class _TextRows(NamedTuple):
    #: Counted from 1.
    line_numbers: np.ndarray
    #: Text, by row and column.
    cells: np.ndarray


def read_points(
    path: Path,
    names: Collection[str],
    decimal: str | None = None,
    missing: str = "",
    has_comments: bool = False,
) -> Points:
    """Read a table. Columns whose titles are among `names` are read as numbers.

    `missing` opens the error if there is no such column. With `has_comments`, lines below the
    header that begin with "# " are skipped, as Stan writes them.
    """
    try:
        text = re.sub(r"\r+\n?", "\n", decoded(path.read_bytes())).replace("\ufeff", "")
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; give a .csv file") from None
    lines = text.split("\n")
    name_of = _title_matcher(names)
    header = _find_header(lines, name_of)
    if not header.matches:
        if missing:
            raise ValueError(f"{missing}; give its title after the file, as {path.name}:COLUMN")
        raise ValueError(
            f"no column of {path} is named after a parameter or a variable; save it as CSV, with "
            f"a header that has some of {', '.join(sorted(names))}"
        )
    if has_comments:
        lines = ["" if k > header.line and _COMMENT.match(t) else t for k, t in enumerate(lines)]
    table = _read_rows(path, lines, header)
    line_numbers, top, rows = table.line_numbers[1:], table.cells[0], table.cells[1:]
    # Files that were joined end to end repeat their header.
    is_data = (rows != top).any(axis=1)
    titles = [title.strip() for title in top]
    line_numbers, rows = line_numbers[is_data], rows[is_data]
    if not len(rows):
        raise ValueError(f"{path} has no rows below its header")
    read = {k: name for k, title in enumerate(titles) if (name := name_of(title))}
    if twice := [name for name, count in Counter(read.values()).items() if count > 1]:
        raise ValueError(f"{path} has two columns for {twice[0]}; remove or rename one")
    cells = _TextRows(line_numbers, np.frompyfunc(_normalise_number, 1, 1)(rows[:, list(read)]))
    mark = decimal or _decimal_mark(path, cells, header.separator)
    values = {
        name: _parse_column(path, name, zip(line_numbers, column), mark)
        for name, column in zip(read.values(), cells.cells.T)
    }
    kept = [k for k, title in enumerate(titles) if title or any(map(str.strip, rows[:, k]))]
    distinct = free_titles([titles[k] or f"column {k + 1}" for k in kept])
    columns = (values[read[k]] if k in read else rows[:, k] for k in kept)
    return Points(values, dict(zip(distinct, columns)), line_numbers)


def free_titles(titles: Iterable[str], taken: Collection[str] = ()) -> list[str]:
    """Return the titles, with underscores or a number after any that is taken."""
    used, repeats, found = set(taken), Counter[str](), []
    for title in titles:
        free = title
        while free in used:
            repeats[title] += 1
            count = repeats[title]
            free = title + "_" * count if count <= _MAX_UNDERSCORES else f"{title}_{count}"
        used.add(free)
        found.append(free)
    return found


def _title_matcher(names: Collection[str]) -> Callable[[str], str | None]:
    """Return a function from a column's title to the model's name for it, or None.

    Case does not count, unless the model has two names that differ by it alone.
    """
    exact, folded = defaultdict(list), defaultdict(list)
    for name in names:
        spelt = unicodedata.normalize("NFKC", name)
        exact[spelt].append(name)
        folded[spelt.casefold()].append(name)
    longest = max(map(len, names), default=0) + _MAX_SUBSCRIPT_LENGTH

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


def _find_header(lines: list[str], name_of: Callable[[str], str | None]) -> _Header:
    """Return the line and separator that give the most of the model's names, then most cells."""
    candidates = []
    for number, line in enumerate(lines[:_HEADER_SEARCH_LINES]):
        for separator in _SEPARATORS:
            cells = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
            matches = sum(name_of(cell) is not None for cell in cells)
            candidates.append((_Header(matches, number, separator), len(cells)))
    header, width = max(candidates, key=lambda pair: (pair[0].matches, pair[1], -pair[0].line))
    # A lone column has no separator, and its commas are decimal ones.
    return header if width > 1 else header._replace(separator=";")


def _read_rows(path: Path, lines: list[str], header: _Header) -> _TextRows:
    """Return the rows that are not blank, from the header on, padded to the header's width."""
    numbers, rows = [], list[list[str]]()
    advice = f"Put quotes round a cell that holds {header.separator!r}"
    # An empty line is added, which ends the last row unless a quote is still open.
    remaining = [f"{line}\n" for line in (*lines[header.line :], "")]
    reader = csv.reader(remaining, delimiter=header.separator, skipinitialspace=True)
    limit = csv.field_size_limit(_MAX_CELL_LENGTH)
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
    return _TextRows(np.array(numbers), np.array(rows, object))


def _normalise_number(cell: str) -> str:
    """Replace a Unicode minus sign, and remove spaces between thousands."""
    cell = cell.replace("\u2212", "-").strip()
    return re.sub(r"\s", "", cell) if _SPACED_NUMBER.fullmatch(cell) else cell


def _decimal_mark(path: Path, table: _TextRows, separator: str) -> str:
    """Infer the decimal mark from the first number that leaves no doubt."""
    marked = [
        (line, cell) for line, row in zip(*table) for cell in row if "." in cell or "," in cell
    ]
    clear = [cell for _, cell in marked if not _AMBIGUOUS_NUMBER.fullmatch(cell)]
    if clear or not marked:
        return "," if clear and "," in clear[0] and "." not in clear[0] else "."
    line, cell = next((pair for pair in marked if "," in pair[1]), marked[0])
    if "," in cell or separator == ";":
        raise ValueError(
            f"{path}, line {line}: {cell} may have a decimal mark, or one between thousands; "
            "say which mark is decimal, with --decimal . or --decimal ,"
        )
    return "."


def _parse_column(path: Path, name: str, cells: Iterable[tuple[int, str]], mark: str) -> np.ndarray:
    """Return the numbers in `cells`, which are pairs of a line number and its text."""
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

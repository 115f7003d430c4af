"""Everything that a file declares. Names are keys in lower case, since XPPAUT ignores case."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxpop.inputs.names import unknown_name
from jaxpop.xpp import syntax
from jaxpop.xpp.arrays import expanded
from jaxpop.xpp.flags import Flag, parse_flag
from jaxpop.xpp.limits import MOST_TABLE_CHARACTERS
from jaxpop.xpp.old_format import modernised
from jaxpop.xpp.operations import FUNCTIONS
from jaxpop.xpp.refusals import UNSUPPORTED_CALLS, refuse_unsupported
from jaxpop.xpp.source import Line, read_lines
from jaxpop.xpp.syntax import Formula
from jaxpop.xpp.tables import LookupTable, parse_table

_KEYWORD = re.compile(r"([a-z]\w*) (?![=('/])(.*)", re.IGNORECASE | re.ASCII)
_OPTION = re.compile(r"(?<!\w)(\w+) ?= ?([^ ,]+)")
_START = re.compile(r"[^=(]+\( ?0 ?\) ?=")
_LEADING_NUMBER = re.compile(r" ?[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
_VALUE = re.compile(
    r"= ?(?P<number>[-+]?(?>(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?\b))"
    r"(?P<letters>[a-z]+)?(?:(?:\[(?P<low>\d+)|\ ?\[)[^][,]*,[^][]*\])?(?=$|[ ,;])",
    re.IGNORECASE | re.ASCII,
)
#: This stands in for infinity, since parameters must be finite.
_LARGE_NUMBER = "1e300"
_RESERVED = {"t", "pi", "if", "then", "else", "sum", "of", "shift", *FUNCTIONS}


class Entry(NamedTuple):
    """A named formula, with the line that declares it.

    `kind` is variable, parameter, number, derived, fixed, function, aux, flag or history.
    `spelling` is the name in the case of its declaration. A variable's formula is its right-hand
    side.
    """

    kind: str
    spelling: str
    line: Line
    formula: Formula
    arguments: tuple[str, ...] = ()


class SymbolTable:
    """Making one reads the file, and checks every name in it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.entries: dict[str, Entry] = {}
        #: No formula can read these, so they may share a name with anything.
        self.auxiliaries: list[Entry] = []
        self.flags: list[Flag] = []
        #: Parameters that a flag sets. They become variables whose derivative is zero.
        self.promoted: set[str] = set()
        self.starts: dict[str, float] = {}
        #: Each `x(0)=formula`, under its variable's name, and those that no `init` follows.
        self.histories: list[Entry] = []
        self.formula_starts: dict[str, Entry] = {}
        self._delay_option: tuple[Line, str, str] | None = None
        self.angles: dict[str, float] = {}
        self.first_time = 0.0
        self.is_map = False
        self._options: list[tuple[Line, str, str]] = []
        self._tables: list[Entry] = []
        self._table_characters = 0
        self._given_starts: list[tuple[Line, str, float]] = []

        for line in expanded(map(_plain_numbers, _relevant_lines(modernised(read_lines(path))))):
            self._read_statement(line)
        self._promote_assigned_parameters()
        self.starts = dict.fromkeys(self.of_kind("variable"), 0.0)
        if not self.starts:
            raise Line(str(path), 1, "").error(
                "the file has no equation; write x(t+1)=formula for a map, or x'=formula"
            )
        for line, name, value in self._given_starts:
            self.starts[self._variable_key(line, name)] = value
        self._apply_options()
        for entry in (*self.entries.values(), *self.auxiliaries):
            self.check_names(entry.line, entry.formula, entry.arguments)
        for flag in self.flags:
            self._check_flag(flag)
        varying = self.of_kind("variable", "fixed")
        for table in self._tables:
            read = {word for kind, word, _ in table.formula.walk() if kind == "name"}
            if changing := sorted(name for name in read if name in varying):
                raise table.line.error(f"a table cannot read {changing[0]!r}; write a function")

    @property
    def longest_delay(self) -> float:
        """That of `@ delay=`, or 0."""
        return max(_option_number(*self._delay_option), 0) if self._delay_option else 0.0

    def of_kind(self, *kinds: str) -> dict[str, Entry]:
        return {name: entry for name, entry in self.entries.items() if entry.kind in kinds}

    def is_function(self, name: str) -> bool:
        """Return whether the file itself declares a function of this name."""
        return name in self.entries and self.entries[name].kind == "function"

    def check_names(self, line: Line, formula: Formula, arguments: tuple[str, ...] = ()) -> None:
        """Refuse a formula that reads an unknown name, or calls a function wrongly."""
        for kind, name, parts in formula.walk():
            if kind == "call":
                self._check_call(line, name, len(parts))
            elif kind == "name" and name not in ("t", "pi", *arguments):
                self._check_value(line, name)

    def _promote_assigned_parameters(self) -> None:
        """Turn each parameter that a flag sets into a variable."""
        for name in {name: None for flag in self.flags for name, _ in flag.assignments}:
            if (entry := self.entries.get(name)) and entry.kind == "parameter":
                self.promoted.add(name)
                del self.entries[name]
                self.entries[name] = entry._replace(kind="variable", formula=Formula("number", 0.0))
                self._given_starts.append((entry.line, name, entry.formula.word))

    def _check_flag(self, flag: Flag) -> None:
        if self.is_map:
            raise flag.line.error(
                "a global flag in a map (`global`) is not supported; use if()then()else()"
            )
        self.check_names(flag.line, flag.condition)
        for name, formula in flag.assignments:
            self._variable_key(flag.line, name)  # Only a variable can be set.
            self.check_names(flag.line, formula)

    def _check_value(self, line: Line, name: str) -> None:
        if name in FUNCTIONS or self.is_function(name):
            raise line.error(f"{name} is a function; give its arguments, as in {name}(x)")
        if name in self.entries:
            return
        if any(name == each.spelling.lower() for each in self.auxiliaries):
            raise line.error(f"a formula cannot read the aux {name!r}; define it as {name}=formula")
        known = [each.spelling for each in self.entries.values() if each.kind != "function"]
        raise line.error(_unknown_message("name", name, known))

    def _check_call(self, line: Line, name: str, count: int) -> None:
        if name in FUNCTIONS or name == "shift":
            wanted = 2 if name == "shift" else FUNCTIONS[name]
        elif self.is_function(name):
            wanted = len(self.entries[name].arguments)
        elif name in UNSUPPORTED_CALLS:
            return
        elif name in self.entries:
            raise line.error(f"{name} is not a function; for a product, write {name}*(...)")
        else:
            known = [*self.of_kind("function"), *filter(str.isalnum, FUNCTIONS)]
            raise line.error(_unknown_message("function", name, known))
        if count != wanted:
            raise line.error(f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {count}")

    def _read_statement(self, line: Line) -> None:
        """Record one statement. As in XPPAUT, only the first letters of its keyword count."""
        keyword, rest = _split_keyword(line)
        if line.text.startswith("@"):
            self._options += [(line, n.lower(), text) for n, text in _OPTION.findall(line.text)]
        elif not keyword:
            self._define(line, syntax.parse_definition(line))
        elif keyword.startswith("i"):
            for name, value in syntax.parse_values(line, rest):
                self._given_starts.append((line, name, value))
                self.formula_starts.pop(name.lower(), None)
        elif keyword.startswith(("p", "n")):
            kind = "parameter" if keyword.startswith("p") else "number"
            for name, value in syntax.parse_values(line, rest):
                self._declare(Entry(kind, name, line, Formula("number", value)))
        elif keyword.startswith("t"):
            self._add_table(line, parse_table(line, rest))
        elif keyword.startswith("g"):
            self.flags.append(parse_flag(line, rest))
        elif keyword.startswith("au"):
            name, _, text = (part.strip() for part in rest.partition("="))
            if not name or not text:
                raise line.error("write an auxiliary quantity as aux name=formula")
            self.auxiliaries.append(Entry("aux", name, line, syntax.parse_formula(line, text)))
        else:
            raise line.error(
                f"unknown statement {keyword[:20]!r}; use par, init, number, aux, table or global, "
                "or begin a comment with #"
            )

    def _add_table(self, line: Line, table: LookupTable) -> None:
        self._table_characters += table.characters
        if self._table_characters > MOST_TABLE_CHARACTERS:
            raise line.error(
                f"the tables' files pass the limit of {MOST_TABLE_CHARACTERS:,} characters in all; "
                "keep fewer points, or write the model in Python"
            )
        self._declare(Entry("function", table.name, line, table.formula, ("x",)))
        self._tables.append(Entry("function", table.values_name, line, table.values, ("t",)))
        self._declare(self._tables[-1])

    def _define(self, line: Line, found: syntax.Definition) -> None:
        if found.kind != "start":
            self.is_map |= found.kind == "step"
            kind = "variable" if found.kind in ("rate", "step") else found.kind
            self._declare(Entry(kind, found.name, line, found.formula, found.arguments))
            return
        self.histories.append(entry := Entry("history", found.name, line, found.formula))
        self.formula_starts.pop(found.name.lower(), None)
        start = found.formula.word
        if found.formula.kind != "number":
            # XPPAUT starts from whatever number the formula begins with.
            leading = _LEADING_NUMBER.match(line.text.partition("=")[2])
            start, self.formula_starts[found.name.lower()] = (
                float(leading[0]) if leading else 0.0,
                entry,
            )
        self._given_starts.append((line, found.name, start))

    def _declare(self, entry: Entry) -> None:
        name = entry.spelling.lower()
        if name in _RESERVED:
            raise entry.line.error(f"{entry.spelling!r} is a name of XPPAUT's own; choose another")
        if name in self.entries:
            raise entry.line.error(
                f"{entry.spelling!r} is already defined on line {self.entries[name].line.number} "
                "(case does not count); rename or remove one of them"
            )
        self.entries[name] = entry

    def _variable_key(self, line: Line, name: str) -> str:
        """Return the key of the variable `name`, and refuse any other name."""
        if name.lower() not in self.starts:
            raise line.error(_unknown_message("variable", name, list(self.starts)))
        return name.lower()

    def _apply_options(self) -> None:
        """Apply the `@` options that change the model. The rest set windows, output and solvers."""
        last = {name[:4]: text for _, name, text in self._options}
        self.is_map |= last.get("meth", "").lower().startswith(("d", "0"))
        period, folded = 2 * math.pi, []
        for line, name, text in self._options:
            if name == "t0":
                self.first_time = _option_number(line, name, text)
            elif name == "delay":
                self._delay_option = line, name, text
            elif name == "fold":
                folded.append(self._variable_key(line, text))
            elif name == "tor_per" and (period := _option_number(line, name, text)) <= 0:
                raise line.error("tor_per is the period of the angles; make it positive")
            elif name == "dt" and text.startswith("-") and not self.is_map:
                raise line.error(
                    "running backwards in time (a negative dt) is not supported; "
                    "change the signs of the equations"
                )
        self.angles = dict.fromkeys(folded, period)


def _split_keyword(line: Line) -> tuple[str, str]:
    """Return a statement's keyword in lower case, or "" if it has none, and the rest of it."""
    found = _KEYWORD.fullmatch(line.text)
    return (found[1].lower(), found[2]) if found else ("", line.text)


def _relevant_lines(lines: Iterator[Line]) -> Iterator[Line]:
    """Yield the lines that bear on an orbit, and refuse any that are not supported.

    Boundary conditions, named sets and output lists are dropped.
    """
    for line in lines:
        keyword = _split_keyword(line)[0]
        is_ignored = keyword.startswith(("se", "on")) or (
            keyword[:1] == "b" and "=" not in line.text
        )
        if not is_ignored:
            refuse_unsupported(line, keyword)
            yield line


def _plain_numbers(line: Line) -> Line:
    """Return the line without the slider's range, or the unit, that may follow a value."""
    if not (_split_keyword(line)[0].startswith(("p", "n", "i")) or _START.match(line.text)):
        return line

    def plain(found: re.Match[str]) -> str:
        if found["letters"]:
            line.warn(f"{found[0][1:].strip()[:40]} is read as {found['number']:.40}, as in XPPAUT")
        if found["low"] and float(found["number"]) != float(joined := _as_xppaut_misreads(found)):
            message = f"{found['number']:.40} is read as written, "
            line.warn(message + f"though XPPAUT 6.11b takes {joined:.40}")
        return "=" + re.sub("(?i)inf(inity)?", _LARGE_NUMBER, found["number"])

    return line._replace(text=_VALUE.sub(plain, line.text))


def _as_xppaut_misreads(found: re.Match[str]) -> str:
    """Return what XPPAUT makes of 1[2,3]: it takes the range for a subscript, and reads 12."""
    return found["number"] + found["low"] * found["number"][-1].isdigit()


def _option_number(line: Line, name: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise line.error(f"the option {name} takes a plain number, not {text[:20]!r}")
    return value


def _unknown_message(what: str, name: str, known: list[str]) -> str:
    message = unknown_name(what, name[:40], known, "the file")
    return message if len(message) <= 300 else f"{message[:300].rpartition(',')[0]}, ..."

"""From formulas to the graph: names are resolved, and functions and short sums written out."""

import math
from collections.abc import Mapping

from jaxpop.xpp import limits
from jaxpop.xpp.flags import Flag
from jaxpop.xpp.graph import Graph
from jaxpop.xpp.listing import Entry, Listing
from jaxpop.xpp.syntax import Formula

#: More terms than this, those of the sums round it included, run in a loop.
_MOST_UNROLLED = 128
#: XPPAUT keeps each of these families in a row, in the order of the file.
_ROWS = (("variable",), ("fixed",), ("parameter", "number", "derived"))

Scope = Mapping[str, int]


class Lowering:
    def __init__(self, listing: Listing) -> None:
        self.graph = graph = Graph()
        self._entries, self._freed = listing.entries, listing.freed
        self._values = {"t": graph.input("t"), "pi": graph.constant(math.pi)}
        for name, entry in listing.of_kind("variable", "parameter", "derived", "number").items():
            is_number = entry.kind == "number"
            self._values[name] = (
                graph.constant(entry.formula.word) if is_number else graph.input(name)
            )
        rows = [list(listing.of_kind(*kinds)) for kinds in _ROWS]
        self._rows = {name: (row, place) for row in rows for place, name in enumerate(row)}
        self._operations = self._loops = 0
        self._calling: list[str] = []
        self._index: int | None = None
        #: How many times the enclosing sums repeat what is being written, and copy it.
        self._repeats = self._copies = 1
        for name, entry in listing.of_kind("fixed").items():
            self._values[name] = self.lower(entry)

    def lower(self, entry: Entry) -> int:
        self._line = entry.line
        return self._visit(entry.formula, {}, 0)

    def assigned(self, flag: Flag) -> dict[str, int]:
        """What a flag sets. Only true variables change before its last formula is worked out."""
        before, self._values, self._line = self._values, dict(self._values), flag.line
        assigned = {}
        for name, formula in flag.assignments:
            assigned[name] = self._visit(formula, {}, 0)
            if name not in self._freed:
                self._values[name] = assigned[name]
        self._values = before
        return assigned

    def _visit(self, formula: Formula, scope: Scope, depth: int) -> int:
        self._spend(1)
        if (depth := depth + 1) > limits.MOST_DEPTH:
            raise self._line.error(
                f"formulas and the functions that they call are nested past the limit of "
                f"{limits.MOST_DEPTH} levels; name some of the parts as fixed quantities"
            )
        kind, word, parts = formula
        if kind == "number":
            return self.graph.constant(word)
        if kind == "name":
            return scope[word] if word in scope else self._named(word)
        if kind == "index":
            if self._index is None:
                raise self._line.error(
                    "i' is read outside a sum, or after an inner sum has overwritten it; "
                    "keep it inside sum()of(), and before any inner sum"
                )
            return self._index
        if kind == "series":
            return self._series(parts, scope, depth)
        if (kind, word) == ("call", "shift"):
            return self._shifted(parts[0], self._visit(parts[1], scope, depth), scope)
        first = self._visit(parts[0], scope, depth)
        if kind == "table":
            return self.graph.look_up(first, word)
        if kind == "choice" and (test := self.graph.value(first)) is not None:
            # The other branch may well shift past the end of an array.
            return self._visit(parts[1 if test else 2], scope, depth)
        rest = [self._visit(part, scope, depth) for part in parts[1:]]
        if kind == "chain":
            for operator, operand in zip(word, rest):
                operand = self.graph.apply("nonzero", operand) if operator == "/" else operand
                first = self.graph.apply("^" if operator == "**" else operator, first, operand)
            return first
        if word in self._entries:
            return self._called(word, [first, *rest], depth)
        return self.graph.apply(word or "if", first, *rest)

    def _spend(self, operations: int) -> None:
        self._operations += operations
        if self._operations > limits.MOST_OPERATIONS:
            raise self._line.error(
                "with its functions and sums written out, the file passes the limit of "
                f"{limits.MOST_OPERATIONS:,} operations; name repeated parts as fixed quantities"
            )

    def _named(self, name: str) -> int:
        if name not in self._values:
            raise self._line.error(
                f"the fixed quantity {name!r} is used before its definition on line "
                f"{self._entries[name].line.number}, where XPPAUT would take a stale value; "
                "define it further up"
            )
        return self._values[name]

    def _called(self, name: str, arguments: list[int], depth: int) -> int:
        function = self._entries[name]
        if name in self._calling:
            cycle = " → ".join([*self._calling[self._calling.index(name) :], name])
            raise function.line.error(f"recursive functions ({cycle}) are not supported; use a sum")
        self._calling.append(name)
        result = self._visit(function.formula, dict(zip(function.arguments, arguments)), depth)
        self._calling.pop()
        return result

    def _series(self, parts: tuple[Formula, ...], scope: Scope, depth: int) -> int:
        graph, outer = self.graph, (self._repeats, self._copies)
        first, last = (graph.apply("trunc", self._visit(end, scope, depth)) for end in parts[:2])
        low, high = graph.value(first), graph.value(last)
        room = limits.MOST_TERMS // self._repeats
        count = None if low is None or high is None else high - low + 1
        most = min(room, limits.MOST_VARYING_TERMS) if count is None else count
        if not -math.inf < most <= room or (count is None and most < _MOST_UNROLLED):
            raise self._line.error(
                f"this sum, with those round it, can pass the limit of {limits.MOST_TERMS:,} "
                "terms; give it fewer, between limits that are numbers"
            )
        most = max(int(most), 0)
        self._repeats *= max(most, 1)
        if count is not None and low is not None and most * self._copies <= _MOST_UNROLLED:
            self._copies *= most
            total = graph.constant(0.0)
            for k in range(most):
                self._index = graph.constant(low + k)
                term = self._visit(parts[2], scope, depth)
                total = graph.apply("+", total, term) if k else term
        else:
            self._loops += 1
            self._index = index = graph.input(f"i'{self._loops}")
            total = graph.series(first, last, index, self._visit(parts[2], scope, depth), most)
        # XPPAUT has one index for all sums, and does not restore it.
        self._index = None
        self._repeats, self._copies = outer
        return total

    def _shifted(self, origin: Formula, offset: int, scope: Scope) -> int:
        if origin.kind != "name" or origin.word in scope or origin.word not in self._rows:
            raise self._line.error("shift() counts from a variable or parameter; name one first")
        row, place = self._rows[origin.word]
        position = self.graph.apply("trunc", offset)
        position = self.graph.apply("+", position, self.graph.constant(place))
        if (known := self.graph.value(position)) is None:
            self._named(origin.word)
            self._spend(len(row))
            return self.graph.pick(position, [self._values[n] for n in row if n in self._values])
        if not 0 <= known < len(row):
            raise self._line.error(
                f"shift({origin.word}, {known - place:g}) lies outside {row[0]} to {row[-1]}; "
                "check the limits of the sum"
            )
        return self._named(row[int(known)])

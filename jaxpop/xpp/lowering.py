"""From formulas to the graph: names are resolved, and functions and short sums written out."""

import math
from collections.abc import Mapping, Sequence

from jaxpop.xpp import limits
from jaxpop.xpp.flags import Flag
from jaxpop.xpp.graph import Graph
from jaxpop.xpp.listing import Entry, Listing
from jaxpop.xpp.refusals import UNSUPPORTED_CALLS, Refusal, refusal_of_call
from jaxpop.xpp.syntax import Formula

#: More terms than this, those of the sums round it included, run in a loop.
_MOST_UNROLLED = 128
#: XPPAUT keeps each of these families in a row, in the order of the file.
_ROWS = (("variable",), ("fixed",), ("parameter", "number", "derived"))
#: XPPAUT's least change of a condition, for an impulse to set off another flag.
_LEAST_JUMP = 1e-10
#: Relative to its jump. A condition this near to zero is on it, but for rounding.
_ON_ZERO = 1e-9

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
        #: Each fixed quantity that is read above its definition → the first entry that does so.
        self.read_early: dict[str, Entry] = {}
        #: Fixed quantities: those being written out, each waiting for the next, and those that
        #: the last of them was found to need.
        self._waiting: dict[str, None] = {}
        self._needed: dict[str, None] = {}
        for name in listing.of_kind("fixed"):
            self._define(name)

    def lower(self, entry: Entry) -> int:
        self._line = entry.line
        return self._visit(entry.formula, {}, 0)

    def assigned(self, flag: Flag, followers: Sequence[Flag] = ()) -> dict[str, int]:
        """Return what a flag sets, with any flags of sign 0 that its impulse sets off."""
        before, self._values = self._values, dict(self._values)
        conditions = [self._condition(each) for each in followers]
        own = self._condition(flag) if followers else None
        assigned = self._assign(flag)
        for follower, earlier in zip(followers, conditions):
            if (later := self._condition(follower)) != earlier:
                fires = self._crosses(earlier, later, flag.sign if earlier == own else 0)
                unfired = {name: self._values[name] for name, _ in follower.assignments}
                for name, value in self._assign(follower).items():
                    value = self.graph.apply("if", fires, value, unfired[name])
                    assigned[name] = self._values[name] = value
        self._values = before
        return assigned

    def _condition(self, flag: Flag) -> int:
        self._line = flag.line
        return self._visit(flag.condition, {}, 0)

    def _assign(self, flag: Flag) -> dict[str, int]:
        """Only true variables change before the flag's last formula is worked out."""
        assigned, self._line = {}, flag.line
        for name, formula in flag.assignments:
            assigned[name] = self._visit(formula, {}, 0)
            if name not in self._freed:
                self._values[name] = assigned[name]
        self._values.update(assigned)
        return assigned

    def _crosses(self, earlier: int, later: int, sign: int) -> int:
        """Whether a jump reaches zero. With a `sign`, it starts just past zero on that side."""
        apply, constant = self.graph.apply, self.graph.constant
        jump = apply("abs", apply("-", later, earlier))
        product = apply("*", apply("*", constant(sign), jump) if sign else earlier, later)
        slack = apply("*", constant(_ON_ZERO), apply("*", jump, jump))
        return apply("&", apply(">", jump, constant(_LEAST_JUMP)), apply("<=", product, slack))

    def _define(self, name: str) -> None:
        """Write out a fixed quantity after those that it needs, without recursion."""
        due = [name]
        while due:
            if (name := due[-1]) in self._values:
                due.pop()
                continue
            self._waiting[name], self._needed = None, {}
            node = self.lower(self._entries[name])
            if self._needed:
                due += self._needed
            else:
                self._values[name] = node
                del self._waiting[name]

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
        if kind == "call" and word in UNSUPPORTED_CALLS and not self._is_function(word):
            line = self._entries[self._calling[-1]].line if self._calling else self._line
            return self.graph.refused(refusal_of_call(line, word))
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

    def _is_function(self, name: str) -> bool:
        return name in self._entries and self._entries[name].kind == "function"

    def _named(self, name: str) -> int:
        if name in self._values:
            return self._values[name]
        if name in self._waiting:
            what = f"a fixed quantity that depends on itself (`{self._entries[name].spelling}`)"
            remedy = "XPPAUT takes its value from the last evaluation, so make it a variable"
            return self.graph.refused(Refusal(self._line, what, remedy))
        self.read_early.setdefault(name, self._entries[next(reversed(self._waiting))])
        self._needed[name] = None
        return self.graph.input(name)  # For now: `_define` writes the formula out again.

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
        is_fixed = self._entries[origin.word].kind == "fixed"
        if self._needed and self.graph.value(offset) is None:
            return offset  # It may turn out a number, when this formula is written out again.
        if self.graph.value(offset) is None and self._waiting and is_fixed:
            # A fixed quantity cannot pick itself, so it picks from one side of its own place.
            own = self._rows[next(reversed(self._waiting))][1]
            row, place = (row[:own], place) if place < own else (row[own + 1 :], place - own - 1)
        position = self.graph.apply("trunc", offset)
        position = self.graph.apply("+", position, self.graph.constant(place))
        if (known := self.graph.value(position)) is None:
            if place < 0:
                return self._named(origin.word)
            self._spend(len(row))
            return self.graph.pick(position, [self._named(name) for name in row])
        if not 0 <= known < len(row):
            raise self._line.error(
                f"shift({origin.word}, {known - place:g}) lies outside {row[0]} to {row[-1]}; "
                "check the limits of the sum"
            )
        return self._named(row[int(known)])

"""From formulas to the graph: names are resolved, functions inlined and short sums unrolled."""

import math
from collections.abc import Mapping, Sequence

from jaxpop.xpp import limits
from jaxpop.xpp.flags import Flag
from jaxpop.xpp.graph import Delay, Graph, NodeId
from jaxpop.xpp.refusals import DELAY_ARGUMENTS, UNSUPPORTED_CALLS, Refusal, refusal_of
from jaxpop.xpp.source import Line
from jaxpop.xpp.symbols import Entry, SymbolTable
from jaxpop.xpp.syntax import Formula

#: A sum runs in a loop if its terms, times the unrolled copies of it, are more than this.
_MAX_UNROLLED_TERMS = 128
#: XPPAUT stores each of these groups in one array, in the file's order. `shift` indexes into it.
_SHIFT_GROUPS = (("variable",), ("fixed",), ("parameter", "number", "derived"))
#: XPPAUT's least change of a condition, for an impulse to set off another flag.
_MIN_JUMP = 1e-10
#: Relative to its jump. A condition this near to zero is on it, but for rounding.
_ZERO_TOLERANCE = 1e-9

#: Each argument of the function being inlined → its node.
Scope = Mapping[str, NodeId]


class GraphBuilder:
    """Lowers the formulas of a symbol table into one `graph`."""

    def __init__(self, symbols: SymbolTable) -> None:
        self.graph = graph = Graph()
        self._symbols, self._entries = symbols, symbols.entries
        #: Each name → the node that holds its value.
        self._values = {"t": graph.input("t"), "pi": graph.constant(math.pi)}
        for name, entry in symbols.of_kind("variable", "parameter", "derived", "number").items():
            is_number = entry.kind == "number"
            self._values[name] = (
                graph.constant(entry.formula.word) if is_number else graph.input(name)
            )
        groups = [list(symbols.of_kind(*kinds)) for kinds in _SHIFT_GROUPS]
        #: Each name → the names of its group, and its place among them.
        self._shift_groups = {
            name: (group, place) for group in groups for place, name in enumerate(group)
        }
        self._operations = self._loops = 0
        self._call_stack: list[str] = []
        #: The node of i', the index of the sum being lowered.
        self._index: NodeId | None = None
        #: How often the enclosing sums evaluate the present term, and how often they unroll it.
        self._repeats = self._copies = 1
        #: Each fixed quantity that is read above its definition → the first entry that does so.
        self.forward_references: dict[str, Entry] = {}
        #: An ordered set of the fixed quantities being defined. Each waits for the next.
        self._in_progress: dict[str, None] = {}
        #: The fixed quantities that the last of those reads, and that have no node yet.
        self._missing: dict[str, None] = {}
        for name in symbols.of_kind("fixed"):
            self._define_fixed(name)

    def lower(self, line: Line, formula: Formula) -> NodeId:
        self._line = line
        return self._visit(formula, {}, 0)

    def assigned(self, flag: Flag, followers: Sequence[Flag] = ()) -> dict[str, NodeId]:
        """Return what a flag sets, with any flags of sign 0 that its impulse sets off."""
        before, self._values = self._values, dict(self._values)
        conditions = [self.lower(each.line, each.condition) for each in followers]
        own = self.lower(flag.line, flag.condition) if followers else None
        assigned = self._assign(flag)
        for follower, earlier in zip(followers, conditions):
            if (later := self.lower(follower.line, follower.condition)) != earlier:
                fires = self._crosses(earlier, later, flag.sign if earlier == own else 0)
                unfired = {name: self._values[name] for name, _ in follower.assignments}
                for name, value in self._assign(follower).items():
                    value = self.graph.apply("if", fires, value, unfired[name])
                    assigned[name] = self._values[name] = value
        self._values = before
        return assigned

    def _assign(self, flag: Flag) -> dict[str, NodeId]:
        """Lower a flag's assignments in order, and return the node of each new value.

        Later formulas see a variable's new value at once. A promoted parameter keeps its old value
        until all are done.
        """
        assigned = {}
        for name, formula in flag.assignments:
            assigned[name] = self.lower(flag.line, formula)
            if name not in self._symbols.promoted:
                self._values[name] = assigned[name]
        self._values.update(assigned)
        return assigned

    def _crosses(self, earlier: NodeId, later: NodeId, sign: int) -> NodeId:
        """Return a node for whether a condition reaches zero in jumping to `later`.

        It jumps from `earlier`, or with a `sign` from just past zero on that side.
        """
        apply, constant = self.graph.apply, self.graph.constant
        jump = apply("abs", apply("-", later, earlier))
        product = apply("*", apply("*", constant(sign), jump) if sign else earlier, later)
        slack = apply("*", constant(_ZERO_TOLERANCE), apply("*", jump, jump))
        return apply("&", apply(">", jump, constant(_MIN_JUMP)), apply("<=", product, slack))

    def _define_fixed(self, name: str) -> None:
        """Lower a fixed quantity after those that it needs, without recursion."""
        stack = [name]
        while stack:
            if (name := stack[-1]) in self._values:
                stack.pop()
                continue
            self._in_progress[name], self._missing = None, {}
            node = self.lower(self._entries[name].line, self._entries[name].formula)
            if self._missing:
                stack += self._missing
            else:
                self._values[name] = node
                del self._in_progress[name]

    def _visit(self, formula: Formula, scope: Scope, depth: int) -> NodeId:
        self._count_operations(1)
        if (depth := depth + 1) > limits.MOST_DEPTH:
            raise self._line.error(
                f"formulas and the functions that they call are nested past the limit of "
                f"{limits.MOST_DEPTH} levels; name some of the parts as fixed quantities"
            )
        kind, word, parts = formula
        if kind == "number":
            return self.graph.constant(word)
        if kind == "name":
            return scope[word] if word in scope else self._lower_name(word)
        if kind == "index":
            if self._index is None:
                raise self._line.error(
                    "i' is read outside a sum, or after an inner sum has overwritten it; "
                    "keep it inside sum()of(), and before any inner sum"
                )
            return self._index
        if kind == "series":
            return self._lower_sum(parts, scope, depth)
        if (kind, word) == ("call", "shift"):
            return self._lower_shift(parts[0], self._visit(parts[1], scope, depth), scope)
        if kind == "call" and word in UNSUPPORTED_CALLS and not self._symbols.is_function(word):
            line = self._entries[self._call_stack[-1]].line if self._call_stack else self._line
            refusal = refusal_of(line, word, UNSUPPORTED_CALLS[word])
            if word in DELAY_ARGUMENTS and not self._symbols.is_map:
                return self._lower_delay(formula, refusal, scope, depth)
            return self.graph.refused(refusal)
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
            return self._inline_call(word, [first, *rest], depth)
        return self.graph.apply(word or "if", first, *rest)

    def _count_operations(self, operations: int) -> None:
        self._operations += operations
        if self._operations > limits.MOST_OPERATIONS:
            raise self._line.error(
                "with its functions and sums written out, the file passes the limit of "
                f"{limits.MOST_OPERATIONS:,} operations; name repeated parts as fixed quantities"
            )

    def _lower_name(self, name: str) -> NodeId:
        if name in self._values:
            return self._values[name]
        if name in self._in_progress:
            what = f"a fixed quantity that depends on itself (`{self._entries[name].spelling}`)"
            remedy = "XPPAUT takes its value from the last evaluation, so make it a variable"
            return self.graph.refused(Refusal(self._line, what, remedy))
        self.forward_references.setdefault(name, self._entries[next(reversed(self._in_progress))])
        self._missing[name] = None
        return self.graph.input(name)  # A placeholder: the formula will be lowered again.

    def _inline_call(self, name: str, arguments: list[NodeId], depth: int) -> NodeId:
        function = self._entries[name]
        if name in self._call_stack:
            cycle = " → ".join([*self._call_stack[self._call_stack.index(name) :], name])
            raise function.line.error(f"recursive functions ({cycle}) are not supported; use a sum")
        self._call_stack.append(name)
        result = self._visit(function.formula, dict(zip(function.arguments, arguments)), depth)
        self._call_stack.pop()
        return result

    def _lower_delay(self, call: Formula, refusal: Refusal, scope: Scope, depth: int) -> NodeId:
        """Lower delay(x, lag), or del_shft(x, offset, lag)."""
        if len(call.parts) != DELAY_ARGUMENTS[call.word]:
            raise refusal.line.error("write a delay as delay(x, lag), or del_shft(x, offset, lag)")
        origin, *numbers = call.parts
        *offset, lag = (self._visit(part, scope, depth) for part in numbers)
        variable = origin.word if origin.kind == "name" and origin.word not in scope else None
        if offset and variable:
            variable = self.graph.name(self._lower_shift(origin, offset[0], scope))
        if variable not in self._symbols.starts:
            what = (
                f"a delay of anything but a variable, by its name or a fixed offset (`{call.word}`)"
            )
            remedy = "delay each variable, and work out the rest from those"
            return self.graph.refused(Refusal(refusal.line, what, remedy))
        return self.graph.delayed(Delay(str(variable), lag, refusal))

    def _lower_sum(self, parts: tuple[Formula, ...], scope: Scope, depth: int) -> NodeId:
        """Lower sum(first, last)of(term): unrolled if it is short, or else as a loop."""
        graph, outer = self.graph, (self._repeats, self._copies)
        first, last = (graph.apply("trunc", self._visit(end, scope, depth)) for end in parts[:2])
        low, high = graph.value(first), graph.value(last)
        room = limits.MOST_TERMS // self._repeats
        count = None if low is None or high is None else high - low + 1
        most = min(room, limits.MOST_VARYING_TERMS) if count is None else count
        if not -math.inf < most <= room or (count is None and most < _MAX_UNROLLED_TERMS):
            raise self._line.error(
                f"this sum, with those round it, can pass the limit of {limits.MOST_TERMS:,} "
                "terms; give it fewer, between limits that are numbers"
            )
        most = max(int(most), 0)
        self._repeats *= max(most, 1)
        if count is not None and low is not None and most * self._copies <= _MAX_UNROLLED_TERMS:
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

    def _lower_shift(self, origin: Formula, offset: NodeId, scope: Scope) -> NodeId:
        """Lower shift(origin, offset): the quantity declared `offset` places after `origin`."""
        if origin.kind != "name" or origin.word in scope or origin.word not in self._shift_groups:
            raise self._line.error("shift() counts from a variable or parameter; name one first")
        group, place = self._shift_groups[origin.word]
        is_fixed = self._entries[origin.word].kind == "fixed"
        if self._missing and self.graph.value(offset) is None:
            return offset  # It may turn out a number, when this formula is lowered again.
        if self.graph.value(offset) is None and self._in_progress and is_fixed:
            # A fixed quantity cannot pick itself, so it picks from one side of its own place.
            own = self._shift_groups[next(reversed(self._in_progress))][1]
            group, place = (
                (group[:own], place) if place < own else (group[own + 1 :], place - own - 1)
            )
        position = self.graph.apply("trunc", offset)
        position = self.graph.apply("+", position, self.graph.constant(place))
        if (known := self.graph.value(position)) is None:
            if place < 0:
                return self._lower_name(origin.word)
            self._count_operations(len(group))
            return self.graph.pick(position, [self._lower_name(name) for name in group])
        if not 0 <= known < len(group):
            raise self._line.error(
                f"shift({origin.word}, {known - place:g}) lies outside {group[0]} to {group[-1]}; "
                "check the limits of the sum"
            )
        return self._lower_name(group[int(known)])

"""A symbol table as functions of `(t, s, p)`, under names that Python accepts."""

import functools
import graphlib
import keyword
import math
import re
from collections.abc import Callable, Iterable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax

from jaxpop.inputs.types import Number, Past
from jaxpop.model.namespace import Value
from jaxpop.placement import on_host
from jaxpop.xpp.flags import Flag
from jaxpop.xpp.graph import PAST, NodeId
from jaxpop.xpp.lowering import GraphBuilder
from jaxpop.xpp.refusals import Refusal
from jaxpop.xpp.symbols import Entry, SymbolTable
from jaxpop.xpp.syntax import Formula

#: XPPAUT takes a condition below this for zero.
_ZERO_TOLERANCE = 5e-16
_TIME = Formula("name", "t")

#: A function of `(t, s, p)`, and perhaps `past`, that returns the value of each of some nodes.
#: Without that, the past is the present.
NodeFunction = Callable[..., list[Number]]


class Impulse(NamedTuple):
    """A flag, with the nodes of its condition and of each variable that it sets."""

    entry: Entry
    sign: int
    condition: NodeId
    values: dict[str, NodeId]


class Equations:
    """A file's formulas as nodes of one graph, with its starts and its parameters."""

    def __init__(self, symbols: SymbolTable) -> None:
        self.symbols, self._builder = symbols, GraphBuilder(symbols)
        self._graph = self._builder.graph
        self._variables = symbols.of_kind("variable")
        #: Each name in use → the last suffix that `new_name` gave to a repeat of it.
        self._last_suffix = {"t": 1}
        public = symbols.of_kind("variable", "parameter", "derived")
        #: The key in the symbol table → the name in the model.
        self.names = {key: self.new_name(entry.spelling) for key, entry in public.items()}
        self.state = {self.names[key]: start for key, start in symbols.starts.items()}
        self.params: dict[str, Value] = {
            self.names[key]: entry.formula.word
            for key, entry in symbols.of_kind("parameter").items()
        }
        self._add_derived(symbols.of_kind("derived"))
        #: Each variable → the entry and the node of its right-hand side.
        self.sides = {
            self.names[key]: self._lower_checked(entry, has_past=True)
            for key, entry in self._variables.items()
        }
        self.delays = self._graph.delays(node for _, node in self.sides.values())
        #: Each variable that has one → the node of its history.
        self.histories = self._lower_histories()
        #: Each `aux` quantity → its entry and its node.
        self.outputs = self._lower_outputs()
        self.impulses = self._lower_flags()
        self._warn_of_forward_references()

    def new_name(self, spelling: str) -> str:
        """Reserve a name: the spelling itself, unless Python refuses it or it is in use."""
        name = re.sub(r"\W", "_", spelling, flags=re.ASCII)
        name = name if name[0].isalpha() else f"x{name}"
        name += "_" * keyword.iskeyword(name)
        free = name
        while free in self._last_suffix:
            self._last_suffix[name] += 1
            free = f"{name}_{self._last_suffix[name]}"
        self._last_suffix[free] = 1
        return free

    def reads_time(self, nodes: Iterable[NodeId]) -> bool:
        return "t" in self._graph.inputs(nodes)

    def reads_only_parameters(self, nodes: Sequence[NodeId]) -> bool:
        parameters = self.names.keys() - self._variables.keys()
        return self._graph.inputs(nodes) <= parameters and not self._graph.delays(nodes)

    def name_or_number(self, node: NodeId) -> str | float | None:
        """Return the name of a parameter's node, or the value of a constant."""
        return self.names.get(self._graph.name(node) or "", self._graph.value(node))

    def function(self, nodes: Iterable[NodeId]) -> NodeFunction:
        """Return the function that evaluates `nodes`, with t counted from the start of the run."""
        return functools.partial(self._evaluate, tuple(nodes))

    def _evaluate(
        self, nodes: tuple[NodeId, ...], t: Number, s: object, p: object, past: Past | None = None
    ) -> list[Number]:
        inputs = {
            key: getattr(s if key in self._variables else p, self.names[key])
            for key in sorted(self._graph.inputs(nodes) & self.names.keys())
        }

        def late(key: str, lag: Number) -> Number:
            return getattr(past(lag) if past else s, self.names[key])

        first = self.symbols.first_time
        return self._graph.run(nodes, inputs | {"t": t + first if first else t, PAST: late})

    def _lower_checked(self, entry: Entry, has_past: bool = False) -> tuple[Entry, NodeId]:
        node = self._builder.lower(entry.line, entry.formula)
        if refusal := self._graph.refusal([node]) if has_past else self._refusal([node]):
            raise refusal.error()
        return entry, node

    def _refusal(self, nodes: Sequence[NodeId]) -> Refusal | None:
        """Return why these cannot be computed from the present alone, if they cannot."""
        delays = (each.refusal for each in self._graph.delays(nodes))
        return self._graph.refusal(nodes) or next(delays, None)

    def _lower_histories(self) -> dict[str, NodeId]:
        if not self.delays:
            for entry in (each for each in self.symbols.histories if each.formula.kind != "number"):
                raise entry.line.error(
                    f"{entry.spelling}(0)= with a formula is the history of a delay equation, and "
                    "XPPAUT does not start from its value; give a plain number"
                )
            return {}
        for key, entry in self.symbols.formula_starts.items():
            entry.line.warn(
                f"this is the history of {entry.spelling}, which as in XPPAUT starts from "
                f"{self.symbols.starts[key]:g}; to choose the start, add an init line below"
            )
        histories = {}
        for entry in self.symbols.histories:
            self.symbols.check_names(entry.line, entry.formula)
            node = histories[self.names[entry.spelling.lower()]] = self._lower_checked(entry)[1]
            if read := sorted(self._graph.inputs([node]) & self._variables.keys()):
                raise entry.line.error(f"a history cannot read {read[0]!r}; use t and parameters")
        return histories

    def _lower_outputs(self) -> dict[str, tuple[Entry, NodeId]]:
        """Return the `aux` quantities. One that cannot be computed is left out, with a warning."""
        outputs = {}
        for entry in self.symbols.auxiliaries:
            name = self.new_name(entry.spelling)
            node = self._builder.lower(entry.line, entry.formula)
            if refusal := self._refusal([node]):
                entry.line.warn(f"the aux {name} is left out: it reads {refusal.what}")
            else:
                outputs[name] = entry, node
        return outputs

    def _warn_of_forward_references(self) -> None:
        if not (early := self._builder.forward_references):
            return
        name, reader = next(iter(early.items()))
        later, more = self.symbols.entries[name], len(early) - 1
        effect = (
            "which delays it by a step, and so gives another orbit"
            if self.symbols.is_map
            else "which differs by an amount that shrinks with its step"
        )
        reader.line.warn(
            f"the fixed quantity {later.spelling!r} is used above its definition on line "
            f"{later.line.number}{f' (so are {more} more)' * (more > 0)}. It is worked out first "
            f"here. XPPAUT takes its value from the last evaluation, {effect}"
        )

    def _lower_flags(self) -> list[Impulse]:
        """Return an impulse for each flag of sign ±1, and apply those of sign 0 to the start.

        A follower is a flag of sign 0 that the impulse of another flag may set off.
        """
        flags = self.symbols.flags
        alone = [self._lower_flag(flag) for flag in flags]
        followers = [f for f in flags if not f.sign and f.assignments and f.condition != _TIME]
        impulses = []
        for flag, impulse in zip(flags, alone):
            if not flag.assignments:
                continue  # It only steers XPPAUT's output.
            if refusal := self._refusal([impulse.condition, *impulse.values.values()]):
                raise refusal.error()
            if flag.sign:
                impulses.append(self._lower_flag(flag, followers) if followers else impulse)
            else:
                self._apply_at_start(flag, impulse)
        return impulses

    def _lower_flag(self, flag: Flag, followers: Sequence[Flag] = ()) -> Impulse:
        entry = Entry("flag", "this flag", flag.line, flag.condition)
        condition = self._builder.lower(flag.line, flag.condition)
        assigned = self._builder.assigned(flag, followers)
        values = {self.names[key]: node for key, node in assigned.items()}
        return Impulse(entry, flag.sign, condition, values)

    def _apply_at_start(self, flag: Flag, impulse: Impulse) -> None:
        """Apply a flag of sign 0 to the start, if its condition is zero there.

        This is how `global 0 t` gives a start by formula.
        """
        line, nodes = flag.line, tuple(impulse.values.values())
        fires = not self.symbols.first_time
        if flag.condition != _TIME:
            fires = abs(self._evaluate_at_start((impulse.condition,))[0]) < _ZERO_TOLERANCE
            line.warn(
                "as in XPPAUT, a flag of sign 0 does not fire as the orbit crosses zero. It fires "
                "when another flag's impulse carries it to zero or across, and at the file's own "
                f"start if it is zero there, which this one is{' not' * (not fires)}. XPPAUT also "
                "fires it if a step happens to end on zero. For a crossing, write the sign 1 or -1"
            )
        elif not fires:
            raise line.error("global 0 t sets the start only if t0 is 0; use init in its place")
        if not fires:
            return
        if read := sorted(self._graph.inputs(nodes) - {"t", *self._variables}):
            line.warn(
                f"this start takes the file's own {read[0]}, and does not follow a scan of it"
            )
        for name, value in zip(impulse.values, self._evaluate_at_start(nodes)):
            if not math.isfinite(value):
                raise line.error(f"the start of {name} comes to {value}; make it finite")
            self.state[name] = value

    def _evaluate_at_start(self, nodes: tuple[NodeId, ...]) -> list[float]:
        with jax.enable_x64(True), on_host():
            values = self._evaluate(nodes, 0.0, SimpleNamespace(**self.state), self._default_params)
        return list(map(float, values))

    @functools.cached_property
    def _default_params(self) -> SimpleNamespace:
        p: Any = SimpleNamespace()  # It serves as `Params`, which mypy cannot see.
        for name, value in self.params.items():
            setattr(p, name, value(p) if callable(value) else value)
        return p

    def parameter(self, entry: Entry) -> tuple[Value, set[str]]:
        """Return a formula of the parameters as a number or function of `p`, and what it reads."""
        node = self._lower_checked(entry)[1]
        read = self._graph.inputs([node])
        if changing := sorted(name for name in read if name == "t" or name in self._variables):
            raise entry.line.error(
                f"{entry.spelling} is worked out from the parameters alone, and cannot read "
                f"{changing[0]!r}; for a quantity that changes, write name=formula without !"
            )
        value = self._graph.value(node)
        if value is None:
            return (lambda p: self._evaluate((node,), 0.0, None, p)[0]), read
        if not math.isfinite(value):
            raise entry.line.error(f"{entry.spelling} comes to {value}; make it finite")
        return value, read

    def _add_derived(self, entries: dict[str, Entry]) -> None:
        """Add the derived parameters to `params`, each after those that it reads."""
        found = {key: self.parameter(entry) for key, entry in entries.items()}
        needs = {key: sorted(read & entries.keys()) for key, (_, read) in found.items()}
        try:
            for key in graphlib.TopologicalSorter(needs).static_order():
                self.params[self.names[key]] = found[key][0]
        except graphlib.CycleError as error:
            cycle = error.args[1]
            raise entries[cycle[0]].line.error(
                f"derived parameters form a cycle ({' → '.join(cycle)}); give one a number"
            ) from None

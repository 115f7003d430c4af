"""A listing as functions of `(t, s, p)`, under names that Python accepts."""

import functools
import graphlib
import keyword
import math
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxpop.inputs.types import Number
from jaxpop.model.setting import Value
from jaxpop.placement import on_host
from jaxpop.xpp.flags import Flag
from jaxpop.xpp.listing import Entry, Listing
from jaxpop.xpp.lowering import Lowering
from jaxpop.xpp.source import Line
from jaxpop.xpp.syntax import Formula

#: XPPAUT takes a condition below this for zero.
_ZERO = 5e-16
_TIME = Formula("name", "t")


class Impulse(NamedTuple):
    """A flag, with the nodes of its condition and of each variable that it sets."""

    entry: Entry
    sign: int
    condition: int
    values: dict[str, int]


class Equations:
    def __init__(self, listing: Listing) -> None:
        self.listing, self._lowering = listing, Lowering(listing)
        self._graph = self._lowering.graph
        self._variables = listing.of_kind("variable")
        #: Each name in the model → the last number that was put after it.
        self._taken = {"t": 1}
        public = listing.of_kind("variable", "parameter", "derived")
        #: The key in the listing → the name in the model.
        self.names = {key: self.new_name(entry.spelling) for key, entry in public.items()}
        self.state = {self.names[key]: start for key, start in listing.starts.items()}
        self.params: dict[str, Value] = {
            self.names[key]: entry.formula.word
            for key, entry in listing.of_kind("parameter").items()
        }
        self._derive(listing.of_kind("derived"))
        #: Name → the entry and its node, for the right-hand sides and for the `aux` lines.
        self.sides = {self.names[key]: self._lowered(e) for key, e in self._variables.items()}
        # After the equations, so that a delay equation is refused for its delay.
        for line, name in listing.histories:
            raise line.error(
                f"{name}(0)= with a formula is the history of a delay equation, and XPPAUT "
                "does not start from its value; give a plain number"
            )
        self.outputs = self._outputs()
        self.impulses = self._impulses()
        self._note_order()

    def new_name(self, spelling: str) -> str:
        """The spelling itself, unless Python refuses it or the model already has it."""
        name = re.sub(r"\W", "_", spelling, flags=re.ASCII)
        name = name if name[0].isalpha() else f"x{name}"
        name += "_" * keyword.iskeyword(name)
        free = name
        while free in self._taken:
            self._taken[name] += 1
            free = f"{name}_{self._taken[name]}"
        self._taken[free] = 1
        return free

    def parameter(self, entry: Entry) -> Value:
        """A formula of the parameters alone, as a number if it is one."""
        return self._parameter(entry)[0]

    def reads_time(self, nodes: Iterable[int]) -> bool:
        return "t" in self._graph.inputs(nodes)

    def function(self, nodes: Iterable[int]) -> Callable[[Any, Any, Any], list[Any]]:
        """The values of `nodes` at (t, s, p), with t counted from the start of the run."""
        return functools.partial(self._evaluate, tuple(nodes))

    def _evaluate(self, nodes: tuple[int, ...], t: Number, s: object, p: object) -> list[Array]:
        inputs = {
            key: getattr(s if key in self._variables else p, self.names[key])
            for key in sorted(self._graph.inputs(nodes) & self.names.keys())
        }
        first = self.listing.first_time
        return self._graph.run(nodes, inputs | {"t": t + first if first else t})

    def _lowered(self, entry: Entry) -> tuple[Entry, int]:
        self._check([node := self._lowering.lower(entry)])
        return entry, node

    def _check(self, nodes: Iterable[int]) -> None:
        if refusal := self._graph.refusal(nodes):
            raise refusal.error()

    def _outputs(self) -> dict[str, tuple[Entry, int]]:
        outputs = {}
        for entry in self.listing.auxiliaries:
            name, node = self.new_name(entry.spelling), self._lowering.lower(entry)
            if refusal := self._graph.refusal([node]):
                _warn(entry.line, f"the aux {name} is left out: it reads {refusal.what}")
            else:
                outputs[name] = entry, node
        return outputs

    def _note_order(self) -> None:
        if not (early := self._lowering.read_early):
            return
        name, reader = next(iter(early.items()))
        later, more = self.listing.entries[name], len(early) - 1
        effect = (
            "which delays it by a step, and so gives another orbit"
            if self.listing.is_map
            else "which differs by an amount that shrinks with its step"
        )
        _warn(
            reader.line,
            f"the fixed quantity {later.spelling!r} is used above its definition on line "
            f"{later.line.number}{f' (so are {more} more)' * (more > 0)}. It is worked out first "
            f"here. XPPAUT takes its value from the last evaluation, {effect}",
        )

    def _impulses(self) -> list[Impulse]:
        flags = self.listing.flags
        alone = [self._impulse(flag) for flag in flags]
        followers = [f for f in flags if not f.sign and f.assignments and f.condition != _TIME]
        impulses = []
        for flag, impulse in zip(flags, alone):
            if not flag.assignments:
                continue  # It only steers XPPAUT's output.
            self._check([impulse.condition, *impulse.values.values()])
            if flag.sign:
                impulses.append(self._impulse(flag, followers) if followers else impulse)
            else:
                self._start_with(flag, impulse)
        return impulses

    def _impulse(self, flag: Flag, followers: Sequence[Flag] = ()) -> Impulse:
        entry = Entry("flag", "this flag", flag.line, flag.condition)
        condition, assigned = self._lowering.lower(entry), self._lowering.assigned(flag, followers)
        values = {self.names[key]: node for key, node in assigned.items()}
        return Impulse(entry, flag.sign, condition, values)

    def _start_with(self, flag: Flag, impulse: Impulse) -> None:
        """A flag of sign 0 fires if it starts on zero. So `global 0 t` gives a start by formula."""
        line, nodes = flag.line, tuple(impulse.values.values())
        is_due = not self.listing.first_time
        if flag.condition != _TIME:
            is_due = abs(self._at_start((impulse.condition,))[0]) < _ZERO
            _warn(
                line,
                "as in XPPAUT, a flag of sign 0 does not fire as the orbit crosses zero. It fires "
                "when another flag's impulse carries it to zero or across, and at the file's own "
                f"start if it is zero there, which this one is{' not' * (not is_due)}. XPPAUT also "
                "fires it if a step happens to end on zero. For a crossing, write the sign 1 or -1",
            )
        elif not is_due:
            raise line.error("global 0 t sets the start only if t0 is 0; use init in its place")
        if not is_due:
            return
        if read := sorted(self._graph.inputs(nodes) - {"t", *self._variables}):
            _warn(
                line, f"this start takes the file's own {read[0]}, and does not follow a scan of it"
            )
        for name, value in zip(impulse.values, self._at_start(nodes)):
            if not math.isfinite(value):
                raise line.error(f"the start of {name} comes to {value}; make it finite")
            self.state[name] = value

    def _at_start(self, nodes: tuple[int, ...]) -> list[float]:
        with jax.enable_x64(True), on_host():
            values = self._evaluate(nodes, 0.0, SimpleNamespace(**self.state), self._defaults)
        return list(map(float, values))

    @functools.cached_property
    def _defaults(self) -> SimpleNamespace:
        p: Any = SimpleNamespace()
        for name, value in self.params.items():
            setattr(p, name, value(p) if callable(value) else value)
        return p

    def _parameter(self, entry: Entry) -> tuple[Value, set[str]]:
        node = self._lowered(entry)[1]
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

    def _derive(self, entries: dict[str, Entry]) -> None:
        found = {key: self._parameter(entry) for key, entry in entries.items()}
        needs = {key: sorted(read & entries.keys()) for key, (_, read) in found.items()}
        try:
            for key in graphlib.TopologicalSorter(needs).static_order():
                self.params[self.names[key]] = found[key][0]
        except graphlib.CycleError as error:
            cycle = error.args[1]
            raise entries[cycle[0]].line.error(
                f"derived parameters form a cycle ({' → '.join(cycle)}); give one a number"
            ) from None


def _warn(line: Line, message: str) -> None:
    warnings.warn(line.about(message), stacklevel=2)

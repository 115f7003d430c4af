"""A listing as functions of `(t, s, p)`, under names that Python accepts."""

import functools
import graphlib
import keyword
import math
import re
import warnings
from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxpop.systems.devices import on_host
from jaxpop.systems.setting import Value
from jaxpop.systems.types import Number
from jaxpop.xpp.flags import Flag
from jaxpop.xpp.listing import Entry, Listing
from jaxpop.xpp.lowering import Lowering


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
        self.outputs = {self.new_name(e.spelling): self._lowered(e) for e in listing.auxiliaries}
        impulses = [self._impulse(flag) for flag in listing.flags]
        self.impulses = [impulse for impulse in impulses if impulse.sign and impulse.values]
        for impulse in impulses:
            if not impulse.sign:
                self._start_with(impulse)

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
        return entry, self._lowering.lower(entry)

    def _impulse(self, flag: Flag) -> Impulse:
        entry, condition = self._lowered(Entry("flag", "this flag", flag.line, flag.condition))
        values = {self.names[key]: node for key, node in self._lowering.assigned(flag).items()}
        return Impulse(entry, flag.sign, condition, values)

    def _start_with(self, impulse: Impulse) -> None:
        """`global 0 t` is XPPAUT's way to give a start by a formula."""
        line, nodes = impulse.entry.line, tuple(impulse.values.values())
        if self.listing.first_time:
            raise line.error("global 0 t sets the start only if t0 is 0; use init in its place")
        if read := sorted(self._graph.inputs(nodes) - {"t", *self._variables}):
            message = f"this start takes the file's own {read[0]}, and does not follow a scan of it"
            warnings.warn(line.about(message), stacklevel=4)
        p: Any = SimpleNamespace()
        with jax.enable_x64(True), on_host():
            for name, value in self.params.items():
                setattr(p, name, value(p) if callable(value) else value)
            values = self._evaluate(nodes, 0.0, SimpleNamespace(**self.state), p)
        for name, value in zip(impulse.values, map(float, values)):
            if not math.isfinite(value):
                raise line.error(f"the start of {name} comes to {value}; make it finite")
            self.state[name] = value

    def _parameter(self, entry: Entry) -> tuple[Value, set[str]]:
        node = self._lowering.lower(entry)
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

"""A file's arithmetic as a list of operations, which JAX traces like hand-written code."""

from collections.abc import Container, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.inputs.types import Number
from jaxpop.xpp.operations import ON_ARRAYS, ON_NUMBERS
from jaxpop.xpp.refusals import Refusal

#: A node's index in its graph. Operands come before the nodes that read them.
NodeId = int


class ExpressionNode(NamedTuple):
    operation: str
    operands: tuple[NodeId, ...] = ()
    #: By operation: a constant's value, an input's name, an integer exponent, a table's values,
    #: a refusal, a delay, or the `index`, `term` and `most` of a series.
    detail: Any = None


class Delay(NamedTuple):
    variable: str
    lag: NodeId
    #: For wherever there is no past to read.
    refusal: Refusal


#: The input that gives a variable's value so long ago, as a function of those two.
PAST = "the past"


class Graph:
    """An expression graph that shares equal nodes, and folds constants as it is built."""

    def __init__(self) -> None:
        self._nodes: list[ExpressionNode] = []
        self._ids: dict[Hashable, NodeId] = {}
        #: Each node that cannot be computed → why not.
        self._refusals: dict[NodeId, Refusal] = {}
        self._has_delays = False

    def constant(self, value: float) -> NodeId:
        # The key is text, in which −0 differs from 0, and NaN equals itself.
        return self._add(ExpressionNode("constant", (), float(value)), float(value).hex())

    def input(self, name: str) -> NodeId:
        return self._add(ExpressionNode("input", (), name))

    def refused(self, refusal: Refusal) -> NodeId:
        """Return a node that cannot be computed, and so neither can any that reads it."""
        node_id = self._add(ExpressionNode("refused", (), refusal))
        self._refusals[node_id] = refusal
        return node_id

    def delayed(self, delay: Delay) -> NodeId:
        self._has_delays = True
        return self._add(ExpressionNode("delay", (delay.lag,), delay), ("delay", *delay[:2]))

    def delays(self, outputs: Iterable[NodeId]) -> list[Delay]:
        """Return those that `outputs` depend on."""
        read = self._dependencies(outputs, {}, into_sums=True) if self._has_delays else []
        return [self._nodes[k].detail for k in read if self._nodes[k].operation == "delay"]

    def name(self, node_id: NodeId) -> str | None:
        """Return the node's name if it is an input, or else None."""
        node = self._nodes[node_id]
        return node.detail if node.operation == "input" else None

    def refusal(self, node_ids: Iterable[NodeId]) -> Refusal | None:
        """Return a reason why these nodes cannot be computed, if there is one."""
        return next(filter(None, map(self._refusals.get, node_ids)), None)

    def value(self, node_id: NodeId) -> float | None:
        """Return the node's value if it is a constant, or else None."""
        node = self._nodes[node_id]
        return node.detail if node.operation == "constant" else None

    def apply(self, operation: str, *operands: NodeId) -> NodeId:
        values = [self.value(each) for each in operands]
        if operation in ON_NUMBERS and None not in values:
            with np.errstate(all="ignore"):
                return self.constant(float(ON_NUMBERS[operation](*np.array(values))))
        if operation == "^" and values[1] in range(-64, 65):
            # Multiplying is faster than pow, and its derivative is defined at zero.
            return self._add(ExpressionNode("whole power", operands[:1], int(values[1])))  # type: ignore[arg-type]
        return self._add(ExpressionNode(operation, operands))

    def series(self, first: NodeId, last: NodeId, index: NodeId, term: NodeId, most: int) -> NodeId:
        """Return the sum of `term` as the input `index` runs from `first` to `last`.

        Its value is NaN if it has more than `most` terms.
        """
        return self._add(ExpressionNode("series", (first, last), (index, term, most)))

    def pick(self, position: NodeId, options: Iterable[NodeId]) -> NodeId:
        """Return the option at `position`, counted from 0. Its value is NaN outside them."""
        return self._add(ExpressionNode("pick", (position, *options)))

    def look_up(self, position: NodeId, values: tuple[float, ...]) -> NodeId:
        """Return `values[position]`, for a position that lies within the table."""
        if (known := self.value(position)) is not None:
            return self.constant(values[int(known)] if known >= 0 else np.nan)
        return self._add(ExpressionNode("table", (position,), values), (position, id(values)))

    def inputs(self, outputs: Iterable[NodeId]) -> set[str]:
        """Return the names of the inputs that `outputs` depend on."""
        nodes = map(self._nodes.__getitem__, self._dependencies(outputs, {}, into_sums=True))
        return {node.detail for node in nodes if node.operation == "input"}

    def run(self, outputs: Iterable[NodeId], inputs: Mapping[str, Any]) -> list[Number]:
        """Evaluate `outputs` with JAX, given the value of each input."""
        return self._run(list(outputs), inputs, {})

    def _add(self, node: ExpressionNode, key: Hashable = None) -> NodeId:
        """Add a node unless one with its key is there already. A node is its own key by default."""
        node_id = self._ids.setdefault(key or node, len(self._nodes))
        if node_id == len(self._nodes):
            self._nodes.append(node)
            terms = node.detail[1:2] if node.operation == "series" else ()
            if refusal := self.refusal((*node.operands, *terms)):
                self._refusals[node_id] = refusal
        return node_id

    def _dependencies(
        self, outputs: Iterable[NodeId], known: Container[NodeId], into_sums: bool = False
    ) -> list[NodeId]:
        """Return `outputs` and the nodes that they read, in order, stopping at `known` ones."""
        found, waiting = set(), list(outputs)
        while waiting:
            node_id = waiting.pop()
            if node_id not in found and node_id not in known:
                found.add(node_id)
                node = self._nodes[node_id]
                waiting += node.operands
                if into_sums and node.operation == "series":
                    waiting.append(node.detail[1])
        return sorted(found)

    def _run(
        self, outputs: list[NodeId], inputs: Mapping[str, Any], known: dict[NodeId, Number]
    ) -> list[Number]:
        for node_id in self._dependencies(outputs, known):
            operation, node_ids, detail = self._nodes[node_id]
            operands = [known[each] for each in node_ids]
            match operation:
                case "constant":
                    known[node_id] = detail
                case "input":
                    known[node_id] = inputs[detail]
                case "delay":
                    known[node_id] = inputs[PAST](detail.variable, *operands)
                case "whole power":
                    known[node_id] = operands[0] ** detail
                case "pick":
                    known[node_id] = _pick(*operands)
                case "table":
                    known[node_id] = jnp.asarray(np.array(detail))[jnp.asarray(operands[0], int)]
                case "series":
                    known[node_id] = self._run_series(operands, detail, inputs, known)
                case _:
                    known[node_id] = ON_ARRAYS[operation](*operands)
        return [known[each] for each in outputs]

    def _run_series(
        self,
        ends: list[Number],
        detail: tuple[NodeId, NodeId, int],
        inputs: Mapping[str, Any],
        known: Mapping[NodeId, Number],
    ) -> jax.Array:
        (first, last), (index, term, most) = ends, detail

        def add(k: jax.Array, total: jax.Array) -> jax.Array:
            return total + self._run([term], inputs, {**known, index: first + k.astype(float)})[0]

        count = last - first + 1
        if isinstance(count, float):
            return jax.lax.fori_loop(0, np.int32(count), add, jnp.zeros(()))
        fits = count <= most
        total = jax.lax.fori_loop(0, jnp.where(fits, count, 0).astype(int), add, jnp.zeros(()))
        return jnp.where(fits, total, jnp.nan)


def _pick(position: Number, *options: Number) -> jax.Array:
    inside = (position >= 0) & (position < len(options))
    return jnp.where(
        inside, jnp.stack(options)[jnp.where(inside, position, 0).astype(int)], jnp.nan
    )

"""A file's arithmetic as a list of operations, which JAX traces like hand-written code."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.xpp.operations import ON_ARRAYS, ON_NUMBERS
from jaxpop.xpp.refusals import Refusal


class Node(NamedTuple):
    operation: str
    #: The places of earlier nodes.
    operands: tuple[int, ...] = ()
    #: A constant's value, an input's name, a power, a table, or a sum's index, term and limit.
    detail: Any = None


class Graph:
    """A node is known by its place. Equal nodes are one, and constants are worked out at once."""

    def __init__(self) -> None:
        self._nodes: list[Node] = []
        self._places: dict[Any, int] = {}
        #: Each node that cannot be computed → why not.
        self._refusals: dict[int, Refusal] = {}

    def constant(self, value: float) -> int:
        # As text, −0 differs from 0, and NaN equals itself.
        return self._add(Node("constant", (), float(value)), float(value).hex())

    def input(self, name: str) -> int:
        return self._add(Node("input", (), name))

    def refused(self, refusal: Refusal) -> int:
        """Return a node that cannot be computed, and so neither can any that reads it."""
        place = self._add(Node("refused", (), refusal))
        self._refusals[place] = refusal
        return place

    def refusal(self, places: Iterable[int]) -> Refusal | None:
        """Return a reason why these nodes cannot be computed, if there is one."""
        return next(filter(None, map(self._refusals.get, places)), None)

    def value(self, place: int) -> float | None:
        """The number, if the node is a constant."""
        node = self._nodes[place]
        return node.detail if node.operation == "constant" else None

    def apply(self, operation: str, *operands: int) -> int:
        values = [self.value(each) for each in operands]
        if operation in ON_NUMBERS and None not in values:
            with np.errstate(all="ignore"):
                return self.constant(ON_NUMBERS[operation](*np.array(values)))
        if operation == "^" and values[1] in range(-64, 65):
            # Multiplying is faster than pow, and its derivative is defined at zero.
            return self._add(Node("whole power", operands[:1], int(values[1])))  # type: ignore[arg-type]
        return self._add(Node(operation, operands))

    def series(self, first: int, last: int, index: int, term: int, most: int) -> int:
        """The sum of `term` as the input `index` runs; NaN if it has more than `most` terms."""
        return self._add(Node("series", (first, last), (index, term, most)))

    def pick(self, position: int, options: Iterable[int]) -> int:
        """One of the options, counted from 0; NaN outside them."""
        return self._add(Node("pick", (position, *options)))

    def look_up(self, place: int, values: tuple[float, ...]) -> int:
        """The value at a place that lies within the table."""
        if (known := self.value(place)) is not None:
            return self.constant(values[int(known)] if known >= 0 else np.nan)
        return self._add(Node("table", (place,), values), (place, id(values)))

    def inputs(self, outputs: Iterable[int]) -> set[str]:
        """The names that `outputs` depend on."""
        nodes = map(self._nodes.__getitem__, self._needed(outputs, {}, into_sums=True))
        return {node.detail for node in nodes if node.operation == "input"}

    def run(self, outputs: Iterable[int], inputs: Mapping[str, Any]) -> list[Any]:
        return self._run(list(outputs), inputs, {})

    def _add(self, node: Node, key: Any = None) -> int:
        place = self._places.setdefault(key or node, len(self._nodes))
        if place == len(self._nodes):
            self._nodes.append(node)
            terms = node.detail[1:2] if node.operation == "series" else ()
            if refusal := self.refusal((*node.operands, *terms)):
                self._refusals[place] = refusal
        return place

    def _needed(self, outputs: Iterable[int], known: Any, into_sums: bool = False) -> list[int]:
        found, waiting = set(), list(outputs)
        while waiting:
            place = waiting.pop()
            if place not in found and place not in known:
                found.add(place)
                node = self._nodes[place]
                waiting += node.operands
                if into_sums and node.operation == "series":
                    waiting.append(node.detail[1])
        return sorted(found)

    def _run(self, outputs: list[int], inputs: Mapping[str, Any], known: dict[int, Any]) -> Any:
        for place in self._needed(outputs, known):
            operation, places, detail = self._nodes[place]
            operands = [known[each] for each in places]
            match operation:
                case "constant":
                    known[place] = detail
                case "input":
                    known[place] = inputs[detail]
                case "whole power":
                    known[place] = operands[0] ** detail
                case "pick":
                    known[place] = _picked(*operands)
                case "table":
                    known[place] = jnp.asarray(np.array(detail))[jnp.asarray(operands[0], int)]
                case "series":
                    known[place] = self._summed(operands, detail, inputs, known)
                case _:
                    known[place] = ON_ARRAYS[operation](*operands)
        return [known[each] for each in outputs]

    def _summed(self, ends: list[Any], detail: Any, inputs: Any, known: Any) -> jax.Array:
        (first, last), (index, term, most) = ends, detail

        def add(k: jax.Array, total: jax.Array) -> jax.Array:
            return total + self._run([term], inputs, {**known, index: first + k.astype(float)})[0]

        count = last - first + 1
        if isinstance(count, float):
            return jax.lax.fori_loop(0, np.int32(count), add, jnp.zeros(()))
        fits = count <= most
        total = jax.lax.fori_loop(0, jnp.where(fits, count, 0).astype(int), add, jnp.zeros(()))
        return jnp.where(fits, total, jnp.nan)


def _picked(position: Any, *options: Any) -> jax.Array:
    inside = (position >= 0) & (position < len(options))
    return jnp.where(
        inside, jnp.stack(options)[jnp.where(inside, position, 0).astype(int)], jnp.nan
    )

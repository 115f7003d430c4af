"""A loop around an adaptive loop, as one loop in which no lane waits for another.

Years that are each solved in steps would all take as many steps as the slowest lane's. Here every
iteration takes one step, and a lane whose year is over goes on into its next (loop flattening:
von Hanxleden and Kennedy 1992). Each lane does the same arithmetic as before.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpop.compiler import nodes
from jaxpop.compiler.arrays import MOST_UNROLLED, LazyArray, Loops, of_constants
from jaxpop.compiler.carry import Carry, Run
from jaxpop.compiler.keys import form_of
from jaxpop.compiler.nodes import BOOL, Node, Scopes, constant, where
from jaxpop.jaxprs.cost import operations
from jaxpop.jaxprs.equations import while_operands
from jaxpop.jaxprs.nesting import Nest, adaptive_loop_in

#: The rest of the outer body runs whenever any lane needs it, so it may be at most this share of
#: the inner one.
_MOST_AROUND = 1 / 3


def flattened(
    run: Run, loops: Loops, scopes: Scopes, equation: JaxprEqn, operands: list[LazyArray]
) -> list[LazyArray] | None:
    """Return the results of a `while`; None if it is not worth flattening."""
    test_constants, constants, starts = while_operands(equation, operands)
    if any(x.size > MOST_UNROLLED for x in starts):
        return None
    nest = adaptive_loop_in(equation.params["body_jaxpr"])
    if nest is None or any(
        each.params["cond_jaxpr"].out_avals[0].shape for each in (equation, nest.loop)
    ):
        return None
    if operations(nest.around.jaxpr) > _MOST_AROUND * operations(
        nest.loop.params["body_jaxpr"].jaxpr
    ):
        return None
    outer = _Outer(run, nest, equation.params["cond_jaxpr"], test_constants, constants)
    first = _State(starts, outer.inner_operands(starts, scopes))
    changing = _changing_operands(outer, loops, scopes, starts)
    if any(first.operands[k].size > MOST_UNROLLED for k in changing):
        return None
    return _FlatLoop(outer, loops, scopes, first, changing).results()


class _State(NamedTuple):
    #: What the outer loop carried into its present iteration.
    outer: list[LazyArray]
    #: The inner loop's constants, and then what it carries.
    operands: list[LazyArray]


class _Outer(NamedTuple):
    """The outer loop, without the inner one."""

    run: Run
    nest: Nest
    test: ClosedJaxpr
    test_constants: list[LazyArray]
    constants: list[LazyArray]

    def goes_on(self, carry: list[LazyArray], scopes: Scopes) -> Node:
        return self.run(self.test, self.test_constants + carry, scopes)[0][()]

    def inner_operands(self, carry: list[LazyArray], scopes: Scopes) -> list[LazyArray]:
        forms = map(form_of, self.nest.loop.outvars)
        unread = [of_constants(np.zeros(form.shape, form.dtype)) for form in forms]
        return self.run(self.nest.around, self.constants + carry + unread, scopes)[len(carry) :]

    def next_carry(self, now: _State, scopes: Scopes) -> list[LazyArray]:
        results = while_operands(self.nest.loop, now.operands)[2]
        arguments = self.constants + now.outer + results
        return self.run(self.nest.around, arguments, scopes)[: len(now.outer)]


def _changing_operands(
    outer: _Outer, loops: Loops, scopes: Scopes, starts: list[LazyArray]
) -> list[int]:
    """Return the places of the inner loop's carry, and of those constants that change."""
    carried, inner, places = Carry(loops, scopes, starts), outer.nest.loop, list[int]()

    def trial(active: Node, *values: Node) -> list[Node]:
        operands = outer.inner_operands(carried.arrays(values), scopes | active.scopes)
        for k, x in enumerate(operands):
            parts = x.entries() if x.size <= MOST_UNROLLED else [x]
            is_carried = k >= len(operands) - len(inner.outvars)
            if is_carried or any(active.scopes & part.scopes for part in parts):
                places.append(k)
        return [active, *values]

    # Nothing reads this loop, so it is never emitted.
    nodes.loop([constant(True, BOOL), *carried.starts], trial)
    return places


class _FlatLoop:
    """A lane is `active` until its outer loop ends, and `stepping` while an inner one runs."""

    def __init__(
        self, outer: _Outer, loops: Loops, scopes: Scopes, first: _State, changing: list[int]
    ) -> None:
        self._outer, self._scopes, self._first, self._changing = outer, scopes, first, changing
        self._carry = Carry(loops, scopes, self._packed(first))

    def results(self) -> list[LazyArray]:
        # The loop must not be hoisted: it might never end where the program would not have run it.
        active = nodes.pinned(self._outer.goes_on(self._first.outer, self._scopes), self._scopes)
        stepping = active & self._inner_goes_on(self._first, self._scopes)
        ends = nodes.loop([active, stepping, *self._carry.starts], self._iteration)
        return self._unpacked(ends[2:]).outer

    def _iteration(self, active: Node, stepping: Node, *values: Node) -> list[Node]:
        inner, inside, now = (
            self._outer.nest.loop,
            self._scopes | active.scopes,
            self._unpacked(values),
        )
        test_constants, constants, carry = while_operands(inner, now.operands)
        stepped = self._outer.run(inner.params["body_jaxpr"], constants + carry, inside)
        following = self._moved(
            now, _State(now.outer, test_constants + constants + stepped), stepping
        )
        stepping &= self._inner_goes_on(self._unpacked(following), inside)
        has_ended = where(stepping, constant(False, BOOL), active)
        return nodes.loop([has_ended, active, stepping, *following], self._outer_iteration)[1:]

    def _outer_iteration(
        self, has_ended: Node, active: Node, stepping: Node, *values: Node
    ) -> list[Node]:
        """A branch, which finishes an outer iteration and begins the next."""
        inside, now = self._scopes | has_ended.scopes, self._unpacked(values)
        carry = self._outer.next_carry(now, inside)
        new = _State(carry, self._outer.inner_operands(carry, inside))
        goes_on = self._outer.goes_on(carry, inside)
        return [
            constant(False, BOOL),
            where(has_ended, goes_on, active),
            where(has_ended, goes_on & self._inner_goes_on(new, inside), stepping),
            *self._moved(now, new, has_ended),
        ]

    def _inner_goes_on(self, now: _State, scopes: Scopes) -> Node:
        inner = self._outer.nest.loop
        constants, _, carry = while_operands(inner, now.operands)
        return self._outer.run(inner.params["cond_jaxpr"], constants + carry, scopes)[0][()]

    def _moved(self, old: _State, new: _State, lanes: Node) -> list[Node]:
        return self._carry.next_values(self._packed(old), self._packed(new), lanes)

    def _packed(self, state: _State) -> list[LazyArray]:
        return state.outer + [state.operands[k] for k in self._changing]

    def _unpacked(self, values: Sequence[Node]) -> _State:
        arrays, count = self._carry.arrays(values), len(self._first.outer)
        changed = dict(zip(self._changing, arrays[count:]))
        return _State(
            arrays[:count], [changed.get(k, x) for k, x in enumerate(self._first.operands)]
        )

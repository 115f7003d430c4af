"""The interface of a one-step method."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from jax import Array

#: One array for each variable. Tangents may follow, each with one array for each variable.
State = tuple[Array, ...]
#: `rhs(phase, state)` returns the slope, d(state)/d(phase).
RightHandSide = Callable[[Array, State], State]
#: Returns the magnitudes to which tolerances are relative; see `Method.sizes_of`.
SizesOf = Callable[[Sequence[Array]], list[Array]]


class SolutionPoint(NamedTuple):
    """The numerical solution at one end of a step."""

    phase: Array
    state: State
    slope: State
    #: A pytree that the stepper keeps between steps, and that nothing else reads.
    solver_state: object = None


class Stepper(Protocol):
    def init(self, rhs: RightHandSide, phase: Array, state: State) -> object:
        """Return the `solver_state` with which to start, or to restart after a jump."""

    def step(
        self,
        rhs: RightHandSide,
        start: SolutionPoint,
        size: Array,
        is_compact: bool,
        sizes_of: SizesOf,
    ) -> tuple[SolutionPoint, State | None]:
        """Return the next point, and the embedded error estimate if the method has one.

        `is_compact` asks for a loop over the stages, and `sizes_of` scales the tolerance of an
        implicit method's Newton iteration. A method ignores what does not apply to it.
        """

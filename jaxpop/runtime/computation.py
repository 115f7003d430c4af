"""What the runtime runs: a pure function of one row, in one stage or in several.

A row holds what it was given, which never changes, and a state, which starts as zeros. Both are
named tuples of arrays. Every row begins in stage 0, and each stage says which one comes next.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol, TypeVar

from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike

Given = TypeVar("Given")
State = TypeVar("State")
Found = TypeVar("Found", covariant=True)

#: The stage of a finished row. The numbers of all others are below it.
DONE = 15


class Workload(NamedTuple):
    """The function in which a computation spends its time, such as a model's year."""

    #: What messages call it.
    name: str
    #: A digest of it. Code is shared between equal digests, unless it `is_opaque`.
    key: str
    is_opaque: bool
    #: The count of numbers that it works on, and about how many operations one call takes.
    size: int
    cost: int
    #: Its time differs widely between rows, as an adaptive solver's does.
    is_uneven: bool
    #: It has a `while_loop` of the user's, which need not end.
    has_open_loop: bool
    calls_python: bool
    #: Held while it is traced.
    lock: AbstractContextManager[object]
    #: Returns programs with every primitive that it needs, to see whether a compiler has them.
    programs: Callable[[], Sequence[ClosedJaxpr]]


class NextStage(NamedTuple):
    """What a row waits for. Rows with the same stage and length form a queue, and run together."""

    stage: ArrayLike
    #: How often that stage calls the workload, roughly. It is the same in all lanes of a tile.
    length: ArrayLike = 0
    #: A whole number that orders a queue, if the row and not the length decides the stage's time.
    effort: ArrayLike = 0


class StagePlan(NamedTuple):
    """What the runtime knows of a stage. It bears on speed alone."""

    name: str
    #: Its lanes on a CPU, over the usual number. Fewer compile sooner, and more run faster.
    width: float = 1
    #: The stage that is all but sure to follow, and one that some of many rows will need. They are
    #: compiled ahead.
    sure_next: int | None = None
    likely_next: int | None = None
    is_ordered_by_effort: bool = False
    #: Most rows pass through it, and it holds only a few copies of each one's state.
    is_crowded: bool = False
    #: False for an only stage whose kernel is called directly. Its rows hold no `NextStage`.
    is_queued: bool = True


class Computation(Protocol[Given, State, Found]):
    @property
    def workload(self) -> Workload: ...

    @property
    def stages(self) -> Sequence[StagePlan]: ...

    @property
    def key(self) -> Hashable:
        """All that decides its code, beside the workload and jaxpop's source. Its repr is used."""

    @property
    def settings(self) -> Sequence[float]:
        """Numbers that all rows share. They are traced, so changing them compiles nothing."""

    def blank(self) -> tuple[Given, State]:
        """Return NumPy zeros with the shapes and types of one row."""

    def step(
        self, stage: int, settings: Sequence[Array], length: Array, given: Given, state: State
    ) -> tuple[State, NextStage]:
        """Run one stage on one row. A field that is returned as it came is not written."""

    def result(self, state: State) -> Found:
        """Return the fields of the state that are read back. It must compute nothing."""

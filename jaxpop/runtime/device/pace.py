"""How much work to put in a launch, so that it is short whatever the card and the model."""

from collections.abc import Hashable
from typing import NamedTuple

from jaxpop.runtime.device.protocol import BLOCK, Facts

#: Seconds. A display's watchdog allows about 2, and a CPU's driver has none.
_ON_A_GPU, _ON_A_CPU = 0.1, 0.5
#: Operations a second, slower than any device. One launch may raise the estimate by this factor.
_FIRST_RATE, _GROWTH = 2e8, 8
#: Operations. Less would hardly repay a pause, and more would overflow the device's counters.
_LEAST_BUDGET, _MOST_BUDGET, _MOST_WORK = 2**10, 2**30, 2**39
#: A thread may take this many times the mean before it is paused.
_SLACK = 1.5


class LaunchCounts(NamedTuple):
    """What one launch did."""

    paused: int
    #: Operations: of the longest thread, of all, and of all had each been as long as its warp.
    longest: int
    operations: int
    occupied: int


class Pace:
    """The speed of one model on one device, as its launches show it."""

    def __init__(self, facts: Facts) -> None:
        self._is_gpu, self._threads, self._rate = facts.is_gpu, facts.threads, _FIRST_RATE
        #: The operations of a row when each kind of queue last ran.
        self.means: dict[Hashable, float] = {}

    @property
    def _seconds(self) -> float:
        return _ON_A_GPU if self._is_gpu else _ON_A_CPU

    @property
    def _work(self) -> float:
        return min(self._rate * self._seconds, _MOST_WORK)

    def rows(self, operations: float) -> int:
        """How many to start together, in whole blocks, if each takes about this many operations."""
        return BLOCK * -int(-max(self._threads, self._work / (_SLACK * operations)) // BLOCK)

    def budget(self, rows: int) -> int:
        """The operations after which each of these pauses. A half-empty card is no faster."""
        return int(min(max(self._work / max(rows, self._threads), _LEAST_BUDGET), _MOST_BUDGET))

    def record(self, tally: LaunchCounts, seconds: float) -> None:
        rate = max(tally.operations, tally.longest * self._threads) / max(seconds, 1e-6)
        rate = min(rate, _GROWTH * self._rate)
        # A brief launch is mostly overhead, and does not show that the device is slow.
        self._rate = max(rate, self._rate if seconds < self._seconds / 4 else _FIRST_RATE / 100)

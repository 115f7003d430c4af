"""The exponent of a limit cycle that contracts too strongly for Newton's tangents."""

from collections.abc import Callable

import numpy as np

from jaxpop.analyses.attractor.record import Result
from jaxpop.analyses.kinds import Kind
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.runtime.batch import Worker

_PERIODS = 16


def mend_underflow(
    system: FlatSystem,
    measuring: Callable[[int], Worker],
    result: Result[np.ndarray],
    starts: np.ndarray,
    thetas: np.ndarray,
    precision: str,
) -> None:
    """A tangent may underflow within one loop, but a frame is rescaled after every step.

    `measuring(count)` gives a worker for that many exponents.
    """
    count, times = system.neutral.dimension + 2, result.summary.mean[:, system.loop_time_place]
    free = ~system.is_population | (starts > 0) | (result.state > 0)
    is_cycle, is_line = result.kind == Kind.PERIODIC, free.sum(axis=1) < count
    is_steep = result.lyapunov * times < 0.8 * np.log(np.finfo(precision).tiny)
    is_steep &= is_cycle & ~is_line
    # On a line there is no direction across the flow.
    result.lyapunov[is_cycle & is_line] = -np.inf
    for period in np.unique(result.period[is_steep]):
        now = is_steep & (result.period == period)
        columns = result.state[now], thetas[now], free[now], times[now], False
        exponents = measuring(count).exponents(_PERIODS * int(period), *columns)
        result.lyapunov[now] = np.fmax(exponents.min(axis=1) / times[now], -np.inf)

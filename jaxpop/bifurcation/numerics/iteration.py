"""The two loops of a continuation: Newton's method, and predictor–corrector steps.

Both run many rows side by side, and a row that has ended costs nothing more.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from jaxpop.analyses.criteria.fixed import RIPPLES, SOLVER_SLACK
from jaxpop.bifurcation.numerics.batches import (
    Batch,
    Fixed,
    count_of,
    in_blocks,
    joined,
    repeated,
    take,
)

#: A Newton step this long, relative to the state, has left every solution behind.
_DIVERGED = 1e3
#: A Newton step that is more than this share of the last has stopped converging.
_STAGNANT = 0.9


class _HasError(Protocol):
    @property
    def error(self) -> np.ndarray: ...


State = TypeVar("State", bound=_HasError)
Record = TypeVar("Record")


def newton(
    step: Callable[[Fixed, State], State], fixed: Fixed, start: State, most: int, block: int
) -> State:
    """Take up to `most` steps, `block` rows at a time, until each `error` is at most 1, or NaN."""

    def iterated(given: tuple[Fixed, State]) -> State:
        return repeated(step, lambda state: state.error > 1, *given, most)

    return in_blocks(block, iterated, (fixed, start))


def newton_error(size: np.ndarray, tolerance: np.ndarray | float) -> np.ndarray:
    """Return the size of a Newton step over the tolerance, or NaN if the method has diverged."""
    return np.where(size < _DIVERGED, size / tolerance, np.nan)


def is_within_noise(step: np.ndarray, residual: np.ndarray, noise: float) -> np.ndarray:
    """Return whether a solver's errors explain the sizes of a step and of the state's residual.

    Adaptive steps control the state alone. Where a field has kinks, as upwind fluxes do, a state
    that is known to ε has multipliers that are known only to about √ε.
    """
    return (residual < RIPPLES * SOLVER_SLACK * noise) & (step < noise**0.5)


def unless_stagnant(error: np.ndarray, last_error: np.ndarray, is_noise: np.ndarray) -> np.ndarray:
    """Return the error, or 1 where the steps have stopped shrinking and noise explains that."""
    return np.where(is_noise & (error > _STAGNANT * last_error), np.minimum(error, 1), error)


def continued(
    attempt: Callable[[Fixed, Batch], tuple[Batch, Record, np.ndarray]],
    is_running: Callable[[Batch], np.ndarray],
    fixed: Fixed,
    start: Batch,
    first: Record,
    most: int,
) -> tuple[Batch, np.ndarray, Record]:
    """Attempt up to `most` steps in each row, and keep a record of those that are accepted.

    `attempt` returns the next state, a record of it, and whether its step was accepted. `first` is
    the record of the start. The result is the last state, the row of each record, and the records:
    row by row, and each row's in order.
    """
    rows = np.arange(count_of(start))
    log = [(rows, first, np.ones(len(rows), bool))]

    def logged(given: tuple[Fixed, np.ndarray], state: Batch) -> Batch:
        following, record, is_accepted = attempt(given[0], state)
        log.append((given[1], record, is_accepted))
        return following

    last = repeated(logged, is_running, (fixed, rows), start, most)
    owner, records, is_accepted = joined(log)
    kept = np.flatnonzero(is_accepted)
    return last, *take((owner, records), kept[np.argsort(owner[kept], kind="stable")])

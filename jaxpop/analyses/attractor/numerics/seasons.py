"""Sums over the moments of a season, of whatever is read from the model's changes there."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array

from jaxpop.analyses.attractor.record import Task

Sums = TypeVar("Sums")
#: Returns a row for each way in which a state changes: by a field, an event or an impulse.
Changes = Callable[[Array], Array]

#: Of the way between moments. At the middles, a low harmonic could be zero at every one.
_OFFSET = 0.4


def sum_over_phases(task: Task, most: int, term: Callable[[Changes], Sums], zero: Sums) -> Sums:
    """Add up a term at `most` moments, or at one if the changes do not depend on the moment."""
    count = most if task.system.has_seasons else 1

    def added(k: Array, sums: Sums) -> Sums:
        more = term(lambda x: task.system.changes((k + _OFFSET) / count, x, task.theta)[0])
        return jax.tree.map(lambda old, new: old + new, sums, more)

    return jax.lax.fori_loop(0, count, added, zero)

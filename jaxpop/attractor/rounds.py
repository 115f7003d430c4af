"""The schedule: rounds of doubling length, until an orbit has evidence or no budget left."""

import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp

from jaxpop.attractor.criteria import Criteria
from jaxpop.attractor.kinds import Kind
from jaxpop.attractor.record import Orbit, Round, Stage, Task, choose


def rounds(criteria: Criteria) -> Iterator[Round]:
    """Every round, without end. They stop growing while several still fit in the budget."""
    longest = max(1, criteria.max_steps // 8)
    lengths = (min(criteria.first_round << doubling, longest) for doubling in itertools.count())
    budgets = (
        (n, min(criteria.max_period, max(1, n // 2), criteria.max_steps - 1)) for n in lengths
    )
    for now, following in itertools.pairwise(budgets):
        yield Round(*now, *following)


def can_afford(task: Task, orbit: Orbit, years: jax.Array) -> jax.Array:
    return orbit.result.steps + years <= task.criteria.max_steps


def is_ending(task: Task, orbit: Orbit) -> jax.Array:
    """Whether so little budget is left that weaker evidence must do."""
    return ~can_afford(task, orbit, 4 * task.round.next_length)


def counts_for_chaos(task: Task, length: jax.Array) -> jax.Array:
    """Whether this round, its description and the next round together last `chaos_steps`."""
    return 4 * length >= task.criteria.chaos_steps


def next_round(task: Task, orbit: Orbit) -> Orbit:
    """Send an orbit without a verdict on, or give up on it."""
    criteria, length = task.criteria, task.round.next_length
    # Tangents cost more than plain steps, and a short window settles nothing.
    too_short = (length < 4 * criteria.first_round) & (length > task.round.length)
    waiting = (orbit.growth > 0) & ~counts_for_chaos(task, length)
    onward = orbit.update(stage=jnp.where(too_short | waiting, Stage.SETTLE, Stage.WINDOW))
    affordable = can_afford(task, orbit, length + task.round.next_search)
    return choose(affordable, onward, orbit.finish(Kind.UNRESOLVED, lyapunov=orbit.exponent))

"""Walking along a branch of cycles by pseudo-arclength, until a multiplier crosses the circle."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.bifurcation.compiling import compiled
from jaxpop.bifurcation.corrector import Path, Point, correct
from jaxpop.bifurcation.family import Family
from jaxpop.bifurcation.kinds import Outcome

# Lengths are relative to the size of the state and of the parameter.
_LONGEST, _SHORTEST = 0.1, 1e-11
_STRAIGHT = 0.98  # the least cosine between successive tangents; less may be another branch
_DRIFT = 0.1  # the most that a modulus near 1 may change in a step
_ESCAPE = 1e12  # growth of the state that counts as unbounded
_SPARE_ATTEMPTS = 5000


class Walk(NamedTuple):
    """Once `outcome` is CROSSED, the crossing lies between `before` and `point`."""

    before: Point
    point: Point
    #: The length of the next step.
    length: jax.Array
    outcome: jax.Array
    #: Whether `point` is close to a cycle of half the period.
    is_halving: jax.Array


@compiled
def begin(family: Family, point: Point, is_stable: jax.Array) -> Walk:
    outcome = jnp.where(is_stable, Outcome.RUNNING, Outcome.NO_STABLE_CYCLE).astype(int)
    # A short first step shows how fast the multipliers move.
    length = jnp.full((), 10 * family.bracket, float)
    return Walk(point, point, length, outcome, jnp.zeros((), bool))


@compiled
def march(family: Family, path: Path, walk: Walk, most: Any) -> Walk:
    """Walk until something happens, or for `most` attempts at a step."""
    limit = _ESCAPE * jnp.max(walk.point.scale[:-1])

    def attempt(carry: tuple[Walk, Any]) -> tuple[Walk, Any]:
        walk = _step(family, path, carry[0])
        has_escaped = jnp.max(walk.point.scale[:-1]) > limit
        outcome = jnp.where(has_escaped, Outcome.UNBOUNDED, walk.outcome)
        return walk._replace(outcome=outcome), carry[1] + 1

    walk, _ = jax.lax.while_loop(
        lambda carry: (carry[0].outcome == Outcome.RUNNING) & (carry[1] < most), attempt, (walk, 0)
    )
    return walk


def most_attempts(path: Path) -> Any:
    return 4 * path.steps + _SPARE_ATTEMPTS


def _step(family: Family, path: Path, walk: Walk) -> Walk:
    here, bracket = walk.point, family.bracket
    scale = jnp.maximum(here.scale, jnp.append(family.sizes(here.place[:-1]), abs(here.place[-1])))
    tangent = here.tangent * here.scale / scale
    tangent /= jnp.linalg.norm(tangent)

    speed = tangent[-1] * scale[-1]
    low, high = jnp.minimum(path.start, path.stop), jnp.maximum(path.start, path.stop)
    end = jnp.where(speed > 0, high, low)
    length = jnp.minimum(walk.length, (high - low) / path.steps / jnp.abs(speed))
    # The last step lands on the end of the range, beyond which the model may not be defined.
    remaining = jnp.abs((end - here.place[-1]) / speed)
    is_last = remaining <= 1.01 * length
    length = jnp.where(is_last, remaining, length)
    guess = here.place + length * tangent * scale
    guess = guess.at[-1].set(jnp.where(is_last, end, guess[-1]))
    normal = jnp.where(is_last, jnp.zeros_like(tangent).at[-1].set(jnp.sign(speed)), tangent)
    there, found = correct(family, path, guess, scale, normal, 6)
    if family.is_limit_cycle:
        # Past a Hopf point the equilibrium solves the same equations, but is no cycle.
        was, now = (
            family.speed(p.place[:-1], path.at(p.place[-1]), scale[:-1]) for p in (here, there)
        )
        found &= now > was / 4

    old, new = jnp.abs(here.multipliers), jnp.abs(there.multipliers)
    miss = jnp.linalg.norm((there.place - guess) / scale)
    drift = jnp.max(jnp.abs(jnp.clip(new, 0.3, 2) - jnp.clip(old, 0.3, 2)))
    haste = _haste(here.multipliers, there.multipliers, bracket)
    is_smooth = (miss < 0.2 * length) & (there.tangent @ tangent > _STRAIGHT) & (drift < _DRIFT)
    is_smooth &= haste < 2
    # No step is short enough to make a kink in the model look smooth.
    is_sound = found & (is_smooth | ((length <= bracket / 10) & (miss < bracket)))
    crossing = (old < 1) != (new < 1)
    is_critical = is_last & (jnp.min(jnp.abs(new - 1)) < bracket / 100)
    has_crossed = crossing.any() | (there.tangent[-1] * tangent[-1] < 0) | is_critical
    is_taken = is_sound & (~has_crossed | (length <= 2 * bracket))

    share = jnp.min(jnp.where(crossing, (1 - old) / (new - old), 1.0))
    shrunk = length * jnp.where(is_sound & crossing.any(), jnp.clip(0.9 * share, 0.1, 0.9), 0.4)
    grown = jnp.minimum(jnp.minimum(3 * length, _LONGEST), _approach(old, new, length, bracket))
    grown = jnp.minimum(grown, jnp.maximum(length / haste, bracket / 10))

    least, halfway = family.tour(there.place[:-1], path.at(there.place[-1]), path.period)
    apart = jnp.max(jnp.abs(family.system.difference(halfway, there.place[:-1])) / scale[:-1])
    is_outside = is_last | (there.place[-1] < low) | (there.place[-1] > high)
    # Newton's method fails exactly where two branches cross, which may be the end of the range.
    is_stuck = ~is_taken & (shrunk < _SHORTEST)
    outcome = jnp.select(
        [
            is_taken & has_crossed,
            is_taken & family.is_infeasible(least, scale[:-1]),
            is_taken & is_outside,
            is_stuck & (jnp.min(jnp.abs(old - 1)) < bracket),
            is_stuck | ~jnp.isfinite(length),
        ],
        [Outcome.CROSSED, Outcome.INFEASIBLE, Outcome.LEFT_RANGE, Outcome.CROSSED, Outcome.LOST],
        Outcome.RUNNING,
    )
    before, point = jax.tree.map(
        partial(jnp.where, is_taken), (here, there), (walk.before, walk.point)
    )
    length = jnp.where(is_taken, grown, shrunk)
    is_halving = jnp.where(is_taken, apart < 30 * bracket, walk.is_halving)
    return Walk(before, point, length, outcome.astype(int), is_halving)


def _haste(old: jax.Array, new: jax.Array, bracket: float) -> jax.Array:
    """How far the multipliers moved in a step, over how far they safely may.

    Two that run along the circle with a steady modulus can meet and leave it at once. If that takes
    one outside, they stay split for at least as long as it takes them to cover their distance from
    the circle. So each may move a share of that distance, or of its gap to the nearest other.
    """
    moved = jnp.min(jnp.abs(new[:, None] - old), axis=1)
    gaps = jnp.min(jnp.where(jnp.eye(len(new), dtype=bool), 1, jnp.abs(new[:, None] - new)), axis=1)
    room = jnp.clip(jnp.maximum(jnp.abs(jnp.abs(new) - 1), gaps / 2), 30 * bracket, 1)
    is_turning = (new.imag != 0) & (jnp.abs(new) > 0.3) & (jnp.abs(new) < 2)
    return jnp.max(jnp.where(is_turning, moved / (0.5 * room), 0))


def _approach(old: jax.Array, new: jax.Array, length: jax.Array, bracket: float) -> jax.Array:
    """The longest step that cannot pass over a short stretch of instability.

    A modulus that rises just above 1 and falls again is concave there, so its secant reaches 1
    before it does. Steps therefore stop short of where any secant does, until that is very near.
    """
    closing = (jnp.abs(old - 1) - jnp.abs(new - 1)) / length
    reach = jnp.min(jnp.where(closing > 0, jnp.abs(new - 1) / closing, jnp.inf))
    return jnp.where(reach > bracket, 0.9 * reach, jnp.maximum(1.5 * reach, bracket / 10))

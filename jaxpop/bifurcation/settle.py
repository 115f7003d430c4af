"""Finding the stable cycle from which a walk begins."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.bifurcation.compiling import compiled
from jaxpop.bifurcation.corrector import Path, Point, correct
from jaxpop.bifurcation.family import Family

_FIRST_ROUND = 32  # cycles; each round is twice the last
_ROUNDS, _COSTLY_ROUNDS = 11, 6
_RETURN = 1e-4  # a return this close is worth polishing
_REACH = 0.05  # a cycle further than this from the orbit may not be the one that attracts it
_SAME = 1e-6  # two points of a cycle that are closer than this are one
_DAMPING = 0.2  # the share of each move that a damped orbit makes
_LONGEST_HINT = 64  # years


class Settled(NamedTuple):
    point: Point
    is_stable: jax.Array
    #: Where the orbit ended.
    last: jax.Array
    #: The least period of the cycle, or else of the orbit; 0 if it has no short one.
    period: jax.Array
    #: Whether a population is below zero in some year of that period.
    is_negative: jax.Array


@compiled
def settle(family: Family, path: Path, start: jax.Array, least_sizes: jax.Array) -> Settled:
    """The stable cycle that the orbit of `start` reaches.

    If it reaches none of this period, the cycle may attract slowly, or share the space with other
    attractors. Newton's method is then tried from the orbit's end, from its mean, from `start`,
    and from the end of a damped orbit, which keeps every stable cycle but overshoots less.
    """
    rounds = _COSTLY_ROUNDS if family.is_costly else _ROUNDS
    values, system = path.at(path.start), family.system
    forward = jnp.zeros(family.size + 1).at[-1].set(jnp.sign(path.stop - path.start))
    width = jnp.abs(path.stop - path.start)
    # A start near zero says little about the parameter's size, and nor does a very wide range.
    size = jnp.abs(path.start)
    unit = jnp.where(size == 0, width, jnp.clip(1e-4 * width, size, 100 * size))

    def distance(x: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.max(jnp.abs(system.difference(x, y)) / _scale(family, x, least_sizes))

    def attempt(carry: tuple) -> tuple:
        index, last, mean, _, _ = carry
        is_fallback, is_damped = index >= rounds, index == rounds + 3
        cycles = jnp.where(is_fallback, 0, _FIRST_ROUND << index)
        cycles = jnp.where(is_damped, _FIRST_ROUND << (rounds // 2), cycles)

        def advance(_: int, orbit: tuple) -> tuple:
            x, _, total = orbit
            image = family.iterate(x, values, path.period)
            damped = x + _DAMPING * system.difference(image, x)
            return jnp.where(is_damped, damped, image), x, total + x / cycles

        x = jnp.where(is_damped, nudged, last)
        x, before, total = jax.lax.fori_loop(0, cycles, advance, (x, x, jnp.zeros_like(x)))
        mean = jnp.where(is_fallback, mean, total)
        guess = jnp.stack([x, mean, start, x])[jnp.maximum(index - rounds, 0)]
        scale = jnp.append(_scale(family, guess, least_sizes), unit)
        tries = jnp.where(is_fallback, 30, jnp.where(distance(x, before) < _RETURN, 8, 0))
        point, found = correct(family, path, jnp.append(guess, path.start), scale, forward, tries)
        cycle = point.place[:-1]
        found &= jnp.abs(point.multipliers[0]) < 1 - family.tolerance
        found &= ~family.is_infeasible(cycle, scale[:-1])
        found &= is_fallback | (distance(x, cycle) < _REACH)
        # An orbit that has escaped has nothing more to tell.
        index = jnp.where(jnp.isfinite(x).all(), index + 1, jnp.maximum(index + 1, rounds + 2))
        return index, jnp.where(is_damped, last, x), mean, point, found

    # The nudge frees an orbit that starts exactly on an unstable cycle, and keeps zeros zero.
    nudged = start * (1 + 1e-7 * np.cos(1 + np.arange(family.size)))
    square, line = jnp.eye(family.size), jnp.zeros(family.size + 1)
    blank = Point(line, line, line, square, jnp.zeros(family.size, complex), jnp.zeros(2))
    _, last, _, point, found = jax.lax.while_loop(
        lambda carry: (carry[0] < rounds + 4) & ~carry[-1],
        attempt,
        (0, nudged, start, blank, False),
    )

    cycle = family.without_dust(point.place[:-1], point.scale[:-1])
    mark = jnp.where(found, cycle, last)
    longest = jnp.where(found, path.period, _LONGEST_HINT)
    same = max(_SAME, 10 * family.tolerance)

    def has_left(carry: tuple) -> jax.Array:
        years, x, _ = carry
        return (years == 0) | ((years <= longest) & ~(distance(mark, x) < same))

    def onward(carry: tuple) -> tuple:
        years, x, least = carry
        return years + 1, family.iterate(x, values, 1), jnp.fmin(least, x)

    years, _, least = jax.lax.while_loop(has_left, onward, (0, mark, mark))
    is_negative = family.is_infeasible(least, _scale(family, mark, least_sizes))
    period = jnp.where(years <= longest, years, jnp.where(found, path.period, 0))
    point = point._replace(place=jnp.append(cycle, path.start))
    return Settled(point, found & (period == path.period) & ~is_negative, last, period, is_negative)


def _scale(family: Family, x: jax.Array, least_sizes: jax.Array) -> jax.Array:
    """A variable that vanishes is measured by its least size, or else against the others."""
    scale = jnp.maximum(family.sizes(x), least_sizes)
    largest = jnp.where(jnp.max(scale) > 1e-30, jnp.max(scale), 1.0)
    is_unknown = (least_sizes == 0) & (scale < 1e-9 * largest)
    return jnp.where(is_unknown | (scale == 0), largest, scale)

"""Describing an attractor that is not one line: chaos, a torus, or a curve in pieces."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.attractor.kinds import Kind
from jaxpop.attractor.record import Orbit, Stage, Task, choose, precision, trace_level
from jaxpop.attractor.rounds import capped
from jaxpop.attractor.stepping import (
    Position,
    advance,
    dithered,
    moved,
    scarcest,
    units,
    unless_lost,
)
from jaxpop.attractor.tally import Tally, reviewed
from jaxpop.attractor.turning import surveyor

#: Each stretch offers its nearest return, and the nearest of those are kept. Twelve times share
#: a factor by chance once in four thousand.
_STRETCHES = 32
_RETURNS = 12


def cloud(task: Task, orbit: Orbit) -> Orbit:
    """Take statistics, and count bands: close returns come only at multiples of their number."""
    system, per_unit = task.system, 1 / units(orbit)
    length = 2 * task.length // _STRETCHES
    survey = surveyor(system, orbit)
    one, far = jnp.ones(()), jnp.full((), jnp.inf)

    def stretch(k: Any, carry: Any) -> Any:
        def year(t: Any, carry: Any) -> Any:
            at, tally, nearest, time = carry
            at, summary = advance(task, orbit, at, survey)
            distance = jnp.sum(jnp.abs(system.difference(at.state, orbit.x)) * per_unit)
            closer = distance < nearest
            time = jnp.where(closer, k * length + t + one, time)
            return at, tally.add(summary), jnp.where(closer, distance, nearest), time

        at, tally, early, common, distances, times = carry
        at, tally, nearest, time = jax.lax.fori_loop(0, length, year, (at, tally, far, one))
        early = choose(k < _STRETCHES // 2, tally, early)
        common = _greatest_common_divisor(jnp.stack([time, common]))
        return at, tally, early, common, *_inserted(distances, times, nearest, time)

    empty = Tally.empty(system)
    start = (
        Position(orbit.x, orbit.x),
        empty,
        empty,
        0 * one,
        jnp.full(_RETURNS, far),
        jnp.ones(_RETURNS),
    )
    end, tally, early, common, distances, times = jax.lax.fori_loop(0, _STRETCHES, stretch, start)

    # Steady growth, from the floor or towards infinity, has a positive exponent but is no chaos.
    count = len(system.layout.names)
    size, early_size = (jnp.maximum(t.high, -t.low)[:count] for t in (tally, early))
    is_total = system.neutral.accumulates[system.layout.firsts]
    bounded = jnp.all((size <= 100 * early_size + trace_level()) | is_total)
    # Nor is an orbit that rounding has caught on a cycle, nor one whose populations are fading.
    # float32 has so few numbers that real chaos repeats too, so there only a short cycle counts.
    # In a deep trough all states are close.
    rounding = precision().eps * scarcest(system, orbit, orbit.x)
    repeats = distances[1 if precision().bits == 64 else -1] <= rounding
    living = system.is_population[system.layout.firsts]
    late_total, early_total = (
        jnp.sum(living * (tally.total - early.total)[:count]),
        jnp.sum(living * early.total[:count]),
    )
    fading = (late_total < early_total / 100) & (early_total > trace_level())

    sound = bounded & ~repeats & ~fading

    years = length * _STRETCHES
    is_regular = orbit.result.kind == Kind.QUASIPERIODIC
    # A curve has had its pieces counted once. Near a resonance the very nearest returns on a torus
    # all lie along one thread, so there every stretch has its say.
    pieces = jnp.where(orbit.result.bands > 0, orbit.result.bands, common)
    bands = _greatest_common_divisor(jnp.append(times, is_regular * pieces))
    orbit = moved(orbit, end, years).update(bands=bands)
    chaos = orbit.update(
        stage=Stage.SEARCH,
        summary=tally.summary(years),
        described=sound,
        chaos_length=jnp.where(sound, task.length, capped(task.criteria, 2 * task.length)),
    )
    chaos = choose(repeats, dithered(chaos), chaos)
    regular = reviewed(system, orbit.update(stage=Stage.DONE))
    return unless_lost(task, choose(is_regular, regular, chaos), end)


def _inserted(
    keys: jax.Array, values: jax.Array, key: jax.Array, value: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The sorted lists with one more pair in place, and their last pair dropped."""
    keys_before = jnp.append(-jnp.inf, keys[:-1])
    values_before = jnp.append(0.0, values[:-1])
    stays, shifts = keys <= key, keys_before > key
    return (
        jnp.where(stays, keys, jnp.where(shifts, keys_before, key)),
        jnp.where(stays, values, jnp.where(shifts, values_before, value)),
    )


def _greatest_common_divisor(numbers: jax.Array) -> jax.Array:
    def reduce(carry: Any) -> Any:
        divisor, numbers = carry
        rests = numbers - divisor * jnp.floor(numbers / divisor)
        least = jnp.min(jnp.where(rests > 0, rests, divisor))
        return least, jnp.where(rests == least, divisor, rests)

    return jax.lax.while_loop(lambda c: jnp.any(c[1] > 0), reduce, (numbers[0], numbers))[0]

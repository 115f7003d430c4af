"""The verdict on a suspected invariant curve: a second window, which also describes it."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.attractor.birkhoff import Average, weight
from jaxpop.attractor.kinds import Kind
from jaxpop.attractor.record import Orbit, Stage, Task, choose, precision
from jaxpop.attractor.rounds import can_afford, counts_for_chaos, is_ending
from jaxpop.attractor.stepping import Position, advance, moved, units, unless_lost
from jaxpop.attractor.tally import Tally, unless_extinct
from jaxpop.attractor.turning import rotation_from_neighbours, turn_counter
from jaxpop.attractor.window import is_neutral

#: How much more a distance across the curve counts than one along it, squared. This keeps the
#: far side of a thin loop from passing for a neighbour.
_ACROSS = 400.0


def curve(task: Task, orbit: Orbit) -> Orbit:
    """Finish an orbit whose averages agree, and which comes back on both sides of its start."""
    system, criteria, years = task.system, task.criteria, task.round.length
    per_unit = 1 / units(orbit)
    heading = orbit.tangent * per_unit
    heading /= jnp.sqrt(jnp.sum(heading**2))
    turns_between = turn_counter(system, orbit.x, orbit.theta)
    sides = jnp.array([1.0, -1.0])

    def year(t: Any, carry: Any) -> Any:
        before, tally, centre, rotation, nearest, gaps, times = carry
        at, summary = advance(task, orbit, before, lambda x: system.survey(x, orbit.theta))
        offset = system.difference(at.state, orbit.x) * per_unit
        along = jnp.sum(offset * heading)
        distance = along**2 + _ACROSS * (jnp.sum(offset**2) - along**2)
        closer = (sides * along >= 0) & (distance < nearest)
        return (
            at,
            tally.add(summary, weight(t, years)),
            centre.add(offset, t, years),
            rotation.add(turns_between(before.state, at.proposed), t, years),
            jnp.where(closer, distance, nearest),
            jnp.where(closer, jnp.abs(along), gaps),
            jnp.where(closer, t + jnp.ones(()), times),
        )

    far = jnp.full(2, jnp.inf)
    averages = Average.empty((system.size,)), Average.empty()
    start = (Position(orbit.x, orbit.x), Tally.empty(system), *averages, far, far, jnp.ones(2))
    end, tally, centre, rotation, nearest, gaps, times = jax.lax.fori_loop(0, years, year, start)

    summary = tally.summary(1)
    count = len(system.layout.names)
    spans = (summary.high - summary.low)[:count] * per_unit[system.layout.firsts]
    extent = jnp.maximum(jnp.max(spans), jnp.max(jnp.abs(centre.mean)))
    noise = 10 * system.noise + 64 * float(precision().eps)
    # An orbit that is still closing in on its curve was judged by its exponent alone.
    allowed = jnp.where(is_neutral(task, orbit), criteria.mean_tolerance * extent + noise, extent)
    agree = jnp.all(system.is_angle | (jnp.abs(centre.drift) <= allowed))
    agree &= (jnp.abs(rotation.drift) <= criteria.rotation_tolerance + noise) | is_ending(
        task, orbit
    )
    locking = criteria.locking_margin * jnp.maximum(jnp.abs(orbit.exponent), jnp.abs(orbit.drift))
    least_slip = jnp.where(times <= criteria.max_period, locking * extent, 0) + noise
    recurs = jnp.all(jnp.isfinite(nearest) & (jnp.sqrt(jnp.abs(nearest)) > least_slip))
    # On a curve both neighbours lie nearly straight ahead and behind, at times that sum past
    # the window's end. On a torus they do not.
    is_line = jnp.all(nearest <= 5 * gaps**2) & (jnp.sum(times) > years)

    turns, pieces = rotation_from_neighbours(times, gaps)
    if system.is_angle.any():
        turns = rotation.mean - jnp.floor(rotation.mean + noise)
        turns = jnp.maximum(turns, 0)
    orbit = moved(orbit, end, years)
    finished = orbit.finish(
        Kind.QUASIPERIODIC, rotation=turns, lyapunov=orbit.exponent, bands=pieces, summary=summary
    )
    # After a long window, a missing line means a torus. Its pieces are counted like a cloud's.
    is_torus = counts_for_chaos(task, years // 4) & can_afford(
        task, orbit, 2 * years + task.round.search
    )
    torus = finished.update(stage=Stage.CLOUD, rotation=turns if system.is_angle.any() else jnp.nan)
    onward = choose(agree & recurs & is_torus, torus, orbit.update(stage=Stage.SEARCH, tangent=0))
    verdict = choose(agree & recurs & is_line, unless_extinct(system, finished), onward)
    return unless_lost(task, verdict, end)

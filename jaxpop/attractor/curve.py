"""The verdict on a suspected invariant curve: a second window, which also describes it."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.attractor.birkhoff import Average, weight
from jaxpop.attractor.kinds import Kind
from jaxpop.attractor.neighbours import Lookout, Neighbours, shares
from jaxpop.attractor.record import Orbit, Stage, Task, choose, precision
from jaxpop.attractor.rounds import can_afford, is_long
from jaxpop.attractor.stepping import Position, advance, moved, units, unless_lost
from jaxpop.attractor.tally import Tally, reviewed
from jaxpop.attractor.turning import first_turn, surveyor
from jaxpop.attractor.window import is_neutral

_STRETCHES = 4
_FIRST_STRETCH = 256
#: The length of a curve over its extent. Returns on a torus imply a far longer one.
_LONGEST_LINE = 10.0


def curve(task: Task, orbit: Orbit) -> Orbit:
    """Finish an orbit that does in this window what it did in the last."""
    system, criteria, years = task.system, task.criteria, task.length
    lookout, survey = Lookout(system, orbit), surveyor(system, orbit)
    closed, closing_shares = orbit.times[0] > 0, shares(orbit.times, orbit.gaps)
    uncertainty = jnp.maximum(jnp.abs(orbit.exponent), jnp.abs(orbit.drift))

    def year(t: Any, carry: Any) -> Any:
        before, tally, centre, rotation, turns, seen = carry
        at, summary = advance(task, orbit, before, survey)
        time = t + jnp.ones(())
        turn = summary.mean[first_turn(system)] if system.is_angle.any() else 0
        closing_share = jnp.sum(jnp.where(time <= orbit.times, closing_shares, 0))
        return (
            at,
            tally.add(summary, jnp.where(closed, closing_share, weight(t, years))),
            centre.add(lookout.offset(at.state), t, years),
            rotation.add(turn, t, years),
            turns + turn,
            lookout.note(seen, at.state, time, turns + turn),
        )

    def extent_of(tally: Tally) -> jax.Array:
        firsts = system.layout.firsts
        extents = (tally.high - tally.low)[: len(firsts)] / units(orbit)[firsts]
        return jnp.max(jnp.where(system.neutral.accumulates[firsts], 0, extents))

    # If the orbit still drifts across its curve, only early returns lie in line with the start.
    # So the first stretch that shows a line of plausible length is kept.
    def stretch(k: Any, carry: Any) -> Any:
        first, inner, early, found = carry
        last = jnp.where(k == _STRETCHES - 1, years, jnp.minimum(years, _FIRST_STRETCH << 2 * k))
        inner = jax.lax.fori_loop(first, last, year, inner)
        tally, seen = inner[1], inner[-1]
        fits = seen.is_line(last, slope=0.5) & (
            seen.circumference() <= _LONGEST_LINE * extent_of(tally)
        )
        return last, inner, choose(found, early, seen), found | fits

    sums = Tally.empty(system), Average.empty((system.size,)), Average.empty(), jnp.zeros(())
    start = (
        0 * years,
        (Position(orbit.x, orbit.x), *sums, Neighbours.none()),
        Neighbours.none(),
        False,
    )
    _, (end, tally, centre, rotation, _, seen), early, found = jax.lax.fori_loop(
        0, _STRETCHES, stretch, start
    )

    summary = tally.summary(1)
    extent = jnp.maximum(extent_of(tally), jnp.max(jnp.abs(centre.mean)))
    noise = 10 * system.noise + 64 * float(precision().eps)
    # An orbit that is still closing in on its curve was judged by its exponent alone.
    tolerance = jnp.where(is_neutral(task, uncertainty), criteria.mean_tolerance, 1)
    same_means = jnp.all(system.is_angle | (jnp.abs(centre.drift) <= tolerance * extent + noise))
    same_returns = (jnp.max(seen.times) == jnp.max(orbit.times)) & (
        jnp.min(seen.times) == jnp.min(orbit.times)
    )
    same_returns &= seen.circumference() <= _LONGEST_LINE * extent
    locking = criteria.locking_margin * uncertainty * extent
    least_gap = jnp.where(seen.times <= criteria.max_period, locking, 0) + noise
    slips = jnp.all(jnp.isfinite(seen.squares) & (seen.squares > least_gap**2))
    agree = jnp.where(closed, same_returns, same_means) & slips

    if system.is_flow:
        agree &= summary.high[system.miss_place] == 0

    turning, pieces = choose(closed, seen, early).rotation()
    is_line = closed | found
    if system.is_angle.any():
        converged = jnp.abs(rotation.drift) <= criteria.rotation_tolerance + noise
        agree &= converged | is_long(task)
        turning = jnp.where(closed & ~converged, seen.mean(), rotation.mean)
        summary = summary._replace(mean=summary.mean.at[first_turn(system)].set(turning))
        turning = jnp.maximum(turning - jnp.floor(turning + noise), 0)
    else:
        turning = jnp.where(is_line, turning, jnp.nan)

    orbit = moved(orbit, end, years)
    finished = orbit.finish(
        Kind.QUASIPERIODIC, rotation=turning, lyapunov=orbit.exponent, bands=pieces, summary=summary
    )
    # Two returns may share a factor by chance, so more of them are taken to count several pieces.
    recount = ~is_line | (pieces > 1)
    counted = finished.update(stage=Stage.CLOUD, bands=pieces * is_line)
    recount &= can_afford(task, orbit, 2 * years)
    verdict = choose(recount, counted, reviewed(system, finished))
    verdict = choose(
        agree & (is_line | recount), verdict, orbit.update(stage=Stage.SEARCH, tangent=0)
    )
    return unless_lost(task, verdict, end)

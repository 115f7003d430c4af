"""Evidence of a cycle: Newton's method finds one, it is stable, and the orbit tends to it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor.evidence.approach import is_approaching
from jaxpop.analyses.attractor.evidence.returns import is_near_return
from jaxpop.analyses.attractor.numerics.cycle_statistics import statistics_of
from jaxpop.analyses.attractor.numerics.leading import period_of
from jaxpop.analyses.attractor.numerics.monodromy import Iterate, is_dense
from jaxpop.analyses.attractor.numerics.newton import Cycle, find_cycle, multiplier_error
from jaxpop.analyses.attractor.orbits import generic_direction, is_present
from jaxpop.analyses.attractor.record import Orbit, Task
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.precision import floor_level, precision
from jaxpop.analyses.stepping import solver_noise
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.space import StateSpace, infinitesimal
from jaxpop.state.summary import Summary


class CycleFigures(NamedTuple):
    """The fields of `Result` that a cycle fills."""

    period: Array
    rotation: Array
    lyapunov: Array
    damped_period: Array
    state: Array
    summary: Summary[Array]


class CycleEvidence(NamedTuple):
    is_accepted: Array
    figures: CycleFigures
    #: For each entry, the distance within which two states of the cycle are one.
    resolution: Array
    #: The largest Floquet exponent, of either sign; NaN unless Newton's method converged.
    exponent: Array
    #: The orbit sits on a cycle that is not known to attract it.
    needs_nudge: Array
    is_on_unstable_cycle: Array
    #: What a nudge of each entry is measured by.
    sizes: Array
    #: The Jacobian is NaN where a population is zero, which was not known before.
    needs_retry_off_zero: Array
    is_neutral: Array


class Stability(NamedTuple):
    """At most one holds, and none unless Newton's method has converged."""

    attracts: Array
    repels: Array
    #: Its largest multiplier has modulus 1, and the orbit itself repeats.
    is_neutral: Array


class _Separation(NamedTuple):
    """How far the orbit is from a cycle."""

    distance: Array
    #: For each entry, whether it is zero on the cycle, and so has no size of its own there.
    is_dying: Array


def judged(task: Task, orbit: Orbit) -> CycleEvidence:
    """Solve for a cycle of the period that the last search suggests, and say what it shows."""
    task = task._replace(system=_defined_at_zero(task.system, orbit))
    system, space = task.system, task.space
    tolerance, period = task.criteria.cycle_tolerance, orbit.search.period
    start = jnp.where(space.is_population & (orbit.x < floor_level()), 0, orbit.x)
    iterate = _iterate(task, orbit, start)
    cycle = _solved(task, orbit, iterate, start)
    distance, is_dying = _separation(task, orbit, start, cycle)
    margin = multiplier_error(system, tolerance)
    stability = stability_of(cycle, margin)

    is_on_cycle = distance <= fixed.SAME_STATE * tolerance + solver_noise(system)
    is_on_unstable_cycle = stability.repels & (distance <= margin)
    # One of a continuum of neutral cycles, as round a centre, is accepted only after a nudge.
    needs_nudge = is_on_unstable_cycle | (
        stability.is_neutral & ~cycle.is_isolated & ~orbit.was_nudged
    )
    # A model that is 0/0 at zero has no multipliers there. If every population stays at the floor,
    # that state is accepted without them, and a later stage calls it extinct.
    has_no_multipliers = jnp.isnan(cycle.log_multiplier)
    is_extinct = (
        orbit.search.has_vanished & (orbit.search.distance <= tolerance) & has_no_multipliers
    )
    is_near = is_on_cycle | is_approaching(task, orbit, iterate, cycle, distance)
    is_accepted = (
        (stability.attracts & is_near) | (stability.is_neutral & ~needs_nudge) | is_extinct
    )

    cycle = cycle._replace(state=jnp.where(is_extinct, orbit.x, cycle.state))
    accuracy = _relative_resolution(task, cycle, stability)
    # A trip of no years skips the work.
    trip = statistics_of(task, orbit, cycle, period * is_accepted, accuracy)
    if space.accumulates.any():
        # A running total that gains nothing on the cycle reaches its limit only with the orbit.
        is_accepted &= (
            is_on_cycle | stability.is_neutral | _all_running_totals_change(space, trip.summary)
        )

    exponent = cycle.log_multiplier / period
    angle = jnp.where(cycle.first_return == trip.least_period, cycle.angle, jnp.nan)
    damped_period = trip.least_period * period_of(angle)
    touches_zero = jnp.any(space.is_population & cycle.touches_zero)
    return CycleEvidence(
        is_accepted=is_accepted,
        figures=CycleFigures(
            trip.least_period, trip.rotation, exponent, damped_period, cycle.state, trip.summary
        ),
        resolution=accuracy * cycle.scale,
        exponent=jnp.where(cycle.converged, exponent, jnp.nan),
        needs_nudge=needs_nudge,
        is_on_unstable_cycle=is_on_unstable_cycle,
        sizes=jnp.where(is_dying, orbit.units, orbit.sizes.recent),
        needs_retry_off_zero=has_no_multipliers & touches_zero & ~orbit.absence.is_singular,
        is_neutral=stability.is_neutral,
    )


def stability_of(cycle: Cycle, margin: Array | float) -> Stability:
    """Read the largest multiplier. A logarithm within `margin` of zero counts as neutral."""
    return Stability(
        attracts=cycle.converged & (cycle.log_multiplier < -margin),
        repels=cycle.converged & (cycle.log_multiplier > margin),
        is_neutral=cycle.converged & cycle.repeats & (jnp.abs(cycle.log_multiplier) <= margin),
    )


def _iterate(task: Task, orbit: Orbit, start: Array) -> Iterate:
    """Return the iterate whose fixed point is sought. A period of zero skips Newton's method."""
    space, recent, in_loops = task.space, orbit.sizes.recent, orbit.sizes.in_loops
    recent = recent if in_loops is None else jnp.maximum(recent, in_loops)
    # A population is measured by its present size, so that a deep trough is not taken for zero.
    size = jnp.where(space.is_population, space.scales(start), recent)
    scale = jnp.where(size > floor_level(), size, orbit.units)
    # On a large state Newton's method costs as much as a round, so it waits for a near return.
    period = orbit.search.period * (is_dense(space) | is_near_return(task, orbit))
    return Iterate(task.system, task.theta, period, scale, is_present(space, orbit))


def _solved(task: Task, orbit: Orbit, iterate: Iterate, start: Array) -> Cycle:
    """Return Newton's cycle. A Krylov estimate of its exponent must match the last window's."""
    has_tangent = jnp.any(jnp.abs(orbit.tangent) > 0)
    tangent = orbit.tangent / task.space.by_mesh(iterate.scale)
    direction = jnp.where(has_tangent, tangent, generic_direction(task.space, orbit))
    direction /= jnp.max(jnp.abs(direction))
    has_window = ~jnp.isnan(orbit.window.exponent)
    cycle = find_cycle(iterate, start, direction, task.criteria.cycle_tolerance, has_window)
    ratio = cycle.log_multiplier / orbit.search.period / orbit.window.exponent
    is_trusted = cycle.is_exact | (jnp.abs(ratio - 1) <= fixed.ESTIMATE_AGREEMENT)
    return cycle._replace(converged=cycle.converged & is_trusted)


def _separation(task: Task, orbit: Orbit, start: Array, cycle: Cycle) -> _Separation:
    """Return the greatest relative distance of any entry from the cycle."""
    space, recent = task.space, orbit.sizes.recent
    is_dying = space.scales(jnp.abs(cycle.state)) <= task.criteria.cycle_tolerance * cycle.scale
    is_dying &= (recent <= fixed.TROUGH_DEPTH * cycle.scale) & ~space.is_angle & ~space.accumulates
    offset = jnp.abs(space.difference(start, cycle.state)) / cycle.scale
    # What tends to zero is measured by what it once was. But an age class may be empty in only this
    # year of a longer cycle, and then only its excess over the cycle's peak counts.
    peak = space.scales(cycle.peak) * (orbit.search.period > 1)
    excess = jnp.maximum(jnp.abs(start), recent - peak)
    return _Separation(jnp.max(jnp.where(is_dying, excess / orbit.units, offset)), is_dying)


def _relative_resolution(task: Task, cycle: Cycle, stability: Stability) -> Array:
    """Return the distance, for the cycle's size, within which two of its states are one."""
    # Near a bifurcation, rounding moves the solution by more than the tolerance.
    rounding = jnp.where(stability.attracts, precision().eps / jnp.abs(cycle.log_multiplier), 0)
    least = fixed.SAME_STATE * jnp.maximum(task.criteria.cycle_tolerance, rounding)
    return least + solver_noise(task.system) + fixed.ERROR_IN_LAST_STEPS * cycle.last_step


def _all_running_totals_change(space: StateSpace, summary: Summary[Array]) -> Array:
    return jnp.all(space.is_angle[space.gaining] | (summary.gains != 0))


def _defined_at_zero(system: FlatSystem, orbit: Orbit) -> FlatSystem:
    """If the Jacobian is NaN at zero, replace zeros by tiny values in the orbit's proportions."""
    shares = jnp.where(
        system.space.is_population & (orbit.sizes.floor > 0), orbit.x / orbit.units, 0
    )
    # The fourth root keeps the square of the smallest stand-in from underflowing.
    shares = jnp.maximum(
        shares / jnp.maximum(jnp.max(shares), precision().tiny), infinitesimal() ** 0.25
    )
    return system.off_boundary(
        infinitesimal()
        * orbit.units
        * shares
        * system.space.is_population
        * orbit.absence.is_singular
    )

"""A window of years with a tangent vector: the largest Lyapunov exponent, and what it suggests."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.attractor.numerics.neighbours import Neighbours, Recurrence
from jaxpop.analyses.attractor.numerics.scaling import rescaling
from jaxpop.analyses.attractor.orbits import moved, unit_tangent
from jaxpop.analyses.attractor.record import LastWindow, Orbit, Task
from jaxpop.analyses.attractor.schedule import is_ending, is_long, long_window, slow_rate
from jaxpop.analyses.birkhoff import Average
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.precision import precision
from jaxpop.analyses.stepping import Position
from jaxpop.floats import rough_log

#: A tangent is rescaled once its square has used this share of the exponents of a float.
_RANGE = 1 / 16
#: An average's drift over a window, if the value rises steadily by 1 in it.
_DRIFT_OF_A_SLOPE = 3 / 19


class WindowEvidence(NamedTuple):
    #: At the window's end, with its tangent and exponent.
    orbit: Orbit
    end: Position
    e_folds: Array
    is_chaotic: Array
    #: The tangent grows in proportion to time, which is an exponent of zero.
    is_sheared: Array
    nearest: Neighbours


class RegularityEvidence(NamedTuple):
    #: With the returns that closed it, if any did.
    orbit: Orbit
    is_curve: Array
    #: A search for a cycle can wait.
    can_skip_search: Array


class _Measuring(NamedTuple):
    at: Position
    tangent: Array
    #: The e-folds that rescaling has taken out of the tangent, and all of them so far.
    taken: Array
    e_folds: Array
    rate: Average
    nearest: Neighbours


def measured(task: Task, orbit: Orbit) -> WindowEvidence:
    """Carry a tangent through a window of years, and note the nearest returns on the way."""
    system, years = task.system, task.length
    per_unit, tangent = 1 / orbit.units, unit_tangent(system.space, orbit)
    recurrence = Recurrence(system, orbit)

    def rescaled(tangent: Array, taken: Array) -> tuple[Array, Array]:
        factor, log_size = rescaling(tangent * per_unit)
        return tangent * factor, taken + jnp.maximum(log_size, np.log(precision().tiny))

    def year(t: Array, now: _Measuring) -> _Measuring:
        at, tangent = task.year_map(orbit).advance(
            now.at, lambda x: system.push(x, task.theta, now.tangent)
        )
        # The error of this logarithm only acts like another choice of norm.
        level = rough_log(jnp.sum((tangent * per_unit) ** 2))
        e_folds = now.taken + level / 2
        nearest = recurrence.note(now.nearest, at.state, t + jnp.ones(()), e_folds)
        is_far = jnp.abs(level) > _RANGE * precision().maxexp
        tangent, taken = jax.lax.cond(is_far, rescaled, lambda *same: same, tangent, now.taken)
        rate = now.rate.add(e_folds - now.e_folds, t, years)
        return _Measuring(at, tangent, taken, e_folds, rate, nearest)

    zero = jnp.zeros(())
    start = _Measuring(
        Position.at(orbit.x), tangent, zero, zero, Average.empty(), Neighbours.none()
    )
    end: _Measuring = jax.lax.fori_loop(0, years, year, start)
    rate, is_sheared = end.rate, _is_sheared(orbit.window.exponent, end.rate, years)
    orbit = moved(orbit, end.at, years).update(
        tangent=end.tangent / jnp.sqrt(jnp.sum((end.tangent * per_unit) ** 2) + precision().tiny),
        window=orbit.window._replace(
            exponent=jnp.where(is_sheared, 0, rate.mean), drift=jnp.where(is_sheared, 0, rate.drift)
        ),
    )
    # Each half must grow on its own, or the window saw the end of a transient.
    least = jnp.minimum(end.e_folds, (rate.mean - jnp.abs(rate.drift) / 2) * years)
    is_chaotic = least > task.criteria.chaos_growth
    return WindowEvidence(orbit, end.at, end.e_folds, is_chaotic, is_sheared, end.nearest)


def regularity_in(task: Task, window: WindowEvidence) -> RegularityEvidence:
    """Return what a window without chaos suggests: a curve, or that a search can wait."""
    orbit, nearest, tolerance = window.orbit, window.nearest, task.criteria.cycle_tolerance
    is_closed = nearest.is_line(task.length, fixed.IN_LINE)
    is_closed &= is_neutral(task, nearest.mean()) | window.is_sheared
    is_smooth = is_neutral(task, orbit.window.exponent, orbit.window.drift)
    if task.space.is_angle.any():
        # An angle's rotation number is wanted to more digits than a short closed orbit gives.
        is_closed &= is_smooth | is_long(task)
    # What a long window does not close lies on a torus, or is still a little off its curve.
    is_curve = is_closed | (is_smooth & is_long(task)) | _is_closing_in(task, orbit)
    exponent, drift = orbit.window.exponent, orbit.window.drift
    seen = LastWindow(
        exponent=jnp.where(is_closed & ~is_smooth, nearest.mean(), exponent),
        drift=drift,
        return_times=nearest.times * is_closed,
        return_gaps=nearest.gaps * is_closed,
        repeats=(jnp.min(nearest.squares) <= tolerance**2) & (exponent < 0),
    )
    orbit = orbit.update(window=seen)
    can_skip_search = (
        (jnp.abs(orbit.window.exponent) * task.length < fixed.IDLE_E_FOLDS)
        & ~is_long(task)
        & ~orbit.window.repeats
    )
    can_skip_search &= ~has_unaligned_tangent(task, orbit) & (jnp.min(nearest.squares) > tolerance)
    return RegularityEvidence(
        _with_signs_of_order(task, orbit, window.is_sheared), is_curve, can_skip_search
    )


def was_regular(orbit: Orbit) -> Array | bool:
    """Return whether a chaotic orbit with loose years had a window with next to no exponent."""
    if orbit.loose_years is None:
        return False
    return (
        orbit.loose_years.least_exponent
        < fixed.REGULAR_SHARE * orbit.chaos.e_folds / orbit.chaos.years
    )


def _with_signs_of_order(task: Task, orbit: Orbit, is_sheared: Array) -> Orbit:
    """Return the orbit with the signs that it lies on a regular set, which may not attract."""
    if (loose := orbit.loose_years) is None:
        return orbit
    size = jnp.maximum(jnp.abs(orbit.window.exponent), jnp.abs(orbit.window.drift))
    is_telling = (4 * task.length >= long_window(task.criteria)) & (
        size * task.length < fixed.REGULAR_E_FOLDS
    )
    least = jnp.fmin(loose.least_exponent, jnp.where(is_telling, size, jnp.inf))
    return orbit.update(loose_years=loose._replace(is_sheared=is_sheared, least_exponent=least))


def is_neutral(task: Task, *exponents: Array) -> Array:
    """Return whether none of the exponents can be told from zero."""
    tolerance = jnp.maximum(
        task.criteria.exponent_tolerance, fixed.EXPONENT_NOISE * task.system.noise
    )
    return jnp.max(jnp.abs(jnp.stack(exponents))) <= tolerance


def has_unaligned_tangent(task: Task, orbit: Orbit) -> Array:
    """Return whether nothing pulls the tangent into line with a curve, as in a neutral rotation."""
    is_late = 2 * task.length >= long_window(task.criteria)
    return (
        is_neutral(task, orbit.window.exponent, orbit.window.drift)
        & (orbit.window.return_times[0] == 0)
        & is_late
    )


def _is_closing_in(task: Task, orbit: Orbit) -> Array:
    """Return whether the orbit is nearing a curve too slowly to arrive within the budget.

    That happens just past a Neimark–Sacker bifurcation. An orbit that still contracts around a
    cycle that repels has an attracting curve between them.
    """
    slow = slow_rate(orbit)
    repels = (orbit.cycle_exponent > 0) & (orbit.cycle_exponent < 2 * slow)
    contracts = (orbit.window.exponent > -slow) & (
        orbit.window.exponent < -jnp.abs(orbit.window.drift) / 2
    )
    return is_ending(task, orbit) & repels & contracts


def _is_sheared(earlier: Array, rate: Average, years: Array) -> Array:
    """Whether the rate of growth falls as 1/t, both within this window and since the last."""
    within = rate.drift / (-_DRIFT_OF_A_SLOPE * years * rate.mean**2)
    between = (1 / rate.mean - 1 / earlier) / years
    is_steady = (between > fixed.LEAST_WINDOW_GAP) & (between < fixed.MOST_WINDOW_GAP)
    return (earlier > 0) & (jnp.abs(within - 1) < fixed.SHEAR_SLACK) & is_steady

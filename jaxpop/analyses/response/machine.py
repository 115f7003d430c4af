"""The stages of a driven orbit's analysis, and every move from one to another.

    Stage           Leads to
    BEGIN           MEASURE
    MEASURE         RARITY if another population has been rare; itself, twice as long, until the
                    exponent's sign is clear and the errors are small; then the verdict
    RARITY          itself, until the sign of the growth rate when rare is clear; then MEASURE,
                    without those that cannot grow. *Unresolved* if the budget ends first
    AUTOCOVARIANCE  the end

After the verdict, RARITY measures the invasion of what was never there, and under noise
AUTOCOVARIANCE gathers what the spectrum needs. In any round the orbit can be lost.

Where several `choose` follow each other, the later ones overrule the earlier.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpop.analyses.attractor.orbits import generic_entries
from jaxpop.analyses.attractor.record import choose
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.kinds import Kind
from jaxpop.analyses.response import estimates, presence, resonance
from jaxpop.analyses.response.averages import Estimate
from jaxpop.analyses.response.estimates import Exponent, Means
from jaxpop.analyses.response.record import Move, Orbit, Stage, Task
from jaxpop.analyses.response.rounds import Round, followed
from jaxpop.analyses.stepping import floor_under, kind_of_start, sizes_of
from jaxpop.dynamics.space import infinitesimal


def begin(task: Task, orbit: Orbit, start: Array, theta: Array) -> Move:
    x = task.space.wrapped(start)
    greatest, floor = sizes_of(task.space, jnp.abs(x)), floor_under(x) * task.traits.is_smooth
    orbit = _without_figures(orbit)._replace(
        own=orbit.own._replace(x=x, memory=task.environment.first_memory()),
        presence=orbit.presence._replace(greatest=greatest, floor=floor),
    )
    kind = kind_of_start(task.space, x, theta)
    onward = Move(orbit, Stage.MEASURE, task.first_length)
    return choose(kind == Kind.PENDING, onward, _ended(orbit.reporting(state=x), kind))


def measure(task: Task, orbit: Orbit) -> Move:
    """Take a round of the orbit's own years."""
    before, is_free = orbit.presence, ~orbit.presence.has_died & ~task.space.accumulates
    found = followed(task, orbit, orbit.own, is_free, before.floor, has_statistics=True)
    exponent, response = (
        estimates.exponent_of(task, found),
        estimates.with_statistics(task, orbit, found),
    )
    means = estimates.means_of(task, response, found)
    orbit = orbit._replace(
        response=response._replace(steps=response.steps + task.length, state=found.track.x),
        own=found.track,
        presence=presence.after_round(task, before, found),
        next_round=2.0 * task.length,
    )
    orbit = choose(task.is_first, _after_transients(task, orbit), orbit)

    kind, is_final = _verdict(task, orbit, found, exponent, means)
    judged = _with_exponent(orbit, exponent.estimate).reporting(kind=kind)
    goes_on = ~is_final & _can_afford(task, orbit, orbit.next_round)
    move = choose(goes_on, Move(orbit, Stage.MEASURE, orbit.next_round), _concluded(task, judged))
    is_due = jnp.any(orbit.presence.was_rare & ~before.was_rare)
    move = choose(is_due, _testing(task, orbit, orbit.presence.was_rare), move)
    # An affine model's escape may be only a lucky run of years, which its growth rate will show.
    is_lost = (found.loss != Kind.PENDING) & ~(
        task.traits.is_affine & is_due & (found.loss == Kind.DIVERGENT)
    )
    return choose(is_lost, _ended(_without_figures(orbit), found.loss), move)


def rarity(task: Task, orbit: Orbit) -> Move:
    """Take a round without the populations under test, and with a tangent in them."""
    space, is_tested = task.space, orbit.presence.is_tested
    # Some models are 0/0 where a population is zero.
    system = task.system.off_boundary(
        infinitesimal() * orbit.units * is_tested * space.is_population
    )
    floor = jnp.where(is_tested, 0, orbit.presence.floor)
    task = task._replace(system=system.unexpanded())
    found = followed(task, orbit, orbit.residents, is_tested, floor, has_statistics=False)
    exponent, track = estimates.exponent_of(task, found), found.track
    track = choose(task.is_first, track._replace(averages=track.averages.forgotten()), track)
    orbit = orbit._replace(residents=track).reporting(steps=orbit.response.steps + task.length)
    longer = Move(orbit, Stage.RARITY, 2 * task.length)
    # One deep trough in the last round must not leave a point unresolved.
    is_short = 2 * task.length <= fixed.LATE_TEST_SHARE * task.criteria.max_steps
    can_go_on = _can_afford(task, orbit, 2 * task.length) | is_short
    is_exact = exponent.is_exact | ~can_go_on
    measured = orbit.reporting(invasion=exponent.estimate)

    move = choose(
        can_go_on, longer, _ended(_without_figures(orbit, exponent.estimate), Kind.UNRESOLVED)
    )
    move = choose(exponent.is_negative & is_exact, _resumed(task, _died(measured)), move)
    if task.traits.is_affine:
        escaping = _without_figures(orbit, exponent.estimate).reporting(lyapunov=exponent.estimate)
        move = choose(exponent.is_positive & is_exact, _ended(escaping, Kind.DIVERGENT), move)
    else:
        invader = presence.fastest_invader(task, orbit, found)
        fewer = _testing(task, _revived(task, orbit, invader), is_tested & ~invader)
        move = choose(exponent.is_positive, fewer, move)

    is_after_verdict = orbit.next_round == 0
    is_faster = ~(orbit.response.invasion.value > exponent.estimate.value)
    last = choose(is_exact, _last_stage(task, choose(is_faster, measured, orbit)), longer)
    move = choose(is_after_verdict, last, move)
    # What others feed has no growth rate of its own, and what cannot be left out is needed.
    has_no_rate = (found.sizes.peak > 0) | (found.loss != Kind.PENDING)
    has_no_rate |= jnp.isnan(exponent.estimate.value)
    return choose(
        jnp.any(is_tested & has_no_rate), _testing(task, orbit, is_tested & ~has_no_rate), move
    )


def autocovariance(task: Task, orbit: Orbit) -> Move:
    sums, years = resonance.lagged_products(task, orbit)
    steps = orbit.response.steps + years
    return Move(orbit.reporting(autocovariance=sums, lagged_years=years, steps=steps), Stage.DONE)


def _verdict(
    task: Task, orbit: Orbit, found: Round, exponent: Exponent, means: Means
) -> tuple[Array, Array]:
    """Return the kind that the evidence so far gives, and whether that is enough to stop."""
    criteria, traits = task.criteria, task.traits
    has_grown = exponent.estimate.value * task.length > criteria.chaos_growth
    is_chaotic = exponent.is_positive & has_grown & (not traits.is_affine)
    has_waited = orbit.response.steps >= jnp.minimum(criteria.chaos_steps, criteria.max_steps / 4)
    is_regular = exponent.is_negative | exponent.is_zero
    if traits.is_random:
        kind = jnp.where(is_chaotic, Kind.CHAOTIC, Kind.FLUCTUATING)
        kind = jnp.where(means.are_steady & ~task.is_first, kind, Kind.UNRESOLVED)
        is_clear = exponent.is_exact & (is_regular | (is_chaotic & has_waited))
        is_final = means.are_exact & (is_clear | jnp.isnan(exponent.estimate.value))
    else:
        kind = jnp.where(is_regular & means.are_steady, Kind.QUASIPERIODIC, Kind.UNRESOLVED)
        kind = jnp.where(is_chaotic, Kind.CHAOTIC, kind)
        is_final = (is_regular & exponent.is_exact & means.are_exact) | (is_chaotic & has_waited)
    is_empty = presence.is_empty(task, orbit.presence, found)
    kind = jnp.where(is_empty, Kind.EXTINCT, kind)
    is_doubtful = presence.rests_on_the_floor(task, orbit.presence, found)
    return jnp.where(is_doubtful, Kind.UNRESOLVED, kind), is_final & ~is_doubtful & ~task.is_first


def _after_transients(task: Task, orbit: Orbit) -> Orbit:
    """Forget the first round's averages, and push the orbit off any unstable set that it is on."""
    space, own = task.space, orbit.own
    is_there = (~space.is_population | (orbit.presence.floor > 0)) & ~space.accumulates
    sizes = jnp.where(space.is_population, own.x, orbit.units)
    push = task.criteria.nudge * sizes * generic_entries(space) * (is_there & task.traits.is_smooth)
    x = space.wrapped(space.neutral.rebalanced(own.x + push, own.x))
    return orbit._replace(own=own._replace(x=x, tangent=0 * x, averages=own.averages.forgotten()))


def _with_exponent(orbit: Orbit, own: Estimate[Array]) -> Orbit:
    """Report the largest exponent, which may be that of what has died."""
    invasion = orbit.response.invasion
    is_transverse = orbit.presence.has_died.any() & (invasion.value > own.value)
    return orbit.reporting(lyapunov=choose(is_transverse, invasion, own))


def _concluded(task: Task, orbit: Orbit) -> Move:
    """Go on from a verdict. What has died reads as zero."""
    response, has_died = orbit.response, orbit.presence.has_died

    def cleared(values: Array) -> Array:
        return jnp.where(has_died.any() & (jnp.abs(values) < estimates.faint_level()), 0, values)

    orbit = orbit.reporting(
        state=jnp.where(has_died, 0, response.state),
        **jax.tree.map(
            cleared, {n: getattr(response, n) for n in ("summary", "mean_error", "variance")}
        ),
    )._replace(next_round=jnp.zeros(()))
    move = _testing(task, orbit, presence.never_there(task, orbit.presence))
    unresolved = _without_figures(orbit).reporting(lyapunov=response.lyapunov)
    return choose(response.kind == Kind.UNRESOLVED, _ended(unresolved, Kind.UNRESOLVED), move)


def _testing(task: Task, orbit: Orbit, is_tested: Array) -> Move:
    """Begin a test of these entries' growth when rare; or go on, if there are none."""
    own, residents = orbit.own, orbit.residents
    x = task.space.neutral.rebalanced(jnp.where(is_tested, 0, own.x), own.x)
    residents = own._replace(x=x, tangent=0 * x, averages=residents.averages.forgotten())
    tested = orbit._replace(
        residents=residents, presence=orbit.presence._replace(is_tested=is_tested)
    )
    onward = choose(orbit.next_round == 0, _last_stage(task, orbit), _resumed(task, orbit))
    return choose(is_tested.any(), Move(tested, Stage.RARITY, task.first_length), onward)


def _resumed(task: Task, orbit: Orbit) -> Move:
    """Go back to the orbit's own rounds. The first after a test is taken whatever the budget."""
    untested = orbit.presence._replace(is_tested=jnp.zeros(task.space.size, bool))
    return Move(orbit._replace(presence=untested), Stage.MEASURE, orbit.next_round)


def _last_stage(task: Task, orbit: Orbit) -> Move:
    if not task.traits.is_random:
        return Move(orbit, Stage.DONE)
    varies = jnp.any(orbit.response.variance > 0)
    years = resonance.years_after(orbit.own.averages.years)
    return Move(orbit, jnp.where(varies, Stage.AUTOCOVARIANCE, Stage.DONE), varies * years)


def _died(orbit: Orbit) -> Orbit:
    has_died = orbit.presence.has_died | orbit.presence.is_tested
    x = jnp.where(has_died, orbit.presence.floor, orbit.own.x)
    return _changed(orbit, x, has_died)


def _revived(task: Task, orbit: Orbit, invader: Array) -> Orbit:
    """Bring back what had died among other residents, and can invade the present ones."""
    is_back, has_died = invader & orbit.presence.has_died, orbit.presence.has_died & ~invader
    x = jnp.where(is_back, task.criteria.nudge * orbit.units, orbit.own.x)
    unknown = Estimate(jnp.full((), jnp.nan), jnp.full((), jnp.nan))
    return choose(is_back.any(), _changed(orbit, x, has_died).reporting(invasion=unknown), orbit)


def _changed(orbit: Orbit, x: Array, has_died: Array) -> Orbit:
    own = orbit.own._replace(x=x, tangent=0 * x, averages=orbit.own.averages.forgotten())
    return orbit._replace(own=own, presence=orbit.presence._replace(has_died=has_died))


def _without_figures(orbit: Orbit, invasion: Estimate[Array] | None = None) -> Orbit:
    old = orbit.response
    blank = jax.tree.map(lambda each: jnp.full(jnp.shape(each), jnp.nan), old)
    kept = {"steps": old.steps, "state": old.state, "invasion": invasion or blank.invasion}
    return orbit._replace(response=blank._replace(**kept))


def _ended(orbit: Orbit, kind: ArrayLike) -> Move:
    return Move(orbit.reporting(kind=kind), Stage.DONE)


def _can_afford(task: Task, orbit: Orbit, years: Array) -> Array:
    return orbit.response.steps + years <= task.criteria.max_steps

"""The classifier: its stages, and every move from one to another.

A stage is a pure function from an orbit's record to the next. It takes its evidence from the files
of `evidence`, and only this file says what follows.

    Stage        Evidence     Leads to
    BEGIN        volume       SETTLE; SEARCH for a flow. RESTART is the same, for a second run
    SETTLE                    SEARCH
    SEARCH       returns      POLISH if a cycle may be near; else the next round
                 loops        (a flow) SETTLE at first; the next round if the section changes
                 equilibrium  (a flow) *equilibrium*, with its own exponent of invasion
    POLISH       cycle        *periodic*; itself, if a derivative is NaN; else the next round
                 loops        (a flow) that round on another section, if this one is ragged
    CONTRACTION  contraction  *periodic*, for a limit cycle whose exponent underflowed in POLISH
    WINDOW       exponent     CURVE if the orbit closes; as GROWTH if a tangent grows; else SEARCH,
                              or the next round if that could find nothing. On a costly model,
                              CIRCLE if the tangent neither grows nor shrinks
    CIRCLE       circle       *quasi-periodic*; else SEARCH
    GROWTH       growth       CLOUD once transients are over; after that, *chaotic*; else SEARCH.
                              WINDOW if the tangent underflows
    CURVE        curve        *quasi-periodic*, by way of CLOUD to count pieces; else SEARCH
    CLOUD        cloud        *quasi-periodic*; SEARCH, for chaos that one more window must confirm
    INVASION     invasion     the end, or RARITY if a cycle's multipliers cannot tell
    RARITY       rarity       the end, or itself with fewer populations suspected of absence
    ROUNDING     rounding     the end, or RESTART without those that only rounding kept above zero

The next round is twice as long, and begins with WINDOW. Where chaos is suspected it begins with
SETTLE until the transients are over, and then with GROWTH if a year is cheap. GROWTH is WINDOW
without the search for near returns.

A cycle, a curve or chaos on which a population is small goes through INVASION or RARITY, which
measure the transverse exponent, and is *extinct* if no population is left. If one stays tiny it
then goes through ROUNDING. An orbit is *unresolved* when the budget ends, or when the evidence
shows an artefact. In any stage it can be lost: *divergent*, *infeasible* or *failed*.

A flow has its own form of some stages. `STAGES`, at the end, lists them.

Where several `choose` follow each other, the later ones overrule the earlier.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor import schedule
from jaxpop.analyses.attractor.evidence import (
    circle,
    cloud,
    contraction,
    curve,
    cycle,
    equilibrium,
    exponent,
    growth,
    invasion,
    loops,
    presence,
    rarity,
    returns,
    rounding,
    volume,
)
from jaxpop.analyses.attractor.orbits import dithered, moved, nudged, started
from jaxpop.analyses.attractor.record import Orbit, Stage, Task, choose
from jaxpop.analyses.attractor.schedule import can_afford
from jaxpop.analyses.criteria import fixed
from jaxpop.analyses.kinds import Kind
from jaxpop.analyses.repeating import waited
from jaxpop.analyses.stepping import Position, kind_of_start
from jaxpop.state.clock import LOOPS, YEARS, Clock

Move = Callable[[Task, Orbit], Orbit]


def _begin(task: Task, orbit: Orbit, first: Stage = Stage.SETTLE) -> Orbit:
    """Make an orbit that has only its start ready for its first round."""
    space = task.space
    orbit = started(task, orbit).update(stage=first)
    if loose := orbit.loose_years:
        are_forbidden = loose.are_forbidden | volume.may_be_conserved(task, orbit)
        orbit = orbit.update(loose_years=loose._replace(are_forbidden=are_forbidden))
    kind = kind_of_start(space, orbit.x, task.theta)
    return choose(kind == Kind.PENDING, orbit, orbit.finish(kind))


def _settle(task: Task, orbit: Orbit) -> Orbit:
    """Let a round pass without measuring anything."""
    end = waited(task.year_map(orbit), orbit.x, task.length)
    settled = moved(orbit, end, task.length).update(stage=Stage.SEARCH, tangent=0)
    return _unless_lost(task, settled, end)


def _search(task: Task, orbit: Orbit) -> Orbit:
    """Look for the closest return, and try Newton's method if that is promising."""
    return _after_return(task, returns.closest(task, orbit))


def _after_return(task: Task, found: returns.ReturnEvidence) -> Orbit:
    onward = _next_round(task, found.orbit.update(cycle_exponent=jnp.nan))
    verdict = choose(found.is_promising, found.orbit.update(stage=Stage.POLISH), onward)
    return _unless_lost(task, verdict, found.end)


def _search_a_flow(task: Task, orbit: Orbit) -> Orbit:
    """Follow a few loops, and look for an equilibrium, a section, and then a return."""
    seen = loops.ranges_in_loops(task, orbit)
    orbit = loops.with_sizes(task.space, orbit, seen)
    nearest = equilibrium.nearest(task, orbit, seen)
    at_rest = _extinct_if_empty(task, orbit.finish(Kind.EQUILIBRIUM, **nearest.figures._asdict()))
    section = loops.chosen_section(task, orbit, seen)

    # An orbit on an unstable equilibrium is nudged off it, once its section stays the same.
    freed = nudged(task, orbit.update(state=nearest.figures.state), orbit.units)
    # The search costs least from an equilibrium, where its result is not needed.
    start = choose(nearest.is_attracting, at_rest, choose(nearest.is_still, freed, orbit))
    # Troughs that deepen may reach the floor, which only `ranges_in_loops` would see.
    onward = _after_return(task, returns.closest(task, start, may_end_in_trough=False))
    onward = choose(section.has_changed, _next_round(task, section.orbit), onward)
    is_hopeless = section.is_hopeless | loops.rests_on_the_floor(task.space, seen)
    onward = choose(is_hopeless, orbit.finish(Kind.UNRESOLVED), onward)
    # The first loops only show the variables' sizes, and which of them oscillates.
    first = moved(section.orbit, seen.at, fixed.OBSERVED_LOOPS).update(stage=Stage.SETTLE)
    onward = choose(orbit.result.steps == 0, first, onward)
    return _unless_lost(task, choose(nearest.is_attracting, at_rest, onward), seen.at)


def _polish(task: Task, orbit: Orbit) -> Orbit:
    """Run Newton's method, and judge the cycle that it finds."""
    found = cycle.judged(task, orbit)
    periodic = orbit.finish(Kind.PERIODIC, **found.figures._asdict())
    return _after_cycle(task, orbit, found, _with_presence_checked(task, periodic))


def _polish_a_flow(task: Task, orbit: Orbit) -> Orbit:
    """The same, for a cycle that must also be a closed loop."""
    found = cycle.judged(task, orbit)
    periodic = orbit.finish(Kind.PERIODIC, **found.figures._asdict())
    found = found._replace(is_accepted=found.is_accepted & loops.is_limit_cycle(task, found))
    onward = choose(found.needs_retry_off_zero, orbit, loops.off_a_ragged_section(task, orbit))
    return _after_cycle(task, onward, found, _after_limit_cycle(task, periodic))


def _after_cycle(task: Task, orbit: Orbit, found: cycle.CycleEvidence, periodic: Orbit) -> Orbit:
    """Accept a cycle, or go on; after a nudge, if the orbit is caught on one that repels."""
    periodic = _rerun_strictly_if(orbit, periodic, found.is_neutral)
    orbit = orbit.update(cycle_exponent=found.exponent)
    freed = nudged(task, orbit, found.sizes).update(chaos=orbit.chaos.without_statistics())
    freed = choose(found.is_on_unstable_cycle, dithered(freed), freed)
    onward = _next_round(task, choose(found.needs_nudge, freed, orbit))
    # The next cycle may not touch zero, so the flag does not outlast this one.
    verdict = _with_singularity(choose(found.is_accepted, periodic, onward), False)
    # A Jacobian that is NaN where a population is zero is taken again, from just beside zero.
    again = _with_singularity(orbit.update(stage=Stage.POLISH), True)
    return choose(found.needs_retry_off_zero, again, verdict)


def _after_limit_cycle(task: Task, orbit: Orbit) -> Orbit:
    """Send an accepted limit cycle on, by way of CONTRACTION if its exponent is in doubt."""
    has_no_multiplier = contraction.has_no_transverse_direction(task, orbit)
    accepted = choose(has_no_multiplier, orbit.update(lyapunov=-jnp.inf), orbit)
    is_in_doubt = contraction.may_have_underflowed(orbit) & ~has_no_multiplier
    measured = orbit.update(stage=Stage.CONTRACTION)
    return choose(is_in_doubt, measured, _with_presence_checked(task, accepted))


def _contraction(task: Task, orbit: Orbit) -> Orbit:
    """Measure the exponent of a strongly contracting limit cycle."""
    measured = orbit.update(stage=Stage.DONE, lyapunov=contraction.measured(task, orbit))
    return _with_presence_checked(task, measured)


def _window(task: Task, orbit: Orbit, may_skip_search: bool = True) -> Orbit:
    """Measure the exponent, and go on towards a curve, chaos or a cycle."""
    window = exponent.measured(task, orbit)
    regularity = exponent.regularity_in(task, window)
    is_curve = regularity.is_curve & can_afford(task, regularity.orbit, task.length)
    regular = regularity.orbit.update(
        chaos=orbit.chaos.unsuspected(), stage=jnp.where(is_curve, Stage.CURVE, Stage.SEARCH)
    )
    if may_skip_search:
        regular = choose(
            regularity.can_skip_search & ~is_curve, _next_round(task, regular), regular
        )
    if circle.is_worth_compiling(task.system):
        is_due = circle.is_worth_trying(task, regularity.orbit) & ~is_curve
        circling = regularity.orbit.update(chaos=orbit.chaos.unsuspected(), stage=Stage.CIRCLE)
        regular = choose(is_due, circling, regular)
    chaotic = _after_growth(task, window.orbit, window.e_folds, task.length)
    return _unless_lost(task, choose(window.is_chaotic, chaotic, regular), window.end)


def _growth(task: Task, orbit: Orbit) -> Orbit:
    """Measure a tangent's growth alone, where chaos is suspected."""
    found = growth.measured(task, orbit)
    chaotic = _after_growth(task, found.orbit, found.e_folds, found.years)
    regular = found.orbit.update(chaos=orbit.chaos.unsuspected(), stage=Stage.SEARCH)
    verdict = _unless_lost(task, choose(found.is_chaotic, chaotic, regular), found.end)
    # In a deep trough the tangent underflows, unless it is rescaled every year.
    return choose(
        jnp.isfinite(found.orbit.window.exponent), verdict, orbit.update(stage=Stage.WINDOW)
    )


def _circle(task: Task, orbit: Orbit) -> Orbit:
    """Accept an invariant curve if the orbit's returns are those of a smooth circle map."""
    if not circle.is_worth_compiling(task.system):
        return orbit
    found = circle.followed(task, orbit)
    finished = found.orbit.finish(Kind.QUASIPERIODIC, **found.figures._asdict())
    verdict = _rerun_if_curve_may_not_attract(orbit, _with_presence_checked(task, finished))
    doubted = found.orbit.update(stage=Stage.SEARCH, tangent=0)
    return _unless_lost(task, choose(found.is_curve, verdict, doubted), found.end)


def _curve(task: Task, orbit: Orbit) -> Orbit:
    """Accept an invariant curve if a second window agrees with the first."""
    found = curve.confirmed(task, orbit)
    pieces = found.figures.bands
    finished = found.orbit.finish(Kind.QUASIPERIODIC, **found.figures._asdict())
    # The count of pieces is the common divisor of return times. Two may share one by chance, so
    # CLOUD takes more.
    recount = (~found.is_one_dimensional | (pieces > 1)) & can_afford(
        task, found.orbit, 2 * task.length
    )
    counted = finished.update(
        stage=Stage.CLOUD, bands=jnp.where(found.is_one_dimensional, pieces, 0)
    )
    verdict = choose(recount, counted, _with_presence_checked(task, finished))
    verdict = _rerun_if_curve_may_not_attract(orbit, verdict)
    doubted = found.orbit.update(stage=Stage.SEARCH, tangent=0)
    verdict = choose(found.agrees & (found.is_one_dimensional | recount), verdict, doubted)
    return _unless_lost(task, verdict, found.end)


def _cloud(task: Task, orbit: Orbit) -> Orbit:
    """Take the statistics of chaos, or count the pieces of a curve."""
    found = cloud.described(task, orbit)
    # A set that still grows or fades is given longer windows.
    longer = schedule.capped(task.criteria, 2 * task.length)
    chaos = found.orbit.update(
        stage=Stage.SEARCH,
        summary=found.summary,
        chaos=orbit.chaos._replace(
            has_statistics=found.is_chaos,
            window_length=jnp.where(found.is_chaos, task.length, longer),
        ),
    )
    chaos = choose(found.repeats, dithered(chaos), chaos)
    regular = _with_presence_checked(task, found.orbit.update(stage=Stage.DONE))
    verdict = choose(orbit.result.kind == Kind.QUASIPERIODIC, regular, chaos)
    # Without our floor its troughs would deepen for ever, as near a heteroclinic cycle.
    verdict = choose(found.rests_on_the_floor, found.orbit.finish(Kind.UNRESOLVED), verdict)
    return _unless_lost(task, verdict, found.end)


def _invasion(task: Task, orbit: Orbit) -> Orbit:
    """Take the absent populations' rate of invasion from a cycle's multipliers."""
    found = invasion.on_a_cycle(task, orbit)
    finished = _extinct_if_empty(task, orbit.update(stage=Stage.DONE, invasion=found.exponent))
    onward = _with_singularity(orbit.update(stage=Stage.RARITY), found.is_singular)
    return choose(found.is_exact & ~found.is_singular, finished, onward)


def _rarity(task: Task, orbit: Orbit) -> Orbit:
    """Test whether the small populations are absent, and measure their rate of invasion."""
    found = rarity.tested(task, orbit)
    finished = _extinct_if_empty(task, found.without_them.update(stage=Stage.DONE))
    verdict = choose(found.is_settled, finished, found.with_fewer_suspects)
    return choose(found.would_regrow, orbit.finish(Kind.UNRESOLVED), verdict)


def _rounding(task: Task, orbit: Orbit) -> Orbit:
    """Run the orbit again without the populations that only rounding keeps above zero."""
    is_held, has_inflow = rounding.tested(task, orbit)
    cleared = task.space.neutral.rebalanced(jnp.where(is_held, 0, orbit.x), orbit.x)
    absence = orbit.absence._replace(was_zeroed=is_held | orbit.absence.was_zeroed)
    again = orbit.update(absence=absence).restarted(cleared)
    # A population that is held again after such a run keeps regrowing and falling, so the orbit
    # is an artefact. An inflow explains that, and a solver's failure stays what it is.
    keeps_verdict = ~is_held.any() | has_inflow | (orbit.result.kind == Kind.FAILED)
    verdict = choose(keeps_verdict, orbit.update(stage=Stage.DONE), orbit.finish(Kind.UNRESOLVED))
    return choose(jnp.any(is_held & ~orbit.absence.was_zeroed), again, verdict)


def _next_round(task: Task, orbit: Orbit) -> Orbit:
    """Send an orbit without a verdict on, or give up on it."""
    length, is_waiting = schedule.next_length(task, orbit)
    skips_returns = orbit.chaos.is_suspected & schedule.is_cheap(task.system)
    stage = jnp.where(
        is_waiting, Stage.SETTLE, jnp.where(skips_returns, Stage.GROWTH, Stage.WINDOW)
    )
    goes_on = can_afford(task, orbit, length) & ~returns.is_too_long(task, orbit)
    given_up = orbit.finish(Kind.UNRESOLVED, lyapunov=orbit.window.exponent)
    # A tangent that grows about as time does suggests a family of tori, across which errors drift.
    may_be_sheared = (orbit.window.exponent > 0) & (
        orbit.window.exponent < schedule.slow_rate(orbit)
    )
    given_up = _rerun_strictly_if(orbit, given_up, may_be_sheared)
    return choose(goes_on, orbit.update(stage=stage, length=length), given_up)


def _after_growth(task: Task, orbit: Orbit, e_folds: Array, years: Array) -> Orbit:
    """Go on after a window in which a tangent grew.

    Chaos takes three steps: such a window once transients are over, CLOUD, and another window.
    """
    is_first, has_statistics = orbit.chaos.e_folds == 0, orbit.chaos.has_statistics
    # A short window only raises the suspicion; it may hold a transient, so it is not averaged.
    chaos = orbit.chaos._replace(
        e_folds=e_folds + jnp.where(has_statistics, orbit.chaos.e_folds, 0),
        years=years + jnp.where(has_statistics, orbit.chaos.years, 0),
    )
    orbit = orbit.update(chaos=chaos)
    confirmed = orbit.finish(
        Kind.CHAOTIC,
        lyapunov=orbit.chaos.e_folds / orbit.chaos.years,
        bands=orbit.result.bands,
        summary=orbit.result.summary,
    )
    # Regular motion on an unstable invariant set has a positive exponent too.
    orbit = choose(is_first, nudged(task, orbit, orbit.sizes.recent), orbit)
    is_ready_for_cloud = schedule.has_outlasted_transients(task, orbit) & schedule.is_long(task)
    is_ready_for_cloud &= can_afford(task, orbit, 2 * task.length)
    stage = jnp.where(is_ready_for_cloud, Stage.CLOUD, Stage.SEARCH)
    onward = orbit.update(
        stage=stage,
        tangent=0,
        chaos=orbit.chaos._replace(window_length=task.length),
        window=orbit.window._replace(repeats=jnp.bool_(False)),
    )
    confirmed = _rerun_strictly_if(
        orbit, _with_presence_checked(task, confirmed), exponent.was_regular(orbit)
    )
    return choose(has_statistics, confirmed, onward)


def _with_singularity(orbit: Orbit, is_singular: Array | bool) -> Orbit:
    return orbit.update(absence=orbit.absence._replace(is_singular=jnp.asarray(is_singular)))


def _with_presence_checked(task: Task, orbit: Orbit) -> Orbit:
    """Send a finished orbit to a test of invasion if a population may be absent from it."""
    if not task.space.is_population.any():
        return orbit
    is_rare = presence.suspects(task.space, orbit)
    test = jnp.where(orbit.result.kind == Kind.PERIODIC, Stage.INVASION, Stage.RARITY)
    tested = orbit.update(
        stage=jnp.where(is_rare.any(), test, Stage.DONE),
        absence=orbit.absence._replace(is_suspect=is_rare),
    )
    return choose(presence.goes_negative(task.system, orbit), orbit.finish(Kind.INFEASIBLE), tested)


def _extinct_if_empty(task: Task, orbit: Orbit) -> Orbit:
    if not task.space.is_population.any():
        return orbit
    kept = {name: getattr(orbit.result, name) for name in ("lyapunov", "invasion", "summary")}
    return choose(presence.is_empty(task.space, orbit), orbit.finish(Kind.EXTINCT, **kept), orbit)


def _unless_lost(task: Task, orbit: Orbit, at: Position) -> Orbit:
    year_map = task.year_map(orbit)
    return choose(
        year_map.is_good(at), orbit, orbit.finish(year_map.kind_of_loss(at), state=at.state)
    )


def _rerun_strictly_if(orbit: Orbit, verdict: Orbit, may_not_attract: Array | bool) -> Orbit:
    """Return the verdict, or a new run without loose years. Only an attractor forgets errors."""
    if (loose := orbit.loose_years) is None:
        return verdict
    again = orbit.update(loose_years=loose._replace(are_forbidden=jnp.bool_(True))).restarted(
        loose.start
    )
    return choose(may_not_attract & ~loose.are_forbidden, again, verdict)


def _rerun_if_curve_may_not_attract(orbit: Orbit, verdict: Orbit) -> Orbit:
    """Chaos may end on a curve that attracts, or the solver's errors may have carried it to one."""
    if (loose := orbit.loose_years) is None:
        return verdict
    return _rerun_strictly_if(orbit, verdict, loose.is_sheared | orbit.chaos.was_ever_suspected)


def _with_rounding_checked(stage: Stage, move: Move) -> Move:
    """Make a stage send any verdict with a tiny population to the test of rounding."""

    def checked(task: Task, orbit: Orbit) -> Orbit:
        orbit, system = move(task, orbit), task.system
        # Other stages send a tiny variable on to RARITY, and need not compile this test. But a
        # solver may fail on it, and one tiny entry of an array does not make its variable so.
        is_needed = stage in (Stage.SEARCH, Stage.POLISH, Stage.INVASION, Stage.RARITY)
        is_needed |= system.is_continuous or bool(task.space.is_apart.any())
        if not (is_needed and task.space.is_population.any()):
            return orbit
        waits = (orbit.stage == Stage.DONE) & rounding.suspects(system.space, orbit).any()
        return orbit.update(stage=jnp.where(waits, Stage.ROUNDING, orbit.stage))

    return checked


def _with_loose_tolerance(move: Move) -> Move:
    """Make a stage use the loosest tolerance that the orbit's evidence allows."""

    def loosened(task: Task, orbit: Orbit) -> Orbit:
        if orbit.loose_years is not None:
            task = task._replace(system=task.system.loosened(schedule.needed_rtol(task, orbit)))
        return move(task, orbit)

    return loosened


def _without_series(move: Move) -> Move:
    """Make a stage that follows a trace of a population take Runge–Kutta steps.

    There 1 − exp(−x) rounds to zero but its series does not, so a Taylor step fails its check.
    """
    return lambda task, orbit: move(task._replace(system=task.system.unexpanded()), orbit)


def _with_populations(move: Move) -> Move:
    """Make a stage do nothing for a model without populations, whose orbits never reach it."""
    return lambda task, orbit: move(task, orbit) if task.space.is_population.any() else orbit


def _stages(begin: Move, after_the_start: dict[Stage, Move]) -> dict[Stage, Move]:
    checked = {
        stage: _with_rounding_checked(stage, move) for stage, move in after_the_start.items()
    }
    rounding = _with_populations(_rounding)
    return {Stage.BEGIN: begin, Stage.RESTART: begin, **checked, Stage.ROUNDING: rounding}


_OF_YEARS: dict[Stage, Move] = {
    Stage.SETTLE: _with_loose_tolerance(_settle),
    Stage.GROWTH: _with_loose_tolerance(_growth),
    Stage.WINDOW: _with_loose_tolerance(_window),
    Stage.CIRCLE: _with_loose_tolerance(_circle),
    Stage.CURVE: _with_loose_tolerance(_curve),
    Stage.CLOUD: _with_loose_tolerance(_cloud),
    Stage.SEARCH: _with_loose_tolerance(_search),
    Stage.POLISH: _polish,
    Stage.CONTRACTION: lambda _, orbit: orbit,
    Stage.INVASION: _with_populations(_without_series(_invasion)),
    Stage.RARITY: _with_populations(_without_series(_with_loose_tolerance(_rarity))),
}
# A flow's search comes first and is never skipped, since it finds the section and any equilibrium.
_OF_LOOPS: dict[Stage, Move] = _OF_YEARS | {
    Stage.WINDOW: _with_loose_tolerance(partial(_window, may_skip_search=False)),
    Stage.SEARCH: _with_loose_tolerance(_search_a_flow),
    Stage.POLISH: _polish_a_flow,
    Stage.CONTRACTION: _contraction,
}
STAGES: dict[Clock, dict[Stage, Move]] = {
    YEARS: _stages(_begin, _OF_YEARS),
    LOOPS: _stages(partial(_begin, first=Stage.SEARCH), _OF_LOOPS),
}

"""The classifier: its stages, and every move from one to another.

A stage is a pure function from an orbit to an orbit. It takes its evidence from one file of
`evidence`, and only this file says what comes next.

    Stage     Evidence     Leads to
    BEGIN                  SETTLE, or SEARCH for a flow
    SETTLE                 SEARCH
    SEARCH    returns      POLISH if a cycle may be near; else the next round
              loops        (a flow) the next round, if another variable is to mark its loops
              equilibrium  (a flow) *equilibrium*
    POLISH    cycle        *periodic*; else the next round, nudged off a cycle that repels
    WINDOW    exponent     CURVE if the orbit closes; as GROWTH if a tangent grows; else SEARCH
    GROWTH    growth       CLOUD once transients are over; after that, *chaotic*; else SEARCH
    CURVE     curve        *quasi-periodic*, through CLOUD unless it is one line; else SEARCH
    CLOUD     cloud        SEARCH, for chaos that one more window must confirm
    INVASION  invasion     the end, or RARITY if the multipliers cannot tell
    RARITY    rarity       the end, or itself with fewer suspects
    ROUNDING  rounding     the end, or BEGIN without the populations that rounding held

The next round is twice as long. It is a WINDOW; or where chaos is suspected, SETTLE until the
transients are over, and then GROWTH on a cheap map. Without the budget for it the orbit is
*unresolved*. An attractor on which a population is rare goes through INVASION or RARITY, and is
*extinct* if none is left. In any stage an orbit can be lost: *divergent*, *infeasible* or *failed*.
Any verdict on which a population stays tiny goes through ROUNDING. A verdict on a set that may not
attract, if a solver's tolerance was loosened on the way there, leads to BEGIN with none loosened.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxpop.analyses.attractor import schedule
from jaxpop.analyses.attractor.evidence import (
    cloud,
    curve,
    cycle,
    equilibrium,
    exponent,
    growth,
    invasion,
    loops,
    passage,
    presence,
    rarity,
    returns,
    rounding,
    spectrum,
    volume,
)
from jaxpop.analyses.attractor.record import Orbit, Stage, Task, choose
from jaxpop.analyses.attractor.schedule import can_afford
from jaxpop.analyses.attractor.stepping import (
    Position,
    dithered,
    is_good,
    kind_of_loss,
    moved,
    nudged,
    plain_years,
    started,
    units,
)
from jaxpop.analyses.kinds import Kind

Move = Callable[[Task, Orbit], Orbit]


def _begin(task: Task, orbit: Orbit) -> Orbit:
    """Set up a blank orbit that has only its start and parameters."""
    system = task.system
    orbit = started(task, orbit).update(stage=Stage.SEARCH if system.is_flow else Stage.SETTLE)
    if system.may_loosen:
        orbit = orbit.update(is_exact=(orbit.is_exact > 0) | volume.may_be_kept(task, orbit))
    is_negative = jnp.any(system.is_population & (orbit.x < 0))
    is_usable = jnp.all(jnp.isfinite(orbit.x)) & ~jnp.any(jnp.isnan(jnp.append(orbit.theta, 0)))
    orbit = choose(is_negative, orbit.finish(Kind.INFEASIBLE), orbit)
    return choose(is_usable, orbit, orbit.finish(Kind.FAILED))


def _settle(task: Task, orbit: Orbit) -> Orbit:
    """Let a round pass without measuring anything."""
    end = plain_years(task, orbit, task.length)
    settled = moved(orbit, end, task.length).update(stage=Stage.SEARCH, tangent=0)
    return _unless_lost(task, settled, end)


def _search(task: Task, orbit: Orbit) -> Orbit:
    found = returns.closest(task, orbit)
    onward = _next_round(task, found.orbit.update(cycle_exponent=jnp.nan))
    verdict = choose(found.is_promising, found.orbit.update(stage=Stage.POLISH), onward)
    return _unless_lost(task, verdict, found.end)


def _search_a_flow(task: Task, orbit: Orbit) -> Orbit:
    seen = loops.scouted(task, orbit)
    orbit = loops.with_sizes(task.system, orbit, seen)
    rest = equilibrium.nearest(task, orbit, seen)
    resting = orbit.finish(Kind.EQUILIBRIUM, **rest.findings._asdict())
    freed = nudged(task, orbit.update(state=rest.findings.state), units(orbit))
    judged = choose(rest.is_still, freed, orbit)
    judged = choose(rest.is_attracting, _extinct_if_empty(task, resting), judged)

    marker = loops.marker(task, orbit, seen)
    onward = choose(marker.has_changed, _next_round(task, marker.orbit), _search(task, judged))
    is_hopeless = marker.is_hopeless | loops.rests_on_the_floor(task.system, seen)
    onward = choose(is_hopeless, orbit.finish(Kind.UNRESOLVED), onward)
    # The first loops only show the variables' sizes, and which of them oscillates.
    first = moved(marker.orbit, seen.at, loops.SCOUTED).update(stage=Stage.SETTLE)
    onward = choose(orbit.result.steps == 0, first, onward)
    return _unless_lost(task, choose(judged.stage == Stage.DONE, judged, onward), seen.at)


def _polish(task: Task, orbit: Orbit) -> Orbit:
    found = cycle.judged(task, orbit)
    periodic = _reviewed(task, orbit.finish(Kind.PERIODIC, **found.findings._asdict()))
    periodic = _unless_drifted(orbit, periodic, found.is_neutral)
    orbit = orbit.update(cycle_exponent=found.exponent)
    freed = nudged(task, orbit, found.sizes).update(described=False)
    freed = choose(found.is_trapped, dithered(freed), freed)
    onward = _next_round(task, choose(found.is_caught, freed, orbit))
    verdict = choose(found.is_accepted, periodic, onward).update(singular=False)
    # A model with no slope at zero is tried once more, from just beside it.
    return choose(found.is_singular, orbit.update(stage=Stage.POLISH, singular=True), verdict)


def _window(task: Task, orbit: Orbit) -> Orbit:
    window = exponent.measured(task, orbit)
    order = exponent.order_in(task, window)
    is_curve = order.is_curve & can_afford(task, order.orbit, task.length)
    orderly = _not_chaotic(order.orbit).update(stage=jnp.where(is_curve, Stage.CURVE, Stage.SEARCH))
    orderly = choose(order.is_idle & ~is_curve, _next_round(task, orderly), orderly)
    chaotic = _after_growth(task, window.orbit, window.e_folds, task.length)
    return _unless_lost(task, choose(window.is_chaotic, chaotic, orderly), window.end)


def _growth(task: Task, orbit: Orbit) -> Orbit:
    found = growth.measured(task, orbit)
    chaotic = _after_growth(task, found.orbit, found.e_folds, found.years)
    orderly = _not_chaotic(found.orbit).update(stage=Stage.SEARCH)
    verdict = _unless_lost(task, choose(found.is_chaotic, chaotic, orderly), found.end)
    # In a deep trough the tangent underflows, unless it is rescaled every year.
    return choose(jnp.isfinite(found.orbit.exponent), verdict, orbit.update(stage=Stage.WINDOW))


def _curve(task: Task, orbit: Orbit) -> Orbit:
    found = curve.confirmed(task, orbit)
    pieces = found.findings.bands
    finished = found.orbit.finish(Kind.QUASIPERIODIC, **found.findings._asdict())
    # Two returns may share a factor by chance, so more of them are taken to count several pieces.
    recount = (~found.is_line | (pieces > 1)) & can_afford(task, found.orbit, 2 * task.length)
    counted = finished.update(stage=Stage.CLOUD, bands=pieces * found.is_line)
    verdict = choose(recount, counted, _reviewed(task, finished))
    # Chaos may end on a curve that attracts, or the solver's errors may have carried it to one.
    verdict = _unless_drifted(orbit, verdict, (orbit.is_sheared > 0) | (orbit.chaos_length > 0))
    doubted = found.orbit.update(stage=Stage.SEARCH, tangent=0)
    verdict = choose(found.agrees & (found.is_line | recount), verdict, doubted)
    return _unless_lost(task, verdict, found.end)


def _cloud(task: Task, orbit: Orbit) -> Orbit:
    found = cloud.described(task, orbit)
    longer = schedule.capped(task.criteria, 2 * task.length)
    chaos = found.orbit.update(
        stage=Stage.SEARCH,
        summary=found.summary,
        described=found.is_chaos,
        chaos_length=jnp.where(found.is_chaos, task.length, longer),
    )
    chaos = choose(found.repeats, dithered(chaos), chaos)
    regular = _reviewed(task, found.orbit.update(stage=Stage.DONE))
    verdict = choose(orbit.result.kind == Kind.QUASIPERIODIC, regular, chaos)
    verdict = choose(found.rests_on_the_floor, found.orbit.finish(Kind.UNRESOLVED), verdict)
    return _unless_lost(task, verdict, found.end)


def _invasion(task: Task, orbit: Orbit) -> Orbit:
    found = invasion.on_a_cycle(task, orbit)
    finished = _extinct_if_empty(task, orbit.update(stage=Stage.DONE, invasion=found.exponent))
    onward = orbit.update(stage=Stage.RARITY, singular=found.is_singular)
    return choose(found.is_exact & ~found.is_singular, finished, onward)


def _rarity(task: Task, orbit: Orbit) -> Orbit:
    found = rarity.tested(task, orbit)
    finished = _extinct_if_empty(task, found.without_them.update(stage=Stage.DONE))
    verdict = choose(found.is_settled, finished, found.with_fewer_suspects)
    return choose(found.is_suppressed, orbit.finish(Kind.UNRESOLVED), verdict)


def _rounding(task: Task, orbit: Orbit) -> Orbit:
    is_held, has_inflow = rounding.tested(task, orbit)
    cleared = task.system.neutral.rebalanced(jnp.where(is_held, 0, orbit.x), orbit.x)
    again = orbit.update(removed=is_held | (orbit.removed > 0)).restarted(cleared)
    # One that has come back by its own growth keeps falling to where rounding holds it.
    stands = ~is_held.any() | has_inflow | (orbit.result.kind == Kind.FAILED)
    verdict = choose(stands, orbit.update(stage=Stage.DONE), orbit.finish(Kind.UNRESOLVED))
    return choose(jnp.any(is_held & (orbit.removed == 0)), again, verdict)


def _passage(task: Task, orbit: Orbit) -> Orbit:
    begun = _begin(task, orbit)
    end, gaps = passage.nearest(task, begun, target=orbit.tangent, units=orbit.peak)
    passed = moved(begun, end, task.length).update(stage=Stage.DONE, gaps=gaps)
    return choose(begun.stage == Stage.DONE, begun, _unless_lost(task, passed, end))


def _spectrum(task: Task, orbit: Orbit) -> Orbit:
    exponents = spectrum.exponents(task, orbit)
    padded = jnp.pad(exponents, (0, task.system.size - len(exponents)))
    return orbit.update(stage=Stage.DONE, tangent=padded)


def _next_round(task: Task, orbit: Orbit) -> Orbit:
    """Send an orbit without a verdict on, or give up on it."""
    length, is_waiting = schedule.next_length(task, orbit)
    is_lean = (orbit.growth > 0) & schedule.is_cheap(task.system)
    stage = jnp.where(is_waiting, Stage.SETTLE, jnp.where(is_lean, Stage.GROWTH, Stage.WINDOW))
    goes_on = can_afford(task, orbit, length) & ~returns.is_too_long(task, orbit)
    given_up = orbit.finish(Kind.UNRESOLVED, lyapunov=orbit.exponent)
    return choose(goes_on, orbit.update(stage=stage, length=length), given_up)


def _after_growth(task: Task, orbit: Orbit, e_folds: Array, years: Array) -> Orbit:
    """After a window in which a perturbation grew as in chaos."""
    is_first, is_described = orbit.growth == 0, orbit.described > 0
    # A short window only raises the suspicion; it may hold a transient, so it is not averaged.
    orbit = orbit.update(
        growth=e_folds + jnp.where(is_described, orbit.growth, 0),
        growth_steps=years + jnp.where(is_described, orbit.growth_steps, 0),
    )
    confirmed = orbit.finish(
        Kind.CHAOTIC,
        lyapunov=orbit.growth / orbit.growth_steps,
        bands=orbit.result.bands,
        summary=orbit.result.summary,
    )
    # Regular motion on an unstable invariant set has a positive exponent too.
    orbit = choose(is_first, nudged(task, orbit, orbit.peak), orbit)
    is_ready = schedule.has_outlasted_transients(task, orbit) & schedule.is_long(task)
    is_ready &= can_afford(task, orbit, 2 * task.length)
    stage = jnp.where(is_ready, Stage.CLOUD, Stage.SEARCH)
    onward = orbit.update(stage=stage, tangent=0, chaos_length=task.length, repeats=False)
    confirmed = _unless_drifted(orbit, _reviewed(task, confirmed), exponent.was_regular(orbit))
    return choose(is_described, confirmed, onward)


def _not_chaotic(orbit: Orbit) -> Orbit:
    return orbit.update(growth=0, growth_steps=0, described=False)


def _reviewed(task: Task, orbit: Orbit) -> Orbit:
    """A finished orbit, with the verdict or the further test that its statistics call for."""
    if not task.system.is_population.any():
        return orbit
    is_rare = presence.suspects(task.system, orbit)
    test = jnp.where(orbit.result.kind == Kind.PERIODIC, Stage.INVASION, Stage.RARITY)
    tested = orbit.update(stage=jnp.where(is_rare.any(), test, Stage.DONE), rare=is_rare)
    return choose(presence.goes_negative(task.system, orbit), orbit.finish(Kind.INFEASIBLE), tested)


def _extinct_if_empty(task: Task, orbit: Orbit) -> Orbit:
    if not task.system.is_population.any():
        return orbit
    kept = {name: getattr(orbit.result, name) for name in ("lyapunov", "invasion", "summary")}
    return choose(presence.is_empty(task.system, orbit), orbit.finish(Kind.EXTINCT, **kept), orbit)


def _unless_lost(task: Task, orbit: Orbit, at: Position) -> Orbit:
    lost = orbit.finish(kind_of_loss(task, orbit, at), state=at.state)
    return choose(is_good(task, orbit, at), orbit, lost)


def _unless_drifted(orbit: Orbit, verdict: Orbit, may_not_attract: Array) -> Orbit:
    """Only an attractor forgets the errors of loose years. Elsewhere the orbit is run again."""
    if orbit.start is None:
        return verdict
    again = orbit.update(is_exact=True).restarted(orbit.start)
    return choose(may_not_attract & (orbit.is_exact == 0), again, verdict)


def _checked(stage: Stage, move: Move) -> Move:
    """A verdict with a tiny population waits for the test of rounding."""

    def checked(task: Task, orbit: Orbit) -> Orbit:
        orbit, system = move(task, orbit), task.system
        # The other stages send a tiny variable on to RARITY, unless a solver has failed on it.
        is_last = stage in (Stage.SEARCH, Stage.POLISH, Stage.INVASION, Stage.RARITY)
        if not (
            system.is_population.any()
            and (is_last or system.is_continuous or system.is_apart.any())
        ):
            return orbit
        waits = (orbit.stage == Stage.DONE) & rounding.suspects(system, orbit).any()
        return orbit.update(stage=jnp.where(waits, Stage.ROUNDING, orbit.stage))

    return checked


def _roughly(move: Move) -> Move:
    """With the loosest tolerance of a solver that the orbit's evidence allows."""
    return lambda task, orbit: move(
        task._replace(system=task.system.rough(schedule.needed_rtol(task, orbit))), orbit
    )


def _with_populations(move: Move) -> Move:
    """No orbit of a model without populations reaches this stage, but it can still be traced."""
    return lambda task, orbit: move(task, orbit) if task.system.is_population.any() else orbit


def _any_search(task: Task, orbit: Orbit) -> Orbit:
    return (_search_a_flow if task.system.is_flow else _search)(task, orbit)


_ROUND: dict[Stage, Move] = {
    Stage.SETTLE: _roughly(_settle),
    Stage.GROWTH: _roughly(_growth),
    Stage.WINDOW: _roughly(_window),
    Stage.CURVE: _roughly(_curve),
    Stage.CLOUD: _roughly(_cloud),
    Stage.SEARCH: _roughly(_any_search),
    Stage.POLISH: _polish,
    Stage.INVASION: _with_populations(_invasion),
    Stage.RARITY: _with_populations(_roughly(_rarity)),
}
STAGES: dict[Stage, Move] = {
    Stage.BEGIN: _begin,
    **{stage: _checked(stage, move) for stage, move in _ROUND.items()},
    Stage.ROUNDING: _with_populations(_rounding),
    Stage.PASSAGE: _passage,
    Stage.SPECTRUM: _spectrum,
}

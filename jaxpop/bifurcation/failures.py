"""What to tell a user whose search found no threshold. Each function takes one row."""

import numpy as np

from jaxpop.bifurcation.corrector import ParameterPath
from jaxpop.bifurcation.kinds import Outcome
from jaxpop.bifurcation.problem import Problem
from jaxpop.bifurcation.search import SearchResult
from jaxpop.bifurcation.settle import Settled

EQUILIBRIUM_INSTEAD = (
    "period=1 asks for a limit cycle, but the orbit reaches none, so an equilibrium is followed; "
    "leave `period` out to follow either, or set period=0"
)


def no_stable_cycle(problem: Problem, path: ParameterPath, settled: Settled) -> str:
    family = problem.family
    last, period = np.asarray(settled.last), int(settled.period)
    populations = last[family.space.is_population]
    where = f"no stable {family.cycle_name(int(path.period))} at {problem.name} = {path.start:.10g}"
    remedy = "start the range elsewhere, or change the initial state"
    if not np.isfinite(last).all():
        return f"{where}: the orbit escapes, or the model returns NaN; {remedy}"
    if settled.is_negative:
        return f"{where}: a population goes below zero; {remedy}"
    if settled.is_at_rest:
        return f"{where}: the orbit comes to rest; set period=0 for the equilibrium, or {remedy}"
    if family.reported_period(path.period) == 0 and not (period == 1 and (populations == 0).any()):
        return f"{where}, and the orbit reaches no limit cycle; {remedy}"
    if period and period != path.period:
        return (
            f"{where}: the orbit settles on a {family.cycle_name(period)}; "
            f"set period={period}, or {remedy}"
        )
    if period and (populations == 0).any():
        return (
            f"{where}: a population that starts at zero can already invade; "
            "start it above zero, or start the range where it dies out"
        )
    if period:
        return f"{where}: the one found has a multiplier on or outside the unit circle; {remedy}"
    return f"{where}: the orbit does not settle on any short cycle; {remedy}"


def no_cycle_near(problem: Problem, path: ParameterPath, settled: Settled) -> str:
    family, period = problem.family, int(settled.period)
    wanted = f"{family.cycle_name(int(path.period))} at {problem.name} = {path.start:.10g}"
    if 0 < period < path.period and np.isfinite(settled.point.multipliers[0]):
        return (
            f"Newton's method found a {family.cycle_name(period)}, and no {wanted}; "
            f"set period={period}, or give `initial` a point nearer to the cycle"
        )
    return (
        f"Newton's method found no {wanted} near the start, or only one with a population below "
        "zero; give `initial` a nearer point"
    )


def no_limit_cycle(name: str, start: float) -> str:
    return (
        f"period=1 asks for a limit cycle, but the orbit reaches none at {name} = {start:.10g}; "
        "leave `period` out to follow an equilibrium, or start where the flow oscillates"
    )


def no_threshold(problem: Problem, path: ParameterPath, search: SearchResult) -> str:
    name, run = problem.name, search.run
    family = problem.family.retimed(float(search.found.seed.step_time))
    cycle = f"the {family.cycle_name(int(path.period))}"
    place = f"{name} = {float(run.point.position[-1]):.6g}"
    leading = family.leading_text(np.asarray(run.point.multipliers))
    match Outcome(int(search.found.outcome)):
        case Outcome.LEFT_RANGE:
            return (
                f"no threshold in range: {cycle} is stable from {name} = {path.start:.10g} to "
                f"{path.stop:.10g}, where its leading {leading}; "
                "widen the range, or go the other way. It was checked at values up to "
                f"{float(search.spacing):.2g} apart; for a narrower window of instability, raise "
                f"`steps` (--steps) from {path.steps}"
            )
        case Outcome.INFEASIBLE:
            return (
                f"no threshold: a population goes below zero by {place}, with {cycle} still "
                "stable; shorten the range, or leave that variable out of `populations`"
            )
        case Outcome.UNBOUNDED:
            return f"no threshold: {cycle} grows without bound near {place}; shorten the range"
        case Outcome.UNSOLVED:
            return (
                f"{cycle} loses stability near {place}, but the equations of a bifurcation did "
                "not converge there; several multipliers may cross at once, which a small change "
                "in another parameter would undo, or the model has a kink that cannot be seen, as "
                "inside a loop, or with a delay or a large state"
            )
        case Outcome.SHRUNK:
            return (
                f"{cycle} shrinks to an equilibrium near {place}, but no Hopf point was solved "
                "for there; follow the equilibrium from the other side, with period=0"
            )
        case Outcome.TOO_COARSE:
            return f"no threshold can be trusted, since {family.model._explain_failure()}"
        case Outcome.LOST if family.needs_verification:
            return (
                f"{cycle} could not be followed beyond {place}, and no bifurcation of it was "
                "confirmed there; it may miss its section, or end on a saddle that its solver "
                "cannot come near enough to; scan across that value, give the flow another "
                "`section`, or lower `rtol`"
            )
    return (
        f"Newton's method did not converge beyond {place}, where {cycle} is still stable; "
        "check that the model is defined and smooth there, or shorten the range"
    )

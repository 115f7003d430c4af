"""The classifier as a table: each stage is a pure function from an orbit to an orbit."""

from collections.abc import Callable

from jaxpop.attractor.chaos import growth
from jaxpop.attractor.cloud import cloud
from jaxpop.attractor.curve import curve
from jaxpop.attractor.cycle import polish
from jaxpop.attractor.invasion import invasion, rarity
from jaxpop.attractor.passage import passage
from jaxpop.attractor.record import Orbit, Stage, Task
from jaxpop.attractor.rest import scout_and_search
from jaxpop.attractor.rounds import needed_rtol
from jaxpop.attractor.search import search
from jaxpop.attractor.spectrum import spectrum
from jaxpop.attractor.stepping import begin, settle
from jaxpop.attractor.window import window


def _roughly(stage: Callable[[Task, Orbit], Orbit]) -> Callable[[Task, Orbit], Orbit]:
    def run(task: Task, orbit: Orbit) -> Orbit:
        return stage(task._replace(system=task.system.rough(needed_rtol(task, orbit))), orbit)

    return run


def _with_populations(stage: Callable[[Task, Orbit], Orbit]) -> Callable[[Task, Orbit], Orbit]:
    """A GPU compiles every stage, even one that no orbit of this model can reach."""
    return lambda task, orbit: stage(task, orbit) if task.system.is_population.any() else orbit


def _searching(task: Task, orbit: Orbit) -> Orbit:
    return (scout_and_search if task.system.is_flow else search)(task, orbit)


STAGES: dict[Stage, Callable[[Task, Orbit], Orbit]] = {
    Stage.BEGIN: begin,
    Stage.SETTLE: _roughly(settle),
    Stage.GROWTH: _roughly(growth),
    Stage.WINDOW: _roughly(window),
    Stage.CURVE: _roughly(curve),
    Stage.CLOUD: _roughly(cloud),
    Stage.SEARCH: _roughly(_searching),
    Stage.POLISH: polish,
    Stage.INVASION: _with_populations(invasion),
    Stage.RARITY: _with_populations(_roughly(rarity)),
    Stage.PASSAGE: passage,
    Stage.SPECTRUM: spectrum,
}

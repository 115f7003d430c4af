"""The classifier as a table: each stage is a pure function from an orbit to an orbit."""

from collections.abc import Callable

from jaxpop.attractor.chaos import growth
from jaxpop.attractor.cloud import cloud
from jaxpop.attractor.curve import curve
from jaxpop.attractor.cycle import polish
from jaxpop.attractor.passage import passage
from jaxpop.attractor.record import Orbit, Stage, Task
from jaxpop.attractor.search import search
from jaxpop.attractor.stepping import begin, settle
from jaxpop.attractor.window import window

STAGES: dict[Stage, Callable[[Task, Orbit], Orbit]] = {
    Stage.BEGIN: begin,
    Stage.SETTLE: settle,
    Stage.GROWTH: growth,
    Stage.WINDOW: window,
    Stage.CURVE: curve,
    Stage.CLOUD: cloud,
    Stage.SEARCH: search,
    Stage.POLISH: polish,
    Stage.PASSAGE: passage,
}

"""Kernel launches in the loops of a round, read from its compiled program."""

import re

from jaxpop.attractor.record import Stage
from jaxpop.engine.resident import ROUND

_COMPUTATION = re.compile(r"^(%\S+) \(.*?\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_LOOP = re.compile(r'condition=(%[^,]+), body=(%[^,]+),.*?op_name="[^"]*?/([A-Z]+)/([^"]*)"')
_LAUNCH = re.compile(r" (fusion|copy|custom-call|sort)\(")
_STEPS = re.compile(r"steps_(\d+)/")


def inner_loops(program: str) -> dict[Stage, tuple[int, int]]:
    """For each stage, the launches and steps in a turn of the loop with most launches a step."""
    bodies = dict(_COMPUTATION.findall(program))
    loops: dict[Stage, list[tuple[int, int]]] = {stage: [] for stage in ROUND}
    for test, body, stage, name in _LOOP.findall(program):
        # A short loop is written out in full, and its steps are then a turn of the one around it.
        steps = _STEPS.search(name) or _STEPS.search(bodies[body])
        if steps and not _LOOP.search(bodies[body]):
            launches = len(_LAUNCH.findall(bodies[test] + bodies[body]))
            loops[Stage[stage]].append((launches, int(steps[1])))
    return {
        stage: max(found, key=lambda loop: loop[0] / loop[1])
        for stage, found in loops.items()
        if found
    }

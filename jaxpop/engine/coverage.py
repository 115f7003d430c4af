"""Whether the CPU's compiler has a rule for all that a model does, and if not, where it fails."""

import sysconfig
from pathlib import Path

import jax
import numpy as np

from jaxpop.compiler import nodes
from jaxpop.compiler.arrays import Loops, in_memory
from jaxpop.compiler.lowering import Lowering, Unsupported
from jaxpop.systems.devices import on_host
from jaxpop.systems.flat import FlatSystem

_NOT_THE_USERS = (str(Path(__file__).parent.parent), sysconfig.get_path("purelib"))
_covered: set[str] = set()


def obstacle(system: FlatSystem) -> str | None:
    if system.fingerprint in _covered:
        return None
    for program in (system.program, system.tangent_program):
        given = [in_memory(nodes.buffer(a.size, a.dtype), a.shape) for a in program.in_avals]
        try:
            with np.errstate(all="ignore"), jax.enable_x64(True), on_host():
                Lowering(Loops(), {}).run(program, given, nodes.OUTSIDE)
        except Unsupported as error:
            own = [place for place in error.places if not place.startswith(_NOT_THE_USERS)]
            place = f" at {own[0]}" if own else ""
            return f"{system.model.name} uses `{error}`{place}, which jaxpop's CPU compiler lacks"
    _covered.add(system.fingerprint)
    return None

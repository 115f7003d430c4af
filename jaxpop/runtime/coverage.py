"""Whether our compiler can run a model on a CPU or in a device's thread, and if not, why."""

import sysconfig
from pathlib import Path

import jax
import numpy as np

from jaxpop.compiler import nodes
from jaxpop.compiler.arrays import Loops, in_memory
from jaxpop.compiler.c.source import needs_of
from jaxpop.compiler.functions import CALLS
from jaxpop.compiler.lowering import Lowering, Unsupported
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.placement import on_host
from jaxpop.runtime.device.binaries import TooLarge, check_fits
from jaxpop.runtime.device.protocol import Facts

#: A larger state is its own vector: a tile of them would not fit in the processor's cache. Its
#: sums then run in another order than a thread's would.
MOST_IN_LANES = 32
_NOT_THE_USERS = (str(Path(__file__).parent.parent), sysconfig.get_path("purelib"))
_covered: set[tuple[str, Facts | None]] = set()


def obstacle(system: FlatSystem, device: Facts | None = None) -> str | None:
    """What keeps the model from the CPU's kernel, or from that device's."""
    if (system.code_key, device) in _covered:
        return None
    try:
        with np.errstate(all="ignore"), jax.enable_x64(True), on_host():
            _try_on_a_cpu(system) if device is None else _try_in_a_thread(system, device)
    except Unsupported as error:
        return unsuited(system, device, error)
    _covered.add((system.code_key, device))
    return None


def unsuited(system: FlatSystem, device: Facts | None, error: Unsupported) -> str:
    if device and isinstance(error, TooLarge):
        return f"{system.model.name} is too large for a thread of {device.name}: {error}"
    own = [place for place in error.places if not place.startswith(_NOT_THE_USERS)]
    place, compiler = f" at {own[0]}" if own else "", "GPU" if device else "CPU"
    return f"{system.model.name} uses `{error}`{place}, which jaxpop's {compiler} compiler lacks"


def _try_on_a_cpu(system: FlatSystem) -> None:
    for program in (system.program, system.tangent_program):
        given = [in_memory(nodes.buffer(a.size, a.dtype), a.shape) for a in program.in_avals]
        Lowering(Loops(), CALLS).run(program, given, nodes.OUTSIDE)


def _try_in_a_thread(system: FlatSystem, device: Facts) -> None:
    if system.size > MOST_IN_LANES:
        raise TooLarge(f"its state has {system.size} numbers, where a thread holds {MOST_IN_LANES}")
    for program in (system.program, system.tangent_program):
        check_fits(needs_of(program), device)

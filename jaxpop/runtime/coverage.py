"""Whether our compiler can run a model on a CPU or in a device's thread, and if not, why."""

import sysconfig
from pathlib import Path

import jax
import numpy as np

from jaxpop.compiler import nodes
from jaxpop.compiler.arrays import Loops, in_memory
from jaxpop.compiler.c.source import needs_of
from jaxpop.compiler.functions import LIBRARY_CALLS
from jaxpop.compiler.lowering import Lowering, Unsupported
from jaxpop.placement import on_host
from jaxpop.runtime.computation import Workload
from jaxpop.runtime.device.binaries import TooLarge, check_fits
from jaxpop.runtime.device.protocol import Facts

#: A larger state is mostly its own vector: a full tile of them would not fit in the processor's
#: cache. Its sums then run in another order than a thread's would.
MOST_IN_LANES = 32
_NOT_THE_USERS = (str(Path(__file__).parent.parent), sysconfig.get_path("purelib"))
_covered: set[tuple[str, Facts | None]] = set()


def obstacle(workload: Workload, device: Facts | None = None) -> str | None:
    """Return what keeps the model from the CPU's kernel, or from that device's."""
    if (workload.key, device) in _covered:
        return None
    try:
        with np.errstate(all="ignore"), jax.enable_x64(True), on_host():
            _try_on_a_cpu(workload) if device is None else _try_in_a_thread(workload, device)
    except Unsupported as error:
        return unsuited(workload, device, error)
    _covered.add((workload.key, device))
    return None


def unsuited(workload: Workload, device: Facts | None, error: Unsupported) -> str:
    if device and isinstance(error, TooLarge):
        return f"{workload.name} is too large for a thread of {device.name}: {error}"
    own = [place for place in error.places if not place.startswith(_NOT_THE_USERS)]
    place, compiler = f" at {own[0]}" if own else "", "GPU" if device else "CPU"
    return f"{workload.name} uses `{error}`{place}, which jaxpop's {compiler} compiler lacks"


def _try_on_a_cpu(workload: Workload) -> None:
    for program in workload.programs():
        given = [in_memory(nodes.buffer(a.size, a.dtype), a.shape) for a in program.in_avals]
        Lowering(Loops(), LIBRARY_CALLS).run(program, given, nodes.OUTSIDE)


def _try_in_a_thread(workload: Workload, device: Facts) -> None:
    if workload.size > MOST_IN_LANES:
        raise TooLarge(
            f"its state has {workload.size} numbers, where a thread holds {MOST_IN_LANES}"
        )
    for program in workload.programs():
        check_fits(needs_of(program), device)

"""A model's year, as the runtime sees it."""

from jaxpop.dynamics.flat import FlatSystem
from jaxpop.runtime.computation import Workload


def workload_of(system: FlatSystem) -> Workload:
    # The key traces the model, so the recording has all its functions only after that.
    key, recording = system.traced.code_key, system.recording
    return Workload(
        name=system.model.name,
        key=key,
        is_opaque=system.traced.is_opaque,
        size=system.size,
        cost=system.traced.cost,
        is_uneven=system.is_continuous,
        has_open_loop=recording.has_open_loop,
        calls_python=recording.calls_python,
        lock=recording.lock,
        programs=lambda: (system.traced.program, system.traced.tangent_program),
    )

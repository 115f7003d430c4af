"""Deciding whether to continue a flow's equilibrium or its limit cycle."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxpop.analyses.attractor.record import Result
from jaxpop.analyses.kinds import ATTRACTORS, Kind
from jaxpop.bifurcation.numerics.equilibria import Equilibria, step_time
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.limit_cycles import LimitCycles
from jaxpop.bifurcation.traced import is_traced
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.inputs.entries import whole_of
from jaxpop.inputs.types import Derived, Number
from jaxpop.model.base import Model
from jaxpop.model.setting import Setting
from jaxpop.placement import on_host
from jaxpop.runtime.choices import Choices
from jaxpop.runtime.threads import Threads
from jaxpop.scans.coexistence.outcomes import Outcomes
from jaxpop.scans.engine import Engine
from jaxpop.scans.study import Study


class _Sighting(NamedTuple):
    """The end of the orbit at the start of the range."""

    state: np.ndarray
    is_loop: bool
    #: Each entry's greatest size on a loop.
    swing: np.ndarray
    section_entry: float
    step_time: float


def family_of_flow(
    setting: Setting[Model], at: Mapping[str, Number], period: int, is_gpu: bool = False
) -> tuple[Family, np.ndarray, np.ndarray | float]:
    """Return the family, a state near its attractor, and each entry's greatest size on a loop.

    `at` holds the varying names, and may override the starts. Period 0 is an equilibrium.
    """
    model = setting.model
    known = {n: _untraced(model, n, v) for n, v in {**setting.definitions, **at}.items()}
    # Another thread is outside any `jit` that the caller is in.
    with Threads(1) as outside:
        seen = outside.submit(_sighting, model, known, period).result()
    if seen.is_loop or period > 1:
        system = FlatSystem(model).on_section(seen.section_entry)
        return LimitCycles(system.compact(), setting, is_gpu), seen.state, seen.swing
    return Equilibria(FlatSystem(model), setting, seen.step_time, is_gpu), seen.state, 0.0


def loops_of(system: FlatSystem, result: Result[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return which orbits are limit cycles, and each entry's greatest size on those."""
    low, high = (part[:, : len(system.space.layout.names)] for part in result.summary[1:3])
    is_loop = np.isin(result.kind, (Kind.PERIODIC, Kind.EXTINCT)) & np.any(low < high, axis=1)
    lengths = np.diff(system.space.layout.firsts, append=system.size)
    return is_loop, np.where(
        is_loop[:, None], system.space.layout.by_entry(np.maximum(high, -low) / lengths), 0
    )


def _untraced(model: Model, name: str, value: ArrayLike | Derived) -> ArrayLike | Derived:
    """Replace a value that `jit` or `vmap` leaves unknown by the model's default."""
    if not is_traced(value):
        return value
    concrete = value.to_concrete_value() if isinstance(value, jax.core.Tracer) else None
    return (model.params | model.state).get(name, 1.0) if concrete is None else np.array(concrete)


def _sighting(model: Model, known: dict[str, ArrayLike | Derived], period: int) -> _Sighting:
    params = {name: value for name, value in known.items() if whole_of(name) not in model.state}
    study = Study(model, params, {name: v for name, v in known.items() if name not in params})
    starts, thetas = study.points({}, 1)
    state, is_loop, swing, section_entry = starts[0], False, np.zeros(study.system.size), 0.0
    if period:
        engine = Engine(study.system, study.criteria, Choices(device="cpu"))
        result = Outcomes.of(engine, starts, thetas).result
        (is_loop,), (swing,) = loops_of(study.system, result)
        state = result.state[0] if result.kind[0] in ATTRACTORS else state
        section_entry = float(result.section_entry[0])
    with jax.enable_x64(True), on_host():
        return _Sighting(
            state, is_loop, swing, section_entry, step_time(study.system, state, thetas[0])
        )

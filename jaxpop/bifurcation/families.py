"""Choosing what to continue: a map's cycles, or a flow's equilibria or limit cycles."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxpop.analyses.kinds import ATTRACTORS, Kind
from jaxpop.bifurcation.numerics.equilibria import Equilibria, step_time
from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.limit_cycles import LimitCycles
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.inputs.entries import whole_of
from jaxpop.inputs.numbers import whole_number
from jaxpop.inputs.types import Derived, Number
from jaxpop.model.base import Model
from jaxpop.model.setting import Setting, untraced
from jaxpop.placement import on_host
from jaxpop.runtime.choices import Choices
from jaxpop.runtime.threads import Threads
from jaxpop.scans.coexistence.outcomes import Outcomes
from jaxpop.scans.engine import Engine
from jaxpop.scans.resolution import state_at_rest
from jaxpop.scans.study import Study
from jaxpop.state.clock import LOOPS, YEARS

#: The values of the parameters that vary.
Varying = Mapping[str, Number]


class Origins(NamedTuple):
    """Where searches begin, with a row for each."""

    state: np.ndarray
    #: Whether a cycle is sought there, and not a flow's equilibrium.
    is_cycle: np.ndarray
    #: Each entry's greatest size on a limit cycle, which may well cross its section at zero.
    amplitude: np.ndarray
    #: The entry that marks a flow's Poincaré section.
    section_entry: np.ndarray
    #: The orbit that should have told which of the two to seek has failed.
    has_failed: np.ndarray

    @staticmethod
    def at(x: np.ndarray, is_cycle: bool) -> "Origins":
        return Origins(
            x, np.full(len(x), is_cycle), np.zeros_like(x), np.zeros(len(x)), np.zeros(len(x), bool)
        )


def families_of(system: FlatSystem, setting: Setting[Model], is_gpu: bool = False) -> "Families":
    """Return the families of a system, which should be `compact`."""
    return {YEARS: Families, LOOPS: _FlowFamilies}[system.clock](system, setting, is_gpu)


def period_of(system: FlatSystem, period: int | None) -> int:
    """Return a user's period in steps of the model. It is 0 for a flow's equilibrium."""
    years = system.model._years
    period = whole_number("period", years if period is None else period, system.clock.least_period)
    if period % years:
        raise ValueError(
            f"the drivers repeat after {years} years, so period must be a multiple of {years}"
        )
    return period // years


class Families:
    """The families of one model. A map has only one, wherever its orbits start."""

    #: The variables that only this kind of model adds to a grid of thresholds, with long names.
    own_variables: tuple[tuple[str, str], ...] = ()

    def __init__(self, system: FlatSystem, setting: Setting[Model], is_gpu: bool) -> None:
        self.system, self._setting, self._is_gpu = system, setting, is_gpu

    @cached_property
    def of_years(self) -> Family:
        """The cycles of the model's year. All its families have the same parameters as this."""
        return Family(self.system, self._setting, self._is_gpu)

    def prepare(self) -> None:
        """Begin to compile what is sure to be needed."""
        self.of_years.derivatives.prepare()

    def from_start(
        self, at: Varying, start: ArrayLike, period: int
    ) -> tuple[Family, ArrayLike, np.ndarray | float]:
        """Return the family that the setting's start leads to, and an origin and its amplitude."""
        return self.of_years, start, 0.0

    def at_start(self, at: Varying, start: ArrayLike, period: int) -> Family:
        """Return the family of the solution near the start itself, whatever its orbit does."""
        return self.of_years

    def through(self, at: Varying, x: np.ndarray, is_cycle: bool) -> Family:
        """Return the family of the cycle or the equilibrium near x."""
        return self.of_years

    def by_period(
        self, periods: np.ndarray, point_of: Callable[[int], tuple[Varying, np.ndarray]]
    ) -> Iterator[tuple[Family, np.ndarray]]:
        """Yield the families of orbits with these periods, each with its rows.

        `point_of` returns the parameters and the state of a row.
        """
        yield self.of_years, np.arange(len(periods))

    def origins(self, engine: Engine, x: np.ndarray, thetas: np.ndarray, period: int) -> Origins:
        """Return where to begin the searches for orbits that start at x."""
        return Origins.at(x, True)

    def periods_in_scan(self, read: Callable[[str], np.ndarray]) -> np.ndarray:
        """Return each pixel's period if it has a cycle. `read` returns a variable of the scan."""
        return np.maximum(read("period") // self.system.model._years, 1)


class _FlowFamilies(Families):
    """Each orbit leads to equilibria with its own time step, or to cycles with its own section."""

    own_variables = (("frequency", "radians per unit time"),)

    def prepare(self) -> None:
        """Nothing is sure before an orbit has been seen."""

    def from_start(
        self, at: Varying, start: ArrayLike, period: int
    ) -> tuple[Family, ArrayLike, np.ndarray | float]:
        setting, model = self._setting, self._setting.model
        known = untraced(model, {**setting.definitions, **at})
        # Another thread is outside any `jit` that the caller is in.
        with Threads(1) as outside:
            origin, step = outside.submit(self._attractor_at_start, known, period).result()
        if not origin.is_cycle[0]:
            return Equilibria(FlatSystem(model), setting, step, self._is_gpu), origin.state[0], 0.0
        system = FlatSystem(model).on_section(float(origin.section_entry[0])).compact()
        return LimitCycles(system, setting, self._is_gpu), origin.state[0], origin.amplitude[0]

    def at_start(self, at: Varying, start: ArrayLike, period: int) -> Family:
        family, x = self.from_start(at, start, 0)[0], np.asarray(start)[None]
        if not period:
            return family
        values = np.array(family.free.numbers({**self._setting.fixed, **at}), float)[None]
        moves = (family.compiled.rates(x, values)[0] != 0) | (x[0] != 0)
        return limit_cycles_of(family, int(np.argmax(moves & ~family.space.accumulates)))

    def through(self, at: Varying, x: np.ndarray, is_cycle: bool) -> Family:
        start = self.system.space.layout.shown(x)
        # A period above 1 insists on a limit cycle.
        return self.from_start({**at, **start}, x, 2 * is_cycle)[0]

    def by_period(
        self, periods: np.ndarray, point_of: Callable[[int], tuple[Varying, np.ndarray]]
    ) -> Iterator[tuple[Family, np.ndarray]]:
        for is_cycle in (False, True):
            if len(rows := np.flatnonzero((periods > 0) == is_cycle)):
                # A middling orbit chooses the time step, or the section, for all.
                middle = rows[np.argsort(periods[rows], kind="stable")[len(rows) // 2]]
                yield self.through(*point_of(middle), is_cycle), rows

    def origins(self, engine: Engine, x: np.ndarray, thetas: np.ndarray, period: int) -> Origins:
        if not period:
            return Origins.at(x, False)
        result, layout = Outcomes.of(engine, x, thetas).result, self.system.space.layout
        low, high = (part[:, : len(layout.names)] for part in result.summary[1:3])
        is_loop = np.isin(result.kind, (Kind.PERIODIC, Kind.EXTINCT)) & np.any(low < high, axis=1)
        lengths = np.diff(layout.declared.firsts, append=layout.declared.size)
        amplitude = np.where(is_loop[:, None], layout.by_entry(np.maximum(high, -low) / lengths), 0)
        state = np.where(np.isin(result.kind, ATTRACTORS)[:, None], result.state, x)
        return Origins(
            state,
            is_loop | (period > 1),
            amplitude,
            result.section_entry,
            result.kind == Kind.FAILED,
        )

    def periods_in_scan(self, read: Callable[[str], np.ndarray]) -> np.ndarray:
        varies = [read(f"min_{n}") < read(f"max_{n}") for n in self.system.space.layout.names]
        is_moving = np.any(varies, axis=0) & (read("kind") != Kind.EQUILIBRIUM)
        return super().periods_in_scan(read) * is_moving

    def _attractor_at_start(
        self, known: dict[str, ArrayLike | Derived], period: int
    ) -> tuple[Origins, float]:
        """Return where the one orbit with these values ends, and a time step that suits it."""
        model = self._setting.model
        params = {name: v for name, v in known.items() if whole_of(name) not in model.state}
        study = Study(model, params, {name: v for name, v in known.items() if name not in params})
        starts, thetas = study.points({}, 1)
        origin = Origins.at(starts, False)
        if period:
            engine = cpu_engine(study)
            # The classifier takes seconds to compile for a history, which is checked anyway.
            is_quick = period == 1 and model._resolution
            rest = state_at_rest(engine, (starts, thetas)) if is_quick else None
            origin = (
                self.origins(engine, starts, thetas, period)
                if rest is None
                else Origins.at(rest, False)
            )
        with jax.enable_x64(True), on_host():
            return origin, step_time(study.system, origin.state[0], thetas[0])


def limit_cycles_of(family: Family, entry: int, keeps_section: bool = True) -> Family:
    """Return a flow's cycles, with loops that end at this entry's maxima or at its own section."""
    model = family.setting.model if keeps_section else family.setting.model._with_default_section()
    entry += family.size * bool(family.space.is_angle[entry] and keeps_section)
    system = FlatSystem(model).on_section(float(entry)).compact()
    return LimitCycles(system, family.setting, family.is_gpu)


def equilibria_of(family: Family, x: np.ndarray, values: np.ndarray) -> Family:
    """Return a flow's equilibria, with a time step that suits this state."""
    system = FlatSystem(family.setting.model)
    step = step_time(system, x, family.compiled.thetas(values))
    return Equilibria(system, family.setting, step, family.is_gpu)


def cpu_engine(study: Study) -> Engine:
    return Engine(study.system, study.criteria, Choices(device="cpu"))

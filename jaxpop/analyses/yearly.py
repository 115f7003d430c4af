"""Analyses that follow an orbit for a set number of years, and how the runtime runs one."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax import Array

from jaxpop.analyses.stepping import YearMap
from jaxpop.analyses.workload import workload_of
from jaxpop.dynamics.draws import seed_parts
from jaxpop.dynamics.environment import Environment, Memory
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.runtime.computation import DONE, NextStage, StagePlan

Given = TypeVar("Given")
State = TypeVar("State")
Found = TypeVar("Found")


@dataclasses.dataclass(frozen=True)
class YearlyAnalysis(ABC, Generic[Given, State, Found]):
    """Three pure JAX functions of one orbit, on named tuples of arrays.

    Its fields are compiled in. What differs between orbits, or often between runs, is given.
    """

    system: FlatSystem
    #: A state beyond this has escaped.
    escape: float

    @abstractmethod
    def init(self, given: Given) -> State:
        """Return the state before the first year."""

    @abstractmethod
    def step(self, given: Given, state: State, year: Array, years: Array) -> State:
        """Return the state after this year, of so many, counted from 0."""

    @abstractmethod
    def result(self, given: Given, state: State) -> Found:
        """Return what is reported after the last year."""

    def year_map(self, start: Array, theta: Array, section_entry: Array | float = 0) -> YearMap:
        """A flow with no section of its own takes the one that this entry marks."""
        return YearMap.for_start(self.system.on_section(section_entry), theta, self.escape, start)


class YearlyRun(Generic[Given, State, Found]):
    """A computation of one stage, whose length is the number of years.

    In each year the `theta` that the analysis is given holds that year's drivers.
    """

    def __init__(
        self, analysis: YearlyAnalysis[Given, State, Found], rows: Given, seed: int = 0
    ) -> None:
        self.settings = seed_parts(seed)
        self._analysis, self.workload = analysis, workload_of(analysis.system)
        self._given: Given = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), rows)
        self.stages = [StagePlan(type(analysis).__name__)]
        fields = [value for name, value in vars(analysis).items() if name != "system"]
        shapes = [x.shape for x in jax.tree.leaves(self._given)]
        self.key = repr(type(analysis)), *fields, *shapes

    def blank(self) -> tuple[Given, Found]:
        analysis = self._analysis
        forms = jax.eval_shape(lambda x: analysis.result(x, analysis.init(x)), self._given)
        return self._given, jax.tree.map(lambda form: np.zeros(form.shape, form.dtype), forms)

    def step(
        self, stage: int, settings: Sequence[Array], length: Array, given: Given, state: Found
    ) -> tuple[Found, NextStage]:
        analysis = dataclasses.replace(self._analysis, system=self._analysis.system.linearised())

        point: Any = given
        environment = Environment(analysis.system.model, point.theta, settings)

        def year(t: Array, now: tuple[State, Memory]) -> tuple[State, Memory]:
            theta, memory = environment.year(t, now[1])
            return analysis.step(point._replace(theta=theta), now[0], t, length), memory

        first = analysis.init(given), environment.first_memory()
        end = jax.lax.fori_loop(0, length, year, first)[0]
        return analysis.result(given, end), NextStage(DONE)

    def result(self, state: Found) -> Found:
        return state

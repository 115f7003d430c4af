"""An analysis of gradients as a computation for the runtime."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import jax
import numpy as np
from jax import Array

from jaxpop.analyses.workload import workload_of
from jaxpop.dynamics.draws import seed_parts
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.runtime.computation import DONE, NextStage, StagePlan

Given = TypeVar("Given")
Found = TypeVar("Found")


@dataclass(frozen=True)
class GradientAnalysis(ABC, Generic[Given, Found]):
    """A pure JAX function of one row. Its fields are compiled in."""

    system: FlatSystem
    #: The model's parameters that a direction may change.
    varied: tuple[str, ...]

    @abstractmethod
    def blank(self, given: Given) -> Found:
        """Return NumPy zeros in the shape of the result, from those of what is given."""

    @abstractmethod
    def result(self, given: Given, seed: Sequence[Array], length: Array) -> Found: ...


class GradientRun(Generic[Given, Found]):
    def __init__(self, analysis: GradientAnalysis[Given, Found], rows: Given, seed: int) -> None:
        self._analysis, self.settings = analysis, seed_parts(seed)
        self.workload = workload_of(analysis.system)
        self._given: Given = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), rows)
        # Tangents fill the registers, and more lanes would only take longer to compile.
        self.stages = [StagePlan(type(analysis).__name__, width=1 / 2)]
        fields = [value for name, value in vars(analysis).items() if name != "system"]
        self.key = repr(type(analysis)), *fields, *(x.shape for x in jax.tree.leaves(self._given))

    def blank(self) -> tuple[Given, Found]:
        return self._given, self._analysis.blank(self._given)

    def step(
        self, stage: int, settings: Sequence[Array], length: Array, given: Given, state: Found
    ) -> tuple[Found, NextStage]:
        return self._analysis.result(given, settings, length), NextStage(DONE)

    def result(self, state: Found) -> Found:
        return state

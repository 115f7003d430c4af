"""One model's analyses, on the backend that the user's choices give."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpop.analyses.attractor.classifier import Classifier, InitialValues
from jaxpop.analyses.attractor.record import Result, per_unit_time
from jaxpop.analyses.criteria import Criteria, criteria_in
from jaxpop.analyses.gradients.computation import GradientAnalysis, GradientRun
from jaxpop.analyses.recurrence import Distances, NearestPass, StartAndTarget
from jaxpop.analyses.spectrum import LyapunovSpectrum, OnAttractor
from jaxpop.analyses.yearly import YearlyAnalysis, YearlyRun
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.runtime.choices import Choices
from jaxpop.runtime.computation import Computation
from jaxpop.runtime.device.faults import Faults
from jaxpop.runtime.runner import Runner
from jaxpop.runtime.selection import choose_backend

Given = TypeVar("Given")
State = TypeVar("State")
Found = TypeVar("Found")
#: Rows of starts, and of parameters.
Batch = tuple[np.ndarray, np.ndarray]
#: Rows with gradients are wide, and a table of more numbers takes longer to fill than to run.
_IN_CACHE = 2**19


def rows_of(arrays: Given, rows: np.ndarray) -> Given:
    """Return some rows of each array. One that was broadcast is not copied."""
    return jax.tree.map(lambda each: each[rows] if each.strides[0] else each[: len(rows)], arrays)


def merged(groups: Iterable[np.ndarray], parts: list[Found]) -> Found:
    """Return the results of groups of rows, in the order of the rows."""
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate(list(groups)))
    return jax.tree.map(lambda *each: np.concatenate(each)[order], *parts)


class Engine:
    """Arrays lead with the orbits, and are NumPy's, in float64 whatever the working precision."""

    def __init__(
        self,
        system: FlatSystem,
        criteria: Criteria,
        choices: Choices | None = None,
        seed: int = 0,
        faults: Faults | None = None,
    ) -> None:
        choices = choices or Choices()
        self.system, self.seed, self.choices = system, seed, choices
        #: Those that were given, fitted to the precision.
        self.criteria = criteria_in(choices.precision, criteria)
        self.classifier = self._first_computation()
        self.backend = choose_backend(self.classifier, choices)
        self.faults = faults or Faults(are_errors=choices.device == "gpu")
        self.runner = Runner(self.backend, self.faults)
        if choices.precision != "float64":
            with self.backend.arithmetic():
                system.recording.record_in_this_precision()

    def _first_computation(self) -> Computation[InitialValues, Any, Any]:
        return Classifier(self.system, self.criteria)

    def classify(
        self,
        batches: Iterable[Batch],
        count: int,
        on_finished: Callable[[int], object] = lambda finished: None,
    ) -> Generator[Result[np.ndarray], None, None]:
        """Yield the result of each of `count` batches of (starts, parameters), in order.

        Batches are drawn only a little ahead of the results. Close the iterator to stop the work.
        """
        points = (
            InitialValues(self._above_underflow(starts), thetas) for starts, thetas in batches
        )
        with closing(self.runner.stream(self.classifier, points, count, on_finished)) as results:
            for _, result in results:
                yield per_unit_time(result)

    def classified(
        self,
        starts: np.ndarray,
        thetas: np.ndarray,
        on_finished: Callable[[int], object] = lambda finished: None,
    ) -> Result[np.ndarray]:
        """Return the result of one batch."""
        with closing(self.classify([(starts, thetas)], 1, on_finished)) as results:
            return next(results)

    def run(self, analysis: YearlyAnalysis[Given, State, Found], years: int, given: Given) -> Found:
        return self.runner.run(YearlyRun(analysis, given, self.seed), years, given)

    def differentiate(
        self, analysis: GradientAnalysis[Given, Found], years: int, given: Given, rows: np.ndarray
    ) -> Generator[tuple[np.ndarray, Found], None, None]:
        """Yield some of the chosen rows at a time, with their results."""
        computation = GradientRun(analysis, given, self.seed)
        width = sum(each.size for each in jax.tree.leaves(computation.blank()))
        most = max(_IN_CACHE // width, 16 * self.backend.tile, self.backend.least_batch)
        parts = np.array_split(rows, -(-len(rows) // most))
        batches = (rows_of(given, part) for part in parts)
        with closing(self.runner.stream(computation, batches, len(parts), length=years)) as results:
            for part, (_, found) in zip(parts, results):
                yield part, found

    def nearest_pass(self, years: int, orbits: StartAndTarget[np.ndarray]) -> Distances[np.ndarray]:
        orbits = orbits._replace(start=self._above_underflow(orbits.start))
        return self.run(NearestPass(self.system, self.criteria.escape), years, orbits)

    def exponents(self, count: int, years: int, orbits: OnAttractor[np.ndarray]) -> np.ndarray:
        analysis = LyapunovSpectrum(self.system, self.criteria.escape, count)
        orbits = orbits._replace(start=self._above_underflow(orbits.start))
        return np.asarray(self.run(analysis, years, orbits))

    def _above_underflow(self, starts: np.ndarray) -> np.ndarray:
        """Raise starts that would round to zero, and so count as absent populations."""
        tiny = np.finfo(self.backend.precision).tiny
        distinct = starts if starts.strides[0] else starts[:1]
        is_tiny = (distinct > 0) & (distinct < tiny)
        return np.where(is_tiny, tiny, starts) if is_tiny.any() else starts

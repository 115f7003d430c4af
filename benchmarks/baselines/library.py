"""pynamicalsys, point by point on one core: `period`, then `lyapunov`, with the same budgets."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from pynamicalsys import DiscreteDynamicalSystem

from benchmarks.baselines import budgets
from benchmarks.maps import Problem


def library(problem: Problem) -> Callable[[np.ndarray, np.ndarray], Any]:
    """A function from two arrays of parameters to kinds and periods, for a map of populations."""
    equations = numba.njit(problem.equations(math), error_model="numpy")

    @numba.njit(error_model="numpy")
    def mapping(u: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        x, y = equations(u[0], u[1], parameters[0], parameters[1])
        return np.array([x, y] if x >= 0 and y >= 0 else [np.nan, np.nan])

    system = DiscreteDynamicalSystem(mapping=mapping, system_dimension=2, number_of_parameters=2)
    start, settle = np.array(problem.start, float), budgets.SETTLE

    def one(parameters: np.ndarray) -> tuple[int, int]:
        state = np.ravel(system.trajectory(start, settle + 1, parameters, transient_time=settle))
        if not np.isfinite(state).all():
            return budgets.INFEASIBLE, 0
        recurrence = {"tolerance": budgets.RECURRENCE, "stability_checks": 1}
        if (period := system.period(state, budgets.LONGEST, parameters, **recurrence)) > 0:
            return budgets.PERIODIC, period
        exponents = system.lyapunov(state, budgets.MEASURE, parameters, "ER")
        if not np.isfinite(exponents[0]):
            return budgets.INFEASIBLE, 0
        return budgets.CHAOTIC if exponents[0] > budgets.CHAOS else budgets.QUASIPERIODIC, 0

    return lambda first, second: np.array([one(p) for p in np.column_stack([first, second])]).T

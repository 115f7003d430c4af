"""A loop over SciPy's root finder, for the Neimark–Sacker threshold of the consumer's map."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import root

NAMES = ("delta", "mu_d", "rho", "q")
#: Central differences: relative for a parameter, and absolute for the state.
_STEP, _H = 1e-6, 1e-4


def _year(j: float, a: float, theta: float, p: Sequence[float]) -> tuple[float, float]:
    delta, mu_d, rho, q = p
    beta = delta - delta / rho * a - q
    D = 1 + delta / rho * j * math.expm1(beta) / beta
    return mu_d * a * (beta - math.log(D)), mu_d * (a + theta * j * math.exp(beta) / D)


def by_eigenvalues(unknowns: np.ndarray, p: Sequence[float]) -> np.ndarray:
    """A steady state with a multiplier on the circle. Like jaxpop, this serves any map and kind."""
    x, theta = unknowns[:-1], unknowns[-1]

    def year(x: np.ndarray) -> np.ndarray:
        return np.array(_year(x[0], x[1], theta, p))

    jacobian = np.array([year(x + h) - year(x - h) for h in _H * np.eye(len(x))]).T / (2 * _H)
    return np.append(year(x) - x, np.abs(np.linalg.eigvals(jacobian)).max() - 1)


def by_determinant(unknowns: np.ndarray, p: Sequence[float]) -> list[float]:
    """The same for two variables and a complex pair, written out in Python's own floats."""
    j, a, theta = unknowns.tolist()
    following = _year(j, a, theta, p)
    right, left = _year(j + _H, a, theta, p), _year(j - _H, a, theta, p)
    up, down = _year(j, a + _H, theta, p), _year(j, a - _H, theta, p)
    cross = (right[0] - left[0]) * (up[1] - down[1]) - (right[1] - left[1]) * (up[0] - down[0])
    return [following[0] - j, following[1] - a, cross / (2 * _H) ** 2 - 1]


def thresholds(
    equations: Callable[..., object], points: np.ndarray, guess: Sequence[float]
) -> np.ndarray:
    """For rows of parameters: theta, and its derivative by each. Each starts from the last."""
    found, solution = [], np.array(guess)
    for p in points:
        solution = root(equations, solution, p.tolist()).x
        row = [solution[2]]
        for change in _STEP * np.diag(p):
            more, less = (
                root(equations, solution, each.tolist()).x for each in (p + change, p - change)
            )
            row.append((more[2] - less[2]) / (2 * change.sum()))
        found.append(row)
    return np.array(found)

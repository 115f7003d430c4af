"""A loop over SciPy's root finder, for the Neimark–Sacker threshold of the consumer's map."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import root

NAMES = ("delta", "mu_d", "rho", "q")
_STEP = 1e-6


def _year(j: float, a: float, theta: float, p: Sequence[float]) -> tuple[float, float]:
    delta, mu_d, rho, q = p
    beta = delta - delta / rho * a - q
    D = 1 + delta / rho * j * math.expm1(beta) / beta
    return mu_d * a * (beta - math.log(D)), mu_d * (a + theta * j * math.exp(beta) / D)


def _equations(unknowns: np.ndarray, p: Sequence[float]) -> list[float]:
    """A steady state whose Jacobian, by central differences, has the determinant 1."""
    j, a, theta = unknowns.tolist()
    following, h = _year(j, a, theta, p), 1e-4
    right, left = _year(j + h, a, theta, p), _year(j - h, a, theta, p)
    up, down = _year(j, a + h, theta, p), _year(j, a - h, theta, p)
    cross = (right[0] - left[0]) * (up[1] - down[1]) - (right[1] - left[1]) * (up[0] - down[0])
    return [following[0] - j, following[1] - a, cross / (4 * h * h) - 1]


def thresholds(points: np.ndarray, guess: Sequence[float]) -> np.ndarray:
    """For rows of parameters: theta, and its derivative by each. Each starts from the last."""
    found, solution = [], np.array(guess)
    for p in points:
        solution = root(_equations, solution, p.tolist()).x
        row = [solution[2]]
        for change in _STEP * np.diag(p):
            more, less = (
                root(_equations, solution, each.tolist()).x for each in (p + change, p - change)
            )
            row.append((more[2] - less[2]) / (2 * change.sum()))
        found.append(row)
    return np.array(found)

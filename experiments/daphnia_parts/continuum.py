"""The unforced steady state and its Hopf curve without cells, as a reference apart from jaxpop.

At constant food, length is a function of age: x = L − (L − x0) e^(−γa), with L = xm h. So every
integral over the population is a sum of exponentials, and so is its response to a change of food.
"""

import contourpy
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from daphnia_parts import MODEL

X0, XJ, XM, FH, GAMMA, RM, ALPHA = (
    float(MODEL.params[name]) for name in ("x0", "xj", "xm", "Fh", "gamma", "rm", "alpha0")
)


def _maturity(h: NDArray) -> NDArray:
    return np.log((XM * h - X0) / (XM * h - XJ)) / GAMMA


def _moment(power: int, h: NDArray, rate: NDArray, age: NDArray | float) -> NDArray:
    """The integral of x^power e^(−rate a) over the ages a from `age` on."""
    if power == 0:
        return np.exp(-rate * age) / rate
    kept, faded = (_moment(power - 1, h, each, age) for each in (rate, rate + GAMMA))
    return XM * h * kept - (XM * h - X0) * faded


def _intake(mu: NDArray) -> NDArray:
    """The h at which a newborn just replaces itself."""

    def surplus(h: NDArray, rate: NDArray) -> NDArray:
        return RM * h * _moment(2, h, rate, _maturity(h)) - 1

    return np.array([brentq(surplus, XJ / XM * (1 + 1e-15), 1, (m,), 1e-16) for m in mu])


def least_capacity(mu: NDArray) -> NDArray:
    """The K at which R₀ = 1, which is also the food at the steady state for any greater K."""
    h = _intake(mu)
    return FH * h / (1 - h)


def _grazed(mu: NDArray, h: NDArray, root: NDArray) -> NDArray:
    """The 1 − F/K at which the steady state has the eigenvalue `root`. It must be real."""
    age, decay = _maturity(h), GAMMA + root
    # A change of h by e^(root t) changes the length at age a by gain × (1 − e^(−decay a)).
    gain = GAMMA * XM / decay

    def larger(start: NDArray | float) -> NDArray:
        return 2 * gain * (_moment(1, h, mu, start) - _moment(1, h, mu + decay, start))

    sooner = gain * (1 - np.exp(-decay * age)) / (GAMMA * (XM * h - XJ))
    direct = 1 / h + RM * h * (larger(age) + XJ**2 * np.exp(-mu * age) * sooner)
    births = direct / (1 - RM * h * _moment(2, h, mu + root, age))
    grazing = 1 / h + (births * _moment(2, h, mu + root, 0) + larger(0)) / _moment(2, h, mu, 0)
    return (1 + root / ALPHA) / (2 - h * (1 - h) * grazing)


def hopf_curves(mortalities: tuple[float, float]) -> list[NDArray]:
    """Each curve with an imaginary pair of eigenvalues, as rows of μ, K and the period in days."""
    mu, omega = np.geomspace(*mortalities, 1200), np.geomspace(0.02, 1.5, 1200)
    phases = np.angle(_grazed(mu, _intake(mu), 1j * omega[:, None]))
    # The phase also changes sign where it wraps round, and there 1 − F/K is negative.
    lines = contourpy.contour_generator(mu, omega, np.ma.masked_outside(phases, -1, 1)).lines(0)
    curves = []
    for mus, omegas in map(np.transpose, lines):
        grazed = _grazed(mus, _intake(mus), 1j * omegas).real
        K = least_capacity(mus) / np.where(grazed < 1, 1 - grazed, np.nan)
        curves.append(np.array([mus, K, 2 * np.pi / omegas]))
    return curves

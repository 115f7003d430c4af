"""Wikan's three theorems on two age classes, over the whole range of each."""

import itertools

import numpy as np
import pytest

import jaxpop as jp
from jaxpop import Bifurcation

#: gamma as a share of its lower limit, at which the threshold goes to infinity.
SHARES = (0, 0.1, 0.4, 0.7, 0.9)


def power(z, gamma):
    """(1 + γz)^(1/γ)."""
    return (1 + gamma * z) ** (1 / gamma) if gamma else np.exp(z)


def check(found, value, kind, supercritical=True):
    assert found.value == pytest.approx(value, rel=1e-9), found.params
    assert (found.kind, found.supercritical) == (kind, supercritical), found.params


def with_adults(sigma, P, share):
    """The threshold of the first theorem, and its closed form."""
    z = (1 + 2 * sigma * P) / (1 + sigma * P)
    gamma, least = -share / z, 1 / (1 + sigma * P)
    F1 = least * power(z, gamma)
    params = {"F2": lambda p: p.sigma * p.F1, "sigma": sigma, "P": P, "gamma": gamma}
    model = jp.models.prey_fecundity("adults")
    return jp.threshold(model, "F1", (1.5 * least, 3 * F1), params=params), F1


@pytest.mark.slow
def test_fecundity_that_falls_with_adults():
    for sigma, P, share in itertools.product((0.3, 1, 5 / 3, 6), (0.1, 0.4, 0.7, 1), SHARES):
        found, F1 = with_adults(sigma, P, share)
        is_exception = (sigma, P, share) == (6, 0.7, 0.9)  # see the next test
        check(found, F1, Bifurcation.NEIMARK_SACKER, supercritical=not is_exception)
        least = 1 / (1 + sigma * P)
        elasticity = sigma * P * least * (least / (1 - share) - 1)
        assert found.elasticity["sigma"] == pytest.approx(elasticity, rel=1e-7, abs=1e-9)
        assert found.elasticity["P"] == pytest.approx(elasticity, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize(("P", "share"), [(0.7, 0.9), (0.6, 0.93), (1, 0.8), (0.7, 0.8)])
def test_the_first_theorem_fails_near_the_limit_of_gamma_and_orbits_confirm_it(P, share):
    found, F1 = with_adults(6, P, share)
    gamma = float(found.params["gamma"])
    steady = float((1 - (F1 * (1 + 6 * P)) ** -gamma) / gamma)
    x1, x2, adults = steady / P, 1.02 * steady, []
    for _ in range(100_000):
        x1, x2 = F1 * (x1 + 6 * x2) * (1 - gamma * x2) ** (1 / gamma), P * x1
        adults.append(x2)
    # At the threshold itself only the cubic term can change the size of an oscillation.
    growth = np.ptp(adults[-5000:]) / np.ptp(adults[:5000])
    assert abs(growth - 1) > 0.01
    assert found.supercritical == (growth < 1) == (share < 0.9)


@pytest.mark.slow
def test_fecundity_that_falls_with_the_total():
    model = jp.models.prey_fecundity("total")
    for P, share in itertools.product((0.02, 0.2, 0.4, 0.49, 0.51, 0.6, 0.8, 0.98), SHARES):
        z = 2 / (1 - P) if P < 0.5 else (1 + 2 * P) / P
        gamma = -share / z
        F = power(z, gamma) / (1 + P)
        params = {"F1": lambda p: p.F, "F2": lambda p: p.F, "P": P, "gamma": gamma}
        found = jp.threshold(model, "F", (1.5 / (1 + P), 3 * F), params=params)
        check(found, F, Bifurcation.FLIP if P < 0.5 else Bifurcation.NEIMARK_SACKER)
        slope = (2 / (1 - P) ** 2 if P < 0.5 else -1 / P**2) / (1 + gamma * z) - 1 / (1 + P)
        assert found.sensitivity["P"] == pytest.approx(F * slope, rel=1e-7)


@pytest.mark.slow
def test_survival_that_falls_with_density():
    model = jp.models.prey_survival()
    for F, alpha2, share in itertools.product((8, 25, 400), (0.01, 1, 3, 7), SHARES):
        z = 2 * (F + alpha2) / F
        gamma = -share / z
        P = power(z, gamma) / F
        params = {"F": F, "alpha2": alpha2, "gamma": gamma}
        found = jp.threshold(model, "P", (1.5 / F, 3 * P), params=params)
        check(found, P, Bifurcation.NEIMARK_SACKER)
        assert found.sensitivity["alpha2"] == pytest.approx(2 * P / F / (1 + gamma * z), rel=1e-7)

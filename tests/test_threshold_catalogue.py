"""Every reference threshold of the built-in maps. The values were computed apart from jaxpop."""

import itertools

import numpy as np
import pytest

import jaxpop as jp
from jaxpop import Bifurcation, models

pytestmark = pytest.mark.slow

NS, FLIP = Bifurcation.NEIMARK_SACKER, Bifurcation.FLIP
TRANSCRITICAL = Bifurcation.TRANSCRITICAL
SURVIVALS = (0.05, 0.2, 0.35, 0.49, 0.51, 0.65, 0.8, 0.95)


def check(model, name, span, value, kind, **params):
    found = jp.threshold(model, name, span, params=params)
    assert (found.value, found.kind) == (pytest.approx(value, rel=1e-9), kind), params


def check_total(model, total, kind, stop=1e7, **params):
    """The population at which the steady state loses stability, as fecundity rises."""
    invasion = jp.threshold(model, "F", (1e-3, stop), params=params)
    found = jp.threshold(model, "F", (1.5 * invasion.value, stop), params=params)
    size = sum(np.sum(part) for part in found.state.values())
    assert (size, found.kind) == (pytest.approx(total, rel=1e-9), kind), params


def test_consumers():
    slow = models.consumer_resource(maturation=2)
    check(slow, "theta", (4, 20), 8.1010838877, NS, mu_d=0.75, delta=0.4)
    check(slow, "delta", (0.3, 1), 0.5685727957, NS, mu_d=0.75, theta=6)
    check(models.continuous_death(), "theta", (6, 20), 10.2213111611, NS)
    for eta, theta in [(0, 10.4378491471), (0.5, 16.5298012132), (1, 16.0232397264)]:
        check(models.niche_shift(), "theta", (7, 30), theta, NS, eta=eta)


@pytest.mark.parametrize(
    ("case", "params", "low", "kind", "high"),
    [
        (1, {}, 0.4267440643, NS, 1.2947307326),
        (2, {}, 0.2989370986, NS, 2.3850559566),
        (2, {"F": 58.5, "P": 0.2}, 0.929063656, FLIP, 2.4121039034),
        (4, {}, 0.2639997226, NS, 0.876782933),
    ],
)
def test_prey_and_predator(case, params, low, kind, high):
    model = models.prey_predator(case)
    for start in np.linspace(1.01 * low, 0.99 * high, 5):
        check(model, "beta", (start, 0), low, kind, **params)
        check(model, "beta", (start, 5), high, NS, **params)


def test_wikans_tables():
    tables = {
        1: [0.2917528820, 0.3196441102, 0.3858556725],
        2: [0.0739968058, 0.0861836863, 0.1197170719],
    }
    for case, column in tables.items():
        for beta1, beta2 in zip((1, 0.75, 0.5), column):
            check(models.prey_predator(case), "beta2", (0.5, 0), beta2, NS, beta1=beta1)
    params = {"F1": 3, "F2": 6, "G1": 3, "G2": 4, "Q": 0.7}
    check(models.prey_predator(1), "beta", (0.5, 0), 0.2913515810, NS, **params)


@pytest.mark.parametrize("span", [(8, 0), (0.01, 8)])
def test_juveniles_and_adults_persist(span):
    check(models.juvenile_adult(1), "b", span, 2.6, TRANSCRITICAL)
    check(models.juvenile_adult(2), "b", span, 2.351470588235, TRANSCRITICAL)
    for p, a1, a2 in itertools.product((2, 3), (0.1, 0.6), (0.5, 0.8, 0.95)):
        b = (1 - a2**p) / (p * a1 * a2 ** (p - 2))
        check(models.juvenile_adult(p), "b", span, b, TRANSCRITICAL, gamma=1, a1=a1, a2=a2)


@pytest.mark.parametrize("P", SURVIVALS)
def test_two_and_three_age_classes(P):
    two = (2 / (1 - P), FLIP) if P < 0.5 else ((1 + 2 * P) / P, NS)
    check_total(models.leslie(2), *two, P=P)
    check_total(models.leslie(3), 2 * (1 + P**2) / (1 - P + P**2), FLIP, P=P)


@pytest.mark.parametrize("classes", [2, 3, 4])
def test_age_classes_that_all_survive(classes):
    found = jp.threshold(models.leslie(classes), "F", (1, 1e3), params={"P": 1})
    assert found.state["x"].sum() == pytest.approx(classes + 1, rel=1e-8)


def test_more_age_classes():
    check(models.leslie(4), "F", (2, 1e3), 55.7436902790, NS, P=0.8)
    kinds = [
        jp.threshold(models.leslie(4), "F", (2, 99), params={"P": P}).kind for P in (0.6, 0.62)
    ]
    assert kinds == [FLIP, NS]
    check_total(models.leslie(8), 8.7301017234, NS, P=0.9)
    check_total(models.leslie(9), 9.3889569177, FLIP, P=0.9)
    check(models.leslie(3, 2), "F", (2, 99), 6.3169571462, FLIP)
    check(models.leslie(4, 3), "F", (5, 99), 46.9941687219, NS)
    check_total(models.leslie(5, 3), 6.1264535401, FLIP, P=0.8)


def test_a_species_that_breeds_once():
    model = models.leslie(3, 3)
    check(model, "F", (1, 9), 4, TRANSCRITICAL)
    with pytest.raises(ValueError, match="no stable steady state"):
        jp.threshold(model, "F", (6, 99))


@pytest.mark.parametrize("P", SURVIVALS)
def test_short_delays(P):
    sizes = [2, 2 - P, (2 - 3 * P + np.sqrt(P**2 + 4)) / 2]
    for delay, size in enumerate(sizes):
        model, kind = models.delayed_recruitment(delay), NS if delay else FLIP
        check(model, "F", (2 * (1 - P), 1e20), (1 - P) * np.exp(size / (1 - P)), kind, P=P)


def test_long_delays():
    for delay, size in [(3, 2.3633282379), (4, 2.2554770653), (5, 2.1897830238)]:
        check_total(models.delayed_recruitment(delay), (delay + 1) * size, NS)


def test_two_stages():
    check(models.two_stage(), "F", (3, 99), 16.5347645710, FLIP)
    for p, mu1, mu2 in itertools.product((0.1, 0.5, 0.9), (0.3, 0.9), (0.1, 0.5, 0.8)):
        total = 2 * (mu1 + mu2 - mu1 * p) * (1 - mu2 + mu1 * p)
        total /= (1 - mu2) * (1 + mu2 - mu1 * p) * (1 - mu1 * (1 - p))
        check_total(models.two_stage(), total, FLIP, p=p, mu1=mu1, mu2=mu2)


def test_classics():
    check(models.logistic(), "r", (2, 4), 3, FLIP)
    check(models.logistic(), "r", (2, 0), 1, TRANSCRITICAL)
    check(models.ricker(), "r", (1, 4), 2, FLIP)
    check(models.beverton_holt(), "R", (3, 0), 1, TRANSCRITICAL)
    for b in (-0.5, 0.1, 0.3):
        check(models.henon(), "a", (0.01, 2), 3 * (1 - b) ** 2 / 4, FLIP, b=b)
        check(models.henon(), "a", (0.01, -2), -((1 - b) ** 2) / 4, Bifurcation.FOLD, b=b)
    for K, way in itertools.product((0.1, 0.5, 0.99), (-1, 1)):
        check(models.circle(), "omega", (0, way), way * K / (2 * np.pi), Bifurcation.FOLD, K=K)


def test_the_ricker_map_has_no_cycle_below_a_rate_of_zero():
    found = jp.threshold(models.ricker(), "r", (1, -1))
    assert found.value == pytest.approx(0, abs=1e-9)


def test_the_delayed_logistic_map_has_its_textbook_coefficient():
    # With the eigenvector (μ, 1), of length √2, the real part of the coefficient is −2.
    state = {"x": 0.11, "y": 0.21}
    model = jp.Map(lambda s, p: (p.r * s.x * (1 - s.y), s.x), state=state, params={"r": 1.5})
    found = jp.threshold(model, "r", (1.5, 3))
    assert (found.value, found.rotation, found.coefficient) == pytest.approx((2, 1 / 6, -1))

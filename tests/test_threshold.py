"""Where a cycle loses stability, how, and what is said when it does not."""

import numpy as np
import pytest
from normal_forms import CUBIC, LOGISTIC, SPIRAL

import jaxpop as jp
from jaxpop import Bifurcation

CONSUMER = jp.models.consumer_resource()


def exactly(value, rel=1e-9):
    return pytest.approx(value, rel=rel, abs=1e-11)


def test_the_consumers_invariant_curve():
    found = jp.threshold(CONSUMER, "theta", (10, 30))
    assert (found.kind, found.period, found.supercritical) == (Bifurcation.NEIMARK_SACKER, 1, True)
    assert found.value == exactly(16.0232397264)
    assert found.state == exactly({"j": 1.5953181339, "a": 28.5811551644})
    assert found.rotation == pytest.approx(0.239150549, abs=1e-9)
    assert found.multiplier == exactly(np.exp(2j * np.pi * found.rotation))
    slopes = {"delta": -32.950465, "q": 32.950465, "rho": 0, "mu_d": -73.13534}
    assert found.sensitivity == pytest.approx(slopes, rel=1e-7, abs=1e-9)
    assert found.elasticity["mu_d"] == exactly(-73.13534 * 0.5 / 16.0232397264, 1e-7)
    assert str(found) == "theta = 16.0232397264: supercritical Neimark–Sacker"


@pytest.mark.parametrize(
    ("delta", "theta"), [(0.2, 41.6855634276), (0.4, 20.1720237574), (1, 7.9486304835)]
)
@pytest.mark.parametrize("stop", [60, 1e4, 1e20])
def test_the_answer_does_not_depend_on_the_range(delta, theta, stop):
    found = jp.threshold(CONSUMER, "theta", (3 / delta, stop), params={"delta": delta})
    assert found.value == exactly(theta)


@pytest.mark.parametrize("delta", [0.1, 0.5, 1])
@pytest.mark.parametrize("mu_d", [0.2, 0.5, 0.8])
@pytest.mark.parametrize("way", [(1.5, 0.1), (0.1, 1.5)], ids=["extinction", "invasion"])
@pytest.mark.slow
def test_the_consumer_persists_as_the_closed_form_says(delta, mu_d, way):
    growth = delta - 0.01
    theta = (1 - mu_d) / (mu_d**2 * growth * np.exp(growth))
    params = {"delta": delta, "mu_d": mu_d}
    found = jp.threshold(CONSUMER, "theta", theta * np.array(way), params=params)
    assert (found.kind, found.supercritical) == (Bifurcation.TRANSCRITICAL, True)
    assert found.value == exactly(theta)
    assert found.state == {"j": 0, "a": 0}
    assert found.sensitivity["delta"] == exactly(-theta * (1 + 1 / growth), 1e-8)
    assert found.sensitivity["mu_d"] == exactly(-theta * (1 / (1 - mu_d) + 2 / mu_d), 1e-8)


@pytest.mark.parametrize("start", [0.2, 0.3])
def test_the_three_cycle_of_prey_and_predator_ends_in_a_fold(start):
    found = jp.threshold(jp.models.prey_predator(3), "beta", (start, 0.5), period=3)
    assert (found.kind, found.period, found.supercritical) == (Bifurcation.FOLD, 3, False)
    assert found.value == pytest.approx(0.31912653, abs=5e-9)


def test_the_steady_state_of_prey_and_predator_is_stable_between_two_curves():
    ends = [jp.threshold(jp.models.prey_predator(3), "beta", (1, stop)) for stop in (0, 5)]
    assert [end.value for end in ends] == exactly([0.2589504194, 1.8666971421])


def test_an_absent_predator_invades_when_it_can_replace_itself():
    F, P, G, Q = 3.0, 0.9, 4.0, 0.9
    prey = np.log(F * (1 + P))
    beta = -np.log(1 - 1 / (G * (1 + Q))) / prey
    model, absent = jp.models.prey_predator(3), {"y1": 0, "y2": 0}
    invasion = jp.threshold(model, "beta", (0.01, 1), params={"F": F}, initial=absent)
    extinction = jp.threshold(model, "beta", (0.5, 0.01), params={"F": F})
    for found in (invasion, extinction):
        assert (found.kind, found.supercritical) == (Bifurcation.TRANSCRITICAL, True)
        assert found.value == exactly(beta)
        assert found.state == exactly({"x1": prey / (1 + P), "x2": P * prey / (1 + P), **absent})
        # Both fecundities of the prey are derived from F.
        assert found.sensitivity["F"] == exactly(-beta / (prey * F), 1e-8)
    with pytest.raises(ValueError, match="can already invade"):
        jp.threshold(model, "beta", (0.5, 1), params={"F": F}, initial=absent)


@pytest.mark.parametrize(
    ("period", "start", "r"),
    [
        (1, 2, 3),
        (2, 3.2, 1 + 6**0.5),
        (4, 3.5, 3.5440904),
        (8, 3.55, 3.5644073),
        (16, 3.566, 3.5687594),
    ],
)
def test_the_logistic_cascade(period, start, r):
    found = jp.threshold(CUBIC, "a", (start - 1, 3), period=period, **LOGISTIC)
    assert (found.kind, found.period, found.supercritical) == (Bifurcation.FLIP, period, True)
    assert found.value + 1 == pytest.approx(r, abs=5e-8)


def test_going_back_a_doubled_cycle_ends_at_the_flip_that_made_it():
    found = jp.threshold(CUBIC, "a", (2.5, 1), period=4, **LOGISTIC)
    assert (found.kind, found.period) == (Bifurcation.FLIP, 2)
    assert found.value + 1 == exactly(1 + 6**0.5)


def test_the_logistic_window_of_period_three_opens_with_a_fold():
    found = jp.threshold(CUBIC, "a", (2.835, 2.5), period=3, **LOGISTIC)
    assert found.kind == Bifurcation.FOLD
    assert found.value + 1 == exactly(1 + 8**0.5)


def test_a_fold_and_its_coefficient():
    found = jp.threshold(CUBIC, "e", (0, -1), params={"a": 0.6, "b": -0.5})
    assert (found.kind, found.multiplier, found.rotation) == (Bifurcation.FOLD, 1, 0)
    assert (found.value, found.state["x"], found.coefficient) == exactly((-0.18, 5.6, -0.5))
    assert found.sensitivity["a"] == exactly(-0.6, 1e-8)


@pytest.mark.parametrize(("b", "c"), [(0, 1), (0, -1), (0.5, -0.2), (0.5, -0.3)])
def test_a_flips_criticality_is_what_orbits_show(b, c):
    params = {"b": b, "c": c}
    found = jp.threshold(CUBIC, "a", (-1, -3), params=params)
    assert (found.kind, found.multiplier, found.rotation) == (Bifurcation.FLIP, -1, 0.5)
    assert (found.value, found.coefficient) == exactly((-2, -(c + b**2)))
    u, sizes = 0.05, []
    for _ in range(100):
        u = -u + b * u**2 + c * u**3
        sizes.append(abs(u))
    assert found.supercritical == (sizes[-1] < sizes[1]) == (c + b**2 > 0)


@pytest.mark.parametrize("c", [-0.8, 0.4])
@pytest.mark.parametrize("turns", [0.03, 0.2, 0.45])
@pytest.mark.slow
def test_a_neimark_sacker_coefficient_has_the_stated_normalisation(c, turns):
    found = jp.threshold(SPIRAL, "a", (0.2, 3), params={"c": c, "turns": turns})
    assert (found.value, found.rotation) == exactly((1, turns))
    assert found.coefficient == exactly(2 * c, 1e-7)
    assert found.supercritical == (c < 0)
    assert ("subcritical" in str(found)) == (c > 0)


@pytest.mark.parametrize("b", [-1, 1])
def test_an_allee_effect_makes_invasion_backward(b):
    params = {"b": b, "c": -1, "origin": 0}
    found = jp.threshold(CUBIC, "a", (-0.5, 1), params=params, initial={"x": 0.01})
    assert (found.kind, found.supercritical) == (Bifurcation.TRANSCRITICAL, b < 0)
    assert (found.value, found.coefficient) == exactly((0, b))
    # Immigration pulls the branches apart, so the threshold has no derivative by it.
    assert np.isnan(found.sensitivity["e"]) and found.sensitivity["b"] == exactly(0)


@pytest.mark.parametrize("width", [1e-1, 1e-2, 1e-3])
def test_a_short_stretch_of_instability_is_not_stepped_over(width):
    params = {"floor": 1 + 0.05 * width**2, "bowl": -0.05}
    found = jp.threshold(SPIRAL, "a", (-3, 4), params=params, steps=2)
    assert found.value == pytest.approx(-width, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "span", "keywords", "message"),
    [
        ("a", (0.5, 1.9), LOGISTIC, r"no threshold in range.*from a = 0\.5 to 1\.9"),
        ("a", (0.5, 2 - 1e-6), LOGISTIC, "no threshold in range"),
        ("a", (2.2, 3), LOGISTIC, "settles on a 2-cycle; set period=2"),
        ("a", (1.5, 3), LOGISTIC | {"period": 2}, "settles on a steady state"),
        ("a", (2.9, 3), LOGISTIC, "does not settle"),
        ("a", (4, 5), LOGISTIC, "the orbit escapes"),
        ("a", (-0.5, 1), {"params": {"wall": -0.2}}, r"did not converge beyond a = -0\.2"),
        ("origin", (5, -5), {}, "goes below zero"),
        ("a", (-0.5, 0.5), {"params": {"e": 1}}, "grows without bound"),
    ],
)
def test_no_threshold_is_an_error_that_says_why(name, span, keywords, message):
    with pytest.raises(ValueError, match=message):
        jp.threshold(CUBIC, name, span, **keywords)


def test_a_cycle_that_is_negative_in_any_year_has_no_threshold():
    # The 2-cycle is 1 ± √(−4 − 2a). It dips below zero at a = −2.5, and is stable until a = −3.
    for x in (0.5, 1.5):
        keywords = {"initial": {"x": x}, "period": 2}
        with pytest.raises(ValueError, match="below zero"):
            jp.threshold(CUBIC, "a", (-2.2, -4), params={"c": 0.5, "origin": 1}, **keywords)
        with pytest.raises(ValueError, match="below zero"):
            jp.threshold(CUBIC, "a", (-2.7, -2), params={"c": 0.5, "origin": 1}, **keywords)


@pytest.mark.parametrize(
    ("name", "span", "keywords", "error", "message"),
    [
        ("thta", (10, 30), {}, ValueError, "did you mean 'theta'"),
        ("j", (10, 30), {}, ValueError, "state variable"),
        ("theta", (10, 10), {}, ValueError, "both ends"),
        ("theta", (10, np.inf), {}, ValueError, "an end of the range"),
        ("theta", (10, 20, 30), {}, TypeError, "pair of numbers"),
        ("theta", 10, {}, TypeError, "pair of numbers"),
        ("theta", (10, 30), {"params": {"theta": 3}}, ValueError, "given twice"),
        ("theta", (10, 30), {"period": 0}, ValueError, "period"),
        ("theta", (10, 30), {"steps": 0}, ValueError, "steps"),
        ("theta", (10, 30), {"initial": {"j": -1}}, ValueError, "starts below zero"),
    ],
)
def test_bad_input(name, span, keywords, error, message):
    with pytest.raises(error, match=message):
        jp.threshold(CONSUMER, name, span, **keywords)


@pytest.mark.parametrize("b", [0.25, 0.5, 2.0])
@pytest.mark.parametrize("span", [(2.0, 0.5), (0.5, 2.0)])
def test_a_power_law_invades_at_one(b, span):
    model = jp.Map(
        lambda s, p: p.c * p.r * s.x / (1 + s.x**p.b),
        state={"x": 0.5},
        params={"r": 2.0, "b": 1.0, "c": 1.0},
        populations="x",
    )
    found = jp.threshold(model, "r", span, params={"b": b})
    assert found.kind == jp.Bifurcation.TRANSCRITICAL
    assert found.value == pytest.approx(1, rel=1e-9)
    assert found.sensitivity == pytest.approx({"b": 0, "c": -1}, abs=1e-9)


@pytest.mark.parametrize(("span", "k"), [((0.5, 1.5), -1), ((1.5, 0.5), -1), ((0.5, 1.5), 1)])
def test_a_pitchfork_is_called_one_from_either_side(span, k):
    model = jp.Map(lambda s, p: p.r * s.x + p.k * s.x**3, state={"x": 0.1}, params={"r": 1, "k": 0})
    found = jp.threshold(model, "r", span, params={"k": k})
    assert (found.kind, found.supercritical) == (jp.Bifurcation.PITCHFORK, k < 0)
    assert found.value == pytest.approx(1, rel=1e-9)

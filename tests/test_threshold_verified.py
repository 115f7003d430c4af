"""A bifurcation is named only if it is there, whatever the units."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from normal_forms import CUBIC

import jaxpop as jp
from jaxpop import Bifurcation
from jaxpop.bifurcation.numerics.roots import zeros_between
from tests.flows import PREDATION


def _fishery(s, p):
    return 3 * s.u * (1 - s.u) - s.u * s.v - p.a * (1 - jnp.exp(-5 * s.u)), s.v * (3 * s.u - 1)


def _sandstede(s, p):
    return -s.x + 2 * s.y + s.x**2, (2 - p.a) * s.x - s.y - 3 * s.x**2 + 1.5 * s.x * s.y


def _circle(s, p):
    growth, turning = 1 - s.x**2 - s.y**2, p.a - s.y
    return growth * s.x - turning * s.y, growth * s.y + turning * s.x


def _oxidation(s, p):
    free, both = 1 - s.x - s.y - s.w, 10 * s.x * s.y
    rates = 5 * free**2 - 2 * s.x**2 - both, p.q * free - 0.1 * s.y - both
    return tuple(p.c * rate for rate in (*rates, 0.0675 * (free - p.k * s.w)))


def _predation(s, p):
    # The Hopf point is at K = 3, with frequency c/√6. z follows the prey at its own rate.
    eaten = s.x * s.y / (1 + s.x)
    return p.c * (s.x * (1 - s.x / p.K) - eaten), p.c * (eaten - 0.5 * s.y), p.fast * (s.x - s.z)


OXIDATION = jp.Flow(
    _oxidation,
    state={"x": 0.001137, "y": 0.891483, "w": 0.062345},
    params={"q": 1, "k": 0.4, "c": 1},
)
TWO_SPEEDS = jp.Flow(
    _predation,
    state={"x": 1.0, "y": 0.5, "z": 1.0},
    params={"K": 2.0, "c": 1.0, "fast": 1.0},
    populations=("x", "y"),
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "state", "populations", "span", "end"),
    [
        (_fishery, {"u": 0.34, "v": 0.33}, ("u", "v"), (0.68, 0.8), 0.708073),
        (_sandstede, {"x": 0.6, "y": 0.1}, (), (0.2, -0.2), 0),
        (_circle, {"x": 0.6, "y": 0.1}, (), (2, 0.5), 1),
    ],
    ids=["heteroclinic", "homoclinic", "saddle-node"],
)
def test_a_cycle_ends_with_an_infinite_period(field, state, populations, span, end):
    params = {"a": lambda p: p.k - 2 * p.c, "k": 0.0, "c": 0.0}
    model = jp.Flow(field, state=state, params=params, populations=populations)
    found = jp.threshold(model, "k", span)
    assert (found.kind, found.period) == (Bifurcation.INFINITE_PERIOD, 1)
    assert found.value == pytest.approx(end, abs=1e-6)
    assert found.sensitivity["c"] == pytest.approx(2, rel=1e-3)
    with pytest.raises(ValueError, match="no equations"):
        jp.follow(found, "c", (0, 1))
    ds = jp.branch(model, "k", span, steps=20)
    assert ds.end == "infinite period" and ds.stable.all() and (ds.event[:-1] == "").all()
    assert ds.k[-1] == pytest.approx(end, abs=1e-6)


@pytest.mark.slow
def test_a_fold_of_cycles_in_a_canard_is_where_orbits_stop_spiking():
    def field(s, p):
        return s.v - s.v**3 / 3 - s.w + p.I, 0.08 * (s.v + 0.7 - 0.8 * s.w)

    model = jp.Flow(field, state={"v": 1.0, "w": 0.0}, params={"I": 0.5})
    found = jp.threshold(model, "I", (0.6, 0))
    assert found.kind == Bifurcation.FOLD
    sides = jp.classify(model, params={"I": found.value + np.array([1e-5, -1e-5])})
    assert list(sides.kind.values) == [jp.Kind.PERIODIC, jp.Kind.EQUILIBRIUM]


@pytest.mark.slow
def test_with_impulses_a_planar_cycle_does_flip():
    # After a turn of the clock, x is the logistic map of what it was.
    reset = jp.Trigger(
        when=lambda t, s, p: s.clock - 1, then=lambda s, p: (0.0, p.r * s.x * (1 - s.x))
    )
    model = jp.Flow(
        lambda s, p: (1.0, 0 * s.x),
        section=lambda s, p: s.clock - 0.5,
        triggers=reset,
        state={"clock": 0.0, "x": 0.3},
        params={"r": 2.5},
    )
    found = jp.threshold(model, "r", (2.5, 3.4))
    assert (found.kind, found.value) == (Bifurcation.FLIP, pytest.approx(3))


@pytest.mark.parametrize("c", [1, pytest.param(1e-10, marks=pytest.mark.slow)])
def test_a_hopf_curve_has_its_bautin_points_and_no_more(c):
    # Bykov, Yablonskii and Kim's oxidation of CO.
    hopf = jp.threshold(OXIDATION, "q", (0.6, 2.3), params={"c": c}, period=0)
    curve = jp.follow(hopf, "k", (0.01, 2.8))
    changes = curve.k.values[curve.event == "criticality"]
    assert sorted(changes) == pytest.approx([0.2325, 0.30588], abs=1e-4)
    assert json.loads(curve.ends) == ["Bogdanov–Takens"] * 2


@pytest.mark.parametrize(
    ("height", "zero"),
    [
        (lambda s: 1 + s - 1e18 * s**40 * (s == 1), np.nan),
        (lambda s: 1 / (s - 0.3), np.nan),
        (lambda s: np.where(s == 1, -1, np.where(s == 0, 1, np.nan)), np.nan),
        (lambda s: s - 1e-17, 0),
        (lambda s: s**3 - 0.125, 0.5),
    ],
)
def test_only_a_true_zero_is_an_event(height, zero):
    first, last = height(np.zeros(1)), height(np.ones(1))
    with np.errstate(all="ignore"):
        found = zeros_between(lambda _, shares: height(shares), first, last, np.full(1, 1e-10))
    np.testing.assert_allclose(found, zero, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("c", "fast"), [(1e-10, 1e-10), (1e12, 1e12), (1e-8, 1)])
def test_the_unit_of_time_changes_no_name(c, fast):
    keywords = {"params": {"c": c, "fast": fast}, "period": 0}
    hopf, extinction = (jp.threshold(TWO_SPEEDS, "K", (2, end), **keywords) for end in (5, 0.5))
    assert (hopf.kind, hopf.supercritical) == (Bifurcation.HOPF, True)
    assert (hopf.value, hopf.frequency / c) == pytest.approx((3, 6**-0.5), rel=1e-8)
    assert (extinction.kind, extinction.value) == (Bifurcation.TRANSCRITICAL, pytest.approx(1))
    with pytest.raises(ValueError, match=f"is stable.*real part {-c / 20:.4g};".replace("+", ".")):
        jp.threshold(TWO_SPEEDS, "K", (2, 2.5), **keywords)


@pytest.mark.slow
def test_a_hopf_curve_that_only_slows_down_has_no_bogdanov_takens_point():
    hopf = jp.threshold(TWO_SPEEDS, "K", (2, 5), period=0)
    curve = jp.follow(hopf, "c", (1e-5, 1), steps=10)
    assert (curve.event == "").all() and json.loads(curve.ends) == ["range"] * 2
    np.testing.assert_allclose(curve.frequency, curve.c / 6**0.5, rtol=1e-8)


@pytest.mark.slow
def test_each_point_of_a_surface_has_its_own_time_scale():
    cs, params = 10.0 ** np.arange(-12, 13, 6), {"fast": lambda p: p.c}
    ds = jp.thresholds(TWO_SPEEDS, "K", (2, 5), {"c": cs}, params=params, period=0, progress=False)
    np.testing.assert_allclose([ds.value, ds.frequency / cs], [[3] * 5, [6**-0.5] * 5], rtol=1e-8)


@pytest.mark.slow
def test_a_slow_transcritical_point_is_no_pitchfork():
    model = jp.Flow(
        lambda s, p: 1e-14 * (p.r * s.x - s.x**2 - s.x**3), state={"x": 0.1}, params={"r": -0.1}
    )
    assert jp.threshold(model, "r", (-0.1, 1), period=0).kind == Bifurcation.TRANSCRITICAL


@pytest.mark.parametrize("b", [0.1, 0.3, 0.7])
def test_rounding_gives_a_degenerate_flip_no_criticality(b):
    found = jp.threshold(CUBIC, "a", (-1, -3), params={"b": b, "c": -(b**2) * (1 - 1e-15)})
    assert (found.coefficient, found.supercritical, str(found)) == (0, False, "a = -2: flip")


@pytest.mark.slow
def test_one_loop_is_not_an_equilibrium():
    with pytest.raises(ValueError, match="asks for a limit cycle"):
        jp.branch(PREDATION, "K", (2, 5), period=1)
    with pytest.warns(UserWarning, match="an equilibrium is followed"):
        assert jp.threshold(PREDATION, "K", (2, 5), period=1).value == pytest.approx(3)


@pytest.mark.slow
def test_nor_are_two():
    with pytest.raises(ValueError, match="comes to rest; set period=0"):
        jp.branch(PREDATION, "K", (2, 5), period=2)
    with pytest.warns(UserWarning, match="an equilibrium is followed"):
        jp.thresholds(PREDATION, "K", (2, 5), {"m": [0.4, 0.5]}, period=1, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize("span", [(4, -1000), (3.01, 2)])
def test_a_shrinking_cycle_finds_its_hopf_point_in_any_range(span):
    found = jp.threshold(PREDATION, "K", span, initial={"x": 1.1, "y": 1.33})
    assert (found.kind, found.value) == (Bifurcation.HOPF, pytest.approx(3))

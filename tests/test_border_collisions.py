"""Cycles that meet a kink or a switch, against closed forms."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpop as jp
from jaxpop import Bifurcation

TAU = 2 * np.pi
ONE = {"state": {"x": 0.5}, "params": {"r": 1.5, "cap": 1.0}, "populations": "x"}


def growth(s, p):
    return p.r * s.x / (1 + s.x)


HARVESTED = jp.Map(lambda s, p: growth(s, p) - 2.5 * jnp.maximum(s.x - p.cap, 0), **ONE)
STOCKED = jp.Map(lambda s, p: growth(s, p) + 1.5 * jnp.maximum(s.x - p.cap, 0), **ONE)
#: In each, the steady state r − 1 meets the cap.
MAPS = {
    "loses stability": HARVESTED,
    "turns back": STOCKED,
    "jumps": jp.Map(lambda s, p: jnp.where(s.x > p.cap, 0.3 * s.x, growth(s, p)), **ONE),
    "relu": jp.Map(lambda s, p: growth(s, p) - 2.5 * jax.nn.relu(s.x - p.cap), **ONE),
    "chain": jp.chain(
        jp.Map(growth, **ONE), jp.Map(lambda s, p: s.x - 6 * jnp.clip(s.x - p.cap, 0, 0.1), **ONE)
    ),
    "weeks": jp.SeasonalMap(
        lambda k, s, p: jnp.where(k == 3, growth(s, p), jnp.where(s.x > p.cap, s.x / 2, s.x)),
        8,
        **ONE,
    ),
}


def assert_collision(found, value, **sensitivities):
    assert found.kind == Bifurcation.BORDER_COLLISION
    assert found.value == pytest.approx(value, rel=1e-6)
    assert {name: found.sensitivity[name] for name in sensitivities} == pytest.approx(
        sensitivities, rel=1e-4
    )


@pytest.mark.parametrize("name", MAPS)
def test_a_steady_state_meets_a_cap(name):
    found = jp.threshold(MAPS[name], "r", (1.5, 3))
    assert_collision(found, 2, cap=1)
    assert str(found).endswith("border collision") and np.isnan(found.multiplier)


@settings(max_examples=5)
@given(st.floats(0.76, 0.84))
def test_a_later_year_of_a_cycle_collides(cap):
    model = jp.Map(
        lambda s, p: jnp.where(s.x > p.cap, 0.1, p.r * s.x * (1 - s.x)),
        state={"x": 0.6},
        params={"r": 3.0, "cap": 0.8},
    )
    found = jp.threshold(model, "r", (3.06, 3.44), params={"cap": cap}, period=2)
    r = found.value
    assert (r + 1 + np.sqrt((r - 3) * (r + 1))) / (2 * r) == pytest.approx(cap, abs=1e-10)
    assert (found.period, found.state["x"]) == (2, pytest.approx(cap))


def test_a_kink_that_leaves_the_cycle_stable_is_no_threshold():
    model = jp.Map(lambda s, p: growth(s, p) - 0.8 * jnp.maximum(s.x - p.cap, 0), **ONE)
    with pytest.raises(ValueError, match="no threshold in range"):
        jp.threshold(model, "r", (1.5, 3))


def test_gradients_surfaces_and_curves():
    def value(cap):
        return jp.threshold(HARVESTED, "r", (1.5, 4), params={"cap": cap}).value

    with jax.enable_x64(True):
        assert jax.jit(jax.grad(value))(1.2) == pytest.approx(1)
        assert np.isnan(jax.hessian(value)(1.2))
    ds = jp.thresholds(HARVESTED, "r", (1.5, 4), {"cap": [0.8, 1, 2]})
    np.testing.assert_allclose(ds.value, 1 + ds.cap)
    assert (ds.kind == Bifurcation.BORDER_COLLISION).all()
    curve = jp.follow(jp.threshold(HARVESTED, "r", (1.5, 3)), "cap", (0.5, 2), steps=10)
    np.testing.assert_allclose(curve.r, 1 + curve.cap)
    assert json.loads(curve.ends) == ["range", "range"] and curve.stable.all()


def test_a_curve_ends_where_the_cycle_survives_its_collision():
    model = jp.Map(
        lambda s, p: growth(s, p) - p.h * jnp.maximum(s.x - 1, 0),
        state={"x": 0.5},
        params={"r": 1.5, "h": 2.5},
    )
    curve = jp.follow(jp.threshold(model, "r", (1.5, 3)), "h", (1, 3), steps=10)
    assert json.loads(curve.ends) == ["persists", "range"]
    assert curve.h[0] == pytest.approx(1.5, abs=1e-3)  # The slope beyond is 1/2 − h.


def test_a_branch_goes_on_beyond_a_kink_and_ends_at_a_jump():
    line = jp.branch(STOCKED, "r", (1.5, 3))
    assert [each.kind for each in jp.events(line)] == [Bifurcation.BORDER_COLLISION]
    assert line.r[-1] == 1.5 and line.x[-1] > 1 and not line.stable[-1]
    line = jp.branch(MAPS["jumps"], "r", (1.5, 3))
    assert line.end == "border collision" and line.r[-1] == pytest.approx(2)


def test_a_doubled_cycle_ends_where_it_merges_on_a_border():
    def step(s, p):
        grown = s.x * jnp.exp(p.r * (1 - s.x))
        return grown - 0.6 * jnp.maximum(grown - 1.8, 0)

    tree = jp.branches(jp.Map(step, state={"x": 0.4}, params={"r": 1.0}), "r", (1.5, 3.6), 4)
    # The 2-cycle has the points 1.8 and 0.2 there.
    assert jp.events(tree)[2].value == pytest.approx(np.log(9) / 0.8)
    assert "halved, border collision" in tree.ended and not tree.ended.str.contains("lost").any()


def test_an_atlas_outlines_a_steady_state_with_its_collision():
    ds = jp.scan(HARVESTED, {"r": np.linspace(1.2, 3, 12), "cap": np.linspace(0.5, 1.5, 12)})
    curves = jp.boundaries(HARVESTED, ds, 1)
    assert curves.kind.values.tolist() == [Bifurcation.BORDER_COLLISION]
    np.testing.assert_allclose(curves.r, 1 + curves.cap)
    np.testing.assert_allclose(curves.sensitivity_cap, 1, rtol=1e-6)


def forced(field=lambda s, p: 0.0, **keywords):
    return jp.SeasonalODE(
        lambda t, s, p: p.a + p.b * jnp.sin(TAU * t) - s.x + field(s, p),
        state={"x": 0.3},
        params={"a": 0.3, "b": 1.0, "level": 1.0},
        **keywords,
    )


CULL = jp.Trigger(lambda t, s, p: s.x - p.level, lambda s, p: s.x / 2)


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(forced(lambda s, p: jnp.where(s.x > p.level, 2, 0)), marks=pytest.mark.slow),
        forced(triggers=CULL),
    ],
    ids=["switch", "trigger"],
)
def test_a_peak_grazes_a_level(model):
    swing, found = 1 / np.hypot(1, TAU), jp.threshold(model, "a", (0.3, 1.2))
    assert_collision(found, 1 - swing, b=-swing, level=1)
    curve = jp.follow(found, "b", (0.5, 3), steps=5)
    np.testing.assert_allclose(curve.a, 1 - swing * curve.b, rtol=1e-6)
    assert json.loads(curve.ends) == ["range", "range"]


@pytest.mark.slow
def test_a_cycle_that_slides_along_the_level_stays_stable():
    with pytest.raises(ValueError, match="no threshold in range"):
        jp.threshold(forced(lambda s, p: jnp.where(s.x > p.level, -5, 0)), "a", (0.3, 1.2))


@pytest.mark.slow
def test_a_peak_on_the_date_at_which_a_season_ends():
    model = jp.SeasonalODE(
        lambda t, s, p: jnp.where(t < p.T, p.a, 0) - s.x,
        triggers=CULL,
        state={"x": 0.3},
        params={"a": 0.5, "T": 0.4, "level": 1.0},
    )
    a = (1 - np.exp(-1)) / (1 - np.exp(-0.4))
    assert_collision(jp.threshold(model, "a", (0.5, 3)), a, T=-a / np.expm1(0.4), level=a)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["x", "y"])
def test_a_limit_cycle_grazes_on_or_off_its_section(name):
    def field(s, p):
        rate = p.mu - s.x**2 - s.y**2 + jnp.where(getattr(s, name) > p.level, 2, 0)
        return rate * s.x - s.y, rate * s.y + s.x

    model = jp.Flow(field, state={"x": 0.3, "y": 0.0}, params={"mu": 0.2, "level": 0.8})
    assert_collision(jp.threshold(model, "mu", (0.2, 1)), 0.64, level=1.6)


def test_an_equilibrium_meets_a_kink():
    model = jp.Flow(
        lambda s, p: p.a - s.x + 2 * jnp.maximum(s.x - p.cap, 0),
        state={"x": 0.5},
        params={"a": 0.5, "cap": 1.0},
    )
    assert_collision(jp.threshold(model, "a", (0.5, 2), period=0), 1, cap=1)


def test_a_collision_in_one_year_of_a_record():
    model = jp.Map(
        lambda s, p: jnp.where(s.x > 1, 9 * s.x, p.r * p.rain),
        state={"x": 0.1},
        params={"r": 0.1},
        drivers={"rain": jp.Record([1.0, 4.0, 2.0])},
    )
    assert_collision(jp.threshold(model, "r", (0.1, 1)), 1 / 4)


@pytest.mark.slow
def test_the_voles_four_year_cycle_ends_where_a_trough_touches_the_weasels_threshold():
    def summer(t, s, p):
        eaten = 0.1 * s.N**2 / (s.N**2 + 0.01) + 8 * s.N * s.P / (s.N + 0.06)
        return 6 * s.N * (1 - s.N) - eaten, 2 * s.P * (1 - s.P / s.N)

    def winter(t, s, p):
        weasels = jnp.where(p.least < s.N, 0.5 * (1 - s.P / s.N), -3)
        return s.N * (1 - s.N) - 8 * s.N * s.P / (s.N + 0.06), s.P * weasels

    both = {"state": {"N": 0.5, "P": 0.05}, "populations": ("N", "P")}
    year = jp.chain(
        jp.SeasonalODE(summer, "Ts", params={"Ts": 0.5}, **both),
        jp.SeasonalODE(winter, "Tw", params={"Tw": 0.5, "least": 0.1}, **both),
    )

    def edge(least):
        params = {"Tw": lambda p: 1 - p.Ts, "least": least}
        return jp.threshold(year, "Ts", (0.55, 0.4), params=params, period=4)

    found = edge(0.1)
    assert (found.kind, found.value) == (
        Bifurcation.BORDER_COLLISION,
        pytest.approx(0.5212, abs=1e-4),
    )
    slope = (edge(0.1005).value - edge(0.0995).value) / 0.001
    assert found.sensitivity["least"] == pytest.approx(slope, rel=1e-3)

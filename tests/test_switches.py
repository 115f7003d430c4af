"""Switches on the state, sliding, and triggers. Every right value is a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxpop as jp


def value_and_slope(model, x, **params):
    with jax.enable_x64(True):
        year = jax.value_and_grad(lambda x: model.advance({"x": x}, params)["x"])
        return np.array(year(x))


def taxed(t, s, p):
    return jnp.where(t < 0.5, 4.0, -2.0) - jnp.where(s.x > 1, p.h, 0.0)


TAXED = jp.SeasonalODE(taxed, state={"x": 0.3}, params={"h": 1.5})


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-6), ("float32", 1e-3)])
def test_a_switch_on_the_state_enters_the_exponent(precision, tolerance):
    # Both crossings of x = 1 contract, by 2.5/4 and 2/3.5: the year is x → 5 (1 + x)/14.
    ds = jp.classify(TAXED, precision=precision)
    assert ds.period == 1
    assert float(ds.final_x) == pytest.approx(5 / 9, rel=tolerance)
    assert float(ds.lyapunov) == pytest.approx(np.log(5 / 14), rel=tolerance)


def test_a_point_does_not_depend_on_its_batch():
    h = np.linspace(1, 2.5, 11)
    together, alone = (jp.classify(TAXED, params={"h": each}) for each in (h, h[4:5]))
    for name in ("final_x", "lyapunov", "mean_x", "steps"):
        assert together[name][4] == alone[name][0]


@pytest.mark.slow
def test_a_stock_slides_along_its_limit_until_it_can_fall():
    # Held at 1 from t = 0.35 until growth ends at 0.5, the stock forgets its start.
    def field(t, s, p):
        return jnp.where(t < 0.5, 2.0, -s.x) - jnp.where(s.x > p.limit, 5.0, 0.0)

    model = jp.SeasonalODE(field, state={"x": 0.3}, params={"limit": 1.0})
    np.testing.assert_allclose(value_and_slope(model, 0.3), [np.exp(-0.5), 0], atol=1e-7)
    ds = jp.classify(model)
    assert ds.period == 1
    assert float(ds.max_x) == pytest.approx(1, rel=1e-6)


def test_a_branch_need_not_be_defined_beyond_its_switch():
    def rate(t, sqrt, where):
        return where(t < 0.6, t * sqrt(0.6 - t), 0.0)

    model = jp.SeasonalODE(lambda t, s, p: rate(t, jnp.sqrt, jnp.where), state={"x": 1.0})
    area = quad(rate, 0, 0.6, (np.sqrt, np.where))[0]
    assert model.advance()["x"] == pytest.approx(1 + area, rel=1e-6)


def sprayed(**keywords):
    spray = jp.Trigger(lambda t, s, p: s.x - p.limit, lambda s, p: 1.0)
    return jp.SeasonalODE(
        lambda t, s, p: s.x, state={"x": 1.0}, params={"limit": 2.0}, triggers=[spray], **keywords
    )


@pytest.mark.parametrize("solving", [{}, {"steps": 64}])
@pytest.mark.slow
def test_a_trigger_fires_and_its_time_is_differentiated(solving):
    np.testing.assert_allclose(value_and_slope(sprayed(**solving), 1.0), np.e / 2, rtol=1e-6)


def test_a_chain_keeps_its_triggers():
    model = jp.chain(sprayed(), jp.Map(lambda s, p: 0.9 * s.x, state={"x": 1.0}))
    assert model.advance()["x"] == pytest.approx(0.45 * np.e, rel=1e-7)


@pytest.mark.parametrize(("direction", "count"), [(1, 2), (-1, 3), (0, 5)])
@pytest.mark.slow
def test_a_trigger_has_a_direction(direction, count):
    trigger = jp.Trigger(lambda t, s, p: jnp.cos(5 * np.pi * t), lambda s, p: s.x + 1, direction)
    model = jp.SeasonalODE(lambda t, s, p: 0.0, state={"x": 0.0}, triggers=trigger)
    assert model.advance()["x"] == pytest.approx(count)


@pytest.mark.parametrize(
    ("when", "direction"),
    [
        (lambda t, s, p: jnp.sin(2 * np.pi * t), 1),
        (lambda t, s, p: jnp.mod(t + 0.25, 1.0) - 0.5, -1),
        (lambda t, s, p: jnp.where(t > 0.4, 1.0, -1.0), 1),
    ],
)
@pytest.mark.slow
def test_a_crossing_at_the_years_end_or_by_a_jump_fires_once(when, direction):
    trigger = jp.Trigger(when, lambda s, p: s.x + 1, direction)
    model = jp.SeasonalODE(lambda t, s, p: 0.0, state={"x": 0.0}, triggers=trigger)
    np.testing.assert_allclose(jp.orbit(model, 4).x, [0, 1, 2, 3])


def test_an_impulse_can_fire_another_trigger():
    triggers = [
        jp.Trigger(lambda t, s, p: s.y - 1, lambda s, p: s._replace(y=s.y / 4)),
        jp.Trigger(lambda t, s, p: s.x - 0.6, lambda s, p: (0.0, s.y + 2)),
    ]
    model = jp.SeasonalODE(lambda t, s, p: (1.0, 0.0), state={"x": 0, "y": 0}, triggers=triggers)
    assert model.advance() == pytest.approx({"x": 0.4, "y": 0.5})


def test_endless_firing_fails_with_its_reason():
    bounce = jp.Trigger(lambda t, s, p: s.z, lambda s, p: (s.z, -p.e * s.v), -1)
    ball = jp.SeasonalODE(
        lambda t, s, p: (s.v, -10.0), 3.0, state={"z": 1, "v": 0}, params={"e": 1}, triggers=bounce
    )
    ds = jp.classify(ball, params={"e": 0.5})
    assert ds.kind == jp.Kind.FAILED
    assert "a trigger fires without end" in ds.attrs["failure"]


@pytest.mark.slow
def test_a_forced_neuron_locks_as_its_closed_form_says():
    # It fires once a year, when the drive has made up the drop; a shift decays by the ratio of
    # the slopes on either side of the reset, and by the leak.
    def drive(t):
        return 1.6 + 0.8 * jnp.sin(2 * np.pi * t)

    reset = jp.Trigger(lambda t, s, p: s.v - 1, lambda s, p: 0.0)
    model = jp.SeasonalODE(lambda t, s, p: drive(t) - s.v, state={"v": 0.2}, triggers=reset)
    ds = jp.classify(model)
    swing, lag = 0.8 / np.hypot(1, 2 * np.pi), np.arctan(2 * np.pi)
    phase = np.arcsin((1 / (1 - np.exp(-1)) - 1.6) / swing) + lag
    pushed = 1.6 + 0.8 * np.sin(phase)
    assert ds.period == 1
    assert float(ds.lyapunov) == pytest.approx(np.log(pushed / (pushed - 1)) - 1, rel=1e-5)
    assert (float(ds.min_v), float(ds.max_v)) == pytest.approx((0, 1), abs=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jp.Trigger(lambda s, p: s.x, lambda s, p: 0.0), "t, s, p"),
        (lambda: jp.Trigger(lambda t, s, p: s.x, lambda s, p: 0.0, 2), "direction"),
        (lambda: jp.Trigger(lambda t, s, p: s.x > 1, lambda s, p: 0.0), "not a truth value"),
        (lambda: lambda t, s, p: s.x, "must be jp.Trigger"),
    ],
)
def test_a_bad_trigger_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jp.SeasonalODE(lambda t, s, p: s.x, state={"x": 1.0}, triggers=[make()]).advance()


@pytest.mark.slow
def test_a_jump_in_an_array_that_shows_only_when_it_is_warm_enters_the_exponent():
    # Once T passes 25 there is a loss above 1, a level that each entry crosses twice a year.
    def field(t, s, p):
        loss = jnp.where(s.n > 1, jnp.maximum(p.T - 25, 0), 0)
        return 1 + 8 * jnp.sin(2 * jnp.pi * t + 0.4 * np.arange(len(s.n))) - s.n - loss

    one, many = (
        jp.classify(jp.SeasonalODE(field, state={"n": start}, params={"T": 26.0}))
        for start in ([0.5], np.full(6, 0.5))
    )
    assert one.period == many.period == 1 and one.lyapunov < -1.05
    assert many.lyapunov == pytest.approx(one.lyapunov.item(), rel=1e-5)


def jacobian(model, name, start):
    with jax.enable_x64(True):
        return np.array(jax.jacfwd(lambda x: model.advance({name: x})[name])(np.array(start)))


@pytest.mark.slow
def test_identical_patches_each_have_their_own_jump():
    model = jp.SeasonalODE(taxed, state={"x": [0.3, 0.3]}, params={"h": 1.5})
    np.testing.assert_allclose(jacobian(model, "x", [5 / 9] * 2), 5 / 14 * np.eye(2), atol=1e-7)
    assert float(jp.classify(model).lyapunov) == pytest.approx(np.log(5 / 14), rel=1e-6)


@pytest.mark.slow
def test_a_jump_may_delay_another_at_the_same_moment():
    # The first past 1 slows the other from 2 to 0.5, and keeps its own speed until that arrives.
    def field(t, s, p):
        return 2 - jnp.where(s.x[::-1] > 1, 1.5, 0)

    slopes = jacobian(jp.SeasonalODE(field, state={"x": [0.0, 0.0]}), "x", [0.0, 0.0])
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(slopes)), [1 / 4, 4], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "field, slope",
    [
        # Between the two comparisons with one level, the state stands still.
        (lambda t, s, p: jnp.where(s.x <= 1, 2.0, 0) + jnp.where(s.x > 1, 0.5, 0), 1 / 4),
        # The comparison changes because the remainder does.
        (lambda t, s, p: jnp.where(s.x % 1 < 0.5, 0.5, 2.0), 1 / 4),
        # Each slides along its own level.
        (lambda t, s, p: jnp.where(s.x > 1, -1.0, 2.0), 0),
    ],
)
def test_switches_that_come_together(field, slope):
    model = jp.SeasonalODE(field, 0.5, state={"x": [0.7, 0.7]})
    np.testing.assert_allclose(jacobian(model, "x", [0.7, 0.7]), slope * np.eye(2), atol=1e-7)


@pytest.mark.slow
def test_triggers_that_fire_together_each_have_their_own_moment():
    # Halved at 1, a stock that grows as x' = 1 + x has its perturbation shrunk by 1.5 / 2.
    def halving(k):
        return jp.Trigger(lambda t, s, p: s.x[k] - 1, lambda s, p: s.x.at[k].multiply(0.5))

    triggers = [halving(0), halving(1)]
    model = jp.SeasonalODE(lambda t, s, p: 1 + s.x, 0.2, triggers=triggers, state={"x": [1, 1]})
    expected = 0.75 * np.exp(0.2) * np.eye(2)
    np.testing.assert_allclose(jacobian(model, "x", [0.8, 0.8]), expected, atol=1e-7)


@pytest.mark.slow
def test_two_dates_that_coincide_each_have_their_own_sensitivity():
    def field(t, s, p):
        return jnp.where(t > p.dates[0], 1.0, 0) + jnp.where(t > p.dates[1], 10.0, 0)

    model = jp.SeasonalODE(field, state={"x": 0.0}, params={"dates": [0.5, 0.5]})
    with jax.enable_x64(True):
        slopes = jax.grad(lambda d: model.advance(params={"dates": d})["x"])(np.full(2, 0.5))
    np.testing.assert_allclose(slopes, [-1, -10])

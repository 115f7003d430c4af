"""Forcing that is short or abrupt. Every right value is a closed form."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erf

import jaxpop as jp

SHORTEST = 1 / 2000
TABLE = np.zeros(2000)
TABLE[1234] = 1

#: Each has the area 1, and lasts about `width` from `date`.
PULSES = {
    "where": lambda t, p: jnp.where((t >= p.date) & (t < p.date + p.width), 1 / p.width, 0.0),
    "abs": lambda t, p: (jnp.abs(t - p.date) < p.width / 2) / p.width,
    "mod": lambda t, p: (jnp.mod(t - p.date, 1.0) < p.width) / p.width,
    "gaussian": lambda t, p: jnp.exp(-np.pi * ((t - p.date) / p.width) ** 2) / p.width,
    "tanh": lambda t, p: 1 / jnp.cosh(jnp.clip(2 * (t - p.date) / p.width, -40, 40)) ** 2 / p.width,
    "interp": lambda t, p: jnp.interp(
        t, p.date + p.width * np.array([0, 0.5, 1]), np.array([0, 2, 0]) / p.width
    ),
    "tent": lambda t, p: jnp.maximum(1 - jnp.abs(t - p.date) / p.width, 0) / p.width,
    "crest": lambda t, p: (jnp.cos(2 * np.pi * (t - p.date)) > jnp.cos(np.pi * p.width)) / p.width,
    "table": lambda t, p: 2000 * jnp.asarray(TABLE)[(t * 2000).astype(int) % 2000],
}


def stock(pulse, **solving):
    """When rare it grows by r − effort e-folds a year."""
    return jp.SeasonalODE(
        lambda t, s, p: s.x * (p.r * (1 - s.x) - p.effort * pulse(t, p)),
        state={"x": 0.5},
        params={"r": 0.5, "effort": 1.0, "date": 0.5, "width": 14 / 365},
        populations="x",
        **solving,
    )


def rare_growth(model, dates, width):
    with jax.enable_x64(True):
        year = jax.vmap(lambda date: model.advance({"x": 1e-30}, {"date": date, "width": width}))
        return np.log(np.asarray(year(dates)["x"]) / 1e-30)


@pytest.mark.parametrize("form", PULSES)
@pytest.mark.slow
def test_a_pulse_is_felt_whatever_its_form_and_date(form):
    model, dates = stock(PULSES[form]), np.random.default_rng(0).uniform(0.1, 0.85, 24)
    for width in (SHORTEST, 3 / 365):
        np.testing.assert_allclose(rare_growth(model, dates, width), -0.5, rtol=1e-5)


@pytest.mark.parametrize("form", ["where", "gaussian"])
@pytest.mark.slow
def test_a_scan_feels_a_pulse_whose_date_and_width_vary(form):
    axes = {"width": [SHORTEST, 1 / 365, 14 / 365], "date": np.linspace(0.15, 0.7, 9)}
    ds = jp.scan(stock(PULSES[form]), axes)
    assert (ds.kind == jp.Kind.EXTINCT).all()
    np.testing.assert_allclose(ds.lyapunov, -0.5, rtol=1e-5)


@pytest.mark.parametrize("solving", [{}, {"steps": 4096}, {"solver": diffrax.Kvaerno5()}])
@pytest.mark.slow
def test_a_year_with_a_short_harvest_is_exact(solving):
    r, width, u = 0.5, 2 / 365, 2.0  # u = 1/x is linear on each piece
    for growth, time in ((r, 0.5), (r - 1 / width, width), (r, 0.5 - width)):
        u = r / growth + (u - r / growth) * np.exp(-growth * time)
    model = stock(PULSES["where"], **solving)
    assert model.advance({}, {"width": width})["x"] == pytest.approx(1 / u, rel=1e-6)


@pytest.mark.slow
def test_an_orbit_and_a_threshold_feel_a_pulse():
    def pulse(t, p):
        return jnp.where((t >= p.date) & (t < p.date + p.width), 365.0, 0.0)

    model, params = stock(pulse), {"width": 1 / 365}
    path = jp.orbit(model, 2, params=params, initial={"x": 1e-20}, within=10)
    np.testing.assert_allclose(np.log(path.x[10] / path.x[0]), -0.5, rtol=1e-6)
    found = jp.threshold(model, "r", (0.5, 2), params=params)
    assert found.value == pytest.approx(1, rel=1e-6)
    assert found.sensitivity["width"] == pytest.approx(365, rel=1e-5)
    assert found.sensitivity["date"] == pytest.approx(0, abs=1e-5)


def test_a_supply_may_switch_on_while_the_state_is_zero():
    model = jp.SeasonalODE(
        lambda t, s, p: jnp.where(t > 0.3, 2.0, 0.0) - s.x, state={"x": 0.0}, populations="x"
    )
    assert model.advance()["x"] == pytest.approx(2 * (1 - np.exp(-0.7)), rel=1e-7)


def test_breaks_name_the_times_of_a_shorter_feature():
    def field(t, s, p):
        return jnp.exp(-(((t - p.date) / 1e-6) ** 2)) / 1e-6

    breaks = (lambda p: p.date - 3e-6, "date", lambda p: p.date + 3e-6, 0.9)
    model = jp.SeasonalODE(field, state={"x": 1.0}, params={"date": 0.31234}, breaks=breaks)
    area = np.sqrt(np.pi) * float(erf(3.0))
    assert model.advance()["x"] == pytest.approx(1 + area, rel=3e-5)


@pytest.mark.parametrize(
    ("breaks", "message"), [("dat", "did you mean 'date'"), ([np.nan], "a break")]
)
def test_a_bad_break_is_named(breaks, message):
    with pytest.raises(ValueError, match=message):
        stock(PULSES["where"], breaks=breaks)

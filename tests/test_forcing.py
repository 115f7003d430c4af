"""Forcing that does not repeat with the season's length is said, and no other."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.numpy import cos, pi, sin, where

import jaxpop as jp
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.forcing.check import ForcingCheck
from jaxpop.model.setting import Setting

DAYS = np.arange(20) / 2
CUT_OFF = {
    "a second wave": lambda t, x: sin(2 * pi * t) + sin(2 * pi * t / 3.7),
    "a short one": lambda t, x: cos(2 * pi * t / 0.3 + 1),
    "two years": lambda t, x: cos(pi * t),
    "one and a half turns": lambda t, x: sin(3 * pi * t),
    "a remainder": lambda t, x: t % 3.7 < 0.5,
    "a sawtooth": lambda t, x: t / 0.7 - jnp.floor(t / 0.7),
    "every other year": lambda t, x: jnp.floor(t) % 2,
    "a table": lambda t, x: jnp.interp(t, DAYS, np.sin(DAYS), period=10),
    "an index": lambda t, x: jnp.asarray(DAYS)[(12 * t).astype(int) % 20],
    "harmonics": lambda t, x: sin(2 * pi * t * np.array([1, 2.2])).sum(),
    "a square wave": lambda t, x: where(sin(t) > 0.5, 1, x),
    "at high density": lambda t, x: jnp.maximum(x - 1e6, 0) * sin(t),
    "with a phase in the state": lambda t, x: sin(t + x),
    "in summer": lambda t, x: lax.cond(t < 0.5, lambda: sin(2 * pi * t / 3.7), lambda: 0.0),
}
WHOLE = {
    "harmonics": lambda t, x: sin(2 * pi * t * np.arange(1, 4) + 1).sum() + cos(6.2832 * t),
    "a ramp": lambda t, x: 2 - t + jnp.exp(-t) + jnp.floor(4 * t),
    "a window": lambda t, x: (t > 0.2) & (t % 1 < 0.7),
    "months": lambda t, x: jnp.asarray(DAYS)[(12 * t).astype(int) % 12] + 4 * t - jnp.floor(4 * t),
    "a table": lambda t, x: jnp.interp(t, DAYS, DAYS) + jnp.interp(t, DAYS / 10, DAYS, period=1),
    "a half-sine": lambda t, x: sin(pi * t) + cos(pi * (t - 0.5)),
    "even powers": lambda t, x: cos(pi * t) ** 20 + abs(sin(3 * pi * t)) + cos(pi * t) ** 2.0,
    "a product": lambda t, x: x * cos(pi * t) * sin(pi * t),
    "an arch in a window": lambda t, x: where(t < 0.3, x * sin(pi * t / 0.3), 0),
    "two arches": lambda t, x: (
        x * (t < 0.3) * sin(pi * t / 0.3) + (t > 0.6) * sin(pi * (t - 0.6) / 0.4)
    ),
    "a smooth step": lambda t, x: where(t < 0.37, 1 - cos(pi * t / 0.37), 2),
    "of the state": lambda t, x: sin(x) + sin(x * t),
    "cut off on purpose": lambda t, x: sin(t % 1),
}


def season(rate, length=1.0, **params):
    def field(t, s, p):
        return s.x * (1 + rate(t, s.x, *p) / 9 - s.x)

    return jp.SeasonalODE(field, length, state={"x": 0.5}, params=params, populations="x")


def said(model, *thetas):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ForcingCheck(FlatSystem(model).model).check(np.array(thetas or [[]], float))
    return [str(each.message) for each in caught]


@pytest.mark.parametrize("name", CUT_OFF)
def test_a_wave_that_is_cut_off_is_said(name):
    (message,) = said(season(CUT_OFF[name]))
    assert "does not repeat" in message


@pytest.mark.parametrize("name", WHOLE)
def test_no_other_function_of_time_is(name):
    assert not said(season(WHOLE[name]))


def test_each_point_is_judged_by_its_own_period_length_and_amplitude():
    model = season(lambda t, x, a, T, L: a * cos(2 * pi * t / T), "L", a=1.0, T=1.0, L=1.0)
    fitting = [[1, 3.7, 3.7], [1, 0.5, 2], [0, 3.7, 1], [1, 365.25, 365]] * 200
    assert not said(model, *fitting)
    (message,) = said(model, *fitting, [1, 3.7, 2])
    assert "its length, 2:" in message and "the period 3.7" in message


def test_a_window_may_be_scanned():
    model = season(lambda t, x, T: where(t < T, sin(pi * t / T), 0), T=0.5)
    assert not said(model, *np.linspace(0.01, 1, 300)[:, None])


def test_a_trigger_and_the_part_of_a_chain():
    trigger = jp.Trigger(lambda t, s, p: sin(t), lambda s, p: s.x / 2)
    part = jp.SeasonalODE(lambda t, s, p: s.x, triggers=trigger, state={"x": 0.5})
    assert said(jp.chain(season(WHOLE["a half-sine"]), part))


@pytest.mark.parametrize("name", jp.models.__all__)
def test_the_catalogue_repeats(name):
    model = getattr(jp.models, name)()
    if model._forced_parts():
        assert not said(model, Setting(model).flat({})[1])


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_run_says_so_before_it_starts():
    model = season(lambda t, x, T: sin(2 * pi * t / T), T=1.0)
    for run in (
        lambda: jp.scan(model, {"T": [1, 0.5, 3.7]}),
        lambda: jp.orbit(model, 2, params={"T": 3.7}),
        lambda: jp.threshold(model, "T", (0.5, 1)),
    ):
        with pytest.raises(UserWarning, match="does not repeat"):
            run()


def test_an_ode_file_is_not_told_twice(tmp_path):
    (path := tmp_path / "forced.ode").write_text("x'=sin(2*pi*t/per)-x\npar per=2.5\ndone\n")
    with pytest.warns(UserWarning, match="repeat"):
        assert not said(jp.read_xpp(path, length=1), [2.5])
    assert said(jp.read_xpp(path, length=5), [3.7])

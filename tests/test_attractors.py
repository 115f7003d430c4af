import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxpop as jp
from jaxpop import Kind
from jaxpop.scans.coexistence.starts import choose_starts

cubic = jp.Map(lambda s, p: p.r * s.x - s.x**3, state={"x": 0.3}, params={"r": 1.5})


def found(point):
    """The kind and period of each attractor at one point."""
    here = point.isel(attractor=slice(int(point["count"])))
    return sorted(zip(here.kind.values.tolist(), here.period.values.tolist()))


def test_the_cubic_map_has_mirror_images_until_they_merge():
    # Its two halves meet at r = √27/2 ≈ 2.598, and orbits escape beyond r = 3.
    ds = jp.attractors(cubic, {"r": [0.5, 1.5, 2.1, 2.5, 2.8]}, {"x": (-1, 1)}, samples=32)
    np.testing.assert_array_equal(ds["count"], [1, 2, 2, 2, 1])
    assert found(ds.sel(r=2.1)) == [(Kind.PERIODIC, 2)] * 2
    assert found(ds.sel(r=2.5)) == [(Kind.CHAOTIC, 0)] * 2
    steady = ds.sel(r=1.5).isel(attractor=[0, 1])
    np.testing.assert_allclose(np.sort(steady.final_x), [-(0.5**0.5), 0.5**0.5])
    np.testing.assert_array_equal(steady.share, [0.5, 0.5])


def test_escapes_have_a_share_but_are_not_counted():
    point = jp.attractors(cubic, {"r": [1.5]}, {"x": [5, 6, 7, 0.1, 0.2, -0.1]}).isel(r=0)
    assert point["count"] == 2
    np.testing.assert_allclose(point.share, np.array([2, 1, 3, 0, 0, 0]) / 6)
    np.testing.assert_array_equal(point.kind, [2, 2, Kind.DIVERGENT, 0, 0, 0])
    assert point.mean_x[3:].isnull().all()


def test_all_are_counted_though_few_are_described():
    ds = jp.attractors(cubic, {"r": [1.5]}, {"x": [-1, 0.1, 0.2]}, max_attractors=1)
    assert ds["count"].item() == 2
    assert ds.share.item() == pytest.approx(2 / 3)


def test_the_logistic_map_has_one_attractor():
    r = np.linspace(2.8, 4, 401)
    ds = jp.attractors(jp.models.logistic(), {"r": r}, {"x": (0.01, 0.99)}, samples=8)
    resolved = (ds.kind != Kind.UNRESOLVED).all("attractor")
    assert resolved.mean() > 0.99
    assert (ds["count"][resolved] == 1).all()
    np.testing.assert_allclose(ds.share.sum("attractor"), 1)


def test_the_circle_map_has_one_attractor_outside_its_tongues():
    axes = {"omega": np.linspace(0.013, 0.987, 41), "K": [0.3, 0.9]}
    ds = jp.attractors(jp.models.circle(), axes, {"x": (0, 1)}, samples=8)
    outside = (ds.kind.isel(attractor=0) == Kind.QUASIPERIODIC).values
    assert outside.mean() > 0.5
    assert (ds["count"].values[outside] == 1).all()


def test_case_3_has_a_three_cycle_beside_its_other_attractor():
    box = dict.fromkeys(("x1", "x2", "y1", "y2"), (0.05, 3.0))
    ds = jp.attractors(jp.models.prey_predator(3), {"beta": [0.25, 0.28, 0.35]}, box, samples=256)
    assert found(ds.sel(beta=0.25)) == [(Kind.PERIODIC, 3), (Kind.QUASIPERIODIC, 0)]
    assert found(ds.sel(beta=0.28)) == [(Kind.PERIODIC, 1), (Kind.PERIODIC, 3)]
    assert found(ds.sel(beta=0.35)) == [(Kind.PERIODIC, 1)]


def test_two_class_leslie_has_a_three_cycle_beside_its_steady_state():
    # At P = 0.9 the steady state is stable up to F = e^((1 + 2P)/P)/(1 + P) = 11.8.
    ds = jp.attractors(
        jp.models.leslie(), {"F": [5, 11.5]}, {"x": (0.01, 10)}, log=True, params={"P": 0.9}
    )
    assert found(ds.sel(F=5)) == [(Kind.PERIODIC, 1)]
    assert found(ds.sel(F=11.5)) == [(Kind.PERIODIC, 1), (Kind.PERIODIC, 3)]


def test_attractors_with_the_same_statistics_are_told_apart():
    # Two uncoupled logistic maps in two bands or a 2-cycle run in step or out of step.
    pair = jp.Map(lambda s, p: p.r * s.x * (1 - s.x), state={"x": jnp.ones(2)}, params={"r": 3.2})
    ds = jp.attractors(pair, {"r": [3.2, 3.5, 3.65, 3.9]}, {"x": (0.1, 0.9)})
    np.testing.assert_array_equal(ds["count"], [2, 4, 2, 1])


def turn_on_two_rings(s, p):
    """The circles of radius 1 and 3 attract, and turn alike."""
    radius = jnp.hypot(s.x, s.y)
    stretch = 1 + jnp.sin(jnp.pi * radius) / 5 / radius
    cosine, sine = jnp.cos(2 * jnp.pi * p.turn), jnp.sin(2 * jnp.pi * p.turn)
    return stretch * (cosine * s.x - sine * s.y), stretch * (sine * s.x + cosine * s.y)


@pytest.mark.parametrize(
    ("turns", "criteria"),
    [
        ([0.04 + 4e-7, 0.04 + 1e-6, 0.25 + 2.5e-5], None),
        ([0.04004, 0.2509, 0.49712], {"max_steps": 2048, "first_round": 16, "max_period": 32}),
    ],
)
def test_a_curve_near_a_resonance_is_counted_once(turns, criteria):
    rings = jp.Map(turn_on_two_rings, state={"x": 1.0, "y": 0.0}, params={"turn": 0.3})
    starts = np.outer([1.1, 2.9], np.exp(1.3j * np.arange(5))).ravel()
    ds = jp.attractors(
        rings, {"turn": turns}, {"x": starts.real, "y": starts.imag}, criteria=criteria
    )
    np.testing.assert_array_equal(ds["count"], 2)
    radii = np.hypot(ds.final_x, ds.final_y).isel(attractor=[0, 1])
    np.testing.assert_allclose(np.sort(radii), [[1, 3]] * 3)


def test_a_search_is_stored_and_other_starts_are_refused(tmp_path):
    store, axes = tmp_path / "found.zarr", {"r": [0.5, 1.5]}
    stored = jp.attractors(cubic, axes, {"x": (-1, 1)}, store=store)
    xr.testing.assert_equal(stored, jp.attractors(cubic, axes, {"x": (-1, 1)}))
    with pytest.raises(ValueError, match="starts digest"):
        jp.attractors(cubic, axes, {"x": (-1, 1)}, seed=1, store=store)


@given(st.floats(1e-9, 1), st.floats(2, 1e9), st.integers(0, 99))
def test_a_logarithmic_sample_puts_one_start_in_each_stretch(low, high, seed):
    x = choose_starts(cubic, {"x": (low, high)}, 16, seed, True)["x"]
    assert sorted((16 * np.log(x[:, 0] / low) / np.log(high / low)).astype(int)) == list(range(16))


@pytest.mark.parametrize(
    ("starts", "more", "message"),
    [
        ({}, {}, "give the starts"),
        ({"x3": [1, 2]}, {}, "unknown state variable 'x3'"),
        ({"x1": [1, 2], "x2": [1, 2, 3]}, {}, "one length"),
        ({"x1": (1, 2), "x2": [1, 2]}, {}, "range for each"),
        ({"x1": (2, 1)}, {}, "low first"),
        ({"x1": (0, 1)}, {"log": True}, "above 0"),
        ({"x1": (1, 2)}, {"log": ["x2"]}, "no range"),
        ({"x1": [1, 2]}, {"samples": 4}, "leave them out"),
        ({"x1": [1, -2]}, {}, "below zero"),
        ({"x1": [1, np.nan]}, {}, "finite"),
        ({"x1": 1.0}, {}, "goes in `initial`"),
        ({"x1": [1, 2]}, {"initial": {"x1": 1}}, "given twice"),
    ],
)
def test_bad_starts_are_refused(starts, more, message):
    with pytest.raises(ValueError, match=message):
        jp.attractors(jp.models.prey_survival(), {"F": [20]}, starts, **more)


@pytest.mark.parametrize("fraction", [1 / 2, 1 / 4])
def test_a_curve_that_is_seen_as_arcs_is_counted_once(fraction):
    def turn(s, p):
        cos, sin = jnp.cos(2 * np.pi * p.w), jnp.sin(2 * np.pi * p.w)
        gain = 1.2 / (1 + 0.2 * (s.x**2 + s.y**2))
        return gain * (cos * s.x - sin * s.y), gain * (sin * s.x + cos * s.y)

    model = jp.Map(turn, state={"x": 0.5, "y": 0.1}, params={"w": 0})
    axes = {"w": fraction + np.array([1.2345e-6, 3.9e-6, 1.2345e-5])}
    ds = jp.attractors(model, axes, {"x": (-1, 1), "y": (-1, 1)}, samples=8)
    np.testing.assert_array_equal(ds["count"], 1)


def test_a_derived_start_reads_the_sampled_one():
    mixing = jp.Map(
        lambda s, p: (s.x + p.a * (s.y - s.x), s.y - p.a * (s.y - s.x)),
        state={"x": 0.1, "y": 0.9},
        params={"a": 0.3},
    )
    ds = jp.attractors(mixing, {"a": [0.3]}, {"x": [0.2, 0.6]}, initial={"y": lambda p: 1 - p.x})
    assert ds["count"] == 1 and ds.final_x[0, 0] == pytest.approx(0.5)

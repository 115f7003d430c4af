import numpy as np
import pytest
import xarray as xr

import jaxpop as jp
from jaxpop import Kind

#: x ← x + (a + x − x³)/4 has two stable states between its folds at a = ±2/√27.
FOLD = 2 / 27**0.5
cusp = jp.Map(
    lambda s, p: s.x + (p.a + p.b * s.x - s.x**3) / 4,
    state={"x": -1.0},
    params={"a": 0.0, "b": 1.0},
)


def test_hysteresis_lies_between_the_folds_of_a_cusp():
    a, b = np.linspace(-0.6, 0.6, 121), np.array([-0.5, 0.5, 1.0])
    ds = jp.sweep(cusp, {"b": b, "a": a}, along="a")
    assert ds.kind.dims == ("b", "a", "direction")
    assert list(ds.direction.values) == ["forward", "backward"]
    inside = np.abs(a) < FOLD * np.maximum(b, 0)[:, None] ** 1.5
    assert ds.hysteresis.dtype == bool
    np.testing.assert_array_equal(ds.hysteresis, inside)
    assert (ds.final_x.sel(direction="forward").values[inside] < 0).all()
    assert (ds.final_x.sel(direction="backward").values[inside] > 0).all()


def test_a_line_does_not_depend_on_its_neighbours_or_the_order_of_the_axes():
    a, b = np.linspace(-0.6, 0.6, 31), np.array([0.5, 1.0])
    whole = jp.sweep(cusp, {"a": a, "b": b}, along="a")
    alone = jp.sweep(cusp, {"a": a}, params={"b": 1.0})
    xr.testing.assert_equal(whole.sel(b=1.0, drop=True), alone)
    turned = jp.sweep(cusp, {"b": b, "a": a}, along="a")
    xr.testing.assert_equal(whole, turned.transpose("a", ...))


def test_a_sweep_is_a_chain_of_single_orbits():
    # With so short a prediction the jumps come late, and the later passes must mend that.
    a, criteria = np.linspace(-0.4, 0.4, 41), {"first_round": 2}
    ds = jp.sweep(cusp, {"a": a}, criteria=criteria)
    x, chain = -1.0, []
    for value in [*a, *a[::-1]]:
        x = float(jp.classify(cusp, params={"a": value}, initial={"x": x}).final_x)
        chain.append(x)
    np.testing.assert_allclose(ds.final_x.sel(direction="forward"), chain[:41], atol=1e-9)
    np.testing.assert_allclose(ds.final_x.sel(direction="backward"), chain[:40:-1], atol=1e-9)


def test_the_logistic_map_has_no_hysteresis():
    ds = jp.sweep(jp.models.logistic(), {"r": np.linspace(2.8, 4, 1501)})
    assert not ds.hysteresis.any()
    assert (ds.kind != Kind.UNRESOLVED).mean() > 0.99


def test_the_circle_map_has_no_hysteresis_below_the_critical_line():
    axes = {"omega": np.linspace(0.013, 0.987, 101), "K": [0.3, 0.9]}
    ds = jp.sweep(jp.models.circle(), axes, along="omega")
    assert (ds.kind == Kind.QUASIPERIODIC).mean() > 0.5
    assert not ds.hysteresis.any()


def test_the_three_cycle_of_case_3_is_followed_to_its_fold():
    beta = np.linspace(0.22, 0.36, 141)
    ds = jp.sweep(jp.models.prey_predator(3), {"beta": beta})
    forward, backward = ds.sel(direction="forward"), ds.sel(direction="backward")
    fold, torus = 0.31912653, 0.2589504194
    np.testing.assert_array_equal(forward.period, np.where(beta < fold, 3, 1))
    assert (backward.period[beta > torus] == 1).all()
    # A plain loop of 20,000 years a point falls from the curve onto the 3-cycle at 0.248 too.
    np.testing.assert_array_equal(ds.hysteresis, (beta > 0.2485) & (beta < fold))


def test_a_population_returns_after_a_stretch_of_extinction():
    r = np.linspace(-1.9, 1.9, 39) + 0.01
    ds = jp.sweep(jp.models.ricker(), {"u": r}, params={"r": lambda p: p.u**2 / 2 - 0.5})
    for direction in ("forward", "backward"):
        kind = ds.kind.sel(direction=direction)
        np.testing.assert_array_equal(kind[np.abs(r) > 1], Kind.PERIODIC)
    logistic = jp.sweep(jp.models.logistic(), {"u": r}, params={"r": lambda p: p.u**2 / 2 + 0.5})
    expected = np.where(np.abs(r) > 1, Kind.PERIODIC, Kind.EXTINCT)
    np.testing.assert_array_equal(logistic.kind, np.column_stack([expected] * 2))


def test_a_steady_state_that_does_not_move_is_left_when_it_repels():
    r = np.linspace(1.5, 2.4, 10) + 0.02
    ds = jp.sweep(jp.models.ricker(), {"r": r})
    np.testing.assert_array_equal(ds.period.sel(direction="forward"), np.where(r < 2, 1, 2))


def test_a_sweep_restarts_after_an_escape():
    ds = jp.sweep(jp.models.logistic(), {"r": [2.5, 3.2, 4.5, 5.0, 3.2, 2.5]})
    for direction in ("forward", "backward"):
        np.testing.assert_array_equal(ds.period.sel(direction=direction), [1, 2, 0, 0, 2, 1])
    assert not ds.hysteresis.any()


def test_a_stored_sweep_is_the_same_and_is_not_computed_twice(tmp_path):
    axes, store = {"a": np.linspace(-0.6, 0.6, 13), "b": [0.5, 1.0]}, tmp_path / "sweep.zarr"
    stored = jp.sweep(cusp, axes, along="a", store=store)
    xr.testing.assert_equal(stored, jp.sweep(cusp, axes, along="a"))
    xr.testing.assert_equal(stored, xr.open_zarr(store))
    assert jp.sweep(cusp, axes, along="a", store=store).encoding["run"].computed == 0
    with pytest.raises(ValueError, match="along is a in the store, and b now"):
        jp.sweep(cusp, axes, along="b", store=store)


@pytest.mark.parametrize(
    ("axes", "along", "message"),
    [
        ({"a": [0, 1], "b": [0, 1]}, None, "which axis"),
        ({"a": [0, 1]}, "b", "unknown axis 'b'"),
        ({"x": [0, 1]}, "x", "is a start"),
    ],
)
def test_bad_sweeps_are_refused(axes, along, message):
    with pytest.raises(ValueError, match=message):
        jp.sweep(cusp, axes, along=along)

"""`draws=`: each draw gives what a run with its values gives, however the table is written."""

import json
import tracemalloc
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scanning
import xarray as xr

import jaxpop as jp
from jaxpop.scans.grid import Grid, Rows

pytestmark = pytest.mark.filterwarnings("error:.*from the draws")

LOGISTIC, HENON = jp.models.logistic(), jp.models.henon()
#: It rests where A n = −c, and its Jacobian is 1 + A.
LINEAR = jp.Map(
    lambda s, p: s.n + p.A @ s.n + p.c,
    state={"n": [1.0, 1.0]},
    params={"A": [[-0.5, 0.1], [0.0, -0.5]], "c": 1.0},
    name="linear",
)
MATRICES = np.array([[[-0.5, 0.2], [0.1, -0.7]], [[-0.3, 0.0], [0.4, -1.2]], [[-1, 0.3], [0, -1]]])
R = np.array([2.5, 2.9, 3.2, 3.5, 3.83, 3.9])
POSTERIOR = xr.Dataset(
    {"r": (("draw", "chain"), R.reshape(2, 3).T)}, {"chain": [1, 2], "draw": [10, 20, 30]}
)


def assert_same_values(one, other):
    assert set(one.data_vars) == set(other.data_vars)
    for name, values in other.data_vars.items():
        np.testing.assert_array_equal(one[name], values, name)


def rests(matrices, c=1.0):
    return np.linalg.solve(-matrices, np.full(2, c))


def test_each_draw_equals_a_scan_with_its_values():
    axes, table = {"a": np.linspace(0.1, 1.4, 7)}, {"b": [0.3, -0.2, 0.1], "x": [0.0, 0.2, 30.0]}
    ds = jp.scan(HENON, axes, draws=pd.DataFrame(table))
    assert ds.kind.dims == ("a", "draw") and ds.draw.values.tolist() == [0, 1, 2]
    assert {name: ds[name].values.tolist() for name in table} == table
    assert json.loads(ds.attrs["draws"]) == ["b", "x"] and json.loads(ds.attrs["axes"]) == ["a"]
    for k, (b, x) in enumerate(zip(*table.values())):
        alone = jp.scan(HENON, axes, params={"b": b}, initial={"x": x})
        assert_same_values(ds.isel(draw=k), alone)
    assert "draws" not in alone.attrs


@pytest.mark.parametrize(
    "table",
    [
        POSTERIOR,
        POSTERIOR.stack(sample=("chain", "draw")),
        POSTERIOR.to_dataframe(["chain", "draw"]),
        POSTERIOR.to_dataframe(["chain", "draw"]).reset_index().convert_dtypes(),
        xr.DataTree.from_dict({"posterior": POSTERIOR, "prior": 2 * POSTERIOR}),
        xr.DataTree(POSTERIOR),
        SimpleNamespace(posterior=POSTERIOR),
    ],
)
def test_chains_follow_each_other_and_each_draw_keeps_its_origin(table):
    ds = jp.classify(LOGISTIC, draws=table)
    assert dict(ds.sizes) == {"draw": 6}
    assert ds.period.values.tolist() == [1, 1, 2, 4, 3, 0]
    assert ds.chain.values.tolist() == [1, 1, 1, 2, 2, 2]
    assert ds.draw_in_chain.values.tolist() == [10, 20, 30, 10, 20, 30]


def test_every_zipped_point_meets_every_draw():
    kept, r0 = np.array([0.6, 0.8, 1.0]), np.array([2.5, 2.9])
    params = {"kept": kept, "r": lambda p: p.kept * p.r0}
    ds = jp.classify(LOGISTIC, params=params, draws={"r0": r0})
    assert ds.mean_x.dims == ("point", "draw")
    np.testing.assert_allclose(ds.mean_x, 1 - 1 / np.outer(kept, r0), rtol=1e-9)


@pytest.mark.parametrize(
    "table",
    [
        {"A": MATRICES},
        pd.DataFrame({"A": list(MATRICES)}),
        xr.Dataset({"A": (("to", "draw", "from"), MATRICES.transpose(1, 0, 2))}),
        pd.DataFrame({f"A[{i}, {j}]": MATRICES[:, i, j] for i, j in np.ndindex(2, 2)}),
    ],
)
def test_an_array_is_drawn_whole_or_by_its_entries(table, tmp_path):
    jp.scan(LINEAR, {"c": [1.0, 2.0]}, draws=table, store=tmp_path / "a.zarr")
    ds = xr.open_zarr(tmp_path / "a.zarr")
    np.testing.assert_allclose(ds.final_n, [rests(MATRICES), rests(MATRICES, 2)], rtol=1e-9)
    corner = ds.coords["A"][:, 1, 0] if "A" in ds else ds.coords["A[1,0]"]
    np.testing.assert_array_equal(corner, MATRICES[:, 1, 0])


@pytest.mark.parametrize(
    "table", [{"b": [[2.0, 0.5], [1.0, 0.6]]}, {"b[1]": [0.5, 0.6], "b[0]": [2.0, 1.0]}]
)
def test_a_new_name_may_be_an_array(table):
    ds = jp.scan(
        LOGISTIC, {"t": [0, 1]}, params={"r": lambda p: p.b[0] + p.t * p.b[1]}, draws=table
    )
    np.testing.assert_allclose(ds.mean_x[1], 1 - 1 / np.array([2.5, 1.6]), rtol=1e-9)
    assert ds.b.dims == ("draw", "b_index") and "b" not in json.loads(ds.attrs["fixed"])


def test_a_parameter_named_like_a_variable_of_the_result_is_renamed():
    model = jp.Map(lambda s, p: s.x / 2 + p.period, state={"x": 1.0}, params={"period": 1.0})
    ds = jp.classify(model, draws={"period": [2.0, 3.0]})
    assert ds.period_.values.tolist() == [2, 3] and ds.period.values.tolist() == [1, 1]
    np.testing.assert_allclose(ds.mean_x, [4, 6])


def test_draws_reach_drivers_and_the_values_derived_from_them():
    model = jp.Map(
        lambda s, p: s.x * jnp.exp(p.r * (1 - s.x)),
        state={"x": 0.5},
        params={"r": 1.0, "rho": 0.0},
        drivers={"z": jp.Noise(correlation="rho")},
    )
    params, axes = {"r": lambda p: p.r0 + p.sigma * p.z}, {"r0": [1.0, 2.3]}
    table, options = {"sigma": [0.05, 0.2], "rho": [0.0, 0.5]}, {"criteria": {"max_steps": 4096}}
    ds = jp.scan(model, axes, params=params, draws=table, seed=3, **options)
    for k in range(2):
        own = {name: values[k] for name, values in table.items()}
        alone = jp.scan(model, axes, params=params | own, seed=3, **options)
        assert_same_values(ds.isel(draw=k), alone)


def test_columns_that_nothing_reads_are_named_in_one_warning():
    table = pd.DataFrame({"a": [0.2], "bb": [0.1], "lp__": [np.nan], "site": ["north"]})
    table[["log_lik[1]", "log_lik[2]"]] = 0.0
    with pytest.warns(UserWarning) as caught:
        ds = jp.classify(HENON, draws=table)
    assert [str(each.message) for each in caught] == [
        "henon reads a from the draws, and leaves out 'bb' (did you mean 'b'?), 'lp__', 'site', "
        "'log_lik'"
    ]
    assert caught[0].filename == __file__ and set(ds.coords) == {"draw", "a"}


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"bb": [1.0]}, {}, r"only 'bb' \(did you mean 'b'\?\); name a column after"),
        (pd.DataFrame(), {}, "no columns"),
        (pd.DataFrame({"b": []}), {}, "table of draws is empty"),
        (POSTERIOR.rename(r="b").isel(draw=[]), {}, "table of draws is empty"),
        ({"b": [0.1, np.nan, np.inf]}, {}, "'b' is nan in draw 1, .* 2 of 3 draws; remove"),
        (pd.DataFrame({"b": [0.1, None]}, dtype="Float64"), {}, "'b' is nan in draw 1"),
        ({"b": [0.1, None]}, {}, "'b' is nan in draw 1"),
        ({"b": np.ma.masked_equal([0.1, -99], -99)}, {}, "'b' is nan in draw 1"),
        (pd.DataFrame({"b": ["0.1", "low"]}), {}, "'b' must be real numbers"),
        ({"b": [[0.1], [0.1, 0.2]]}, {}, "'b' must be real numbers"),
        ({"b": 0.1}, {}, "one number for 'b'"),
        ({"b": np.ones((2, 3))}, {}, r"shape \(3,\), and henon takes one number"),
        ({"b": [0.1], "x": [0.1, 0.2]}, {}, "b has 1, x has 2"),
        (pd.DataFrame([[0.1, 0.2]], columns=["b", "b"]), {}, "two columns for 'b'"),
        ({"a": [0.1]}, {}, "'a' is given twice: .* a value that varies"),
        ({"b": [0.1]}, {"params": {"b": 0.2}}, "'b' is given twice: .* in `params`"),
        ({"x": [0.1]}, {"initial": {"x": 0.2}}, "'x' is given twice: .* in `initial`"),
        ({"c[1]": [0.1]}, {"params": {"b": lambda p: p.c[1]}}, r"no c\[0\]; .* counted from 0"),
        ({"beta": [0.1]}, {"params": {"b": lambda p: p.bata}}, "did you mean 'beta'"),
        ({"draw": [0.1]}, {"params": {"b": lambda p: p.draw}}, "also a coordinate of the draws"),
        (xr.Dataset({"b": ("sample", [0.1])}), {}, "must have a dimension `draw`"),
        ("posterior.csv", {}, "must be a pandas DataFrame"),
    ],
)
def test_a_bad_table_is_refused_before_anything_is_written(tmp_path, table, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jp.scan(HENON, {"a": [0.2]}, draws=table, store=tmp_path / "a.zarr", **options)
    assert not any(tmp_path.iterdir())


def test_thresholds_keep_their_sensitivities_to_the_drawn_parameters():
    # The steady state of Hénon's map flips at a = 3 (1 − b)² / 4.
    b = np.array([0.1, 0.2, 0.3])
    ds = jp.thresholds(HENON, "a", (0.05, 1), draws={"b": b})
    assert dict(ds.sizes) == {"draw": 3}
    np.testing.assert_allclose(ds.value, 0.75 * (1 - b) ** 2, rtol=1e-9)
    np.testing.assert_allclose(ds.sensitivity_b, -1.5 * (1 - b), rtol=1e-7)
    np.testing.assert_allclose(ds.elasticity_b, -2 * b / (1 - b), rtol=1e-7)
    with pytest.raises(ValueError, match="'a' is given twice"):
        jp.thresholds(HENON, "a", (0.05, 1), draws={"a": [0.1], "b": [0.1]})


def test_thresholds_over_an_axis_and_a_new_array():
    c, t = np.array([[0.1, 0.1], [0.2, -0.1]]), np.array([0.0, 1.0, 2.0])
    params = {"b": lambda p: p.c[0] + p.c[1] * p.t}
    ds = jp.thresholds(HENON, "a", (0.05, 1), {"t": t}, params=params, draws={"c": c})
    b = c[:, 0] + np.outer(t, c[:, 1])
    np.testing.assert_allclose(ds.value, 0.75 * (1 - b) ** 2, rtol=1e-9)
    np.testing.assert_allclose(ds.sensitivity_c[..., 1], -1.5 * (1 - b) * t[:, None], atol=1e-7)


def test_an_entry_that_moves_or_is_fixed_takes_the_place_of_the_drawn_one():
    # A multiplier is −1 where (2 + A₀₀)(2 + A₁₁) = A₀₁ A₁₀.
    ds = jp.thresholds(LINEAR, "A[0,0]", (-1, -3), params={"A[0,1]": 0.25}, draws={"A": MATRICES})
    low, last = MATRICES[:, 1, 0], MATRICES[:, 1, 1]
    np.testing.assert_allclose(ds.value, 0.25 * low / (2 + last) - 2, rtol=1e-9)
    np.testing.assert_allclose(ds.sensitivity_A[:, 1, 0], 0.25 / (2 + last), rtol=1e-7)


def test_shards_of_a_store_meet_and_a_changed_table_is_refused(tmp_path):
    axes, path = {"r": scanning.AXES["r"]}, tmp_path / "a.zarr"
    table = pd.DataFrame({"x": scanning.AXES["x"], "chain": list("aaaaabbbbbb")})
    part = scanning.scan(path, axes=axes, draws=table, shard=(0, 2))
    assert part.attrs["pending_points"] == 150
    before = scanning.files(path)
    for other, message in (
        (table.replace(0.5, 0.55), "among the draws, x has 11 values .* other values between"),
        (table[:-1], "among the draws, draw has 11 values .* and 10 values"),
        (None, "list of drawn names"),
    ):
        with pytest.raises(ValueError, match=message):
            scanning.scan(path, axes=axes, draws=other)
    assert scanning.files(path) == before
    ds = scanning.scan(path, axes=axes, draws=table[["chain", "x"]])
    assert ds.encoding["run"].kept == 180
    for opened in (ds, jp.load(path), xr.open_zarr(path)):
        assert_same_values(opened, scanning.whole())
        assert set(opened.coords) == {"r", "draw", "x", "chain"}
        assert opened.chain.values.tolist() == table.chain.tolist()


def test_a_region_of_a_vast_grid_takes_only_its_own_memory():
    drawn = {"A": np.arange(4e5).reshape(-1, 2, 2)}
    tracemalloc.start()
    grid = Grid({"c": np.arange(1e5)}, rows=[Rows("draw", 10**5, drawn, drawn)])
    values = grid.values((slice(7, 9), slice(1, 4)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert grid.size == 10**10 and peak < 10**7
    assert values["c"].tolist() == [7, 7, 7, 8, 8, 8]
    assert values["A"][:, 0, 0].tolist() == [4, 8, 12, 4, 8, 12]


def test_boundaries_and_the_explorer_take_one_draw():
    axes = {"a": np.linspace(0.05, 0.9, 8), "t": np.linspace(0, 1, 4)}
    params = {"b": lambda p: p.c[0] + p.c[1] * p.t}
    table = {"c": [[0.0, 0.1], [0.1, 0.2]], "y": [0.0, 0.1], "chain": [0, 1]}
    ds = jp.scan(HENON, axes, params=params, draws=table)
    curves = jp.boundaries(HENON, ds.isel(draw=1), 1, params=params)
    assert curves.a.count() > 10
    np.testing.assert_allclose(curves.a, 0.75 * (0.9 - 0.2 * curves.t) ** 2, rtol=1e-7)
    with pytest.warns(UserWarning, match="interactive window"):
        ax = jp.plot.explore(ds.isel(draw=1), model=HENON, params=params)
    assert ax.get_title() == "henon, draw = 1"
    for part in (ds, ds.isel(t=0)):
        with pytest.raises(ValueError, match=r"has 2 draws; choose one, as in ds.isel\(draw=0\)"):
            jp.boundaries(HENON, part, params=params)
        with pytest.raises(ValueError, match="has 2 draws"):
            jp.plot.explore(part)
    with pytest.raises(ValueError, match="drawn values of y are no longer in this scan"):
        jp.boundaries(HENON, ds.isel(draw=1, drop=True), params=params)

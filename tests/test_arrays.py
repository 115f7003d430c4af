"""Parameters and states that are arrays."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.cli import main

A = np.array([[0.1, 1.0, 4.0], [0.4, 0.2, 0.0], [0.0, 0.3, 0.6]])
#: Its steady total is the matrix's growth rate less 1.
STAGES = jp.Map(
    lambda s, p: p.A @ s.n / (1 + s.n.sum()),
    state={"n": np.ones(3)},
    params={"A": A},
    populations="n",
)
PATCHES = jp.Map(
    lambda s, p: p.growth * s.n / (1 + s.n),
    state={"n": np.ones((2, 3))},
    params={"r": 2.0, "growth": lambda p: p.r * np.arange(1, 7).reshape(2, 3)},
    populations="n",
)


def growth(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max(axis=-1)


def test_an_entry_is_an_axis_and_the_store_records_the_rest(tmp_path):
    store, values = tmp_path / "a.zarr", np.array([3.0, 5.0])
    for _ in range(2):
        jp.scan(STAGES, {"A[0,2]": values}, params={"A[-1, -1]": 0.7}, store=store, overwrite=True)
    ds, matrices = jp.load(store), np.array([A, A])
    matrices[:, 0, 2], matrices[:, 2, 2] = values, 0.7
    np.testing.assert_allclose(ds.mean_n.sel({"A[0,2]": values}), growth(matrices) - 1)
    assert json.loads(ds.attrs["fixed"]) == {"A": A.tolist(), "A[-1, -1]": 0.7}
    with pytest.raises(ValueError, match="the fixed parameter A is"):
        jp.scan(STAGES, {"A[0,2]": values}, params={"A": A.T, "A[-1, -1]": 0.7}, store=store)


def test_a_matrix_for_each_point():
    matrices = A * np.random.default_rng(0).uniform(1, 2, (20, 3, 3))
    ds = jp.classify(STAGES, params={"A": matrices})
    np.testing.assert_allclose(ds.mean_n, growth(matrices) - 1)


@pytest.mark.slow
def test_elasticities_follow_the_eigenvector_formula():
    found = jp.threshold(STAGES, "A[0, 2]", (4, 0))
    matrix = found.params["A"]
    assert matrix[0, 2] == found.value and growth(matrix) == pytest.approx(1, rel=1e-9)
    right, left = (v[:, np.argmax(w.real)].real for w, v in map(np.linalg.eig, (matrix, matrix.T)))
    expected = -np.outer(left, right) / (left[0] * right[2])
    expected[0, 2] = 0
    np.testing.assert_allclose(found.sensitivity["A"], expected, rtol=1e-6)
    np.testing.assert_allclose(found.elasticity["A"], expected * matrix / found.value, rtol=1e-6)
    assert len(jp.plot.elasticities(found).patches) == 8

    curve = jp.follow(found, "A[1,0]", (0.3, 0.5), steps=4)
    matrices = np.tile(A, (curve.sizes["arc"], 1, 1))
    matrices[:, 0, 2], matrices[:, 1, 0] = curve["A[0,2]"], curve["A[1,0]"]
    np.testing.assert_allclose(growth(matrices), 1)
    with jax.enable_x64(True):
        slopes = jax.grad(lambda A: jp.threshold(STAGES, "A[0,2]", (4, 0), params={"A": A}).value)(
            A
        )
    np.testing.assert_allclose(slopes, expected, rtol=1e-6)


def test_a_state_of_patches_and_stages():
    rates = np.arange(1, 7).reshape(2, 3)
    ds = jp.scan(PATCHES, {"r": [2, 3], "n[1,0]": [0, 5]})
    assert ds.final_n.dims == ("r", "n[1,0]", "n_index0", "n_index1")
    np.testing.assert_allclose(ds.final_n[1, 1], 3 * rates - 1)
    np.testing.assert_allclose(jp.orbit(PATCHES, 2).n[1], rates)
    found = jp.attractors(PATCHES, {"r": [2]}, {"n": (0.1, 9 * np.ones((2, 3)))}, samples=4)
    assert found["count"] == 1


@pytest.mark.slow
def test_competitors_in_a_flow_of_patches():
    model = jp.Flow(
        lambda s, p: s.n * (1 - s.n @ p.alpha.T),
        state={"n": np.full((2, 2), 0.3)},
        params={"alpha": [[1, 0.5], [0.2, 1]]},
        populations="n",
    )
    ds = jp.classify(model, spectrum="all")
    steady = np.linalg.solve(model.params["alpha"], np.ones(2))
    np.testing.assert_allclose(ds.final_n, [steady, steady])
    rates = np.linalg.eigvals(-steady[:, None] * model.params["alpha"])
    np.testing.assert_allclose(ds.exponents, np.sort(np.repeat(rates, 2))[::-1])
    forced = jp.SeasonalODE(
        lambda t, s, p: p.supply * (1 + jnp.where(t < 0.5, 1, -1)) - s.n,
        state={"n": np.ones((2, 2))},
        params={"supply": [[1, 2], [3, 4]]},
    )
    ds = jp.classify(jp.chain(forced, forced), spectrum=2)
    np.testing.assert_allclose([ds.mean_n, *ds.exponents], [10, -2, -2], rtol=1e-5)


def test_the_command_line(tmp_path, capsys):
    (path := tmp_path / "m.py").write_text("from tests.test_arrays import STAGES")
    words = ["A=[[0,1,4],[1/2,0,0],[0,1,0]]", "A[2,2]=A0/2", "A0=1", "n[1]=A[0,2]*2"]
    assert main(["orbit", str(path), *words, "--steps", "2", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["n"][1] == pytest.approx(
        [12 / 11, 0.5 / 11, 8.5 / 11]
    )
    assert main(["threshold", str(path), "A[0,2]=4:0"]) == 0
    assert "A[2,1]" in capsys.readouterr().out
    assert main(["models", str(path)]) == 0
    out = ["-o", str(tmp_path / "a.nc"), "--plot", str(tmp_path / "a.png")]
    assert main(["scan", str(path), "A[0,2]=0:4:3", "A[1,0]=0.3:1:3", *out]) == 0
    assert jp.load(out[1]).kind.dims == ("A[0,2]", "A[1,0]")


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"A[3,0]": 1}, r"there is no A\[3,0\].*ends at A\[2,2\]"),
        ({"A[1]": 1}, "has shape"),
        ({"B[0,0]": 1}, "unknown parameter 'B'"),
        ({"A": np.eye(2)}, r"give it the shape \(3, 3\)"),
        ({"A[2,2]": 1, "A[-1,2]": 1}, "are one entry"),
        ({"A[0,0]": [[1, 2]]}, r"not \(points,\)"),
        ({"A[0,0]": lambda p: np.ones(2)}, "one number"),
        ({"n[0]": 1}, "give its start in `initial`"),
    ],
)
def test_bad_entries(params, message):
    with pytest.raises(ValueError, match=message):
        jp.orbit(STAGES, 1, params=params)


def test_a_threshold_varies_one_number_and_must_fit_in_memory():
    with pytest.raises(ValueError, match="vary one entry"):
        jp.threshold(STAGES, "A", (0, 1))
    huge = jp.Map(lambda s, p: p.r * s.n, state={"n": np.ones(5_000_000)}, params={"r": 0.5})
    with pytest.raises(ValueError, match=r"5,000,000 variables.* needs [\d,.]+ GiB"):
        jp.threshold(huge, "r", (0.5, 2))

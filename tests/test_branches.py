"""Whole diagrams in one parameter, against closed forms and the demos of AUTO-07p."""

import copy
import json
import pickle
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxpop as jp
from jaxpop import Bifurcation
from jaxpop.bifurcation.branches import switching
from jaxpop.bifurcation.numerics.products import eigenvalues_of_product
from jaxpop.cli import main

LOGISTIC = jp.models.logistic()
FLIPS = [3, 1 + 6**0.5, 3.544090359552, 3.564407266095, 3.568759419544]
LORENZ = jp.Flow(
    lambda s, p: (p.sigma * (s.y - s.x), p.r * s.x - s.y - s.x * s.z, s.x * s.y - 8 / 3 * s.z),
    state={"x": 8.5, "y": 8.5, "z": 27.0},
    params={"r": 28.0, "sigma": 10.0},
)


def values_of(found, kind):
    return sorted(float(each.value) for each in jp.events(found) if each.kind == kind)


def points_of(tree, number, name):
    one = tree.isel(branch=number)
    return one.isel(arc=np.isfinite(one[name].values))


@pytest.fixture(scope="module")
def cascade():
    return jp.branches(LOGISTIC, "r", (0.5, 4), 16)


def test_the_cascade_has_each_branch_and_each_bifurcation_once(cascade):
    assert cascade.period.values.tolist() == [1, 1, 2, 4, 8, 16]
    assert cascade.parent.values.tolist() == [-1, 0, 1, 2, 3, 4]
    assert cascade.ended.values.tolist() == ["range", "negative, range", *["halved, range"] * 4]
    assert values_of(cascade, Bifurcation.FLIP) == pytest.approx(FLIPS, abs=1e-9)
    assert values_of(cascade, Bifurcation.TRANSCRITICAL) == pytest.approx([1])
    assert [each.period for each in jp.events(cascade)] == [1, 1, 2, 4, 8, 16]


@pytest.mark.parametrize("number", [2, 3, 4, 5])
def test_an_unstable_cycle_is_exact_to_the_end(cascade, number):
    line = points_of(cascade, number, "r")
    period = int(line.period)
    x = line.x.values[:, :period]
    np.testing.assert_allclose(line.r.values[:, None] * x * (1 - x), np.roll(x, -1, 1), atol=1e-8)
    np.testing.assert_allclose(line.mean_x, x.mean(axis=1))
    # At r = 4 the map doubles an angle.
    assert (line.r[-1], line.modulus[-1]) == (4, pytest.approx(2.0**period, rel=1e-5))


def test_a_tree_is_the_same_from_any_of_its_branches(cascade):
    tree = jp.branches(LOGISTIC, "r", (3.5, 0.5), period=4)
    assert tree.period.values.tolist() == [4, 2, 1, 1]
    assert values_of(tree, Bifurcation.FLIP) == pytest.approx(FLIPS[:2])


@settings(max_examples=5)
@given(st.floats(-0.5, 0.5))
def test_the_flips_of_henons_map(b):
    tree = jp.branches(jp.models.henon(), "a", (0.01, 4), 2, params={"b": b})
    flips = [0.75 * (1 - b) ** 2, (1 - b) ** 2 + (1 + b) ** 2 / 4]
    assert values_of(tree, Bifurcation.FLIP) == pytest.approx(flips)


def test_branches_that_cross_twice_close_into_a_loop():
    model = jp.Map(
        lambda s, p: s.x + 0.3 * s.x * (1 - p.a**2 - s.x**2), state={"x": 0.1}, params={"a": 0}
    )
    tree = jp.branches(model, "a", (-2, 2))
    assert tree.ended.values.tolist() == ["range", "closed"]
    ring = points_of(tree, 1, "a")
    np.testing.assert_allclose(ring.x**2 + ring.a**2, 1, atol=1e-6)
    assert ring.x.min() < -0.99 and ring.x.max() > 0.99
    assert values_of(tree, Bifurcation.PITCHFORK) == pytest.approx([-1, 1])


def test_branches_that_cross_at_a_narrow_angle():
    model = jp.Map(
        lambda s, p: s.x - 0.5 * (s.x - 1 - p.a) * (s.x - 1 - 1.2 * p.a),
        state={"x": 0.5},
        params={"a": 0},
    )
    tree = jp.branches(model, "a", (-0.5, 0.5))
    assert tree.sizes["branch"] == 2
    for number, slope in enumerate((1, 1.2)):
        line = points_of(tree, number, "a")
        np.testing.assert_allclose(line.x, 1 + slope * line.a, atol=1e-6)
        assert sorted(line.a.values[[0, -1]]) == [-0.5, 0.5]


def test_a_scan_leads_to_the_branches_that_meet_no_other():
    ds = jp.scan(LOGISTIC, {"r": np.linspace(3.2, 3.86, 200)})
    tree = jp.branches(LOGISTIC, "r", (2.8, 3.86), 3, through=ds)
    assert tree.period.values.tolist() == [1, 2, 3]
    assert tree.parent.values.tolist() == [-1, 0, -1]
    assert values_of(tree, Bifurcation.FOLD) == pytest.approx([1 + 8**0.5])
    with pytest.raises(ValueError, match="along 'r' alone"):
        jp.branches(LOGISTIC, "r", (2.8, 3.86), through=jp.scan(LOGISTIC, {"x": [0.1, 0.2]}))


def test_a_branch_that_cannot_be_started_is_reported(monkeypatch):
    monkeypatch.setattr(switching, "_NEUTRAL", 0)
    with pytest.warns(UserWarning, match="1 of the branches stop short"):
        tree = jp.branches(LOGISTIC, "r", (2.5, 3.3))
    assert tree.ended.values.tolist() == ["range", "halved, lost"]


def test_an_unstable_start_and_a_hopf_point_that_is_followed():
    line = jp.branch(LORENZ, "r", (28, 20), settle=False)
    assert not line.stable[0] and line.stable[-1]
    (hopf,) = jp.events(line)
    assert (hopf.kind, hopf.supercritical) == (Bifurcation.HOPF, False)
    curve = jp.follow(hopf, "sigma", (8, 12), steps=4)
    sigma = curve.sigma
    np.testing.assert_allclose(curve.r, sigma * (sigma + 17 / 3) / (sigma - 11 / 3))


def test_a_flip_of_a_cycle_that_is_unstable_already_is_followed():
    model = jp.Map(
        lambda s, p: (p.r * s.x * (1 - s.x), 3 * s.y - p.c),
        state={"x": 0.5, "y": 0.4},
        params={"r": 2.0, "c": 1.0},
    )
    (flip,) = jp.events(jp.branch(model, "r", (2, 4), settle=False))
    curve = jp.follow(flip, "c", (0.5, 2), steps=4)
    np.testing.assert_allclose(curve.r, 3)
    assert not curve.stable.any()


def test_events_go_with_selections_and_copies_but_not_into_stores(cascade, tmp_path):
    assert [each.period for each in jp.events(cascade.sel(branch=3))] == [2, 4]
    assert len(jp.events(copy.deepcopy(cascade))) == 6
    cascade.to_netcdf(tmp_path / "tree.nc", engine="h5netcdf")
    for stored in (jp.load(tmp_path / "tree.nc"), pickle.loads(pickle.dumps(cascade))):
        assert stored.equals(cascade)
        with pytest.raises(ValueError, match="compute the branch again"):
            jp.events(stored)


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"max_period": 0}, ValueError, "max_period"),
        ({"settle": "no"}, TypeError, "True or False"),
        ({"through": 3}, TypeError, "result of jp.scan"),
        ({"settle": False, "period": 2, "initial": {"x": 0.6}}, ValueError, "set period=1"),
    ],
)
def test_bad_arguments(keywords, error, words):
    with pytest.raises(error, match=words):
        jp.branches(LOGISTIC, "r", (2.5, 3), **keywords)


@given(st.integers(0, 1000))
def test_small_multipliers_survive_beside_huge_ones(seed):
    rates, random = np.array([8.0, -1.01, 0.5]), np.random.default_rng(seed)
    frames = np.eye(3) + 0.2 * random.uniform(-1, 1, (20, 3, 3))
    factors = frames @ np.diag(rates) @ np.linalg.inv(np.roll(frames, -1, axis=0))
    found = np.sort(eigenvalues_of_product(factors[None])[0].real)
    np.testing.assert_allclose(found, np.sort(rates**20), rtol=1e-6)


@pytest.mark.parametrize("suffix", ["csv", "zarr", "nc"])
def test_the_command(tmp_path, capsys, suffix):
    path, words = tmp_path / f"tree.{suffix}", ["branches", "logistic", "r=2.5:3.5"]
    assert main([*words, "-o", str(path), "--plot", str(tmp_path / "a.svg"), "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert [each["value"] for each in record["events"]] == pytest.approx(FLIPS[:2])
    if suffix == "csv":
        rows = np.genfromtxt(path, names=True, delimiter=",", dtype=None, max_rows=5)
        np.testing.assert_allclose(rows["mean_x"], 1 - 1 / rows["r"])
    else:
        assert jp.load(path).period.values.tolist() == [1, 2, 4]
    assert main([*words, "-o", str(path)]) == 2 and "--overwrite" in capsys.readouterr().err
    assert main([*words, "-o", str(path), "--overwrite", "--max-period", "2"]) == 0
    assert "flip of the 2-cycle" in capsys.readouterr().out


# AUTO's demos.


def test_pp2_whole_from_one_call():
    def field(s, p):
        harvest = p.h * (1 - jnp.exp(-5 * s.u))
        return 3 * s.u * (1 - s.u) - s.u * s.v - harvest, s.v * (3 * s.u - 1)

    model = jp.Flow(field, state={"u": 0.0, "v": 0.0}, params={"h": 0.0}, populations=("u", "v"))
    tree = jp.branches(model, "h", (0, 1), settle=False)
    assert tree.period.values.tolist() == [0, 0, 0, 1]
    assert tree.ended[3] == "Hopf, infinite period"
    assert {(each.kind.label, round(each.value, 6)) for each in jp.events(tree)} == {
        ("transcritical", 0.6),
        ("transcritical", round(2 / 3 / (1 - np.exp(-5 / 3)), 6)),
        ("fold", 0.832929),
        ("Hopf", 0.671594),
        ("infinite period", 0.708073),
    }
    cycles = points_of(tree, 3, "h")
    # Over any cycle, the predator's equation sets the prey's mean.
    np.testing.assert_allclose(cycles.mean_u, 1 / 3, rtol=1e-4)
    assert cycles.duration[0] == pytest.approx(2 * np.pi / jp.events(tree)[3].frequency)


@pytest.mark.slow
def test_ab():
    def field(s, p):
        reaction = p.D * (1 - s.u) * jnp.exp(s.v)
        return reaction - s.u, 14 * reaction - 3 * s.v

    tree = jp.branches(jp.Flow(field, state={"u": 0, "v": 0}, params={"D": 0}), "D", (0, 0.2))
    assert [each.kind.label for each in jp.events(tree)] == [
        "fold",
        "fold",
        "Hopf",
        "infinite period",
    ]
    values = [each.value for each in jp.events(tree)]
    assert values == pytest.approx([0.105739, 0.0889318, 0.1309, 0.105507], abs=1e-6)


@pytest.mark.slow
def test_lrz_from_its_hopf_point_to_the_homoclinic_orbit():
    tree = jp.branches(LORENZ, "r", (28, 10), settle=False)
    assert [each.value for each in jp.events(tree)] == pytest.approx([470 / 19, 13.926557])
    cycles = points_of(tree, 1, "r")
    assert cycles.ended == "Hopf, infinite period" and not cycles.stable[1:].any()
    one = cycles.isel(arc=int(np.argmax(cycles.modulus.values > 100)))
    start, r = [float(one[name]) for name in "xyz"], float(one.r)

    def field(t, s):
        return 10 * (s[1] - s[0]), r * s[0] - s[1] - s[0] * s[2], s[0] * s[1] - 8 / 3 * s[2]

    path = solve_ivp(field, (0, float(one.duration)), start, rtol=1e-12, atol=1e-12, max_step=1e-3)
    np.testing.assert_allclose(path.y[:, -1], start, rtol=1e-5)
    assert float(one.max_z) == pytest.approx(path.y[2].max(), rel=1e-4)


@pytest.mark.slow
def test_tor():
    def field(s, p):
        cubic = 0.933578 * (s.y - s.x) ** 3
        first = -(0.5 + p.nu) * s.x + 0.5 * s.y - 0.328578 * s.x**3 + cubic
        return first / 0.6, 0.5 * s.x + 0.1 * s.y - s.z - cubic, s.y

    model = jp.Flow(field, state=dict.fromkeys("xyz", 0.0), params={"nu": -0.77})
    # Further on, the cycles wind towards a saddle-focus, and some are lost.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        tree = jp.branches(model, "nu", (-0.77, -0.55), 1, settle=False)
    found = {(each.kind.label, round(each.value, 6)) for each in jp.events(tree)}
    assert found >= {("Neimark–Sacker", -0.59165), ("flip", -0.614955), ("fold", -0.760407)}


@pytest.mark.slow
def test_a_canard_joins_the_large_cycles_to_their_hopf_point():
    nerve = jp.Flow(
        lambda s, p: (s.x - s.x**3 / 3 - s.y + p.I, 0.08 * (s.x - 0.8 * s.y)),
        state={"x": 0.1, "y": 0.1},
        params={"I": 0.0},
    )
    fold, hopf = jp.events(jp.branch(nerve, "I", (0, 2)))
    x = (1 - 0.064) ** 0.5
    assert (hopf.kind, hopf.value) == (Bifurcation.HOPF, pytest.approx(x / 4 + x**3 / 3))
    found = jp.threshold(nerve, "I", (0, 2))
    assert (found.kind, found.value) == (Bifurcation.FOLD, pytest.approx(fold.value))
    sides = jp.classify(
        nerve, params={"I": found.value + np.array([-1e-5, 1e-5])}, initial={"x": 2}
    )
    assert list(sides.kind.values) == [jp.Kind.PERIODIC, jp.Kind.EQUILIBRIUM]


@pytest.mark.slow
def test_one_branch_joins_two_hopf_points_through_two_canards():
    nerve = jp.Flow(
        lambda s, p: (s.v - s.v**3 / 3 - s.w + p.I, 0.08 * (s.v + 0.7 - 0.8 * s.w)),
        state={"v": -1.0, "w": -0.5},
        params={"I": 0.0},
    )
    tree = jp.branches(nerve, "I", (0, 2))
    assert tree.ended.values.tolist() == ["range", "Hopf"]
    # The model is symmetric about I = 7/8.
    for kind in (Bifurcation.HOPF, Bifurcation.FOLD):
        assert values_of(tree, kind) == pytest.approx(1.75 - np.flip(values_of(tree, kind)))
    assert len(jp.events(tree)) == 4


@pytest.mark.slow
def test_a_start_on_an_unstable_limit_cycle():
    start = {"x": 10.1, "y": 10.1, "z": 25.7}
    line = jp.branch(LORENZ, "r", (24.05, 26), period=1, settle=False, initial=start, steps=10)
    assert line.end == "Hopf" and line.r[-1] == pytest.approx(470 / 19)


def test_an_equilibrium_that_runs_off_to_infinity():
    model = jp.Flow(
        lambda s, p: (s.x * (1 - s.x) + p.h * jnp.expm1(-5 * s.x), -s.y),
        state={"x": -0.2, "y": 0.0},
        params={"h": 0.1},
    )
    line = jp.branch(model, "h", (0.14, 0), settle=False)
    assert line.end == "range" and line.x[-1] < -4 and not jp.events(line)
    assert (line.event == "").all()


@pytest.mark.slow
def test_the_cycles_of_a_delay_equation_grow_from_its_hopf_point():
    model = jp.Flow(
        lambda s, p, past: p.r * s.x * (1 - past(1.0).x),
        memory=1.0,
        state={"x": 0.5},
        params={"r": 1.0},
        populations="x",
    )
    tree = jp.branches(model, "r", (1, 1.7), steps=10)
    cycles = points_of(tree, 1, "r")
    assert (cycles.r[0], cycles.duration[0]) == (pytest.approx(np.pi / 2), pytest.approx(4))
    np.testing.assert_allclose(cycles.mean_x, 1, rtol=1e-4)
    assert cycles.stable.all() and cycles.r[-1] == 1.7

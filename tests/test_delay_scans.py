"""Attractors and thresholds of delay equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from delays import BLOWFLIES, HUTCHINSON, MACKEY_GLASS, SEASONAL, by_scipy, flies
from device_models import assert_same_results
from scipy.optimize import brentq
from scipy.special import lambertw

import jaxpop as jp
from jaxpop import Bifurcation, Kind

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error")


def leading_root(present, late, tau):
    """Of λ = present + late exp(−λτ)."""
    return present + lambertw(late * tau * np.exp(-present * tau)) / tau


def blowflies_hopf(P=8.0, delta=0.175):
    late = delta * (1 - np.log(P / delta))
    frequency = np.sqrt(late**2 - delta**2)
    return np.arccos(delta / late) / frequency, frequency


def test_the_hopf_point_of_the_blowflies_and_its_sensitivities():
    found = jp.threshold(BLOWFLIES, "tau", (1, 10))
    assert (found.kind, found.supercritical) == (Bifurcation.HOPF, True)
    assert (found.value, found.frequency) == pytest.approx((4.1849961954, 0.4618807655), abs=1e-9)
    assert found.state == {"n": pytest.approx(np.log(8 / 0.175))}
    slope = (blowflies_hopf(8 + 1e-5)[0] - blowflies_hopf(8 - 1e-5)[0]) / 2e-5
    assert found.sensitivity["P"] == pytest.approx(slope, rel=1e-7)


@slow
def test_hutchinsons_hopf_curve():
    found = jp.threshold(HUTCHINSON, "r", (0.1, 2), params={"tau": 2.0})
    assert (found.kind, found.supercritical) == (Bifurcation.HOPF, True)
    assert (found.value, 2 * np.pi / found.frequency) == pytest.approx((np.pi / 4, 8), rel=1e-9)
    assert found.elasticity["tau"] == pytest.approx(-1, rel=1e-8)
    curve = jp.follow(found, "tau", (1, 5), steps=8)
    np.testing.assert_allclose(curve.r * curve.tau, np.pi / 2, rtol=1e-8)
    assert curve.x.dims == ("arc",)
    surface = jp.thresholds(HUTCHINSON, "r", (0.1, 2), {"tau": [1, 3]}, period=0)
    np.testing.assert_allclose(surface.value * surface.tau, np.pi / 2, rtol=1e-8)
    with jax.enable_x64(True):
        slope = jax.jit(
            jax.grad(lambda tau: jp.threshold(HUTCHINSON, "r", (0.1, 2), params={"tau": tau}).value)
        )(2.0)
    assert slope == pytest.approx(-np.pi / 8, rel=1e-7)


@slow
def test_the_published_values_of_mackey_and_glass():
    assert jp.threshold(MACKEY_GLASS, "tau", (1, 8)).value == pytest.approx(4.7081962894, abs=1e-9)
    flip = jp.threshold(MACKEY_GLASS, "tau", (8, 15))
    assert (flip.kind, flip.value) == (Bifurcation.FLIP, pytest.approx(13.2492, abs=5e-5))
    ds = jp.scan(MACKEY_GLASS, {"tau": [4, 10, 13.5, 17]}, spectrum=3)
    assert ds.kind.values.tolist() == [Kind.EQUILIBRIUM, *[Kind.PERIODIC] * 2, Kind.CHAOTIC]
    assert ds.period.values.tolist() == [0, 1, 2, 0]
    np.testing.assert_allclose(ds.exponents[-1], [0.0051, 0, -0.0387], atol=4e-4)
    assert ds.exponents[0, 0] == pytest.approx(leading_root(-0.1, -0.4, 4).real, rel=1e-9)


@slow
def test_equilibria_and_extinction_have_the_roots_of_the_characteristic_equation():
    ds = jp.scan(BLOWFLIES, {"P": [0.1, 8], "tau": [0, 0.5, 3]}, gradients="tau")
    assert ds.kind.values.tolist() == [[Kind.EXTINCT] * 3, [Kind.EQUILIBRIUM] * 3]
    late, tau = np.array([[0.1], [0.175 * (1 - np.log(8 / 0.175))]]), np.array([1e-12, 0.5, 3])
    roots = leading_root(-0.175, late, tau)
    np.testing.assert_allclose(ds.lyapunov, roots.real, rtol=1e-7)
    np.testing.assert_allclose(ds.invasion[0], roots[0].real, rtol=1e-7)
    assert ds.damped_period[1, 2] == pytest.approx(2 * np.pi / roots[1, 2].imag, rel=1e-7)
    slopes = (leading_root(-0.175, late, 3 + 1e-5) - leading_root(-0.175, late, 3 - 1e-5)) / 2e-5
    np.testing.assert_allclose(ds.gradient_lyapunov[:, 2], slopes.real, rtol=1e-5)


def test_a_result_has_the_variables_of_an_ode_and_the_statistics_of_scipy(tmp_path):
    ds = jp.scan(SEASONAL, {"tau": [3, 15]}, store=tmp_path / "flies.zarr")
    plain = jp.scans.variables.describe(
        jp.scans.study.Study(
            jp.SeasonalODE(lambda t, s, p: -s.n, state={"n": 1.0}, populations="n"), {}, {}
        ).system
    )
    assert set(ds.data_vars) == set(plain) and set(ds.dims) == {"tau"}
    assert ds.period.values.tolist() == [1, 1]
    for point in (ds.isel(tau=k) for k in range(2)):
        n = by_scipy(flies(float(point.tau), 0.3), 1, 2400, 2)(np.linspace(2360, 2400, 4001))[0]
        ours = [point[f"{name}_n"] for name in ("final", "mean", "min", "max")]
        np.testing.assert_allclose(ours, [n[-1], n[1:].mean(), n.min(), n.max()], rtol=1e-4)
    again = jp.scan(SEASONAL, {"tau": [3, 15]}, store=tmp_path / "flies.zarr")
    assert again.encoding["run"].computed == 0


@slow
def test_sharp_peaks_and_deep_troughs_get_more_nodes_and_stand_alone():
    delays = [10.0, 20.0, 30.0]
    ds = jp.scan(BLOWFLIES, {"tau": delays}, params={"P": 3.0})
    assert (ds.kind == Kind.PERIODIC).all()
    for k, tau in enumerate(delays):
        times = np.linspace(300 * tau, 300 * tau + float(ds.duration[k]), 40_001)
        n = by_scipy(flies(tau, P=3), 1, times[-1], 4)(times)[0]
        assert n[-1] == pytest.approx(n[0], rel=2e-3)
        np.testing.assert_allclose([ds.min_n[k], ds.max_n[k]], [n.min(), n.max()], rtol=5e-4)
    alone = jp.scan(BLOWFLIES, {"tau": [30.0]}, params={"P": 3.0})
    xr.testing.assert_equal(alone, ds.sel(tau=[30.0]))


@slow
def test_a_trough_of_twelve_decades_is_kept():
    found = jp.classify(HUTCHINSON, params={"r": 3.6})
    logs = by_scipy(lambda m, t, x, past: 3.6 * (1 - m.exp(past(1)[0])), np.log(0.5), 80, 0.25)
    lowest = logs(np.linspace(50, 80, 30_001)).min()
    assert (found.kind, found.period) == (Kind.PERIODIC, 1) and lowest < np.log(1e-12)
    assert np.log(found.min_x) == pytest.approx(lowest, abs=5e-3)


@slow
def test_what_no_history_can_hold_fails_with_the_reason():
    def field(s, p, past):
        return p.speed * (0.2 * past(17 + p.stray * s.x).x / (1 + past(17).x ** 10) - 0.1 * s.x)

    model = jp.Flow(field, memory=17, state={"x": 1.1}, params={"speed": 0.1, "stray": 0})
    ds = jp.classify(model, params={"speed": [0.1, 1e3, 0.1], "stray": [0, 0, 1]})
    assert ds.kind.values.tolist() == [Kind.EQUILIBRIUM, Kind.FAILED, Kind.FAILED]
    assert np.isnan(ds.mean_x[1:]).all()
    assert "240 nodes" in ds.attrs["failure"] and "beyond the memory" in ds.attrs["failure"]
    with pytest.warns(RuntimeWarning, match="240 nodes"):
        model.solve(100, params={"speed": 1e3})


@slow
def test_a_fast_oscillation_that_coarse_steps_would_damp_is_not_called_at_rest():
    def field(s, p, past):
        return p.omega * s.y, -p.omega * s.x - 0.2 * s.y * (1 + s.x**2) + 0.6 * past(1).y

    model = jp.Flow(field, memory=1, state={"x": 0.1, "y": 0.0}, params={"omega": 12 * np.pi})
    # With a whole number of turns in the delay, the feedback outweighs the damping.
    ds = jp.scan(model, {"omega": [12 * np.pi, 13 * np.pi]})
    assert ds.kind.values.tolist() == [Kind.PERIODIC, Kind.EQUILIBRIUM]


@slow
def test_an_integral_that_is_conserved_does_not_drift():
    def field(t, s, p, past):
        infections = 30 * (1 + 0.1 * jnp.cos(2 * np.pi * t)) * s.S * s.I
        return 10 * past(0.6).I - infections, infections - 10 * s.I

    model = jp.SeasonalODE(field, memory=0.6, state={"S": 0.9, "I": 0.01}, populations="I")
    with pytest.warns(UserWarning, match="conserves a sum"):
        found = jp.classify(model)
    # The immune are those who recovered within the last 0.6 years.
    assert found.period == 1
    assert float(found.mean_S + 7 * found.mean_I) == pytest.approx(0.9 + 7 * 0.01, rel=1e-5)


@slow
def test_gradients_are_those_of_differences():
    ds = jp.scan(SEASONAL, {"tau": [14.999, 15, 15.001]}, gradients=("tau", "eps"))
    for name in ("mean_n", "lyapunov"):
        slope = ds[f"gradient_{name}"].sel(tau=15, parameter="tau")
        assert slope == pytest.approx(float(ds[name][2] - ds[name][0]) / 0.002, rel=1e-3)
    with jax.enable_x64(True):
        traced = jax.grad(lambda tau: jp.long_run(SEASONAL, params={"tau": tau})["mean_n"])(15.0)
    assert traced == pytest.approx(float(ds.gradient_mean_n[1, 0]), rel=1e-8)


@slow
def test_a_seasonal_threshold_and_branch_lie_where_scans_change():
    found = jp.threshold(SEASONAL, "tau", (2, 10))
    ds = jp.scan(SEASONAL, {"tau": found.value + np.array([-1e-2, 1e-2])})
    assert found.kind == Bifurcation.NEIMARK_SACKER
    assert ds.kind.values.tolist() == [Kind.PERIODIC, Kind.QUASIPERIODIC]
    branch = jp.branch(SEASONAL, "tau", (2, 6), steps=8)
    assert branch.tau[branch.event != ""].item() == pytest.approx(found.value, rel=1e-6)
    assert branch.n.dims == ("arc",)


@slow
def test_sweeps_and_many_starts_find_coexisting_attractors():
    # Equilibria at 0 and at (1 + √(1 − 4d²))/2d, up to a fold at d = 1/2.
    model = jp.Flow(
        lambda s, p, past: past(2).x ** 2 / (1 + past(2).x ** 2) - p.d * s.x,
        memory=2,
        state={"x": 3.0},
        params={"d": 0.4},
        populations="x",
    )
    ds = jp.sweep(model, {"d": [0.3, 0.4, 0.6]})
    assert ds.hysteresis.values.tolist() == [True, True, False]
    np.testing.assert_allclose(ds.mean_x.sel(d=0.4), [2, 0], atol=1e-9)
    found = jp.attractors(model, {"d": [0.4, 0.6]}, starts={"x": [0.1, 1, 5]})
    assert found["count"].values.tolist() == [2, 1]


@slow
def test_a_sweep_carries_a_whole_history_at_the_resolution_that_its_line_needs():
    axes = {"P": [3.0, 8.0], "tau": [14.0, 18.0, 22.0]}
    swept, scanned = jp.sweep(BLOWFLIES, axes, "tau"), jp.scan(BLOWFLIES, axes)
    is_cycle = scanned.kind == Kind.PERIODIC
    assert is_cycle.sum() >= 4
    for own in (swept.isel(direction=k) for k in range(2)):
        np.testing.assert_allclose(
            own.mean_n.where(is_cycle), scanned.mean_n.where(is_cycle), rtol=2e-4
        )
    peaks = jp.maxima(BLOWFLIES, {"tau": [3.0, 10.0]}, years=4)
    np.testing.assert_allclose(peaks.maxima_n.max("peak"), peaks.max_n, rtol=2e-4)


def driven(drivers, **params):
    def field(t, s, p, past):
        return p.P * jnp.exp(p.sigma * p.z) * past(p.tau).n * jnp.exp(-past(p.tau).n) - s.n

    params = {"P": 3.0, "sigma": 0.3, "tau": 0.7} | params
    return jp.SeasonalODE(
        field, memory="tau", state={"n": 1.0}, params=params, populations="n", drivers=drivers
    )


@slow
def test_a_record_drives_a_delay_equation():
    values = [0.0, 1.0, -1.0]

    def field(m, t, x, past):
        return 3 * m.exp(0.3 * values[int(t)]) * past(0.7)[0] * m.exp(-past(0.7)[0]) - x[0]

    found = jp.classify(driven({"z": jp.Record(values)}))
    n = by_scipy(field, 1, 36, 0.2, length=3)(np.linspace(33, 36, 3001))[0]
    assert found.period == 3
    np.testing.assert_allclose([found.mean_n, found.max_n], [n[1:].mean(), n.max()], rtol=2e-4)


@slow
def test_noise_drives_a_delay_equation():
    model = driven({"z": jp.Noise()}, sigma=1e-3)
    ds = jp.scan(model, {"P": [0.5, 3]})
    assert ds.kind.values.tolist() == [Kind.EXTINCT, Kind.FLUCTUATING]
    assert ds.invasion[0] == pytest.approx(leading_root(-1, 0.5, 0.7).real, abs=1e-3)
    assert ds.mean_n[1] == pytest.approx(np.log(3), abs=1e-3)
    risk = jp.risk(model, {"P": [0.5, 3]}, below={"n": 0.1}, years=20, replicates=8)
    assert risk.probability.values.tolist() == [1, 0]
    assert jp.threshold(model, "P", (0.5, 3)).value == pytest.approx(1, abs=2e-3)


@slow
def test_a_breeding_season_has_its_invasion_threshold():
    def field(t, s, p, past):
        return jnp.where(t < 0.4, p.b, 0) * past(1).n * jnp.exp(-past(1).n) - s.n

    model = jp.SeasonalODE(field, memory=1, state={"n": 1.0}, params={"b": 2.0}, populations="n")
    ds = jp.scan(model, {"b": [1.5, 4]})
    # With a delay of a whole year, a multiplier μ obeys log μ = 0.4 b/μ − 1.
    rate = brentq(lambda rate: 0.6 * np.exp(-rate) - 1 - rate, -1, 1)
    assert ds.kind.values.tolist() == [Kind.EXTINCT, Kind.PERIODIC]
    assert ds.invasion[0] == pytest.approx(rate, abs=1e-3)


@slow
def test_an_atlas_has_the_hopf_curve():
    ds = jp.scan(BLOWFLIES, {"tau": np.linspace(2, 8, 7), "P": np.linspace(4, 9, 4)})
    atlas = jp.boundaries(BLOWFLIES, ds)
    assert atlas.kind.values.tolist() == [Bifurcation.HOPF]
    np.testing.assert_allclose(atlas.tau[0], blowflies_hopf(atlas.P[0])[0], rtol=1e-8)


@slow
def test_an_atlas_has_the_edge_of_a_tongue_where_a_finer_threshold_is():
    model = jp.models.blowflies(seasonal=True)
    ds = jp.scan(model, {"tau": np.linspace(13, 15, 6), "eps": [0.2, 0.25, 0.3]})
    edge = jp.boundaries(model, ds, max_denominator=1).squeeze("curve")
    fold = jp.threshold(model, "tau", (15, 13), params={"eps": 0.3})
    assert edge.kind == fold.kind == Bifurcation.FOLD
    assert edge.tau[np.nanargmax(edge.eps)] == pytest.approx(fold.value, rel=1e-4)


@slow
@pytest.mark.usefixtures("opencl")
def test_a_device_gives_the_cpus_results():
    axes = {"tau": np.linspace(2, 12, 48)}
    assert_same_results(jp.scan(SEASONAL, axes, kernel="opencl"), jp.scan(SEASONAL, axes))


@slow
def test_float32_and_xla_give_the_same_labels():
    axes = {"tau": [3, 10, 15]}
    for options in ({"precision": "float32"}, {"kernel": "xla"}):
        assert jp.scan(SEASONAL, axes, **options).kind.values.tolist() == [2, 3, 2]

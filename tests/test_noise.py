"""The response to random drivers, against closed forms, published values and NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from drivers import NORMAL, RICKER, WALK
from jax.extend.random import threefry_2x32
from scipy import stats
from scipy.integrate import solve_ivp

import jaxpop as jp
from jaxpop import Kind
from jaxpop.dynamics import draws

#: x follows a and b as an AR(2) process.
AR2 = jp.Map(
    lambda s, p: (p.a * s.x + p.b * s.y + p.z, s.x),
    state={"x": 0.0, "y": 0.0},
    params={"a": 1.0, "b": -0.7},
    drivers=NORMAL,
)


def within_errors(ds, name, truth, errors=4):
    return bool((np.abs(ds[name] - truth) <= errors * ds[f"error_{name}"]).all())


def test_the_generator_is_threefry():
    key, counter = np.array([7, 2**31 + 5], np.uint32), np.array([3, 2**32 - 1], np.uint32)
    ours = draws.threefry(draws.Words(*key), *counter, rounds=20)
    np.testing.assert_array_equal(ours, threefry_2x32(key, counter))


def test_the_normal_distribution_function_is_scipys():
    z = np.linspace(-9, 9, 721)
    with jax.enable_x64(True):
        np.testing.assert_allclose(draws.normal_share(jnp.array(z)), stats.norm.cdf(z), rtol=1e-13)


def test_draws_have_their_distributions_and_correlations():
    drivers = {
        "z": jp.Noise(shape=2),
        "u": jp.Noise("uniform"),
        "red": jp.Noise(correlation="rho"),
        "blue": jp.Noise("uniform", correlation=-0.6),
        "row": jp.Record([1.0, 2.0, 4.0], shuffle=True),
    }
    model = jp.Map(lambda s, p: s.x, state={"x": 1.0}, params={"rho": 0.7}, drivers=drivers)
    path = jp.orbit(model, 40_000, seed=2**40 + 1)
    z, red, blue = path.z.values, path.red.values, path.blue.values
    for sample, law in (
        (z.ravel(), "norm"),
        (red[::20], "norm"),
        (path.u, "uniform"),
        (blue[::20], "uniform"),
    ):
        assert stats.kstest(sample, law).pvalue > 1e-3
    series = np.array([*z.T, path.u, red, blue, path.row])
    expected = np.diag([0, 0, 0, 0.7, -0.6, 0])
    np.testing.assert_allclose(
        np.corrcoef(series[:, 1:], series[:, :-1])[:6, 6:], expected, atol=0.025
    )
    np.testing.assert_allclose(np.corrcoef(series), np.eye(6), atol=0.025)
    assert stats.chisquare(np.unique(path.row, return_counts=True)[1]).pvalue > 1e-3


def test_an_orbit_follows_its_draws():
    path = jp.orbit(RICKER, 30, seed=5)
    x, z = path.x.values, path.z.values
    np.testing.assert_allclose(x[1:], (x * np.exp(1.5 * (1 - x) + 0.2 * z))[:-1], rtol=1e-13)
    xr.testing.assert_equal(jp.orbit(RICKER, 10, discard=20, seed=5), path.isel(year=slice(20, 30)))
    assert not np.isin(jp.orbit(RICKER, 30, seed=6).z, z).any()


def test_the_noisy_ricker_map_has_mean_one_and_numpys_exponent():
    ds = jp.scan(RICKER, {"r": [0.3, 1.2, 1.9, 2.3, 3.0], "sigma": [0.05, 0.4]})
    assert within_errors(ds, "mean_x", 1) and (ds.error_mean_x <= 0.015).all()
    r, sigma = np.meshgrid(ds.r, ds.sigma, indexing="ij")
    rng, x, slopes, squares = np.random.default_rng(0), np.ones((200, *r.shape)), 0, 0
    for year in range(1500):
        factor = np.exp(r * (1 - x) + sigma * rng.normal(size=(200, 1, 1)))
        slopes += (year >= 500) * np.log(np.abs(factor * (1 - r * x))).mean(0) / 1000
        squares += (year >= 500) * ((x - 1) ** 2).mean(0) / 1000
        x = x * factor
    assert within_errors(ds, "lyapunov", slopes)
    # Near the flip at r = 2 the years are so correlated that a variance needs many more of them.
    longer = jp.scan(RICKER, {"r": ds.r, "sigma": ds.sigma}, criteria={"mean_error": 1e-4})
    np.testing.assert_allclose(longer.sd_x, np.sqrt(squares), rtol=0.04)
    assert (ds.kind == np.where(slopes > 0, Kind.CHAOTIC, Kind.FLUCTUATING)).all()


def test_growth_when_rare_decides_who_persists():
    # At r = 0.05 and sigma = 0.5 troughs are below 1e-9, and at r = −0.02 peaks are far above 1.
    model = jp.Map(
        lambda s, p: s.x * jnp.exp(p.r - s.x + 0.5 * p.z),
        state={"x": 1.0},
        params={"r": 0.0},
        populations="x",
        drivers=NORMAL,
    )
    ds = jp.scan(model, {"r": [-0.3, -0.02, 0, 0.05]})
    assert ds.kind.values.tolist() == [Kind.EXTINCT] * 2 + [Kind.UNRESOLVED, Kind.FLUCTUATING]
    assert within_errors(ds.isel(r=slice(3)), "invasion", ds.r[:3])
    assert within_errors(ds.isel(r=3), "mean_x", 0.05) and ds.min_x[3] < 1e-9
    assert ds.present_x.values.tolist() == [False, False, False, True]
    assert (ds.mean_x[:2] == 0).all() and (ds.final_x[:2] == 0).all()


def test_a_deep_trough_in_the_last_round_leaves_no_point_unresolved():
    model = jp.Map(
        lambda s, p: (s.x * jnp.exp(p.r * (1 - 0.1 * s.x - 0.9 * s.last) + p.sigma * p.z), s.x),
        state={"x": 0.5, "last": 0.5},
        params={"r": 1.4, "sigma": 0.3},
        populations=("x", "last"),
        drivers=NORMAL,
    )
    axes = {"r": np.linspace(1.35, 1.5, 16), "sigma": np.linspace(0.29, 0.35, 16)}
    ds = jp.scan(model, axes, criteria={"max_steps": 32768})
    assert ds.present_x.all() and (ds.steps > 49152).any() and (ds.steps < 3 * 32768).all()


def test_a_linear_model_has_its_growth_rate_however_large_its_mean():
    ds = jp.scan(WALK, {"m": [-0.05, 0.05]}, params={"sigma": 1.5})
    assert ds.kind.values.tolist() == [Kind.EXTINCT, Kind.DIVERGENT]
    assert within_errors(ds, "lyapunov", ds.m) and within_errors(ds, "invasion", ds.m)


def test_the_random_fibonacci_sequence_grows_by_viswanaths_constant():
    model = jp.Map(
        lambda s, p: (s.x + jnp.sign(p.z) * s.y, s.x), state={"x": 1.0, "y": 1.0}, drivers=NORMAL
    )
    ds = jp.classify(model, criteria={"exponent_error": 4e-4, "max_steps": 2**22})
    assert ds.kind == Kind.DIVERGENT and ds.error_lyapunov <= 4e-4
    assert within_errors(ds, "lyapunov", np.log(1.13198824))


def test_noise_makes_the_logistic_three_cycle_chaotic():
    model = jp.Map(
        lambda s, p: 3.83 * s.x * (1 - s.x) + p.eps * (2 * p.u - 1),
        state={"x": 0.5},
        params={"eps": 0.0},
        drivers={"u": jp.Noise("uniform")},
    )
    ds = jp.scan(model, {"eps": [0.001, 0.002]})
    assert ds.kind.values.tolist() == [Kind.FLUCTUATING, Kind.CHAOTIC]
    assert within_errors(ds, "lyapunov", np.array([-0.254, 0.155]))
    np.testing.assert_allclose(ds.peak_period_x, 3, rtol=0.01)


def test_competitors_invade_at_their_closed_form_rates():
    def step(s, p):
        first, second = 1 - s.x - 0.5 * s.y, p.r - s.y - 0.8 * s.x
        return s.x * jnp.exp(first + 0.3 * p.z[0]), s.y * jnp.exp(second + 0.3 * p.z[1])

    model = jp.Map(
        step,
        state={"x": 0.5, "y": 0.5},
        params={"r": 1.0},
        populations=("x", "y"),
        drivers={"z": jp.Noise(shape=2)},
    )
    ds = jp.scan(model, {"r": [0.6, 1.2, 2.3]})
    assert ds.present_x.values.tolist() == [True, True, False]
    assert ds.present_y.values.tolist() == [False, True, True]
    # Alone, x has the mean 1 and y the mean r; together, the means solve the linear equations.
    assert within_errors(ds.isel(r=[0, 2]), "invasion", np.array([0.6 - 0.8, 1 - 0.5 * 2.3]))
    assert within_errors(ds, "mean_x", np.array([1, 2 / 3, 0])) and np.isnan(ds.invasion[1])
    without = jp.classify(model, params={"r": 1.2}, initial={"y": 0})
    assert not without.present_y and within_errors(without, "invasion", 1.2 - 0.8)


def test_a_stage_structured_population_has_numpys_stochastic_growth_rate():
    def step(s, p):
        births = p.f * jnp.exp(0.6 * p.z - s.n.sum()) * s.n[2]
        return jnp.array([births, 0.5 * s.n[0], 0.5 * s.n[1] + 0.6 * s.n[2]])

    model = jp.Map(
        step, state={"n": [1.0, 0, 0]}, params={"f": 1.0}, populations="n", drivers=NORMAL
    )
    ds = jp.scan(model, {"f": [0.8, 3.0]})
    rng, n, growth = np.random.default_rng(1), np.ones((3, 500)), 0
    for _ in range(1000):
        n = np.array(
            [0.8 * np.exp(0.6 * rng.normal(size=500)) * n[2], 0.5 * n[0], 0.5 * n[1] + 0.6 * n[2]]
        )
        growth, n = growth + np.log(n.sum(0)).mean() / 1000, n / n.sum(0)
    assert ds.kind.values.tolist() == [Kind.EXTINCT, Kind.FLUCTUATING]
    assert float(ds.invasion[0]) == pytest.approx(
        growth, abs=4 * float(ds.error_invasion[0]) + 2e-3
    )


def test_an_autoregressive_process_has_its_closed_forms():
    a, b = np.array([1.0, 1.7, -0.6, 0.6, 0.0]), np.array([-0.7, -0.85, 0.0, 0.0, 0.0])
    ds = jp.classify(AR2, params={"a": a, "b": b})
    assert (ds.kind == Kind.FLUCTUATING).all() and within_errors(ds, "mean_x", 0)
    np.testing.assert_allclose(ds.sd_x**2, (1 - b) / ((1 + b) * ((1 - b) ** 2 - a**2)), rtol=0.08)
    peaks = 2 * np.pi / np.arccos(a[:2] * (b[:2] - 1) / (4 * b[:2]))
    np.testing.assert_allclose(ds.peak_period_x, [*peaks, 2, np.nan, np.nan], rtol=0.04)
    np.testing.assert_allclose(
        ds.lyapunov, [*np.log(-b[:2]) / 2, *np.log([0.6, 0.6]), -np.inf], atol=2e-3
    )


def test_a_random_walk_is_not_called_bounded():
    assert jp.classify(AR2, params={"a": 1.0, "b": 0.0}).kind == Kind.UNRESOLVED


@pytest.mark.slow
def test_two_standard_errors_cover_the_truth_for_most_seeds():
    # x relaxes to a mean of 2 under red noise, with the exponent −0.5.
    model = jp.Map(
        lambda s, p: (s.x + 0.2 * (2 - s.x) + p.z, 1 + s.y * jnp.exp(-0.1 + 0.3 * p.z) / 1e3),
        state={"x": 0.0, "y": 1.0},
        drivers={"z": jp.Noise(correlation=0.6)},
    )
    runs = [(jp.classify(model, seed=k), jp.classify(WALK, seed=k)) for k in range(200)]
    covered = np.mean(
        [
            (within_errors(red, "mean_x", 2, 2), within_errors(walk, "invasion", -0.1, 2))
            for red, walk in runs
        ],
        axis=0,
    )
    assert ((covered > 0.91) & (covered < 0.99)).all()


def test_tighter_criteria_give_smaller_errors():
    ds = jp.classify(RICKER, criteria={"mean_error": 5e-4, "exponent_error": 3e-3})
    assert ds.error_mean_x <= 5e-4 * np.hypot(1, ds.sd_x) and ds.error_lyapunov <= 3e-3


def test_a_point_depends_on_its_seed_alone(tmp_path):
    axes = {"r": np.linspace(-0.2, 2.8, 31), "sigma": np.linspace(0.1, 0.5, 40)}
    quick = {"criteria": {"max_steps": 8192}, "seed": 3}
    whole = jp.scan(RICKER, axes, **quick)
    for shard in ("1/2", "0/2"):
        stored = jp.scan(RICKER, axes, store=tmp_path / "s.zarr", shard=shard, **quick)
    xr.testing.assert_equal(stored.load(), whole)
    point = whole.isel(r=17, sigma=5)
    alone = jp.classify(RICKER, params={"r": float(point.r), "sigma": float(point.sigma)}, **quick)
    xr.testing.assert_equal(alone, point.drop_vars(["r", "sigma"]))
    with pytest.raises(ValueError, match="seed is 3 in the store, and 4 now"):
        jp.scan(RICKER, axes, store=tmp_path / "s.zarr", **quick | {"seed": 4})


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"kernel": "xla"}, {"precision": "float32"}])
def test_other_back_ends_see_the_same_draws(options):
    axes = {"r": [-0.2, 0.7, 1.8]}
    usual, other = jp.scan(RICKER, axes), jp.scan(RICKER, axes, **options)
    for name in ("kind", "steps", "mean_x", "sd_x", "lyapunov", "peak_period_x"):
        np.testing.assert_allclose(other[name], usual[name], rtol=2e-3)


def test_a_derived_parameter_and_an_observable_read_a_driver():
    plain = jp.Map(
        lambda s, p: s.x * jnp.exp(p.r - s.x),
        state={"x": 0.5},
        params={"r": 1.0},
        populations="x",
        observables={"rate": lambda s, p: p.r},
    )
    model = jp.chain(plain, drivers=NORMAL)
    ds = jp.scan(model, {"r0": [0.5, 1.5]}, params={"r": lambda p: p.r0 + p.sd * p.z, "sd": 0.3})
    assert within_errors(ds, "mean_x", ds.r0) and within_errors(ds, "mean_rate", ds.r0)
    np.testing.assert_allclose(ds.sd_rate, 0.3, rtol=0.05)
    assert "r0 + (sd * z)" in ds.attrs["derived"]


def test_a_driver_that_is_given_a_value_is_a_parameter():
    assert jp.scan(RICKER, {"r": [1.5, 2.2]}, params={"z": 0}).period.values.tolist() == [1, 2]
    assert jp.threshold(RICKER, "r", (1, 3), params={"z": 0}).value == pytest.approx(2)
    assert RICKER.advance({"x": 1.0}, {"z": 5.0})["x"] == pytest.approx(np.e)


@pytest.mark.slow
def test_weekly_noise_in_a_season_agrees_with_scipy():
    def field(t, s, p):
        return s.x * (2 + p.z[jnp.floor(52 * t).astype(int) % 52] - s.x)

    model = jp.SeasonalODE(
        field, state={"x": 1.0}, populations="x", drivers={"z": jp.Noise(shape=52)}
    )
    path = jp.orbit(model, 2)
    x = 1.0
    for z in path.z.values[0]:
        x = solve_ivp(lambda t, x, z=z: x * (2 + z - x), (0, 1 / 52), [x], rtol=1e-11, atol=0).y[
            0, -1
        ]
    assert float(path.x[1]) == pytest.approx(x, rel=1e-7)
    ds = jp.classify(model)
    assert ds.kind == Kind.FLUCTUATING
    assert within_errors(ds, "mean_x", 2) and within_errors(ds, "lyapunov", -2)


@pytest.mark.slow
def test_a_sweep_under_weak_noise_shows_hysteresis():
    model = jp.Map(
        lambda s, p: s.x + 0.3 * (p.c + s.x - s.x**3) + 0.01 * p.z,
        state={"x": -1.0},
        params={"c": 0.0},
        drivers=NORMAL,
    )
    ds = jp.sweep(model, {"c": [-0.6, -0.2, 0.2, 0.6]})
    assert (ds.kind == Kind.FLUCTUATING).all()
    assert ds.hysteresis.values.tolist() == [False, True, True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.Noise(correlation=1), "correlation of a Noise is 1; it must lie between"),
        (lambda: jp.Noise("white"), r"white noise within a season.*shape=52"),
        (lambda: jp.Noise("gauss"), "unknown distribution 'gauss'"),
        (lambda: jp.Noise("key", shape=3), "a key has no shape"),
        (lambda: jp.Rhythm(0), "period of a Rhythm is 0"),
        (lambda: jp.classify(RICKER, seed=-1), "seed must be from 0"),
        (lambda: jp.classify(RICKER, spectrum=1), "only the largest exponent"),
        (lambda: RICKER.advance(), "the driver 'z' has a value only in the years of a run"),
        (lambda: jp.branch(RICKER, "r", (1, 3)), "no cycles under the random driver 'z'"),
        (lambda: jp.classify(RICKER, initial={"x": lambda p: p.z}), "the start of 'x' is fixed"),
        (
            lambda: jp.Map(lambda s, p: s.x, state={"x": 1}, drivers={"z": 0.1}),
            "must be a jp.Noise",
        ),
        (lambda: jp.Map(lambda s, p: s.x, state={"z": 1}, drivers=NORMAL), "'z' is given twice"),
        (lambda: jp.Flow(lambda s, p: s.x, state={"x": 1}, drivers=NORMAL), "use a jp.SeasonalODE"),
        (
            lambda: jp.scan(
                jp.chain(RICKER, drivers={"z": jp.Noise(correlation="rho")}), {"rho": [0.5, 1.25]}
            ),
            "'rho', the correlation of 'z', is 1.25",
        ),
        (
            lambda: jp.classify(
                jp.SeasonalODE(
                    lambda t, s, p: jax.random.normal(p.key) - s.x,
                    state={"x": 1.0},
                    drivers={"key": jp.Noise("key")},
                )
            ),
            "reads the key 'key', but white noise",
        ),
    ],
)
def test_bad_drivers_are_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_whole_individuals_die_out_or_fluctuate():
    model = jp.Map(
        lambda s, p: jax.random.poisson(p.key, s.n * jnp.exp(p.r - s.n / 1000)),
        state={"n": 500.0},
        params={"r": 0.5},
        populations="n",
        drivers={"key": jp.Noise("key")},
    )
    ds = jp.scan(model, {"r": [-0.1, 0.5]})
    assert ds.kind.values.tolist() == [Kind.EXTINCT, Kind.FLUCTUATING]
    assert ds.lyapunov.isnull().all() and ds.invasion.isnull().all()
    # Near 500 it is AR(1) with the slope ½, and each year adds the variance 500.
    assert float(ds.mean_n[1]) == pytest.approx(500, rel=0.01)
    assert float(ds.sd_n[1]) == pytest.approx(np.sqrt(500 / 0.75), rel=0.08)


def test_each_step_of_a_year_has_its_own_key_and_a_smooth_draw_its_exponent():
    season = jp.SeasonalMap(
        lambda k, s, p: s.x * jnp.exp(p.m + jax.random.normal(p.key)),
        2,
        state={"x": 1.0},
        params={"m": -0.1},
        populations="x",
        drivers={"key": jp.Noise("key")},
    )
    model = jp.chain(season, season)
    steps = np.diff(np.log(jp.orbit(model, 50, within=True).x))
    assert len(np.unique(steps.round(9))) == len(steps)
    ds = jp.classify(model)
    assert ds.kind == Kind.EXTINCT and within_errors(ds, "invasion", -0.4)


def test_a_seed_chooses_the_draws_of_listed_starts():
    axes, starts = {"r": [1.5]}, {"x": [0.3, 0.6]}
    found = jp.attractors(RICKER, axes, starts, seed=4)
    assert found["count"].item() == 1
    assert found.mean_x[0, 0] == pytest.approx(jp.scan(RICKER, axes, seed=4).mean_x.item(), 1e-9)
    with pytest.raises(TypeError, match="expected a model"):
        jp.attractors(lambda s, p: s.x, axes, starts)

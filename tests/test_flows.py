"""Scans of autonomous flows, against closed forms, published values and SciPy."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpop as jp
from jaxpop import Kind
from jaxpop.cli import main
from tests.flows import LORENZ, PREDATION, ROSSLER


def test_rossler_doubles_its_way_to_chaos():
    ds = jp.scan(ROSSLER, {"c": [2.5, 3.5, 4, 5.3, 5.7]})
    assert ds.period.values.tolist() == [1, 2, 4, 3, 0]
    assert ds.kind[-1] == Kind.CHAOTIC and np.isnan(ds.duration[-1])
    # Three standard deviations of the estimate.
    assert ds.lyapunov[-1] == pytest.approx(0.0714, abs=0.0055)
    assert ds.steps[-1] >= 3072


def test_a_long_chaotic_transient_ends_on_its_cycle():
    # The window is so narrow that many starts need over a thousand loops to find it.
    params = {"a": 0.25250219532222484, "c": 7.854828814188985}
    ds = jp.scan(ROSSLER, {"x": np.linspace(1, 2, 64)}, params=params)
    assert not (ds.kind == Kind.UNRESOLVED).any()
    assert ((ds.period == 6) & (ds.steps > 1500)).sum() >= 4


@pytest.mark.slow
@pytest.mark.parametrize("rho", [100.5, 160, 350])
def test_a_limit_cycle_closes_with_scipys_multiplier_and_mean(rho):
    def field(t, u):
        x, y, z = u[:3]
        jacobian = np.array([[-10, 10, 0], [rho - z, -1, -x], [y, x, -8 / 3]])
        own = [10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z, z]
        return np.append(own, jacobian @ u[4:].reshape(3, 3))

    ds = jp.classify(LORENZ, params={"rho": rho})
    start, time = [ds[f"final_{name}"].item() for name in "xyz"], ds.duration.item()
    whole = np.hstack([start, 0, np.eye(3).ravel()])
    end = solve_ivp(field, (0, time), whole, "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(end[:3], start, rtol=1e-5)
    second = np.sort(np.abs(np.linalg.eigvals(end[4:].reshape(3, 3))))[1]
    assert ds.lyapunov == pytest.approx(np.log(second) / time, rel=1e-4)
    assert ds.mean_z == pytest.approx(end[3] / time, rel=1e-6)


@pytest.mark.slow
def test_an_equilibrium_has_its_eigenvalue_and_knows_who_can_invade():
    ds = jp.scan(PREDATION, {"K": [0.5, 0.999, 2, 2.99]})
    assert (ds.kind == Kind.EQUILIBRIUM).all() and (ds.period == 0).all()
    assert ds.present_y.values.tolist() == [False, False, True, True]
    K = ds.K.values
    np.testing.assert_allclose(ds.invasion[:2], K[:2] / (1 + K[:2]) - 0.5, rtol=1e-6)
    np.testing.assert_allclose(ds.lyapunov[2:], (1 - 3 / K[2:]) / 4, rtol=1e-6)
    np.testing.assert_allclose(ds.mean_y[2:], 2 * (1 - 1 / K[2:]), rtol=1e-9)


def test_a_slow_spiral_is_never_taken_for_a_cycle():
    offsets = np.geomspace(1e-5, 1e-2, 7)
    below, above = (jp.scan(PREDATION, {"K": 3 + side * offsets}).kind.values for side in (-1, 1))
    assert set(below) <= {Kind.EQUILIBRIUM, Kind.UNRESOLVED} and below[-1] == Kind.EQUILIBRIUM
    assert set(above) <= {Kind.PERIODIC, Kind.UNRESOLVED} and above[-1] == Kind.PERIODIC


@pytest.mark.parametrize("K", [4, 40, 200])
def test_a_cycle_that_creeps_past_saddles_has_scipys_duration(K):
    def logarithms(t, u):
        x, y = np.exp(np.minimum(u, 20))  # A trial step may overshoot.
        return 1 - x / K - y / (1 + x), x / (1 + x) - 0.5

    def peak(t, u):
        return u[0]

    peak.direction = -1
    span = (0, 400 + 20 * K)
    peaks = solve_ivp(logarithms, span, [0.1, 0], "DOP853", events=peak, rtol=1e-11, atol=1e-11)
    ds = jp.classify(PREDATION, params={"K": K})
    assert ds.period == 1
    assert ds.duration == pytest.approx(np.diff(peaks.t_events[0])[-1], rel=1e-6)


@pytest.mark.slow
def test_van_der_pol_in_any_unit_of_time_behind_a_variable_that_does_not_oscillate():
    model = jp.Flow(
        lambda s, p: [p.rate * v for v in (-9 * s.c, s.y, p.mu * (1 - s.x**2) * s.y - s.x)],
        state={"c": 1.0, "x": 0.5, "y": 0.0},
        params={"mu": 1.0, "rate": 1.0},
    )
    rates = 10 ** np.random.default_rng(0).uniform(-6, 6, 8)
    ds = jp.scan(model, {"mu": [-1, 1], "rate": rates})
    assert (ds.kind[0] == Kind.EQUILIBRIUM).all() and (ds.period[1] == 1).all()
    np.testing.assert_allclose(ds.lyapunov[0], -rates / 2, rtol=1e-6)
    np.testing.assert_allclose(ds.duration[1], 6.66328686 / rates, rtol=1e-7)
    assert np.diff(jp.orbit(model, 2, discard=20).time) == pytest.approx(6.66328686, rel=1e-6)


@pytest.mark.slow
def test_a_relaxation_cycle_has_its_mean_divergence_as_exponent():
    model = jp.Flow(
        lambda s, p: (s.y, p.mu * (1 - s.x**2) * s.y - s.x),
        state={"x": 0.5, "y": 0.0},
        params={"mu": 1.0},
        observables={"divergence": lambda s, p: p.mu * (1 - s.x**2)},
    )
    ds = jp.scan(model, {"mu": [10, 20, 30]})
    np.testing.assert_allclose(ds.lyapunov, ds.mean_divergence, rtol=1e-3)


@pytest.mark.slow
def test_a_neuron_fires_as_its_closed_form_says():
    spike = jp.Trigger(lambda t, s, p: s.v - 1, lambda s, p: 0.0)
    model = jp.Flow(lambda s, p: p.I - s.v, state={"v": 0.0}, params={"I": 2.0}, triggers=spike)
    ds = jp.scan(model, {"I": [0.5, 1.01, 2]})
    assert ds.kind.values.tolist() == [Kind.EQUILIBRIUM, Kind.PERIODIC, Kind.PERIODIC]
    np.testing.assert_allclose(ds.duration[1:], np.log(ds.I / (ds.I - 1 + 0j))[1:].real, rtol=1e-6)


@pytest.mark.slow
def test_a_phase_slips_or_locks():
    model = jp.Flow(
        lambda s, p: p.w - jnp.sin(s.a),
        state={"a": 0.0},
        params={"w": 2.0},
        angles={"a": 2 * np.pi},
    )
    ds = jp.scan(model, {"w": [-2, 0.5, 1.001]})
    expected = np.array([-(3**0.5), 0, (1.001**2 - 1) ** 0.5]) / (2 * np.pi)
    np.testing.assert_allclose(ds.winding_a, expected, rtol=1e-6)


@pytest.mark.slow
def test_two_oscillators_make_a_torus_on_a_section_of_ones_own():
    def field(s, p):
        first, second = 1 - s.x**2 - s.y**2, 1 - s.u**2 - s.v**2
        return (
            s.x * first - s.y,
            s.x + s.y * first,
            s.u * second - p.w * s.v,
            p.w * s.u + s.v * second,
        )

    start = {"x": 0.5, "y": 0, "u": 0.1, "v": 0}
    model = jp.Flow(field, section=lambda s, p: s.v, state=start, params={"w": 2**0.5})
    ds = jp.classify(model, spectrum="all")
    assert ds.kind == Kind.QUASIPERIODIC and ds.dimension == 2
    assert ds.rotation == pytest.approx(1 - 0.5**0.5, abs=1e-5)
    np.testing.assert_allclose(ds.exponents, [0, 0, -2, -2], atol=1e-4)


@pytest.mark.slow
def test_an_epidemic_with_its_total_and_its_count_of_cases():
    def field(s, p):
        cases = p.beta * s.S * s.I
        return p.waning * s.R - cases, cases - s.I, s.I - p.waning * s.R, cases

    start = {"S": 0.99, "I": 0.01, "R": 0, "C": 0}
    model = jp.Flow(field, state=start, params={"beta": 3.0, "waning": 0.1}, populations="I")
    ds = jp.classify(model, params={"beta": [0.5, 3, 3], "waning": [0.1, 0.1, 0]})
    assert ds.kind.values.tolist() == [Kind.EXTINCT, Kind.EQUILIBRIUM, Kind.EXTINCT]
    # Near underflow, a step may rise through the section by hundreds of orders of magnitude.
    dying = {"beta": np.linspace(0.1, 0.9, 12), "waning": np.geomspace(0.01, 3, 12)}
    assert (jp.scan(model, dying).kind == Kind.EXTINCT).all()
    assert ds.gain_C[1] == pytest.approx((2 / 3) / 11)
    left = ds.final_S[2].item()
    assert np.log(left / 0.99) == pytest.approx(3 * (left - 1), abs=1e-4)
    found = jp.threshold(model, "beta", (0.5, 3))
    assert (found.kind, found.value) == (jp.Bifurcation.TRANSCRITICAL, pytest.approx(1))


@pytest.mark.slow
def test_coexisting_attractors_of_lorenz_are_counted_and_show_hysteresis():
    starts = {"x": [8, -8, 7.9, 1], "y": [8, -8, 7.9, 1], "z": [23, 23, 23, 1]}
    found = jp.attractors(LORENZ, {"rho": [0.5, 10, 24.4, 350]}, starts)
    assert found["count"].values.tolist() == [1, 2, 3, 1]
    swept = jp.sweep(LORENZ, {"rho": [24.3, 24.5, 26, 28]}, initial={"x": 8, "y": 8, "z": 23})
    assert swept.hysteresis.values.tolist() == [True, True, False, False]


@pytest.mark.slow
def test_the_maxima_of_a_two_cycle_alternate():
    peaks = jp.maxima(ROSSLER, {"c": [3.5]}, years=7).maxima_x.values[0]
    path = jp.orbit(ROSSLER, 2, params={"c": 3.5}, discard=100)
    np.testing.assert_allclose(np.sort(peaks[:2]), np.sort(path.x), rtol=1e-6)
    np.testing.assert_allclose(peaks[2:4], peaks[:2], rtol=1e-6)


def test_an_unforced_file_is_a_flow_on_the_command_line(tmp_path, capsys):
    path = tmp_path / "ring.ode"
    path.write_text("par w=2\nr=1-x^2-y^2\nx'=r*x-w*y\ny'=w*x+r*y\ninit x=0.5\n")
    assert isinstance(jp.read_xpp(path), jp.Flow)
    assert main(["orbit", str(path), "--steps", "2", "--discard", "9", "--json"]) == 0
    assert np.diff(json.loads(capsys.readouterr().out)["time"]) == pytest.approx(np.pi)


def test_a_season_that_is_none_warns():
    model = jp.SeasonalODE(lambda t, s, p: s.x * (1 - s.x), state={"x": 0.5})
    with pytest.warns(UserWarning, match=r"never reads the time.*jp\.Flow"):
        jp.classify(model)


@pytest.mark.parametrize(
    ("field", "keywords", "message"),
    [
        (lambda t, s, p: -s.x, {}, "is a jp.SeasonalODE"),
        (lambda s, p: -s.x, {"length": 2}, "has no year"),
        (
            lambda s, p: -s.x,
            {"triggers": jp.Trigger(lambda t, s, p: t - 1, lambda s, p: 1.0)},
            "time",
        ),
    ],
)
def test_a_flow_has_no_time(field, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jp.Flow(field, state={"x": 1.0}, **keywords)

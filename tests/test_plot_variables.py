"""Maps and lines of one variable, risks and power spectra, drawn from made-up results."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from scipy.signal import lfilter
from test_plot_tongues import colour_at, legend_of, scan_of

import jaxpop as jp
from jaxpop import Kind
from jaxpop.cli import main
from jaxpop.plot.explorer.view import verdict
from jaxpop.plot.palette import KIND_COLOURS, NO_VALUE

VIRIDIS = "#440154", "#FDE724"
RISK = xr.Dataset(
    {
        "probability": (("u", "v"), [[0, 0.2], [0.6, 1]]),
        "error_probability": (("u", "v"), [[0, 0.04], [0.05, 0]]),
        "median_time": (("u", "v"), [[np.nan, np.nan], [40, 3]]),
    },
    {"u": [0, 1], "v": [0, 1]},
    {"result": "risk", "years": "50", "below": '{"x": 0.01, "y": 2}', "jaxpop_format": 2},
)


def draw(function, *arguments, **options):
    figure = Figure(figsize=(7, 5), layout="constrained")
    FigureCanvasAgg(figure)
    ax = figure.add_subplot()
    assert function(*arguments, ax=ax, **options) is ax
    figure.canvas.draw()
    return ax


def result(name, values):
    values = np.array(values, float)
    return scan_of(np.ones(values.shape)).assign({name: (("u", "v"), values)})


def band_of(ax, x):
    corners = ax.collections[0].get_paths()[0].vertices
    heights = corners[corners[:, 0] == x, 1]
    return heights.min(), heights.max()


def orbit_of(values):
    return xr.Dataset({"x": ("year", values)}, {"year": np.arange(len(values))})


def test_a_map_has_its_values_in_place_and_names_the_gaps():
    ds = result("sd_x", [[1, np.nan], [3, 2], [9, 9]])
    ds["kind"][2] = Kind.PENDING
    ax = draw(jp.plot.variable, ds, "sd_x")
    assert (colour_at(ax, 0, 0), colour_at(ax, 0.5, 0), colour_at(ax, 0, 1)) == (*VIRIDIS, NO_VALUE)
    assert legend_of(ax) == ["no value", "pending"]
    (bar,) = ax.child_axes
    assert (bar.get_title("left"), bar.get_xlim()) == ("sd_x", (1, 3))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("u", "v")


@pytest.mark.parametrize("limits", [None, (-3, 0.5)])
def test_an_exponent_is_white_at_zero(limits):
    ds = result("lyapunov", [[-np.inf, -2], [0, 0.5]])
    ax = draw(jp.plot.variable, ds, "lyapunov", limits=limits)
    assert min(to_rgb(colour_at(ax, 1, 0))) > 0.98
    for place, is_positive in (((0, 0), False), ((0, 1), False), ((1, 1), True)):
        red, _, blue = to_rgb(colour_at(ax, *place))
        assert (red > blue) == is_positive


def test_periods_of_a_wide_range_are_on_a_log_scale():
    ds = result("damped_period", [[2, 20], [200, 2000]])
    assert draw(jp.plot.variable, ds, "damped_period").child_axes[0].get_xscale() == "log"
    assert draw(jp.plot.variable, ds.isel(v=0), "damped_period").get_yscale() == "log"
    assert draw(jp.plot.variable, ds.isel(u=0), "damped_period").get_yscale() == "linear"


@pytest.mark.parametrize("value", [np.nan, 0, 2, -np.inf])
@pytest.mark.parametrize("name", ["lyapunov", "damped_period"])
def test_a_variable_may_be_the_same_everywhere(name, value):
    ax = draw(jp.plot.variable, result(name, np.full((2, 2), value)), name)
    assert (colour_at(ax, 0, 0) == NO_VALUE) == np.isnan(value)


def test_a_line_has_a_band_of_two_standard_errors():
    ds = result("mean_x", [[1], [2], [np.nan]]).assign(error_mean_x=lambda ds: ds.mean_x / 10)
    ax = draw(jp.plot.variable, ds, "mean_x")
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[0, 1], [0.5, 2], [1, np.nan]])
    assert band_of(ax, 0.5) == pytest.approx((1.6, 2.4))
    assert legend_of(ax) == ["± 2 standard errors", "no value"]
    assert colour_at(ax, 1, 1.5) == NO_VALUE


def test_a_sweep_has_a_line_each_way_and_an_axis_may_have_the_name():
    ds = result("invasion_", [[1, 3], [2, 4]]).rename(u="invasion", v="direction")
    ax = draw(jp.plot.variable, ds.assign_coords(direction=["forward", "backward"]), "invasion")
    assert [line.get_ydata().tolist() for line in ax.lines[:2]] == [[1, 2], [3, 4]]
    assert legend_of(ax) == ["forward", "backward"]


def test_what_cannot_be_drawn_is_named():
    ds = result("sd_x", [[0, 1], [2, 3]])
    for arguments, options, message in (
        ((ds, "sdx"), {}, "did you mean 'sd_x'"),
        ((ds.expand_dims(w=2), "sd_x"), {}, "one or two axes, and sd_x has w, u, v"),
        ((ds.isel(u=0, v=0), "sd_x"), {}, "has none"),
        ((ds, "sd_x"), {"limits": (1, 1)}, "limits must be"),
        ((ds, "sd_x"), {"log": True}, "goes down to 0"),
    ):
        with pytest.raises(ValueError, match=message):
            jp.plot.variable(*arguments, **options)
    with pytest.raises(ValueError, match=r"no result of jp\.risk"):
        jp.plot.risk(ds)
    with pytest.raises(ValueError, match=r"see jp\.plot\.risk"):
        jp.plot.tongues(RISK)


def test_risk_is_drawn_from_0_to_1_with_its_question():
    ax = draw(jp.plot.risk, RISK)
    assert (colour_at(ax, 0, 0), colour_at(ax, 1, 1)) == VIRIDIS
    line = draw(jp.plot.risk, RISK.isel(v=0))
    assert line.get_ylabel() == "probability of x < 0.01 or y < 2 within 50 years"
    assert line.get_ylim() == (0, 1) and band_of(line, 1) == pytest.approx((0.5, 0.7))
    assert colour_at(draw(jp.plot.risk, RISK, name="median_time"), 0, 0) == NO_VALUE


def test_the_command_chooses_the_figure(tmp_path, capsys):
    RISK.to_zarr(tmp_path / "risk.zarr", consolidated=False)
    scan = result("damped_period", [[2, 3], [4, 5]]).assign_attrs(jaxpop_format=2)
    scan.to_zarr(tmp_path / "scan.zarr", consolidated=False)

    def picture(store, *words):
        status = main(["plot", str(tmp_path / store), *words, "-o", str(tmp_path / "a.svg")])
        return capsys.readouterr().err if status else (tmp_path / "a.svg").read_text()

    assert "within 50 years" in picture("risk.zarr")
    assert "2 standard errors" in picture("risk.zarr", "v=1")
    assert "median years" in picture("risk.zarr", "--show", "median_time")
    assert ">damped_period</text>" in picture("scan.zarr", "--show", "damped_period")
    assert "did you mean 'damped_period'" in picture("scan.zarr", "--show", "damped")
    assert "leave it out" in picture("risk.zarr", "v=1", "--variable", "x")


def test_fluctuating_points_have_their_own_colour_and_name():
    ds = scan_of([[1, 0], [0, 0]], kind=Kind.FLUCTUATING, lyapunov=-0.5)
    ax = draw(jp.plot.tongues, ds)
    assert colour_at(ax, 1, 1) == KIND_COLOURS[Kind.FLUCTUATING]
    assert len(set(KIND_COLOURS.values())) == len(KIND_COLOURS)
    assert legend_of(ax) == ["period 1", "fluctuating"]
    assert verdict(ds.isel(u=1, v=1)) == "fluctuating, Lyapunov exponent -0.5"


@pytest.mark.parametrize("a, b", [(1.2, -0.8), (-0.5, -0.9), (1.8, -0.9)])
def test_the_spectrum_of_an_ar2_process(a, b):
    noise = np.random.default_rng(0).normal(size=2**17)
    ax = draw(jp.plot.power_spectrum, orbit_of(5 + lfilter([1], [1, -a, -b], noise)), segment=512)
    periods, power = ax.lines[0].get_data()
    lag = np.exp(-2j * np.pi / periods)
    np.testing.assert_allclose(power, 2 / abs(1 - a * lag - b * lag**2) ** 2, rtol=0.2)
    peak = 2 * np.pi / np.arccos(a * (b - 1) / (4 * b))
    assert ax.lines[1].get_xdata()[0] == pytest.approx(peak, rel=0.03)


def test_a_peak_may_lie_at_two_years_and_a_drift_has_none():
    noise = np.random.default_rng(0).normal(size=1000)
    alternating = orbit_of(noise / 100 + (-1.0) ** np.arange(1000))
    assert legend_of(draw(jp.plot.power_spectrum, alternating)) == ["peak at 2 years"]
    assert len(draw(jp.plot.power_spectrum, orbit_of(noise.cumsum())).lines) == 1


def test_a_path_at_uneven_times_has_its_period_in_time():
    time = np.random.default_rng(0).choice([0, 0.1, 0.4], 6000).cumsum()
    path = xr.Dataset({"x": ("time", np.sin(2 * np.pi * time / 7.3))}, {"time": time})
    ax = draw(jp.plot.power_spectrum, path, segment=2000)
    assert legend_of(ax) == ["peak at 7.3 time units"]


@pytest.mark.parametrize(
    "values, options, message",
    [
        (np.ones(50), {}, "constant"),
        (np.arange(5), {}, "at least 16 samples"),
        (np.append(np.arange(20), np.nan), {}, "x is nan at year 20"),
        (np.arange(50), {"segment": 64}, "at most the orbit's 50"),
        (np.arange(50), {"name": "y"}, "unknown variable 'y'"),
    ],
)
def test_an_orbit_without_a_spectrum_is_refused(values, options, message):
    with pytest.raises(ValueError, match=message):
        jp.plot.power_spectrum(orbit_of(values), **options)

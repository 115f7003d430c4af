"""The explorer, driven by matplotlib's own mouse events, and by a real pointer in a real window."""

import json
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest
from drivers import RICKER
from matplotlib import pyplot
from matplotlib.backend_bases import MouseEvent, NavigationToolbar2

import jaxpop as jp
from jaxpop.cli import main
from jaxpop.cli.commands import explore as command
from jaxpop.plot.explorer.sources import Live

pytestmark = pytest.mark.filterwarnings("ignore:the explorer needs an interactive window")

AXES = {"a": np.linspace(0.1, 1.4, 40), "b": np.linspace(0.1, 0.3, 21)}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def henon():
    return jp.models.henon()


@pytest.fixture(scope="module")
def store(henon, tmp_path_factory):
    path = tmp_path_factory.mktemp("explorer") / "henon.zarr"
    axes = {"half": AXES["a"] / 2, "b": AXES["b"], "x": [0.0, 0.1]}
    jp.scan(henon, axes, params={"a": lambda p: 2 * p.half}, initial={"y": 0.05}, store=path)
    return path


def mouse(ax, name, x, y, **more):
    pixel = ax.transData.transform((x, y))
    event = MouseEvent(f"{name}_event", ax.figure.canvas, *pixel, **more)
    ax.figure.canvas.callbacks.process(event.name, event)


def click(ax, x, y):
    mouse(ax, "button_press", x, y, button=1)
    mouse(ax, "button_release", x, y, button=1)
    ax.explorer.wait()


def words(ax):
    return "\n".join(text.get_text() for text in (ax.title, *ax.texts))


def test_hovering_reads_a_point_and_clicking_shows_its_orbit(henon):
    ax = jp.plot.explore(henon, AXES)
    explorer = ax.explorer
    explorer.wait()
    np.testing.assert_array_equal(explorer.visible.period, jp.scan(henon, AXES).period)

    mouse(ax, "motion_notify", 0.601, 0.299)
    assert "a = 0.6, b = 0.3: period 2, rotation 1/2, Lyapunov exponent -0.602" in words(ax)

    click(ax, 0.601, 0.299)
    # The two-cycle has a closed form, and complex multipliers of modulus b.
    cycle = np.sort(np.roots([0.6**2, -0.6 * 0.7, 0.7**2 - 0.6]))
    dots = explorer.portrait.lines[0].get_xdata()
    np.testing.assert_allclose([dots.min(), dots.max()], cycle, rtol=1e-7)
    np.testing.assert_allclose(np.sort(explorer.timeline.lines[0].get_ydata()[:2]), cycle, 1e-7)
    assert float(explorer.point.lyapunov) == pytest.approx(np.log(0.3) / 2)
    assert "period 2, rotation 1/2" in words(explorer.portrait)

    position = explorer.timeline.get_position().bounds
    click(ax, 1.4, 0.3)
    assert explorer.timeline.get_position().bounds == position
    assert "chaotic" in words(explorer.portrait)
    click(ax, 3, 0.3)  # outside the map
    assert "chaotic" in words(explorer.portrait)


@pytest.mark.slow
def test_a_click_shows_the_attractor_of_a_delay_equation():
    ax = jp.plot.explore(jp.models.blowflies(seasonal=True), {"tau": [3, 15], "eps": [0.3, 0.4]})
    ax.explorer.wait()
    click(ax, 15, 0.3)
    point, drawn = ax.explorer.point, ax.explorer.timeline.lines[0].get_ydata()
    np.testing.assert_allclose([drawn.min(), drawn.max()], [point.min_n, point.max_n], rtol=0.05)


def test_zooming_scans_the_window_in_the_background_coarse_first(henon, monkeypatch):
    ax = jp.plot.explore(henon, AXES)
    explorer, toolbar = ax.explorer, NavigationToolbar2(ax.figure.canvas)
    explorer.wait()
    whole, scan, scans = explorer.visible, Live._scan, []

    def noted(self, grid, stop):
        scans.append((grid.shape, threading.current_thread() is threading.main_thread()))
        return scan(self, grid, stop)

    monkeypatch.setattr(Live, "_scan", noted)
    toolbar.zoom()
    mouse(ax, "button_press", 0.9, 0.25, button=1)
    mouse(ax, "button_release", 1.1, 0.29, button=1)
    explorer.wait()
    assert scans == [((20, 16), False), ((40, 21), False)]
    assert explorer.point is None
    assert ax.get_xlim() == pytest.approx((0.9, 1.1), abs=0.005)
    shown = explorer.visible
    assert shown.a[0] > ax.get_xlim()[0] and shown.a[-1] < ax.get_xlim()[1]
    direct = jp.scan(henon, {"a": shown.a.values, "b": shown.b.values})
    np.testing.assert_array_equal(shown.period, direct.period)
    assert len(ax.images) == 1

    click(ax, 0.95, 0.285)  # with the zoom tool still in hand
    assert explorer.point.period == 4
    toolbar.home()
    explorer.wait()
    assert explorer.visible is whole
    assert len(scans) == 2


def test_the_wheel_zooms_about_the_pointer_and_a_log_axis_stays_one(henon):
    ax = jp.plot.explore(henon, {"a": np.geomspace(0.001, 1, 8), "b": AXES["b"]})
    pixel = ax.transData.transform((0.1, 0.2))
    mouse(ax, "scroll", 0.1, 0.2, button="up", step=3)
    ax.explorer.wait()
    assert ax.transData.transform((0.1, 0.2)) == pytest.approx(pixel, abs=2)
    a = ax.explorer.visible.a.values
    assert ax.get_xscale() == "log"
    assert np.diff(np.log(a)) == pytest.approx(np.log(1000) / 7 / 1.4**3)

    ax.set_ylim(0.2, 0.2 + 3e-16)
    ax.explorer.wait()
    assert "zoom out" in words(ax)


def test_a_scan_that_is_no_longer_wanted_stops(henon):
    source = jp.plot.explore(henon, AXES).explorer._source
    stop = threading.Event()
    stop.set()
    with pytest.raises(CancelledError):
        next(source.views(source.window, 0, stop))


def test_a_stored_scan_opens_alone_or_with_its_model(henon, store):
    ds = jp.load(store).sel(x=0.1)
    ax = jp.plot.explore(ds)
    click(ax, 0.3, 0.3)
    assert "period 2" in words(ax.explorer.portrait)
    assert "model=" in words(ax.explorer.portrait)
    mouse(ax, "scroll", 0.3, 0.2, button="up", step=3)
    ax.explorer.wait()
    assert set(ax.explorer.visible.half.values) < set(ds.half.values)

    with pytest.raises(ValueError, match=r"the scan derived a as 2\.0 \* half"):
        jp.plot.explore(ds, model=henon)
    with pytest.raises(ValueError, match="would not match"):
        jp.plot.explore(ds, model=henon, params={"a": lambda p: 3 * p.half})
    other = jp.Map(lambda s, p: (p.a * s.y, p.b), state=henon.state, params=henon.params)
    with pytest.raises(ValueError, match="fingerprints differ"):
        jp.plot.explore(ds, model=other, params={"a": lambda p: 2 * p.half})


def test_the_command_recalls_how_a_scan_was_made(store, monkeypatch, capsys):
    monkeypatch.setattr(command, "_check_display", lambda: None)
    monkeypatch.setattr(pyplot, "show", lambda: None)
    assert main(["explore", str(store)]) == 2
    assert "choose a slice, as x=value" in capsys.readouterr().err

    assert main(["explore", str(store), "x=0.1"]) == 0
    ax = pyplot.gcf().axes[0]
    click(ax, 0.3, 0.3)
    assert json.loads(ax.explorer.point.attrs["fixed"]) == pytest.approx({"a": 0.6, "b": 0.3})
    assert json.loads(ax.explorer.point.attrs["initial"]) == {"x": 0.1, "y": 0.05}
    assert ax.explorer.orbit.x[0] == pytest.approx(ax.explorer.orbit.x[2])


def test_with_no_display_it_says_so(store, capsys):
    assert main(["explore", "henon", "a=0:1:9", "b=0:1:9"]) == 2
    assert "no display" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="no display.*%matplotlib widget"):
        jp.plot.explore(jp.load(store).sel(x=0))


def test_it_needs_two_axes(henon):
    with pytest.raises(ValueError, match="two axes"):
        jp.plot.explore(henon, {"a": AXES["a"]})


@pytest.mark.slow
def test_one_variable_with_seasons_in_a_subplot():
    model = jp.SeasonalMap(
        lambda k, s, p: p.r * s.x * (1 - s.x), 2, state={"x": 0.3}, params={"r": 3.0}
    )
    given = pyplot.subplots(figsize=(12, 6), layout="constrained")[1]
    ax = jp.plot.explore(model, {"r": [2.5, 3.5, 4.5], "x": [0.2, 0.4]}, ax=given)
    assert ax is given
    click(ax, 2.5, 0.2)
    assert ax.explorer.portrait.get_ylabel() == "x a year later"
    assert ax.explorer.timeline.lines[0].get_ydata() == pytest.approx(0.6)
    click(ax, 4.5, 0.4)
    assert "divergent" in words(ax.explorer.portrait)
    assert ax.explorer.timeline.lines[0].get_ydata()[:2] == pytest.approx([0.4, 1.08])
    ax.figure.canvas.draw()


IN_A_WINDOW = """
import subprocess, numpy as np, jaxpop as jp
from matplotlib import pyplot

axes = {"a": np.linspace(0.1, 1.4, 40), "b": np.linspace(0.1, 0.3, 21)}
ax = jp.plot.explore(jp.models.henon(), axes)
explorer, canvas = ax.explorer, ax.figure.canvas
widget = canvas.get_tk_widget()

def until(condition):
    while not condition():
        canvas.start_event_loop(0.1)

def pointer(x, y, *then):
    right, up = ax.transData.transform((x, y))
    place = widget.winfo_rootx() + right, widget.winfo_rooty() + widget.winfo_height() - up
    subprocess.run(["xdotool", "mousemove", *(str(round(each)) for each in place), *then])

pyplot.show(block=False)
until(lambda: widget.winfo_viewable() and explorer.visible.a.size == 40)
pointer(0.6, 0.3)
until(lambda: any("a = 0.6, b = 0.3: period 2" in text.get_text() for text in ax.texts))
pointer(0.6, 0.3, "click", "1")
until(lambda: explorer.orbit is not None)
pointer(1.0, 0.25, "click", "4")
until(lambda: explorer.visible.a.size == 40 and explorer.visible.a[0] > 0.3)
canvas.toolbar.zoom()
pointer(0.9, 0.22, "mousedown", "1")
pointer(1.1, 0.26, "mouseup", "1")
until(lambda: explorer.visible.a.size == 40 and explorer.visible.a[0] > 0.89)
print("period", int(explorer.point.period))
pyplot.close()
"""


@pytest.mark.slow
@pytest.mark.skipif(
    not all(map(shutil.which, ("xvfb-run", "xdotool"))), reason="needs Xvfb and xdotool"
)
def test_a_real_pointer_in_a_real_window():
    pytest.importorskip("tkinter")
    screen = ["xvfb-run", "-a", "-s", "-screen 0 1400x900x24"]
    done = subprocess.run(
        [*screen, "timeout", "300", sys.executable, "-c", IN_A_WINDOW],
        env=os.environ | {"MPLBACKEND": "tkagg"},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout) == (0, "period 2\n"), done.stderr


def test_a_noisy_model_is_explored_with_the_draws_of_its_seed():
    axes = {"r": np.linspace(1, 2, 4), "sigma": np.linspace(0.1, 0.3, 3)}
    ds = jp.scan(RICKER, axes, seed=7)
    for ax in (jp.plot.explore(RICKER, axes, seed=7), jp.plot.explore(ds, model=RICKER)):
        ax.explorer.wait()
        np.testing.assert_array_equal(ax.explorer.visible.lyapunov, ds.lyapunov)
        click(ax, 2, 0.2)
        assert ax.explorer.point.mean_x.item() == pytest.approx(ds.mean_x[3, 1].item(), rel=1e-9)
        assert ax.explorer.point.kind == jp.Kind.FLUCTUATING and ax.explorer.orbit.x.std() > 0.1

"""The tongue map, checked by the pixels that it draws from made-up scans."""

import itertools
import tracemalloc

import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.text import Text

import jaxpop as jp
from jaxpop import Kind
from jaxpop.plot.palette import KIND_COLOURS, period_colour


def scan_of(period, u=None, v=None, *, kind=None, rotation=np.nan, lyapunov=0.0, **attrs):
    """Cycles where `period` is positive and `kind` elsewhere, on the axes u and v."""
    period = np.asarray(period, np.uint16)
    other = Kind.QUASIPERIODIC if kind is None else kind
    values = {
        "kind": np.where(period > 0, Kind.PERIODIC, other).astype(np.uint8),
        "period": period,
        "rotation": np.broadcast_to(rotation, period.shape),
        "lyapunov": np.broadcast_to(lyapunov, period.shape),
    }
    axes = {
        name: np.linspace(0, 1, size) if given is None else np.asarray(given)
        for name, given, size in zip("uv", (u, v), period.shape, strict=True)
    }
    return xr.Dataset({name: (("u", "v"), each) for name, each in values.items()}, axes, attrs)


def draw(ds, layout="constrained", **options):
    figure = Figure(figsize=(7, 5), layout=layout)
    FigureCanvasAgg(figure)
    ax = jp.plot.tongues(ds, figure.add_subplot(), **options)
    figure.canvas.draw()
    return ax


def colour_at(ax, u, v):
    column, row = ax.transData.transform((u, v)).astype(int)
    return to_hex(np.asarray(ax.figure.canvas.buffer_rgba())[-1 - row, column] / 255).upper()


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(
    ("u", "v", "scales"),
    [
        ([1, 2, 3, 4], [10, 20, 30], ("linear", "linear")),
        ([4, 3, 2, 1], [30, 20, 10], ("linear", "linear")),
        ([1e-3, 1e-2, 1e-1, 1], [100, 10, 1], ("log", "log")),
        ([0, 0.1, 0.5, 2], [5, -1, 4], ("linear", "linear")),
    ],
)
def test_each_point_has_its_colour_at_its_coordinates(u, v, scales):
    period = np.arange(1, 13).reshape(4, 3)
    ax = draw(scan_of(period, u, v), labels=0)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("u", "v")
    assert (ax.get_xscale(), ax.get_yscale()) == scales
    for i, j in np.ndindex(4, 3):
        assert colour_at(ax, u[i], v[j]) == period_colour(period[i, j])


@pytest.mark.parametrize("u", [np.linspace(1, 2, 900), np.geomspace(1, 50, 900)])
def test_classes_are_never_blended(u):
    period = np.random.default_rng(0).integers(2, 4, (900, 40))
    ax = draw(scan_of(period, u), labels=0)
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    left, bottom, right, top = ax.bbox.padded(-4).extents.astype(int)
    seen = np.unique(pixels[bottom:top, left:right].reshape(-1, 4), axis=0)
    assert {to_hex(each / 255).upper() for each in seen} == {period_colour(2), period_colour(3)}


def test_every_period_and_kind_has_a_colour_of_its_own():
    colours = [*map(period_colour, range(1, 257)), *KIND_COLOURS.values()]
    assert len({colour.upper() for colour in colours}) == len(colours)


def test_shading_darkens_with_rotation_and_exponent():
    ramp = np.linspace(0.1, 0.4, 4)[:, None]
    kind = [Kind.QUASIPERIODIC, Kind.CHAOTIC]
    ax = draw(scan_of(np.zeros((4, 2)), kind=kind, rotation=ramp, lyapunov=2 * ramp))
    for v, lightest, darkest in ((0, 255, 200), (1, 110, 0)):
        reds = [int(colour_at(ax, u, v)[1:3], 16) for u in np.linspace(0, 1, 4)]
        assert lightest >= reds[0] > reds[1] > reds[2] > reds[3] >= darkest
    scales = {bar.get_title("left"): bar.get_xlim() for bar in ax.child_axes}
    assert scales == {"rotation number": (0.1, 0.4), "Lyapunov exponent": (0.2, 0.8)}


def test_a_given_range_fixes_the_shading():
    ds = scan_of(np.zeros((2, 2)), rotation=[[0.1], [0.2]])
    shifted = ds.assign(rotation=ds.rotation + 0.1)
    one, other = (draw(each, rotation_range=(0, 0.5)) for each in (ds, shifted))
    assert colour_at(one, 1, 0) == colour_at(other, 0, 0) != colour_at(other, 1, 0)


def test_the_legend_lists_only_what_occurs():
    kind = [[Kind.PENDING, Kind.UNRESOLVED, Kind.INFEASIBLE]]
    ax = draw(scan_of([[9, 1, 4], [0, 0, 0]], kind=kind), labels=0)
    assert legend_of(ax) == [
        *("period 1", "period 4", "period 9"),
        *("infeasible", "unresolved", "pending"),
    ]
    assert not ax.child_axes
    assert colour_at(ax, 1, 0.5) == KIND_COLOURS[Kind.UNRESOLVED]
    hatched = {colour_at(ax, u, 0) for u in np.linspace(0.8, 1.2, 50)}
    assert "#FFFFFF" in hatched and len(hatched) > 1


@pytest.mark.parametrize("layout", ["constrained", None])
def test_the_fullest_key_stays_inside_the_figure(layout):
    period = np.arange(200).reshape(10, 20) * (np.arange(10)[:, None] > 0)
    kind = np.resize([each for each in Kind if each != Kind.PERIODIC], 20)
    ax = draw(scan_of(period, kind=kind, rotation=0.3, lyapunov=0.1), layout, labels=0)
    listed = [text for text in legend_of(ax) if text.startswith("period")]
    assert f"{180 - len(listed)} other periods" in legend_of(ax)
    boxes = [each.get_tightbbox() for each in (ax.get_legend(), *ax.child_axes)]
    assert len(boxes) == 3
    for box in boxes:
        assert box.x0 > ax.bbox.x1 and box.x1 <= ax.figure.bbox.x1 and box.y0 >= 0
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_labels_point_at_their_tongues_and_do_not_overlap():
    period, rotation = np.zeros((200, 200), int), np.full((200, 200), 0.3)
    bands = {"1/4": (20, 80), "2/8": (80, 110), "2/9": (150, 153), "3/13": (154, 156)}
    bands["4/17"] = (157, 158)
    for text, (low, high) in bands.items():
        turns, years = map(int, text.split("/"))
        period[50:, low:high], rotation[50:, low:high] = years, turns / years
    period[:30], rotation[:30] = 1, 0
    ds = scan_of(period, np.arange(200), np.arange(200), rotation=rotation)
    ax = draw(ds)
    assert [label.get_text() for label in ax.texts] == list(bands)
    for label in ax.texts:
        low, high = bands[label.get_text()]
        assert label.xy[0] >= 49.5 and low - 0.5 <= label.xy[1] <= high - 0.5
    boxes = [Text.get_window_extent(label) for label in ax.texts]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))

    widest = draw(ds.assign_attrs(angles='{"x": 1}'), labels=2)
    assert [label.get_text() for label in widest.texts] == ["1/4", "0/1"]


def test_a_huge_lazy_store_is_drawn_in_bounded_memory(tmp_path):
    size = 2**19
    period = np.broadcast_to(np.where(np.arange(size) < size // 4, 2, 6)[:, None], (size, 16))
    ds = scan_of(period, rotation=0.5)
    encoding = {name: {"chunks": (2**15, 16)} for name in ds}
    ds.to_zarr(tmp_path / "huge.zarr", encoding=encoding, consolidated=False)
    lazy = xr.open_zarr(tmp_path / "huge.zarr", chunks=None, consolidated=False)
    ax = Figure().add_subplot()
    tracemalloc.start()
    jp.plot.tongues(lazy, ax, labels=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < ds.rotation.nbytes / 2
    row = np.asarray(ax.images[0].get_array())[0]
    expected = [period_colour(2)] * 512 + [period_colour(6)] * 1536
    assert [to_hex(each / 255).upper() for each in row] == expected


def test_names_are_not_mathtext_and_no_setting_changes():
    before = dict(mpl.rcParams.copy().items())
    ds = scan_of([[1, 2], [3, 4]], model=r"cost in $\oops$").rename(u=r"$\bad{$")
    ax = draw(ds.assign_coords(q=0.25))
    assert ax.get_title() == r"cost in \$\oops\$, q = 0.25"
    assert dict(mpl.rcParams.copy().items()) == before


def test_what_cannot_be_drawn_is_explained():
    ds = scan_of([[1, 2], [3, 4]])
    with pytest.raises(ValueError, match=r"has w, u, v; choose a slice"):
        draw(ds.expand_dims(w=[0, 1]))
    with pytest.raises(ValueError, match=r"jp\.plot\.bifurcation"):
        draw(ds.isel(v=0))
    with pytest.raises(ValueError, match="lacks rotation"):
        draw(ds.drop_vars("rotation"))
    with pytest.raises(TypeError, match="not str"):
        draw("tongues.zarr")
    assert draw(ds.expand_dims(w=[7])).get_title() == "w = 7"

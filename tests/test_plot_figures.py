"""Figures for print: masks, colours, labels, shared keys, and diagrams of several attractors."""

import io
import itertools
import re

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex, to_rgba
from matplotlib.text import Text

import jaxpop as jp
from jaxpop.plot.palette import MASKED_COLOUR, period_colour

HENON = jp.models.henon()
#: Two steady states, ±√a, whose basins change places as the start's offset does.
BISTABLE = jp.Map(
    lambda s, p: s.x + 0.3 * (s.x - p.a / 2) * (p.a - (s.x - p.a / 2) ** 2),
    state={"x": 0.0},
    params={"a": 1.0},
)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def ds():
    return jp.scan(HENON, {"a": np.linspace(0, 1.4, 40), "b": np.linspace(0, 0.4, 30)})


@pytest.fixture(scope="module")
def curves(ds):
    return jp.boundaries(HENON, ds, 4)


def texts(legend):
    return [text.get_text() for text in legend.get_texts()]


def cells(ax):
    return np.asarray(ax.images[0].get_array()).transpose(1, 0, 2)


def test_a_masked_map_is_the_map_with_blank_cells(ds):
    kept = (ds.period != 2).values
    whole, masked = (
        jp.plot.tongues(each, lyapunov_range=(0, 1)) for each in (ds, ds.where(ds.period != 2))
    )
    np.testing.assert_array_equal(cells(masked)[kept], cells(whole)[kept])
    assert {to_hex(each / 255) for each in cells(masked)[~kept]} == {MASKED_COLOUR.lower()}
    assert "masked" in texts(masked.get_legend()) and "period 2" not in texts(masked.get_legend())


def test_every_picture_of_a_scan_takes_a_mask():
    model, axes = jp.models.consumer_resource(), {"theta": [1, 5, 10], "delta": [0.4, 0.5]}
    ds, swept = jp.scan(model, axes), jp.sweep(model, axes, along="theta")
    counted = jp.attractors(model, axes, {"j": [1, 2]})
    starts = jp.scan(model, {"j": [1, 5, 10], "a": [1, 2]})
    pictures = [
        *((draw, ds) for draw in (jp.plot.communities, jp.plot.invasion)),
        (jp.plot.tongues, swept),
        (jp.plot.attractors, counted),
        (jp.plot.basins, starts),
        *((jp.plot.bifurcation, each.isel(delta=0)) for each in (ds, swept, counted)),
    ]
    for draw, each in pictures:
        masked = each.where(each[each.kind.dims[each.kind.dims[0] == "direction"]] != 5)
        assert "masked" in texts(draw(masked).get_legend())


def test_the_curves_of_a_masked_scan_are_those_of_its_other_pixels(ds):
    curves = jp.boundaries(HENON, ds.where(ds.period < 3), 1)
    np.testing.assert_allclose(curves.a, 0.75 * (1 - curves.b) ** 2)


def test_colours_and_widths_can_be_chosen(ds, curves):
    ax = jp.plot.tongues(ds, colors={2: "gold", "chaotic": "red", jp.Kind.DIVERGENT: "white"})
    for where, colour in ((ds.period == 2, "gold"), (ds.kind == jp.Kind.CHAOTIC, "red")):
        assert {to_hex(each / 255) for each in cells(ax)[where]} == {to_hex(colour)}
    assert to_hex(cells(ax)[0, 0] / 255) == period_colour(1).lower()
    jp.plot.boundaries(curves, ax, colors={"flip": "cyan"}, linewidth=2)
    drawn = [each for each in ax.collections if len(each.get_segments())]
    assert {each.get_linewidth()[0] for each in drawn} == {2}
    assert to_rgba("cyan") in {tuple(each.get_color()[0]) for each in drawn}


@pytest.mark.parametrize(
    ("colors", "error", "words"),
    [
        ({"chaos": "red"}, ValueError, "a key of colors is a period"),
        ({2: "rde"}, ValueError, "no colour"),
        (["red"], TypeError, "is a dict"),
    ],
)
def test_bad_colours(ds, colors, error, words):
    with pytest.raises(error, match=words):
        jp.plot.tongues(ds, colors=colors)


def test_labels_are_few_and_stay_apart_when_the_figure_shrinks():
    model, axes = jp.models.circle(), {"omega": np.linspace(0, 1, 150), "K": np.linspace(0, 1, 30)}
    ds = jp.scan(model, axes)
    assert len(jp.plot.tongues(ds).texts) <= 8
    ax = jp.plot.tongues(ds, labels=25)
    ax.figure.set_size_inches(4, 3)
    ax.figure.canvas.draw()
    boxes = [Text.get_window_extent(text) for text in ax.texts if text.get_visible()]
    assert 3 < len(boxes) < len(ax.texts)
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_panels_share_one_key_and_one_scale(ds, curves):
    figure, (left, right) = jp.plot.subplots(1, 2)
    jp.plot.tongues(ds.sel(a=slice(0, 1.15)), left, legend=False)
    jp.plot.boundaries(curves, jp.plot.tongues(ds.sel(a=slice(1, 2)), right))
    jp.plot.legend([left, right])
    jp.plot.legend([left, right])
    (legend,) = figure.legends
    assert left.get_legend() is right.get_legend() is None and not right.child_axes
    assert {"period 1", "period 4", "divergent", "flip"} <= set(texts(legend))
    both = ds.a.values[(ds.a >= 1) & (ds.a <= 1.15)]
    assert (ds.kind.sel(a=both) == jp.Kind.CHAOTIC).any()
    np.testing.assert_array_equal(cells(left)[-len(both) :], cells(right)[: len(both)])


@pytest.mark.parametrize("own", [True, False])
def test_a_figure_one_column_wide_is_legible(ds, curves, own):
    figure, ax = jp.plot.subplots(width="column") if own else pyplot.subplots(figsize=(3.4, 3.4))
    jp.plot.boundaries(curves, jp.plot.tongues(ds, ax))
    figure.canvas.draw()
    (legend,) = figure.legends
    box = legend.get_window_extent()
    assert ax.bbox.width > 0.75 * figure.bbox.width and not box.overlaps(ax.get_tightbbox())
    assert 0 <= box.x0 < box.x1 <= figure.bbox.width
    assert min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text()) >= 7


def test_text_stays_text_and_no_setting_changes():
    before = dict(mpl.rcParams)
    figure = jp.plot.branch(jp.branch(HENON, "a", (0.1, 1), steps=10)).figure
    figure.savefig(svg := io.StringIO(), format="svg")
    figure.savefig(pdf := io.BytesIO(), format="pdf")
    assert {"flip", "unstable", "a"} <= set(re.findall(r">([^<]+)</text>", svg.getvalue()))
    assert b"/Type3" not in pdf.getvalue() and b"/FontFile2" in pdf.getvalue()
    assert dict(mpl.rcParams) == before


def dots_by_colour(ax):
    dots = {}
    for line in (each for each in ax.lines if each.get_marker() == "o"):
        dots.setdefault(to_hex(line.get_color()), []).append(line.get_xydata())
    return {colour: np.concatenate(parts).T for colour, parts in dots.items()}


@pytest.mark.parametrize("form", ["starts", "model and result", "result"])
def test_each_of_two_attractors_keeps_its_colour(form):
    axes, starts = {"a": np.linspace(0.5, 2, 40)}, {"x": np.linspace(-0.1, 1.3, 9)}
    found = jp.attractors(BISTABLE, axes, starts)
    upper = found.mean_x.isel(attractor=0) > found.a / 2
    assert upper.any() and not upper.all()  # The larger share changes sides.
    given = {"starts": (BISTABLE, axes), "model and result": (BISTABLE, found), "result": (found,)}
    ax = jp.plot.bifurcation(*given[form], **{"starts": starts} if form == "starts" else {})
    signs = set()
    for a, x in dots_by_colour(ax).values():
        signs.add(sign := np.sign(x[0] - a[0] / 2))
        np.testing.assert_allclose(x, a / 2 + sign * np.sqrt(a), atol=1e-6)
    assert signs == {-1, 1}


def test_coexisting_cycles_show_each_year_in_their_periods_colour():
    model = jp.models.prey_predator(case=3)
    starts = dict.fromkeys(model.state, (0.05, 3))
    ax = jp.plot.bifurcation(model, {"beta": [0.3, 0.301]}, starts=starts)
    assert texts(ax.get_legend()) == ["period 1", "period 3"]
    assert len(np.unique(dots_by_colour(ax)[period_colour(3).lower()][1])) == 6


def test_a_tree_has_a_colour_for_each_period_and_a_mark_for_each_bifurcation():
    ax = jp.plot.branch(jp.branches(jp.models.logistic(), "r", (2.5, 3.5)), colors={4: "red"})
    assert texts(ax.get_legend()) == [
        "period 1",
        "period 2",
        "period 4",
        "stable",
        "unstable",
        "flip",
    ]
    solid = [to_hex(line.get_color()) for line in ax.lines if line.get_linestyle() == "-"]
    assert solid == ["#000000", *[period_colour(2).lower()] * 2, *["#ff0000"] * 4]


def test_a_masked_tree_shows_its_stable_parts():
    tree = jp.branches(jp.models.logistic(), "r", (2.5, 3.3))
    ax = jp.plot.branch(tree.where(tree.stable))
    assert texts(ax.get_legend()) == ["period 1", "period 2", "flip"]
    assert np.nanmax(ax.lines[0].get_xdata()) == pytest.approx(3)


@pytest.mark.parametrize("name", ["count", "counts", "periodic", "present_stock"])
def test_samples_keep_their_fractions_whatever_the_variable_is_called(name):
    model = jp.Map(lambda s, p: 0.5 * (getattr(s, name) + p.a), state={name: 0.1}, params={"a": 1})
    ax = jp.plot.bifurcation(model, {"a": [0.25, 0.75]}, samples=4)
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    np.testing.assert_allclose(drawn, [0.25, 0.75], rtol=1e-6)

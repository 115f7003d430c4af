"""Figures of orbits, and bifurcation diagrams."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import jaxpop as jp
from jaxpop import Kind
from jaxpop.plot.palette import KIND_COLOURS, period_colour

ORBIT = xr.Dataset(
    {"j": (("year", "j_index"), [[1.0, 2], [3, 4], [5, 6]]), "a": ("year", [9.0, 8, 7])},
    {"year": [10, 11, 12]},
)
STORED = xr.Dataset(
    {
        "kind": ("r", np.array([Kind.DIVERGENT, Kind.PERIODIC, Kind.PERIODIC], np.uint8)),
        "period": ("r", [0, 2, 1]),
        "mean_a": ("r", [np.nan, 0, 0]),
        "min_x": ("r", [np.nan, 0.2, 0.5]),
        "mean_x": ("r", [np.nan, 0.6, 0.5]),
        "max_x": ("r", [np.nan, 1.0, 0.5]),
    },
    {"r": [3.0, 2.0, 1.0]},
    {"variables": '["x", "a"]'},
)


@pytest.fixture
def ax():
    return Figure(layout="constrained").add_subplot()


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_time_series_totals_vectors(ax):
    assert jp.plot.orbit(ORBIT, ax=ax) is ax
    assert legend_of(ax) == ["total j", "a"]
    assert ax.lines[0].get_xydata().tolist() == [[10, 3], [11, 7], [12, 11]]


def test_a_phase_portrait(ax):
    jp.plot.orbit(ORBIT, against="j", ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("total j", "a")
    assert ax.lines[0].get_xydata().tolist() == [[3, 9], [7, 8], [11, 7]]


def test_a_stored_scan_gives_its_envelope_and_gaps(ax):
    jp.plot.bifurcation(STORED, ax=ax)
    assert ax.get_ylabel() == "x"
    assert legend_of(ax) == ["period 1", "period 2", "divergent", "mean"]
    _, low, high = ax.collections
    assert low.get_offsets().tolist() == [[1, 0.5], [2, 0.2]]
    assert high.get_offsets().tolist() == [[1, 0.5], [2, 1.0]]
    assert ax.lines[0].get_xydata()[1].tolist() == [2, 0.6]
    (gap,) = ax.patches
    assert (gap.get_x(), gap.get_width()) == (2.5, 1)


def test_an_unresolved_point_without_statistics_is_not_left_blank(ax):
    kind = STORED.kind.where(STORED.r < 3, Kind.UNRESOLVED)
    jp.plot.bifurcation(STORED.assign(kind=kind), ax=ax)
    (gap,) = ax.patches
    assert to_hex(gap.get_facecolor()).upper() == KIND_COLOURS[Kind.UNRESOLVED]


def test_the_logistic_diagram_has_its_known_branches(ax):
    jp.plot.bifurcation(jp.models.logistic(), {"r": [2.5, 3.2, 3.9, 4.5]}, ax=ax)
    assert legend_of(ax) == ["period 1", "period 2", "chaotic", "infeasible"]
    drawn = {line.get_xdata()[0]: line for line in ax.lines}
    assert set(drawn) == {2.5, 3.2, 3.9}
    assert drawn[2.5].get_ydata() == pytest.approx([1 - 1 / 2.5])
    two_cycle = (4.2 + np.array([-1, 1]) * np.sqrt(0.2 * 4.2)) / 6.4
    assert np.sort(drawn[3.2].get_ydata()) == pytest.approx(two_cycle)
    assert to_hex(drawn[3.2].get_color()).upper() == period_colour(2)
    chaos = drawn[3.9].get_ydata()
    assert chaos[1:] == pytest.approx(3.9 * chaos[:-1] * (1 - chaos[:-1]))


def test_mistakes_are_explained(ax):
    with pytest.raises(ValueError, match="unknown variable 'A'; did you mean 'a'"):
        jp.plot.orbit(ORBIT, "A", ax=ax)
    with pytest.raises(ValueError, match="not an orbit"):
        jp.plot.orbit(STORED, ax=ax)
    with pytest.raises(ValueError, match="unknown variable 'y'; logistic has x"):
        jp.plot.bifurcation(jp.models.logistic(), {"r": [3]}, "y", ax=ax)
    with pytest.raises(ValueError, match="exactly one axis"):
        jp.plot.bifurcation(jp.models.henon(), {"a": [1], "b": [0]}, ax=ax)
    with pytest.raises(TypeError, match="variable="):
        jp.plot.bifurcation(STORED, "x", ax=ax)


def test_orbits_on_one_axes_take_their_own_styles(ax):
    jp.plot.orbit(ORBIT, "a", against="j", ax=ax, label="first")
    jp.plot.orbit(ORBIT, "a", against="j", ax=ax, label="second", c="red", ms=9)
    assert jp.plot.legend(ax) is ax
    assert legend_of(ax) == ["first", "second"]
    assert [line.get_color() for line in ax.lines] == ["#0072B2", "red"]
    assert ax.lines[1].get_markersize() == 9


def test_a_label_for_several_variables_names_each(ax):
    jp.plot.orbit(ORBIT, ax=ax, label="wet")
    assert legend_of(jp.plot.legend(ax)) == ["wet: total j", "wet: a"]


def test_labelled_lines_join_the_key_and_push_its_scale_down(ax):
    cells = {"kind": np.uint8(Kind.CHAOTIC), "period": 0, "rotation": np.nan, "lyapunov": 0.1}
    variables = {name: (("a", "b"), np.full((2, 2), value)) for name, value in cells.items()}
    jp.plot.tongues(xr.Dataset(variables, {"a": [0.0, 1], "b": [0.0, 1]}), ax)
    for height in range(5):
        ax.axhline(height / 5, label=f"line {height}")
        jp.plot.legend(ax)
    assert legend_of(ax) == ["chaotic", *(f"line {height}" for height in range(5))]
    ax.figure.draw_without_rendering()
    (scale,) = ax.child_axes
    assert scale.get_tightbbox().y1 <= ax.get_legend().get_window_extent().y0


def test_the_key_takes_over_a_plain_legend(ax):
    ax.legend(ax.plot([0, 1], "--"), ["unstable"])
    ax.axhline(1, label="limit")
    assert legend_of(jp.plot.legend(ax)) == ["unstable", "limit"]
    assert ax.get_legend().legend_handles[0].get_linestyle() == "--"

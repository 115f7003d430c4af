"""The share of draws with an outcome, in figures and on the command line."""

import csv
import json

import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import jaxpop as jp
from jaxpop.cli import main
from jaxpop.plot import outcomes

#: The quantiles of a uniform r0 from 2.5 to 3.5.
R0 = 2.5 + (np.arange(40) + 0.5) / 40
KEPT, ADDED = np.array([0.8, 0.9, 1.0]), np.array([0.0, 0.04])


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def logistic():
    params = {"r": lambda p: p.kept * p.r0 + p.added}
    axes = {"kept": KEPT, "added": ADDED}
    return jp.scan(jp.models.logistic(), axes, params=params, draws={"r0": R0})


def share_between(low, high):
    r = KEPT[:, None, None] * R0 + ADDED[:, None]
    return ((low < r) & (r < high)).mean(axis=-1)


def made_up(kinds):
    """A scan along `a`, with a row of draws for each value. Its cycles have period 2."""
    kind = xr.DataArray(np.array(kinds, np.uint8), dims=("a", "draw"))
    variables = {"kind": kind, "period": 2 * (kind == jp.Kind.PERIODIC)}
    return xr.Dataset(variables, {"a": np.arange(len(kind))}, {"draws": '["b"]'})


def key_of(ax):
    return [text.get_text().replace("\n", " ") for text in ax.get_legend().get_texts()]


def test_the_map_shows_the_share_of_two_cycles(logistic, monkeypatch):
    monkeypatch.setattr(outcomes, "_POINTS_PER_READ", 42)
    ax = jp.plot.probability(logistic.transpose("draw", ...), period=2)
    expected = mpl.colormaps["viridis"](share_between(3, 1 + 6**0.5).T, bytes=True)
    np.testing.assert_array_equal(ax.images[0].get_array(), expected)
    assert (ax.get_xlabel(), ax.get_ylabel(), key_of(ax)) == ("kept", "added", [])


@pytest.mark.parametrize(
    ("outcome", "ends", "words"),
    [
        ({"period": [1, 2]}, (1, 1 + 6**0.5), "period 1 or 2"),
        ({"period": range(2, 9)}, (3, 3.56), "period 2 to 8"),
        ({"kind": jp.Kind.PERIODIC}, (1, 3.56), "periodic"),
        ({"kind": "Quasi-periodic"}, (0, 0), "quasi-periodic"),
        ({"kind": ["chaotic", "periodic"], "period": 1}, (1, 3), "chaotic or period 1"),
    ],
)
def test_a_line_shows_the_share_of_any_of_the_outcomes(logistic, outcome, ends, words):
    ax = jp.plot.probability(logistic.isel(added=[0]), **outcome)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), share_between(*ends)[:, 0])
    assert ax.get_ylabel() == f"share of 40 draws: {words}"
    assert ax.get_title() == "logistic, added = 0"


def test_undecided_draws_are_left_out_and_shown():
    ds = made_up([[2, 2, 4, 4], [2, 4, 8, 0], [2, 7, 8, 8], [8, 8, 8, 0], [0, 0, 0, 0]])
    ax = jp.plot.probability(ds, period=2)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [0.5, 0.5, 1, np.nan, np.nan])
    band = {tuple(corner) for corner in ax.collections[0].get_paths()[0].vertices.tolist()}
    assert band == {(0, 0.5), (1, 0.25), (1, 0.75), (2, 0.25), (2, 1)}
    assert key_of(ax) == ["range that undecided draws allow", "no draw decided", "pending"]
    assert key_of(jp.plot.probability(ds.expand_dims(c=[0, 1]), period=2)) == [
        "over 5% undecided",
        "up to 3 undecided at a point, left out",
        "no draw decided",
        "pending",
    ]
    asked = jp.plot.probability(ds, kind="unresolved").lines[0].get_ydata()
    np.testing.assert_allclose(asked, [0, 1 / 3, 2 / 3, 1, np.nan])


@pytest.mark.parametrize(
    ("selection", "outcome", "message"),
    [
        ({}, {}, "name the outcome"),
        ({}, {"kind": "chaos"}, "did you mean 'chaotic'"),
        ({}, {"period": 0}, "at least 1"),
        ({}, {"kind": "chaotic", "period": 2}, "add 'periodic'"),
        ({"draw": 0}, {"period": 2}, "needs the dimension `draw`"),
        ({"kept": 0, "added": 0}, {"period": 2}, "no axis to draw along"),
    ],
)
def test_a_share_that_cannot_be_drawn_is_refused(logistic, selection, outcome, message):
    with pytest.raises(ValueError, match=message):
        jp.plot.probability(logistic.isel(selection), **outcome)


def test_other_figures_take_one_draw_or_a_statistic(logistic):
    assert jp.plot.tongues(logistic.isel(draw=3)).get_title() == "logistic, draw = 3"
    line = jp.plot.variable(logistic.isel(added=0).median("draw"), "mean_x").lines[0]
    assert line.get_ydata()[0] == pytest.approx(1 - 1 / (0.8 * 3), rel=1e-4)
    for draw in (jp.plot.tongues, jp.plot.bifurcation, lambda ds: jp.plot.variable(ds, "mean_x")):
        with pytest.raises(ValueError, match="has 40 draws; choose one"):
            draw(logistic.isel(added=0))


def rows_of(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def posterior(tmp_path):
    """As Stan writes one, with remarks above, within and below."""
    text = (
        "# model = fit\nlp__,Chain,R0\n# Step size = 0.9\n-1,1,2.5\n-2,2,3.2\n# \n#  0.1 s, all\n"
    )
    (tmp_path / "fit.csv").write_text(text)
    return ["r=kept*r0", "--draws", "fit.csv"]


def test_a_scan_of_a_file_is_stored_summarised_and_drawn(posterior, capsys, tmp_path):
    scan = ["scan", "logistic", "kept=0.5:1:2", *posterior, "-q"]
    assert main([*scan, "-o", "a.zarr", "--plot", "a.png", "--period", "2,4"]) == 0
    printed = capsys.readouterr()
    assert printed.out.startswith("logistic: kept 0.5 to 1 (2) × draws of r0 (2)\n")
    assert "jaxpop: logistic reads r0 from the draws, and leaves out 'lp__'\n" in printed.err
    ds = jp.load("a.zarr")
    assert ds.period.values.tolist() == [[1, 1], [1, 2]] and ds.chain.values.tolist() == [1, 2]
    assert main(["info", "a.zarr", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["draws"] == ["r0"]
    assert main(["plot", "a.zarr", "--period", "2", "--period", "4", "-o", "b.png"]) == 0
    assert (tmp_path / "a.png").read_bytes() == (tmp_path / "b.png").read_bytes()
    assert main(["plot", "a.zarr", "draw=1", "-o", "c.png"]) == 0
    assert main(["plot", "a.zarr", "-o", "d.png"]) == 2
    assert "has 2 draws; choose one" in capsys.readouterr().err
    assert main([*scan, "--plot", "d.png"]) == 2
    assert "--period 2 or --kind chaotic" in capsys.readouterr().err
    assert main([*scan, "-o", "a.nc"]) == main([*scan, "-o", "a.csv"]) == 0
    xr.testing.assert_equal(jp.load("a.nc"), ds)
    last = rows_of("a.csv")[-1]
    assert [last[title] for title in ("kept", "draw", "r0", "period")] == ["1.0", "1", "3.2", "2"]


def test_a_scan_of_draws_needs_no_axis(posterior):
    assert main(["scan", "logistic", "kept=1", *posterior, "-q", "-o", "a.zarr"]) == 0
    assert jp.load("a.zarr").period.values.tolist() == [1, 2]


def test_each_row_of_a_table_is_classified_with_each_draw(posterior, tmp_path):
    (tmp_path / "sites.csv").write_text("site,kept\nnorth,0.5\nsouth,1\n")
    assert main(["classify", "logistic", "sites.csv", *posterior, "-o", "out.csv"]) == 0
    assert [(row["site"], row["r0"], row["period"]) for row in rows_of("out.csv")] == [
        ("north", "2.5", "1"),
        ("north", "3.2", "1"),
        ("south", "2.5", "1"),
        ("south", "3.2", "2"),
    ]


def test_a_threshold_is_found_for_each_draw(posterior, capsys):
    words = ["threshold", "logistic", "kept=0.5:1", *posterior]
    assert main([*words, "--json", "--plot", "a.png"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["value"] == [None, pytest.approx(3 / 3.2)]
    assert found["elasticity"]["r0"] == [None, pytest.approx(-1)]
    assert main(words) == 0
    text = capsys.readouterr().out
    assert "stays stable (1)" in text and "kept = 0.9375" in text

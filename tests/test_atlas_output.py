"""Boundaries as a picture, in the explorer, and as files from the command line."""

import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import LineCollection
from matplotlib.text import Text

import jaxpop as jp
from jaxpop.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:the explorer needs an interactive window")

HENON = jp.models.henon()
AXES = {"a": np.linspace(0, 1.2, 24), "b": np.linspace(0, 0.3, 8)}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def drawn(ax):
    lines = [each for each in ax.collections if isinstance(each, LineCollection)]
    return [segment for each in lines for segment in each.get_segments()]


def test_every_tongue_is_labelled_once_and_no_labels_overlap():
    model = jp.models.circle()
    ds = jp.scan(model, {"omega": np.linspace(0, 1, 64), "K": np.linspace(0, 0.9, 16)})
    atlas = jp.boundaries(model, ds, 7)
    ax = jp.plot.boundaries(atlas, jp.plot.tongues(ds), labels=40)
    ax.figure.draw_without_rendering()
    texts = [text.get_text() for text in ax.texts]
    assert len(set(texts)) == len(texts) and set(texts) >= set(atlas.tongue.values)
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_the_curves_follow_the_axes_of_the_map_that_they_are_drawn_on():
    ds = jp.scan(HENON, AXES)
    atlas = jp.boundaries(HENON, ds, 1)
    ((a, b),) = (line.T for line in drawn(jp.plot.boundaries(atlas)))
    np.testing.assert_allclose(a, 0.75 * (1 - b) ** 2)
    ((b, a),) = (
        line.T for line in drawn(jp.plot.boundaries(atlas, jp.plot.tongues(ds.transpose())))
    )
    np.testing.assert_allclose(a, 0.75 * (1 - b) ** 2)
    with pytest.raises(ValueError, match="holds boundaries, and is no scan"):
        jp.plot.tongues(atlas)
    with pytest.raises(TypeError, match=r"jp\.boundaries"):
        jp.plot.boundaries(ds)


def test_the_explorer_keeps_the_curves_when_it_zooms():
    ax = jp.plot.explore(HENON, AXES, boundaries=True)
    ax.set(xlim=(0.3, 0.6), ylim=(0.1, 0.2))
    ax.explorer.wait()
    assert len(drawn(ax)) == ax.explorer.boundaries.sizes["curve"] >= 2
    assert ax.get_xlim() == (0.3, 0.6) and ax.explorer.visible.a.max() < 0.6
    with pytest.raises(ValueError, match="needs the model"):
        jp.plot.explore(jp.scan(HENON, AXES), boundaries=True)


@pytest.mark.parametrize("name", ["curves.csv", "curves.zarr", "curves.nc"])
@pytest.mark.slow
def test_the_command_writes_curves_and_replaces_only_its_own(name, capsys):
    scan = ["scan", "henon", "half=0:0.6:24", "b=0:0.3:8", "a=2*half"]
    assert main([*scan, "-o", "scan.zarr"]) == 0
    words = ["boundaries", "scan.zarr", "--max-denominator", "1", "-o", name]
    assert main([*words, "--plot", "atlas.png"]) == 0
    assert "flip 1" in capsys.readouterr().out
    if name.endswith(".csv"):
        curves = pd.read_csv(name)
        assert set(curves["kind"]) == {"flip"}
    else:
        curves = jp.load(name)
        assert json.loads(curves.skipped)[0]["reason"] == "long cycle"
        assert len(drawn(jp.plot.boundaries(curves))) == 1
    np.testing.assert_allclose(curves["a"], 0.75 * (1 - curves["b"]) ** 2, rtol=1e-9)
    np.testing.assert_allclose(curves["sensitivity_b"], -0.75 * (1 - curves["b"]), rtol=1e-8)

    assert main(words) != 0 and "--overwrite" in capsys.readouterr().err
    assert main([*words, "--overwrite", "--json"]) == 0
    assert [curve["kind"] for curve in json.loads(capsys.readouterr().out)["curves"]] == ["flip"]
    assert main([*scan, "-o", other := name.replace("curves", "other")]) == 0
    assert main([*words[:-1], other, "--overwrite"]) != 0
    assert "left untouched" in capsys.readouterr().err


def test_the_command_asks_for_a_model_that_is_not_ours(capsys):
    jp.scan(
        jp.Map(lambda s, p: p.a * p.b * s.x, state={"x": 1.0}, params={"a": 1, "b": 1}),
        AXES,
        store="own.zarr",
    )
    assert main(["boundaries", "own.zarr"]) != 0
    assert "--model" in capsys.readouterr().err

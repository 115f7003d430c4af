"""Hysteresis, counts and basins: as pictures, and from the command line."""

import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxpop as jp
from jaxpop.cli import main

#: Two stable states lie either side of the unstable one, for |a| < 2 (b/3)^1.5.
CUSP = """
import jaxpop as jp
step = lambda s, p: s.x + (p.a + p.b * s.x - s.x**3) / 4
cusp = jp.Map(step, state={"x": -1.0}, params={"a": 0.0, "b": 1.0})
"""
A, B = np.linspace(-0.6, 0.6, 12), np.linspace(0.2, 1, 5)
BISTABLE = np.abs(A)[:, None] < 2 * (B / 3) ** 1.5


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cusp.py").write_text(CUSP)

    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()[bool(status)]

    return run


def new_axes():
    return Figure().subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_sweep_is_summarised_and_its_hysteresis_hatched(run):
    line = "sweep cusp.py a=-0.6:0.6:12 b=0.2:1:5 --along a -o s.zarr --plot s.png --dpi 50 --json"
    assert json.loads(run(line))["hysteresis"] == BISTABLE.sum()
    assert f"Hysteresis at {BISTABLE.sum()} points" in run("info s.zarr")
    ax = jp.plot.tongues(jp.load("s.zarr"), new_axes())
    points = np.stack(np.meshgrid(A, B, indexing="ij"), -1).reshape(-1, 2)
    hatched = ax.collections[-1].get_paths()[0].contains_points(points)
    np.testing.assert_array_equal(hatched.reshape(BISTABLE.shape), BISTABLE)
    assert "hysteresis" in legend(ax)
    line = jp.plot.bifurcation(jp.load("s.zarr").isel(b=-1), ax=new_axes())
    assert legend(line) == ["period 1", "forward mean", "backward mean", "hysteresis"]
    run("plot s.zarr direction=backward -o back.png --dpi 50")
    assert "choose forward or backward" in run("plot s.zarr direction=up -o up.png", 2)


def test_attractors_are_counted_and_drawn(run):
    line = "attractors cusp.py a=-0.6:0.6:12 b=0.2:1:5 --start x=-1.5:1.5 --samples 8 -o a.zarr"
    found = json.loads(run(f"{line} --plot a.png --dpi 50 --json"))
    assert found["count"] == {"1": (~BISTABLE).sum(), "2": BISTABLE.sum()}
    ax = jp.plot.attractors(jp.load("a.zarr"), new_axes())
    pixels = ax.images[0].get_array()
    np.testing.assert_array_equal((pixels != pixels[0, 0]).any(-1).T, BISTABLE)
    assert legend(ax) == ["1 attractor", "2 attractors"]
    assert "--samples gives the count" in run("attractors cusp.py a=0:1:2 --start x=0:1:9", 2)


def test_basins_part_at_the_unstable_state(run):
    run("scan cusp.py u=-1:1:8 v=-0.4:0.5:5 x=u+v -o b.zarr --plot b.png --dpi 50")
    ds = jp.load("b.zarr")
    ax = jp.plot.basins(ds, new_axes())
    pixels = ax.images[0].get_array()
    np.testing.assert_array_equal((pixels != pixels[0, 0]).any(-1).T, ds.u + ds.v > 0)
    assert sum("mean x = -1" in text for text in legend(ax)) == 1
    run("scan cusp.py x=-1:1:4 a=0:1:3 -o mixed.zarr")
    with pytest.raises(ValueError, match="change only the start"):
        jp.plot.basins(jp.load("mixed.zarr"))

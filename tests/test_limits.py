"""A grid that is too large is refused before its axes are made."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest

import jaxpop as jp
from jaxpop.cli import main
from jaxpop.scans import limits
from jaxpop.scans.grid import Regions

MODEL = jp.models.logistic()
#: Its values would take 800 MB, and it takes none.
LONG = np.broadcast_to(np.int8(3), 10**8)
CALLS = {
    "scan": jp.scan,
    "sweep": jp.sweep,
    "maxima": jp.maxima,
    "attractors": lambda model, axes: jp.attractors(model, axes, {"x": [0.1]}),
    "explore": jp.plot.explore,
}


@pytest.fixture(autouse=True)
def a_small_machine(monkeypatch):
    monkeypatch.setattr(limits, "_memory", lambda: 8 * 2**30)


@contextmanager
def allocating_little():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"r": LONG, "x": LONG}, "100,000,000 × 100,000,000 points is past the limit"),
        ({"r": range(10**30), "x": [0.5]}, "past the limit"),
        ({"x": [0.5], "r": range(10**10)}, "holding the axes .* GiB.* shorten r"),
    ],
)
def test_every_function_refuses_a_vast_grid(call, axes, message):
    with allocating_little(), pytest.raises(ValueError, match=message):
        call(MODEL, axes)


@pytest.mark.parametrize("call", [jp.scan, jp.maxima])
def test_a_result_too_large_to_hold_is_refused(call):
    with allocating_little(), pytest.raises(ValueError, match=r"100,000,000 points.*store="):
        call(MODEL, {"r": LONG})


@pytest.mark.parametrize("scale", ["", ":log"])
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("scan logistic r={0} x={0} -o a.zarr", "past the limit"),
        ("scan logistic r={0}", "stream it to disk"),
        ("scan logistic r={0} -o a.nc", "stream it to disk"),
        ("sweep logistic r={0}", "stream it to disk"),
        ("attractors logistic r={0} --start x=0:1", "stream it to disk"),
        ("orbit logistic r={0}", "an orbit has no axes"),
        ("classify logistic a.csv r={0} -o b.csv", "the table gives the points"),
    ],
)
def test_every_command_refuses_a_vast_grid(words, message, scale, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with allocating_little():
        assert main(words.format(f"1:2:1e8{scale}").split()) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_the_estimate_never_refuses_a_result_that_fits(monkeypatch):
    axes = {"r": np.linspace(2, 2.5, 50)}
    size = sum(variable.nbytes for variable in jp.scan(MODEL, axes).values())
    monkeypatch.setattr(limits, "_memory", lambda: 2 * size)
    limits.check_held(axes, MODEL)
    with pytest.raises(ValueError, match="stream it to disk"):
        limits.check_held({"r": range(100)}, MODEL)


def test_too_many_chunks_to_list_are_refused():
    with pytest.raises(ValueError, match=r"list of [\d,]+ chunks .* use fewer points"):
        Regions((10**6, 10**6), (4, 8))

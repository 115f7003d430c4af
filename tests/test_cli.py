"""The commands, as a user runs them."""

import json
import shlex
import subprocess
import sys

import pytest

import jaxpop as jp
from jaxpop.cli import main

MODELS = '''\
import math
import jax.numpy as jnp
import numpy as np
import jaxpop as jp

def make(step):
    return jp.Map(step, state={"x": 1.0}, params={"r": 2.0})

def ages(classes=2):
    """Each class grows by r."""
    return jp.Map(lambda s, p: p.r * s.n, state={"n": np.ones(classes)}, params={"r": 2.0})

def step(s, p):
    return p.r * s.x

growth = make(step)
with_numpy = make(lambda s, p: np.exp(s.x))
with_math = make(lambda s, p: math.exp(s.x))
with_if = make(lambda s, p: s.x if s.x > 0 else p.r)
misshapen = make(lambda s, p: (s.x, s.x))
misspelt = make(lambda s, p: jnq.exp(s.x))

if __name__ == "__main__":
    raise SystemExit("the script part ran")
'''


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command line in an empty folder, and return what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "own.py").write_text(MODELS)

    def run(line, status=0):
        returned = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert returned == status, err
        if status == 0:
            return out
        assert out == "" and err.count("\n") == 1 and len(err) < 400
        return err

    return run


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Periods 1, 2 and 4 and a negative population, for any start."""
    path = tmp_path_factory.mktemp("stores") / "cascade.zarr"
    axes = {"r": [2.5, 3.2, 3.5, 4.5], "x": [0.2, 0.3, 0.4]}
    jp.scan(jp.models.logistic(), axes, store=path)
    return path


def test_scan_stores_draws_and_summarises(run, tmp_path):
    line = "scan logistic -o out.zarr half=1.25:1.75:2 --plot out.png x=0.01:0.25:3:log r=2*half -q"
    out = run(f"{line} --max-period 64 --criteria max_steps=1e4")
    assert "logistic: half 1.25 to 1.75 (2) × x 0.01 to 0.25 (3)" in out
    assert "Periods: 1 (50.0%), 4 (50.0%)" in out
    assert "Wrote out.zarr and out.png" in out
    ds = jp.load("out.zarr")
    assert ds.period.values.tolist() == [[1, 1, 1], [4, 4, 4]]
    assert ds.x.values == pytest.approx([0.01, 0.05, 0.25])
    criteria = json.loads(ds.attrs["criteria"])
    assert (criteria["max_period"], criteria["max_steps"]) == (64, 10_000)
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")

    run("scan logistic r=2.5:3.2:2 -o out.zarr", status=2)
    run("scan logistic r=2.5:3.2:2 -o out.zarr --overwrite --plot out.png --dpi 60")
    assert jp.load("out.zarr").period.values.tolist() == [1, 2]


def test_scan_prints_json_and_advice(run):
    found = json.loads(run("scan logistic r=2.5:4.5:3 --json"))
    assert found["periods"] == {"1": 1, "4": 1}
    assert (found["points"], found["kinds"]["infeasible"], found["store"]) == (3, 1, None)
    assert "--max-period (now 2)" in run("scan logistic r=3.5:3.5:1 --max-period 2")


def test_info_reports_the_store(run, store):
    found = json.loads(run(f"info {store} --json"))
    assert found["axes"]["r"] == {"first": 2.5, "last": 4.5, "count": 4}
    assert found["periods"] == {"1": 3, "2": 3, "4": 3}
    assert "infeasible 3 25.0%" in " ".join(run(f"info {store}").split())


def test_plot_draws_maps_windows_and_slices(run, store, tmp_path):
    run(f"plot {store} -o map.pdf")
    assert (tmp_path / "map.pdf").read_bytes().startswith(b"%PDF")
    run(f"plot {store} r=3:4 -o part.svg")
    window = (tmp_path / "part.svg").read_text()
    assert "period 2" in window and "period 4" in window and "period 1" not in window
    run(f"plot {store} x=0.31 -o part.svg")
    assert ">logistic, x = 0.3</text>" in (tmp_path / "part.svg").read_text()
    assert "runs from 2.5 to 4.5" in run(f"plot {store} r=9 -o a.png", status=2)
    assert "unknown axis 'R'; did you mean 'r'" in run(f"plot {store} R=3 -o a.png", status=2)


def test_axes_are_labelled_in_the_user_s_words(run, store, tmp_path):
    run(f"plot {store} -o words.svg --xlabel 'growth in $ per $' --ylabel start")
    drawn = (tmp_path / "words.svg").read_text()
    assert ">growth in $ per $</text>" in drawn and ">start</text>" in drawn
    assert "Oblique" not in drawn, "the dollars were read as mathematics"


def test_plot_needs_a_slice_of_three_axes(run):
    run("scan logistic a=2.5:3:2 b=0:0.2:2 x=0.2:0.3:2 r=a+b -o cube.zarr")
    assert "choose a slice" in run("plot cube.zarr -o a.png", status=2)
    run("plot cube.zarr b=0.2 -o a.png --dpi 60")


def test_orbit_prints_or_draws(run, tmp_path):
    table = run("orbit own.py:ages:classes=3 n=1,2,3 r=1/2 --steps 2 --discard 1")
    assert table == "year,n[0],n[1],n[2]\n1,0.5,1.0,1.5\n2,0.25,0.5,0.75\n"
    found = json.loads(run("orbit own.py:growth r=1e200 x=2*r --steps 2 --json"))
    assert found == {"year": [0, 1], "x": [2e200, None]}
    run("orbit own.py:growth --steps 5 --plot orbit.svg")
    assert "own.py:growth" in (tmp_path / "orbit.svg").read_text()


def test_models_lists_and_describes(run):
    rows = [line for line in run("models").splitlines() if not line.startswith(" ")]
    assert [row.split()[0] for row in rows] == jp.models.__all__
    text = run("models consumer_resource:maturation=2")
    assert "Schouten" in text and "j=[1, 1], a=1" in text and "theta=10, delta=0.5" in text
    facts = json.loads(run("models own.py:ages --json"))
    assert (facts["description"], facts["state"]) == ("Each class grows by r.", {"n": [1, 1]})


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("scna logistic", "did you mean 'scan'"),
        ("scan", "required: MODEL"),
        ("scan logistc r=3:4:5", "did you mean 'logistic'"),
        ("scan r=3:4:5", "give the model before"),
        ("scan consumer_resource detla=0.2:1:5", "did you mean 'delta'"),
        ("scan consumer_resource:maturaton=2 q=0:1:5", "did you mean 'maturation'"),
        ("scan consumer_resource q=0:1:5 theta=detla*2", "did you mean 'delta'"),
        ("scan consumer_resource q=0:1:5 theta=rho rho=theta", "form a cycle"),
        ("scan logistic r=3", "needs an axis"),
        ("scan logistic r=3:4", "low:high:count"),
        ("scan logistic r=3:4:0", "empty"),
        ("scan logistic r=3:4:0.1", "whole number"),
        ("scan logistic r=3:inf:5", "not finite"),
        ("scan logistic r=nan:4:5", "not finite"),
        ("scan logistic r=a:b:5", "'a' is not a number"),
        ("scan logistic r=0:4:5:log", "must be positive"),
        ("scan logistic r=3:4:5 r=2", "given twice"),
        ("scan logistic r=3,4", "only the start of a vector"),
        ("scan logistic r = 3", "no space around ="),
        ("scan logistic r=3:4:5 --criteria max_step=9", "did you mean 'max_steps'"),
        ("scan logistic r=3:4:5 --max-period 0", "at least 1"),
        ("scan logistic r=3:4:1e6 x=0:1:1e6", "store"),
        ("scan logistic r=3:4:5 --plot a.jpg", ".png, .pdf, .svg"),
        ("scan logistic r=3:4:5 --plot no/a.png", "no folder no"),
        ("scan logistic r=3:4:5 -o no/a.zarr", "no folder no"),
        ("scan logistic r=3:4:5 -o a.png", "use --plot a.png"),
        ("scan logistic r=3:4:5 --plot a.png --variable y -o a.zarr", "unknown variable 'y'"),
        ("scan henon a=0:1:2 b=0:1:2 x=0:1:2 --plot a.png", "one or two axes"),
        ("scan gone.py:model r=3:4:5", "no model file gone.py"),
        ("scan own.py r=3:4:5", "the file has growth"),
        ("scan own.py:grwth r=3:4:5", "did you mean 'growth'"),
        ("scan own.py:step r=3:4:5", "cannot make a model"),
        ("scan own.py:with_numpy r=3:4:5 -o a.zarr", "use jax.numpy"),
        ("scan own.py:with_math r=3:4:5", "jnp.exp for math.exp"),
        ("scan own.py:with_if r=3:4:5", "jnp.where"),
        ("scan own.py:misshapen r=3:4:5", "the step returned"),
        ("scan own.py:misspelt r=3:4:5", "own.py, line 21: NameError"),
        ("orbit logistic r=3:4:5", "no axes"),
        ("orbit logistic --steps 0", "at least 1"),
        ("info gone.zarr", "gone.zarr"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(run, tmp_path, line, message):
    assert message in run(line, status=2)
    assert [path.name for path in tmp_path.iterdir()] == ["own.py"]


@pytest.mark.parametrize("option", ["--plot notes.png", "--plot notes.svg", "-o notes.zarr"])
def test_other_files_are_left_untouched(run, tmp_path, option):
    path = tmp_path / option.split()[1]
    path.write_text("field notes")
    assert path.name in run(f"scan logistic r=3:4:5 --overwrite {option}", status=2)
    assert path.read_text() == "field notes"


def test_a_broken_model_file_is_located(run, tmp_path):
    (tmp_path / "broken.py").write_text("x = 1\ny = (\n")
    assert "broken.py, line 2: SyntaxError" in run("models broken.py:model", status=2)
    with pytest.raises(NameError):
        run("orbit own.py:misspelt --traceback")


def test_help_and_stored_results_need_no_jax(store, tmp_path):
    script = f"""
import sys
from jaxpop.cli import main
assert main(["--help"]) == main(["scan", "--help"]) == main(["--version"]) == 0
assert not {{"jax", "xarray", "matplotlib"}} & set(sys.modules)
assert main(["info", {str(store)!r}]) == 0
assert main(["plot", {str(store)!r}, "-o", {str(tmp_path / "a.png")!r}, "--dpi", "60"]) == 0
assert not {{"jax", "matplotlib.pyplot"}} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_module_exits_with_the_status():
    done = subprocess.run([sys.executable, "-m", "jaxpop", "scna"], capture_output=True, text=True)
    assert done.returncode == 2 and "Traceback" not in done.stderr

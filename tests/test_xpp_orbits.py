"""Models read from .ode files, against XPPAUT's own orbits and other independent numbers."""

import json
import pickle
import re
import shutil
import subprocess
import warnings
from collections import Counter
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import jaxpop as jp
from jaxpop.cli import main
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.model.setting import Setting
from jaxpop.xpp import bessel

DATA = Path(__file__).parent / "data" / "xpp"
EXAMPLES = Path("/usr/share/doc/xppaut/examples/ode")
LENGTHS = {"seasons": 4, "forced": "period", "flags": 1, "unsigned": 1}
NAMES = sorted(path.stem for path in DATA.glob("*.ode"))
SOLVING = {"rtol": 1e-10, "atol": 1e-12, "max_steps": 10**6}
SINGLE = 2e-7  # XPPAUT prints single precision
INTERPOLATED = 2e-6  # and places a flag on the straight line between two steps

needs_xppaut = pytest.mark.skipif(not shutil.which("xppaut"), reason="xppaut is not installed")


def table(model, years):
    """An orbit in the columns of XPPAUT's output, without the time."""
    ds = jp.orbit(model, years)
    return np.stack([ds[name] for name in (*model.state, *model.observables) if name != "t"], 1)


def xppaut(text, folder):
    (folder / "run.ode").write_text(text, "latin-1")
    (folder / "output.dat").unlink(missing_ok=True)
    command = ["xppaut", "run.ode", "-silent"]
    subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, timeout=60)
    return np.loadtxt(folder / "output.dat", ndmin=2)


@pytest.fixture
def read(tmp_path):
    def read(text, **beside):
        (tmp_path / "model.ode").write_text(text)
        return jp.read_xpp(tmp_path / "model.ode", **beside)

    return read


@pytest.mark.filterwarnings("ignore:.*a flag of sign 0")
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_orbits_agree_with_xppaut(name):
    expected = np.loadtxt(DATA / f"{name}.dat")[:, 1:]
    model = jp.read_xpp(DATA / f"{name}.ode", length=LENGTHS.get(name))
    assert len(expected) > 5
    rtol = INTERPOLATED if name == "flags" else SINGLE
    # XPPAUT does not print a parameter that a flag sets, which is our last variable.
    ours = table(model, len(expected))[:, : -1 if name == "flags" else None]
    np.testing.assert_allclose(ours, expected, rtol=rtol, atol=1e-15)


def test_names_keep_their_spelling_where_python_allows():
    model = jp.read_xpp(DATA / "declarations.ode", populations=["YOUNG", "adult"])
    assert model.state == {"Young": 1.5, "adult": 0.25, "memory": 0}
    assert model.populations == ("Young", "adult")
    assert list(model.observables) == ["total", "P_R_"]
    assert list(model.params)[:3] == ["r", "K", "Lambda"]
    assert "half" not in model.params


def test_derived_parameters_follow_a_changed_one(read):
    model = read("par lambda=1\n!c=2*b\n!b=lambda+1\nx(t+1)=c\naux x=x")
    assert model.advance(params={"lambda_": 4}) == {"x": 10}
    assert list(model.observables) == ["x_2"]


def test_what_xppaut_documents_but_cannot_parse_has_its_usual_meaning(read):
    formulas = {"x!=2": 1, "ceil(x)": 2, "2^-x": 2**-1.5, "2*-x^2": -4.5, "x>-1": 1, "+x--1": 2.5}
    model = read("".join(f"y{k}(t+1)={f}\n" for k, f in enumerate(formulas)) + "par x=1.5")
    assert list(model.advance().values()) == pytest.approx(list(formulas.values()), rel=1e-15)


@pytest.mark.parametrize(
    ("ours", "scipys", "xs"),
    [
        (bessel.first_kind, special.jv, [-250, -3, 0, 1e-3, 2.5, 40, 99.9, 100.1, 1e4]),
        (bessel.second_kind, special.yv, [1e-3, 0.1, 2.5, 40, 99.9, 100.1, 1e4]),
        (bessel.modified, special.iv, [-3, 0, 1e-3, 2.5, 40, 600]),
    ],
)
def test_bessel_functions_agree_with_scipy(ours, scipys, xs):
    n, x = (part.ravel() for part in np.meshgrid([-3.0, 0, 1, 2, 7, 20], xs))
    with jax.enable_x64(True):
        values = jax.jit(jax.vmap(ours))(n, x)
    np.testing.assert_allclose(values, scipys(n, x), rtol=1e-11, atol=1e-13)


def test_a_file_traces_to_the_same_program_as_python(read):
    def step(s, p):
        return p.r * s.x * jnp.exp(-(s.y**2)), s.x / 2

    by_hand = jp.Map(step, state={"x": 1.0, "y": 0.0}, params={"r": 2.0})
    model = read("f(u)=exp(-u^2)\nidle=sin(x)\nx(t+1)=r*x*f(y)\ny(t+1)=x/2\npar r=2\ninit x=1")
    assert FlatSystem(model).traced.cost == FlatSystem(by_hand).traced.cost
    assert model.advance({"y": 0.3}) == by_hand.advance({"y": 0.3})


def test_a_model_can_travel_to_a_cluster():
    import cloudpickle

    model = jp.read_xpp(DATA / "declarations.ode")
    assert pickle.loads(cloudpickle.dumps(model)).advance() == model.advance()


def test_the_length_may_be_a_number_a_parameter_or_a_formula(read):
    text = "par w=2,span=3\nx'=1+cos(2*pi*t/span)"
    assert read(text, length=3).advance()["x"] == pytest.approx(3, rel=1e-7)
    assert read(text, length="SPAN").advance(params={"span": 5})["x"] == pytest.approx(5, rel=1e-7)
    assert read(text, length="w*span").advance(params={"w": 3})["x"] == pytest.approx(9, rel=1e-7)


def test_a_length_that_is_not_the_period_is_pointed_out(read):
    with pytest.warns(UserWarning, match="line 2: the equation of y does not repeat"):
        read("x'=y\ny'=cos(t)-x", length=6)
    with pytest.raises(ValueError, match="line 1: the equation of x does not repeat"):
        read("x(t+1)=mod(t,3)", length=2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        read("x'=heav(sin(t))-x", length=6.28319)


def test_an_aux_that_grows_with_time_is_left_out(read):
    with pytest.warns(UserWarning, match="line 2: the aux years is left out"):
        model = read("x(t+1)=x/2\naux years=t\naux twice=2*x")
    assert (list(model.state), list(model.observables)) == (["x"], ["twice"])


def test_angles_come_from_the_file_or_from_beside_it(read):
    text = "x(t+1)=x+4\nY(t+1)=y+4\n@ fold=X,tor_per=3"
    assert read(text, angles={"y": 2.5}).advance() == {"x": 1, "Y": 1.5}


def test_the_consumer_file_has_its_published_threshold(capsys):
    assert main(["threshold", str(DATA / "consumer.ode"), "theta=10:20", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["kind"] == "neimark_sacker"
    assert found["value"] == pytest.approx(13.753523487, abs=1e-9)


def test_commands_take_what_goes_beside_a_file(capsys, tmp_path):
    path = tmp_path / "Decay.ODE"
    path.write_text("par lambda=1\nx'=-lambda*x\ny'=1\ninit x=1")
    beside = ["--length", "2", "--populations", "x", "--angles", "y=1.5"]
    assert main(["orbit", str(path), "lambda=0.5", "--steps", "2", "--json", *beside]) == 0
    orbit = json.loads(capsys.readouterr().out)
    assert (orbit["x"][1], orbit["y"][1]) == pytest.approx((np.exp(-1), 0.5), rel=1e-7)

    assert main(["models", f"{path}:length=max(1,2),populations=x,y,solver=Dopri5", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["populations"] == ["x", "y"]
    (forced := tmp_path / "forced.ode").write_text("x'=sin(t)-x\n")
    for words, message in (
        ([str(forced)], "line 1: a differential equation that reads the time t needs its forcing"),
        ([str(path), "--length", "yaer"], "unknown name 'yaer'"),
        ([f"{path}:lenght=1"], "did you mean 'length'"),
        ([str(path), "--length", "1", "--angles", "y"], "give each angle its period"),
        (["logistic", "--length", "1"], "--length goes with an .ode file"),
    ):
        assert main(["orbit", *words]) == 2
        assert message in capsys.readouterr().err


@pytest.mark.slow
def test_a_forced_file_scans_with_its_clock(read):
    # x tends to (cos t + sin t)/2, so that x cos t has the mean 1/4.
    ds = jp.classify(read("x'=a*cos(t)-x\npar a=1\naux work=x*cos(t)", length="2*pi"))
    assert (int(ds.kind), int(ds.period)) == (jp.Kind.PERIODIC, 1)
    assert float(ds.lyapunov) == pytest.approx(-2 * np.pi, rel=1e-6)
    assert float(ds.mean_work) == pytest.approx(0.25, rel=1e-4)


@pytest.mark.slow
def test_sums_in_loops_scan_and_give_thresholds(read):
    # Both sums come to 1, which leaves the logistic map.
    model = read(
        "par r=2,n=4\nx(t+1)=r*sum(1,n)of(x/n)*sum(1,200)of((1-x)/200)\ninit x=0.3",
    )
    assert jp.scan(model, {"r": [2.5, 3.2, 3.5]}).period.values.tolist() == [1, 2, 4]
    assert jp.threshold(model, "r", (2, 3.3)).value == pytest.approx(3, abs=1e-9)


@pytest.mark.slow
@needs_xppaut
@pytest.mark.parametrize("name", NAMES)
def test_the_kept_numbers_are_xppauts(name, tmp_path):
    for values in DATA.glob("*.tab"):
        shutil.copy(values, tmp_path)
    fresh = xppaut((DATA / f"{name}.ode").read_text(), tmp_path)
    np.testing.assert_allclose(fresh, np.loadtxt(DATA / f"{name}.dat"), rtol=SINGLE)


DELAYS = {
    "a number for the history": "par tau=1.3\nx'=-delay(x,tau)\nx(0)=1",
    "no history": "x'=0.3-delay(x,1)\ninit x=1",
    "a formula, and two lags": (
        "par a=2,b=0.4\nx'=-x+tanh(delay(y,b))\ny'=1-a*delay(x,2*b)\n"
        "x(0)=a*cos(t)\ny(0)=t\ninit x=1,y=0"
    ),
    "a lag of the state": "x'=x*(1-delay(x,1+x/(4+x*x)))\nx(0)=0.5",
    "a shift, in a fixed quantity": "u=del_shft(x,1,1)\nx'=-u\ny'=x-y\nx(0)=1\ny(0)=3",
}


@pytest.mark.slow
@needs_xppaut
@pytest.mark.parametrize("text", DELAYS.values(), ids=DELAYS)
def test_delay_equations_agree_with_xppaut(text, read, tmp_path):
    text += "\n@ delay=3,total=6,dt=2e-5,njmp=25000,meth=rungekutta\ndone\n"
    times, *expected = xppaut(text, tmp_path).T
    assert len(times) > 10
    # XPPAUT's delays are right only to about one of its steps.
    np.testing.assert_allclose(list(read(text).solve(times).values()), expected, atol=2e-4)


def test_a_delay_equation_has_the_memory_and_the_history_that_its_file_implies(read):
    model = read("par tau=1\nx'=-delay(x,tau)\nx(0)=2\ninit x=1\n@ delay=20")
    assert model.solve(1.5, params={"tau": 30})["x"] == pytest.approx(1 - 2 * 1.5)
    with pytest.warns(UserWarning, match="which as in XPPAUT starts from 2"):
        assert read("x'=-delay(x,1)\nx(0)=2+t\n@ delay=1").state == {"x": 2}
    with pytest.warns(UserWarning, match="XPPAUT takes it for 0"):
        read("x'=-delay(x,1)")
    for text, message in (
        ("x'=-delay(x,1+x)", "line 1: a delay that changes needs its greatest value"),
        ("x'=-delay(2*x,1)", "line 1: a delay of anything but a variable"),
        ("x'=-delay(x)", r"line 1: write a delay as delay\(x, lag\)"),
        ("x'=-delay(x,1)\nx(0)=x\ninit x=1", "line 2: a history cannot read 'x'"),
        ("x'=-delay(x,1)\nx(0)=b\ninit x=1", "line 2: unknown name 'b'"),
        ("x'=-delay(x,1)\n@ delay=long", "line 2: the option delay takes a plain number"),
        ("x'=-delay(x,1)\nglobal 1 x {x=1}\n@ delay=1", "a trigger changes 'x'"),
    ):
        with pytest.raises(ValueError, match=message):
            read(text)


@pytest.mark.slow
@needs_xppaut
@pytest.mark.skipif(not EXAMPLES.is_dir(), reason="xppaut's examples are not installed")
@pytest.mark.filterwarnings("ignore:.*does not repeat")
def test_each_of_xppauts_examples_agrees_or_warns_or_is_refused_by_name(tmp_path):
    outcomes, inexact = Counter(), []
    for values in EXAMPLES.glob("*.tab"):
        shutil.copy(values, tmp_path)
    for path in sorted(EXAMPLES.glob("*.ode")):
        try:
            is_map = isinstance(jp.read_xpp(path, length=1), jp.Map)
        except ValueError as error:
            named = re.search(
                r"line \d+: (.*) \(`|line \d+: .*(array subscript|the time t)", str(error)
            )
            assert named, error
            outcomes[named[1] or named[2]] += 1
            continue
        is_plain = not (is_map or jp.read_xpp(path, length=1)._resolution)
        model = jp.read_xpp(path, length=None if is_map else 0.5, **(SOLVING if is_plain else {}))
        # Many start at rest, where every misreading would agree.
        starts = {n: v + 0.01 * (1 + k % 7) for k, (n, v) in enumerate(model.state.items())}
        expected = xppaut(rewritten(path, starts, is_map), tmp_path)[:, 1:]
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            ours = ending(model, starts, 10 if is_map else 1)
        # A history that jumps at the start can be too much for the nodes, which must then be said.
        if any("may be inexact" in str(each.message) for each in said):
            inexact.append(path.name)
            outcomes["is inexact, with a warning"] += 1
            continue
        np.testing.assert_allclose(ours, expected[-1], rtol=1e-6, atol=1e-9, err_msg=path.name)
        outcomes["agrees"] += 1
        jax.clear_caches()
    print(outcomes)
    assert {*inexact} <= {"dde.ode", "myret.ode"}
    assert outcomes["agrees"] > outcomes.total() / 2


def ending(model, starts, years):
    if (
        isinstance(model, jp.Map)
        or FlatSystem(model).size <= 2
        or model._triggers
        or model._resolution
    ):
        ds = jp.orbit(model, 1, initial=starts, discard=years)
        return [float(ds[name][0]) for name in (*model.state, *model.observables)]
    # SciPy runs the larger ones, whose solver would take minutes to compile.
    with jax.enable_x64(True):
        s, p = Setting(model, initial=starts).named({})
        field = jax.jit(lambda t, x: jnp.stack(model._field(t, s._make(x), p)))
        end = integrate.solve_ivp(field, (0, 0.5), s, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
        return model._measure(s._make(end), p)


def rewritten(path, starts, is_map):
    """The example from `starts`, for ten steps or finely for half a unit of time."""
    text = re.split(r"(?im)^d(?:one)?\s*$", path.read_text("latin-1"))[0]
    text = re.sub(r"(?im)^(set|only) (.*\\\n)*.*", "", text)
    text += "".join(f"\ninit {name}={value!r}" for name, value in starts.items())
    run = "total=10,njmp=1" if is_map else "meth=rungekutta,total=0.5,dt=1e-5,njmp=50000"
    return f"{text}\n@ {run},trans=0,bound=1e30\ndone\n"

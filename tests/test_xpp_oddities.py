"""Idioms of .ode files whose meaning in XPPAUT is odd: each is read, with a warning."""

import numpy as np
import pytest

import jaxpop as jp
from jaxpop.xpp.equations import Equations
from jaxpop.xpp.symbols import SymbolTable


@pytest.fixture
def path(tmp_path):
    def saved(text):
        (tmp_path / "model.ode").write_text(text)
        return tmp_path / "model.ode"

    return saved


@pytest.mark.parametrize(
    ("text", "warning", "at_five"),
    [
        ("loss=k*x\nk=1\nx'=1-loss", "line 1: .*'k' is used above .* line 2", 1 - np.exp(-5)),
        ("x'=1-x\naux slope=x-delay(x,1)", "line 2: the aux slope is left out", 1 - np.exp(-5)),
        (
            "x'=2-x\nglobal 1 x-1 {x=0}\nglobal 0 x-1 {x=0}",
            "line 3: .*sign 0",
            2 - 2 * np.exp(7 * np.log(2) - 5),
        ),
        ("x'=2-x\nglobal 0 x-1 {x=0}", "which this one is not", 2 - 2 * np.exp(-5)),
        ("x'=-x\npar on=0\nglobal 0 t-on {x=3}", r"which this one is\.", 3 * np.exp(-5)),
    ],
    ids=["order", "delay", "spare flag", "lone flag", "flag at the start"],
)
def test_an_ode_has_its_closed_form(path, text, warning, at_five):
    with pytest.warns(UserWarning, match=warning):
        model = jp.read_xpp(path(text), length=5)
    assert float(model.advance()["x"]) == pytest.approx(at_five, rel=1e-6)


@pytest.mark.parametrize(
    ("fixed", "value"),
    [
        ("u=v+w\nv=2*w\nw=x+1", 6),
        ("u=f(2)\nf(a)=a*v\nv=x+2", 6),
        ("u=sum(1,n)of(x*i')\nn=3", 6),
        ("u=shift(v,k)\nk=1\nv=x\nw=6*x\nz=u", 6),
        ("u=shift(v,x)\nv=5\nw=6", 6),
        ("u=v1\nv[1..1500]=v[j+1]\nv1501=6*x", 6),
    ],
    ids=["shared", "function", "sum", "shift", "varying shift", "long chain"],
)
def test_fixed_quantities_are_worked_out_in_the_order_of_need(path, fixed, value):
    with pytest.warns(UserWarning, match="gives another orbit") as caught:
        model = jp.read_xpp(path(f"{fixed}\nx(t+1)=u\ninit x=1"))
    assert model.advance() == {"x": value} and len(caught) == 1


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("then_=delay(x,1)\nrise=x-then_\naux lost=2*rise", "a delay"),
        ("f(a)=del_shft(x,0,a)\naux lost=f(1)", "a delay"),
        ("aux lost=x+normal(0,1)", "noise"),
        ("peak=max(x,last)\nlast=peak\naux lost=peak", "a fixed quantity that depends on itself"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*above its definition")
def test_only_the_outputs_that_cannot_be_computed_are_left_out(path, lines, cause):
    with pytest.warns(UserWarning, match=f"the aux lost is left out: it reads {cause}"):
        equations = Equations(SymbolTable(path(f"x'=1-x\n{lines}\naux kept=x")))
    assert list(equations.outputs) == ["kept"]


@pytest.mark.parametrize("flag", ["1 x-delay(x,1) {x=0}", "1 x-1 {x=delay(x,1)}"])
def test_a_delay_in_a_flag_is_refused_unless_the_flag_only_prints(path, flag):
    with pytest.raises(ValueError, match="line 2: a delay"):
        Equations(SymbolTable(path(f"x'=1\nglobal {flag}")))
    assert not Equations(SymbolTable(path("x'=1\nglobal 1 x-delay(x,1) {out_put=1}"))).impulses


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2\nvariables x,y\nodes -x", "line 1: .*old format, and has 2 variables.* 1 ode lines"),
        ("1\nx'=-x", "line 2: the number on line 1 marks XPPAUT's old format"),
        ("1\nv x\nuser f arg1\no x", "line 3: .*user f 2"),
        ("1\nv x\nkernel k 0 exp(-t)#x\no k", "line 3: a Volterra integral"),
        ("1\nv x\no x*a", "line 3: unknown name 'a'"),
    ],
)
def test_a_faulty_file_of_the_old_format_is_refused_by_its_line(path, text, message):
    with pytest.raises(ValueError, match=message):
        jp.read_xpp(path(text))

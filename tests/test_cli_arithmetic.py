"""Arithmetic on the command line."""

import math
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpop as jp
from jaxpop.cli.arithmetic import parse
from jaxpop.cli.settings import read_settings
from jaxpop.scans.study import Study


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-3", 0.001),
        ("1+2^3*2", 17),
        ("2**3^2", 512),
        ("-2^2", -4),
        ("1/3", 1 / 3),
        ("cos(2*pi) + max(1, sqrt(9))", 4),
    ],
)
def test_numbers_follow_the_usual_precedence(text, value):
    assert parse(text) == value


def test_names_are_read_from_the_parameters():
    p = SimpleNamespace(load=8.0, delta=0.5, q=0.1, pi=3.0)
    assert parse("load/(delta-q)")(p) == 20
    assert parse("-min(load, exp(q))")(p) == pytest.approx(-math.exp(0.1))
    assert parse("2*pi", declared=["pi"])(p) == 6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a.real", "not allowed"),
        ("a[b]", "not allowed"),
        ("'1'", "not allowed"),
        ("1j", "not allowed"),
        ("a if b else c", "not allowed"),
        ("_a", "not allowed"),
        ("exp(x=1)", "not allowed"),
        ("print(1)", "unknown function 'print'"),
        ("sqr(a)", "did you mean 'sqrt'"),
        ("exp(a, b)", "takes one argument"),
        ("2*", "not a number or arithmetic"),
        ("a + 1/0", "1 / 0 is not finite"),
        ("9^9^9", "not finite"),
        ("(-1)^0.5", "not finite"),
        ("9" * 400, "not finite"),
        ("1+" * 600 + "1", "at most 1000 characters"),
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text)


def test_a_long_formula_runs_however_deep_its_caller():
    def deep(levels):
        return deep(levels - 1) if levels else term(SimpleNamespace(a=2.0))

    term = parse("a+" * 299 + "a")
    assert deep(700) == 600


def joined(atoms, forms):
    return st.recursive(
        st.sampled_from(atoms),
        lambda inner: st.builds(str.format, st.sampled_from(forms), inner, inner),
        max_leaves=8,
    )


SOUND = ["{}+{}", "{}-{}", "{}*{}", "{}/(1+abs({}))", "-{}", "({})^2", "sin({})", "max({},{})"]


@settings(max_examples=100)
@given(joined(["a", "b", "2", "0.5", "pi"], SOUND))
def test_arithmetic_has_python_s_value(text):
    names = {"a": 0.7, "b": -1.3}
    # The text is this test's own.
    wanted = eval(text.replace("^", "**"), names | {"sin": math.sin, "pi": math.pi})
    term = parse(text)
    with jax.enable_x64(True):
        value = term(SimpleNamespace(**names)) if callable(term) else term
    assert float(value) == pytest.approx(wanted, rel=1e-12, abs=1e-12)


MODEL = jp.Map(lambda s, p: p.a * s.x, state={"x": 0.5}, params={"a": 1, "b": 2, "A": np.eye(2)})
ODD = ["b", "A", "A[0,1]", "A[9]", "lambda", "1", "1e308", "inf", "9" * 400, "1j", "1if", "µ", "'"]
formulas = joined(
    [*ODD, "\x00", "\ud800", "[]"],
    [*SOUND, "{}^{}", "{}/{}", "{},{}", "[{},{}]", "{}:{}:3", "{}:{}:3:log", "{}.{}", "{}({})"],
)
nested = st.builds(
    lambda ends, count, inner: ends[0] * count + inner + ends[1] * count,
    st.sampled_from([("-", ""), ("(", ")"), ("[", "]"), ("b+", ""), ("b^", ""), ("", "[0]")]),
    st.sampled_from([30, 190, 330, 490, 990]),
    st.sampled_from(ODD),
)


@settings(max_examples=200)
@given(st.sampled_from(["a", "x", "A", "A[0,1]"]), formulas | nested | st.text(max_size=20))
def test_any_word_gives_a_setting_or_a_short_message_that_names_it(name, text):
    try:
        found = read_settings([f"{name}={text}"], MODEL)
    except ValueError as error:
        assert name in str(error) and len(str(error)) < 600
        return
    assert [*found.axes, *found.params, *found.initial] == [name]
    assert all(np.isfinite(axis).all() for axis in found.axes.values())
    try:
        Study(MODEL, found.params, found.initial, found.axes)
    except (ValueError, TypeError) as error:
        assert len(str(error)) < 1500 and "recursion" not in str(error)

"""Arithmetic on the command line."""

import math
from types import SimpleNamespace

import pytest

from jaxpop.cli.arithmetic import parse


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

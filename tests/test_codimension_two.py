"""The names of points of codimension two, and the curves that leave them, in normal forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop import Bifurcation

BOTH = {"a": 0.0, "b": 0.0}


def atlas(model, a, b, longest=2, side=12):
    ds = jp.scan(model, {"a": np.linspace(*a, side), "b": np.linspace(*b, side)})
    return jp.boundaries(model, ds, longest)


def only(curves, kind, period):
    (number,) = np.flatnonzero((curves.kind == kind) & (curves.period == period))
    one = curves.isel(curve=number)
    return one.isel(arc=np.isfinite(one.a.values))


def named(curve):
    return {
        (str(event), str(name), round(a, 5) + 0.0, round(b, 5) + 0.0)
        for event, name, a, b in zip(*(curve[n].values for n in ("event", "event_name", "a", "b")))
        if event
    }


def test_a_fold_of_two_cycles_leaves_a_generalized_flip():
    # The start never reaches the 2-cycle where the steady state is stable.
    model = jp.Map(
        lambda s, p: s.x * (p.b * s.x**2 + s.x**4 - 1 - p.a), state={"x": 1e-3}, params=BOTH
    )
    curves = atlas(model, (-0.1, 0.1), (-0.5, 0.5))
    assert named(only(curves, Bifurcation.FLIP, 1)) == {("criticality", "generalized flip", 0, 0)}
    fold = only(curves, Bifurcation.FOLD, 2)
    np.testing.assert_allclose(fold.a, -(fold.b**2) / 4, atol=1e-7)
    assert fold.b.min() == -0.5 and fold.b.max() > -0.01


def test_a_fold_leaves_a_backward_invasion():
    model = jp.Map(
        lambda s, p: s.x * (1 + p.a + p.b * s.x - s.x**2),
        state={"x": 1e-3},
        params=BOTH,
        populations="x",
    )
    fold = only(atlas(model, (-0.1, 0.1), (-0.5, 0.5)), Bifurcation.FOLD, 1)
    np.testing.assert_allclose(fold.a, -(fold.b**2) / 4, atol=1e-7)
    assert fold.b.max() == 0.5


@pytest.mark.slow
def test_a_fold_of_limit_cycles_leaves_a_bautin_point():
    def field(s, p):
        rate = p.a + p.b * (square := s.x**2 + s.y**2) - square**2
        return rate * s.x - s.y, rate * s.y + s.x

    curves = atlas(jp.Flow(field, state={"x": 1e-2, "y": 0.0}, params=BOTH), (-0.3, 0.3), (-1, 1))
    assert named(only(curves, Bifurcation.HOPF, 0)) == {("criticality", "Bautin", 0, 0)}
    fold = only(curves, Bifurcation.FOLD, 1)
    np.testing.assert_allclose(fold.a, -(fold.b**2) / 4, atol=1e-6)
    assert fold.b.max() == 1 and fold.b.min() < 0.02


def test_the_curves_through_both_resonances_of_henons_map():
    # Only the Neimark–Sacker curve b = −1 borders on the steady state's pixels in this scan.
    model = jp.models.henon()
    ds = jp.scan(model, {"a": np.linspace(-1.5, 4, 12), "b": np.linspace(-1.3, -0.9, 9)})
    ds["kind"][:] = ds.kind.where((ds.a > 0) & (ds.a < 2), jp.Kind.PENDING)
    curves = jp.boundaries(model, ds, 1)
    flip, fold = (only(curves, kind, 1) for kind in (Bifurcation.FLIP, Bifurcation.FOLD))
    np.testing.assert_allclose(flip.a, 0.75 * (1 - flip.b) ** 2)
    np.testing.assert_allclose(fold.a, -0.25 * (1 - fold.b) ** 2)
    assert named(flip) == {("1:2", "1:2 resonance", 3, -1)}


def test_the_neimark_sacker_curve_between_them_is_grown_from_a_flip():
    model = jp.models.henon()
    ds = jp.scan(model, {"a": np.linspace(1, 4, 12), "b": np.linspace(-1.3, -0.5, 9)})
    ds["kind"][:] = ds.kind.where(ds.b > -0.85, jp.Kind.PENDING)
    np.testing.assert_allclose(
        only(jp.boundaries(model, ds, 1), Bifurcation.NEIMARK_SACKER, 1).b, -1
    )


@pytest.mark.slow
def test_a_torus_curve_leaves_a_zero_hopf_point():
    # The cycle has u = −b, and the trace 2u − 3u² of its amplitude equations is zero at b = 0.
    def field(s, p):
        return *rotating(s.x, s.y, -p.b - s.u, 1), p.a + s.u**2 + s.x**2 + s.y**2 - s.u**3

    curves = atlas(
        jp.Flow(field, state={"x": 1e-2, "y": 0, "u": -0.1}, params=BOTH), (-0.2, 0.1), (-0.3, 0.3)
    )
    torus = only(curves, Bifurcation.NEIMARK_SACKER, 1)
    np.testing.assert_allclose(torus.b, 0, atol=1e-6)
    assert torus.a.min() == -0.2 and torus.a.max() > -0.01
    assert "zero–Hopf" in curves.event_name


def rotating(x, y, rate, turn):
    return rate * x - turn * y, rate * y + turn * x


def turning(x, y, modulus, angle):
    return rotating(x, y, modulus * np.cos(angle), modulus * np.sin(angle))


@pytest.mark.parametrize(
    ("kind", "step", "name"),
    [
        (
            jp.Map,
            lambda s, p: (
                *turning(s.x, s.y, 1 + p.a + p.b * (s.x**2 + s.y**2), 1),
                s.u / 2,
                s.v / 2,
            ),
            "Chenciner",
        ),
        (
            jp.Map,
            lambda s, p: (*turning(s.x, s.y, 1 + p.a - s.x**2, 1), -(1 + p.b) * s.u, s.v / 2),
            "flip–Neimark–Sacker",
        ),
        (
            jp.Map,
            lambda s, p: (*turning(s.x, s.y, 1 + p.a - s.x**2, 1), *turning(s.u, s.v, 1 + p.b, 2)),
            "double Neimark–Sacker",
        ),
        (
            jp.Map,
            lambda s, p: (s.x**3 - (1 + p.a) * s.x, s.y / 2, s.u / 2, s.v - p.b - s.v**2),
            "fold–flip",
        ),
        (
            jp.Map,
            lambda s, p: (s.x**3 - (1 + p.a) * s.x, s.y / 2, s.u / 2, s.v * (1 + p.b - s.v)),
            "branch point–flip",
        ),
        (
            jp.Flow,
            lambda s, p: (*rotating(s.x, s.y, p.a - s.x**2, 1), -s.u, -p.b - s.v**2),
            "zero–Hopf",
        ),
        (
            jp.Flow,
            lambda s, p: (*rotating(s.x, s.y, p.a - s.x**2, 1), *rotating(s.u, s.v, p.b, 1.7)),
            "double Hopf",
        ),
    ],
)
def test_the_names(kind, step, name):
    model = kind(step, state=dict.fromkeys("xyuv", 0.1), params={"a": -0.1, "b": -0.1})
    period = int(kind is jp.Map)
    curve = jp.follow(
        jp.threshold(model, "a", (-0.1, 0.1), period=period), "b", (-0.1, 0.13), steps=10
    )
    assert named(curve) == {("criticality" if name == "Chenciner" else "double", name, 0, 0)}


@pytest.mark.slow
def test_a_zoom_keeps_the_flip_through_its_resonance_and_each_edge_once():
    def field(t, s, p):
        eaten, tau = 4 * np.pi * s.x * s.y / (0.3 + s.x), 2 * np.pi
        return tau * s.x * (1 - s.x) - eaten, eaten - p.b * (1 + p.a * jnp.sin(tau * t)) * s.y

    model = jp.SeasonalODE(field, state={"x": 0.3, "y": 0.2}, params=BOTH, populations=("x", "y"))
    curves = atlas(model, (0, 0.25), (5.4, 7), 11, 80)
    flip = only(curves, Bifurcation.FLIP, 1).sortby("b")
    assert np.interp(6.9, flip.b, flip.a) == pytest.approx(0.176, abs=1e-3)
    assert curves.ended.values[curves.tongue == "4/9"].tolist() == ["tip, range"] * 2

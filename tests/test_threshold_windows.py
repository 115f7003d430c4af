"""Windows of instability that are narrower than a continuation step."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.cli import main


def _ricker(s, p):
    z = (p.a - p.centre) / p.width
    peak = p.parabola * jnp.maximum(1 - 2 * z**2, 0) + (1 - p.parabola) / (1 + 4 * z**2)
    return s.x * jnp.exp((1.5 + peak) * (1 - s.x / (1 + p.a**2)))


#: Its growth rate exceeds 2, and so it flips, just where |a − centre| < width/2. The peak has
#: tails, or with `parabola=1` none at all.
PEAK = jp.Map(
    _ricker,
    state={"x": 0.5},
    params={"a": 0.0, "centre": 0.5, "width": 1 / 600, "parabola": 0.0},
    populations="x",
)
CENTRES = np.random.default_rng(0).uniform(0.05, 0.95, 6)


@pytest.mark.parametrize("centre", CENTRES)
@pytest.mark.parametrize(("parabola", "width"), [(1, 1 / 600), (0, 2e-5)])
@pytest.mark.slow
def test_the_near_edge_is_found_by_default(centre, parabola, width):
    params = {"centre": centre, "width": width, "parabola": parabola}
    for span, edge in (((0, 1), centre - width / 2), ((1, 0), centre + width / 2)):
        found = jp.threshold(PEAK, "a", span, params=params)
        assert (found.kind, found.value) == (jp.Bifurcation.FLIP, pytest.approx(edge, abs=1e-10))


def test_a_surface_finds_windows_by_their_tails():
    ds = jp.thresholds(PEAK, "a", (0, 1), {"centre": CENTRES}, progress=False)
    np.testing.assert_allclose(ds.value, CENTRES - 1 / 1200, atol=1e-10)


def test_a_branch_has_both_edges():
    ds = jp.branch(PEAK, "a", (0, 1), params={"centre": 0.4123, "parabola": 1})
    edges = 0.4123 + np.array([-1, 1]) / 1200
    np.testing.assert_allclose(ds.a[ds.event == "flip"], edges, atol=1e-10)
    np.testing.assert_array_equal(ds.stable, np.abs(ds.a - 0.4123) > 1 / 1200 - 1e-9)
    assert not ds.stable.all() and ds.end == "range" and (np.diff(ds.a) > 0).all()


def test_stable_says_how_finely_it_looked_and_more_steps_look_finer():
    params = {"centre": 0.4123, "width": 2e-3, "parabola": 1}
    with pytest.raises(
        ValueError, match=r"up to 0\.0(19|2) apart.*raise `steps` \(--steps\) from 10"
    ):
        jp.threshold(PEAK, "a", (0, 1), params=params, steps=10)
    assert jp.threshold(PEAK, "a", (0, 1), params=params, steps=120).value == pytest.approx(0.4113)


def test_the_command_says_it_too(capsys):
    assert main(["threshold", "consumer_resource", "theta=10:12", "--steps", "40"]) == 2
    assert "up to 0.01 apart" in capsys.readouterr().err


def test_a_step_into_a_very_thin_window_gives_its_near_edge():
    # The range ends inside the window, nearer to its far edge.
    params = {"centre": 0.5, "width": 2e-6}
    found = jp.threshold(PEAK, "a", (0, 0.5 + 7e-7), params=params)
    assert found.value == pytest.approx(0.5 - 1e-6, abs=1e-10)


@pytest.mark.slow
def test_a_window_between_two_hopf_points():
    def field(s, p):
        eaten = s.x * s.y / (1 + s.x)
        capacity = 2 + 2 * jnp.exp(-np.log(2) * (1200 * (p.a - 0.3217)) ** 2)
        return s.x * (1 - s.x / capacity) - eaten, eaten - 0.5 * s.y

    model = jp.Flow(field, state={"x": 1.0, "y": 0.5}, params={"a": 0.0}, populations=("x", "y"))
    found = jp.threshold(model, "a", (0, 1))
    assert (found.kind, found.value) == (jp.Bifurcation.HOPF, pytest.approx(0.3217 - 1 / 1200))

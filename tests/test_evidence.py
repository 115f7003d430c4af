"""Each piece of the classifier's evidence alone, on an orbit whose answer is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.analyses.attractor.evidence import (
    cloud,
    curve,
    cycle,
    equilibrium,
    exponent,
    growth,
    invasion,
    loops,
    presence,
    rarity,
    returns,
    rounding,
    volume,
)
from jaxpop.analyses.attractor.orbits import orbit_at, started
from jaxpop.analyses.attractor.record import Task
from jaxpop.dynamics.flat import FlatSystem

pytestmark = pytest.mark.slow
GOLDEN = (3 - np.sqrt(5)) / 2


def evidence(function, model, start, theta, years=256):
    """Return `function(task, orbit)` for a new orbit, with a round of so many years."""

    def run():
        task = Task(FlatSystem(model), jnp.array(theta, float), jp.Criteria(), jnp.array(years))
        return function(task, started(task, orbit_at(task.system, jnp.array(start, float))))

    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, jax.jit(run)())


def of_period(period):
    def judged(task, orbit):
        return cycle.judged(task, orbit.update(search=orbit.search._replace(period=period)))

    return judged


def two_cycle(r):
    return (r + 1 + np.sqrt((r - 3) * (r + 1))) / (2 * r)


def test_the_closest_return_suggests_the_period():
    found = evidence(returns.closest, jp.models.logistic(), [two_cycle(3.2) + 1e-9], [3.2])
    assert found.orbit.search.period == 2 and found.is_promising


def test_a_stable_cycle_is_accepted_with_its_least_period():
    found = evidence(of_period(4), jp.models.logistic(), [two_cycle(3.2) + 1e-6], [3.2])
    assert found.is_accepted and found.figures.period == 2
    assert found.exponent == pytest.approx(np.log(4 + 2 * 3.2 - 3.2**2) / 2)


def test_an_orbit_on_a_repeller_is_caught():
    found = evidence(of_period(1), jp.models.logistic(), [1 - 1 / 3.2], [3.2])
    assert found.is_on_unstable_cycle and found.needs_nudge and not found.is_accepted


@pytest.mark.parametrize("measured", [exponent.measured, growth.measured])
def test_a_window_measures_the_exponent_of_chaos(measured):
    found = evidence(measured, jp.models.logistic(), [0.3], [4], 4096)
    assert found.is_chaotic and found.e_folds / 4096 == pytest.approx(np.log(2), rel=0.01)


def test_a_rotation_is_confirmed_as_a_curve():
    def confirmed(task, orbit):
        order = exponent.regularity_in(task, exponent.measured(task, orbit.update(tangent=1.0)))
        return order.is_curve, curve.confirmed(task, order.orbit)

    is_curve, found = evidence(confirmed, jp.models.circle(), [0.1], [GOLDEN, 0])
    assert is_curve and found.agrees and found.figures.rotation == pytest.approx(GOLDEN)


def test_the_bands_of_chaos_are_counted():
    found = evidence(cloud.described, jp.models.logistic(), [0.5], [3.6], 2048)
    assert found.is_chaos and found.orbit.result.bands == 2
    assert found.summary.high[0] == pytest.approx(3.6 / 4, rel=1e-4)


def on_the_prey_alone(test):
    """The host rests at its capacity, and the parasitoid is absent."""

    def tested(task, orbit):
        high = orbit.result.summary._replace(high=orbit.x)
        orbit = orbit.update(kind=jp.Kind.PERIODIC, period=1, summary=high)
        suspects = presence.suspects(task.space, orbit)
        return test(task, orbit.update(absence=orbit.absence._replace(is_suspect=suspects)))

    return evidence(tested, jp.models.nicholson_bailey(), [10, 0], [0.5, 10, 0.05, 1])


def test_both_tests_of_invasion_give_the_growth_rate_when_rare():
    assert on_the_prey_alone(invasion.on_a_cycle).exponent == pytest.approx(np.log(0.5))
    found = on_the_prey_alone(rarity.tested)
    assert found.is_settled and found.without_them.result.invasion == pytest.approx(np.log(0.5))


@pytest.mark.parametrize("gain, is_held", [(lambda x: 1 - jnp.exp(-x), True), (jnp.tanh, False)])
def test_cancellation_is_told_from_a_small_population(gain, is_held):
    def tested(task, orbit):
        return rounding.tested(task, orbit.finish(jp.Kind.PERIODIC, period=1))

    model = jp.Map(lambda s, p: 0.9 * gain(s.x), state={"x": 1.0}, populations="x")
    assert evidence(tested, model, [1e-16], []).is_held == is_held


def spring(s, p):
    return s.v, -s.x - p.friction * s.v


SPRING = jp.Flow(spring, state={"x": 1.0, "v": 0.0}, params={"friction": 1.0})


@pytest.mark.parametrize("friction", [0, 0.1])
def test_only_a_spring_without_friction_keeps_volume(friction):
    assert evidence(volume.may_be_conserved, SPRING, [1, 0], [friction]) == (friction == 0)


def test_a_damped_spring_comes_to_rest():
    def nearest(task, orbit):
        orbit = orbit.update(state=1e-6 * orbit.x)
        seen = loops.ranges_in_loops(task, orbit)
        return equilibrium.nearest(task, loops.with_sizes(task.space, orbit, seen), seen)

    found = evidence(nearest, SPRING, [1, 1], [1])
    assert found.is_attracting and found.figures.lyapunov == pytest.approx(-0.5)

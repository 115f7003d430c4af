"""States too large for a dense Jacobian: their multipliers, and the years that are replayed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.analyses.recurrence import StartAndTarget
from jaxpop.analyses.repeating import Followed
from jaxpop.analyses.stepping import YearMap
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.scans.engine import Engine

SIZE = 43
BASIS = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]


def linear(s, p):
    """The multipliers at x = 1 are `lead`, others up to `rank` between ±0.6, and zeros."""
    others = jnp.where(np.arange(1, SIZE) < p.rank, 0.6 * np.cos(2.4 * np.arange(1, SIZE)), 0)
    return 1 + BASIS @ (jnp.append(p.lead, others) * (BASIS.T @ (s.x - 1)))


@pytest.mark.slow
def test_the_leading_multiplier_in_krylov_spaces_of_every_size():
    model = jp.Map(linear, state={"x": np.linspace(1, 2, SIZE)}, params={"lead": 0.9, "rank": 2})
    axes = {"lead": [-1.01, -0.999, 0.9, 0.9999, 1.01], "rank": [2, 7, 8, 9, 15, 17, 23, SIZE]}
    ds = jp.scan(model, axes)
    stable = ds.isel(lead=slice(1, -1))
    assert (ds.kind[[0, -1]] == jp.Kind.DIVERGENT).all() and (stable.period == 1).all()
    np.testing.assert_allclose(stable.lyapunov / np.log(abs(stable.lead)), 1, rtol=1e-3)
    alone = jp.classify(model, params={"lead": 0.9, "rank": 9})
    assert alone.lyapunov == ds.lyapunov.sel(lead=0.9, rank=9)


@pytest.mark.slow
def test_a_cycle_that_the_orbit_starts_on_is_accepted_only_if_it_is_stable():
    model = jp.Map(linear, state={"x": np.ones(SIZE)}, params={"lead": 0.9, "rank": 2})
    ds = jp.scan(model, {"lead": [0.99, 1.01], "rank": [2, SIZE]})
    assert (ds.period[0] == 1).all() and (ds.kind[1] == jp.Kind.DIVERGENT).all()


@pytest.fixture(scope="module")
def relaxing():
    """n tends to 1 at the rate k, and the entries of y change places in a cycle of 3 years."""
    model = jp.SeasonalODE(
        lambda t, s, p: (p.k * (1 - s.n), 0 * s.y),
        event=lambda s, p: (s.n, jnp.roll(s.y, 1)),
        state={"n": np.full(SIZE, 2.0), "y": np.arange(1.0, 4)},
        params={"k": 1.0},
    )
    return FlatSystem(model), np.hstack(list(model.state.values()))


@pytest.mark.slow
@pytest.mark.parametrize(("k", "years"), [(5, 40), (5, 41), (5, 42), (0.1, 40), (2e-8, 10_000)])
def test_replayed_years_keep_the_phase_and_lose_no_slow_drift(relaxing, k, years):
    system, start = relaxing
    given = start[None], np.full((1, 1), float(k)), np.zeros(1), start[None], start[None]
    end = Engine(system, jp.Criteria()).nearest_pass(years, StartAndTarget(*given)).state[0]
    np.testing.assert_allclose(end[:SIZE], 1 + np.exp(-k * years), rtol=1e-6)
    np.testing.assert_array_equal(end[SIZE:], np.roll(start[SIZE:], years))


@pytest.mark.slow
def test_only_an_orbit_that_repeats_is_replayed(relaxing):
    system, start = relaxing

    def period(k):
        year_map, first = (
            YearMap.for_start(system, k[None], 1e30, start),
            Followed.starting(system, start),
        )
        return jax.lax.fori_loop(0, 16, lambda _, now: now.next(year_map, 16), first).recent.period

    with jax.enable_x64(True):
        assert jax.vmap(period)(np.array([5, 0.1, np.nan])).tolist() == [3, 0, 0]

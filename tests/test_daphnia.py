"""The findings of Heilmann et al. (2016), with values from fixed RK4 steps on 300 cells."""

import numpy as np
import pytest

import jaxpop as jp
from jaxpop import Kind

daphnia = jp.models.daphnia(300)


@pytest.mark.slow
def test_case_a_is_steady_and_doubles_its_period_under_forcing():
    a_f = [0, 0.3, 0.47, 0.48, 0.7, 1]
    ds = jp.sweep(daphnia, {"a_f": a_f}, params={"K": 0.5})
    assert not ds.hysteresis.any()
    ds = ds.sel(direction="forward")
    np.testing.assert_array_equal(ds.period, [1, 1, 1, 2, 2, 2])
    np.testing.assert_allclose(
        ds.max_births.sel(a_f=[0, 0.3, 0.7]), [3.154, 4.667, 6.186], atol=1e-3
    )
    np.testing.assert_allclose(ds.pulse_interval_births.sel(a_f=[0.3, 0.7]), [30, 59.1], atol=0.05)


@pytest.mark.slow
def test_case_b_cycles_without_forcing():
    path = jp.orbit(daphnia, 10, discard=100, within=600)
    births, time = path.births.values, path.time.values
    np.testing.assert_allclose([births.min(), births.max()], [0.498, 7.377], atol=1e-3)
    rises = time[1:][(births[:-1] < 4) & (births[1:] >= 4)]
    assert np.diff(rises).mean() == pytest.approx(27.63, abs=0.01)


@pytest.mark.slow
def test_without_forcing_case_b_turns_by_its_own_period_on_an_invariant_curve():
    ds = jp.scan(daphnia, {"T_f": [10, 30, 60]})
    assert (ds.kind == Kind.QUASIPERIODIC).all() and (ds.steps < 400).all()
    turns = ds.T_f / 27.6264
    np.testing.assert_allclose(ds.rotation, abs(turns - turns.round()), atol=2e-5)


@pytest.mark.slow
def test_the_doubling_of_case_a_is_solved_for_with_adaptive_steps():
    found = jp.threshold(daphnia, "a_f", (0.4, 0.6), params={"T_f": 30, "K": 0.5})
    assert (found.kind, found.value) == (jp.Bifurcation.FLIP, pytest.approx(0.4783, abs=1e-4))


@pytest.mark.slow
def test_the_fold_of_a_thin_tongue_is_found_although_its_phase_is_noisy():
    edge = jp.threshold(daphnia, "T_f", (83, 82), params={"a_f": 0.25}, steps=2)
    assert edge.kind == jp.Bifurcation.FOLD
    beside = jp.scan(daphnia, {"T_f": edge.value + np.array([-0.03, 0.03])}, params={"a_f": 0.25})
    assert (beside.period == 1).values.tolist() == [False, True]


@pytest.mark.slow
def test_a_curve_is_followed_although_the_solver_leaves_spikes_in_its_eigenvectors():
    edge = jp.threshold(daphnia, "T_f", (20.2, 19), params={"a_f": 0.25}, steps=2)
    curve = jp.follow(edge, "a_f", (0.25, 0.26), steps=1)
    assert curve.ends == '["range", "range"]'
    assert curve.T_f[0] == pytest.approx(19.74648, abs=1e-4)  # with 1,000 fixed steps a year


@pytest.mark.slow
def test_empty_classes_that_the_solver_left_below_zero_can_be_a_start():
    n = daphnia.state["n"].copy()
    n[-2:] = -1e-9 * n.max()
    point = jp.classify(daphnia, params={"K": 0.5}, initial={"n": n})
    assert point.max_births == pytest.approx(3.154, abs=1e-3)
    n[-1] = -1e-3 * n.max()
    with pytest.raises(ValueError, match="starts below zero"):
        jp.classify(daphnia, initial={"n": n})


@pytest.mark.slow
def test_case_b_locks_and_unlocks_as_the_forcing_grows():
    # At 0.9 a run of 100 periods looks like a 2-cycle. With RK4 too, the alternation of the food
    # goes on shrinking, from 3e-3 to 2e-8 in 800 more.
    locked = {0.3: 1, 0.35: 1, 0.4: 1, 0.5: 2, 0.7: 1, 0.75: 1, 0.8: 1, 0.9: 1, 0.92: 2, 1.0: 2}
    free = [0.1, 0.2, 0.28, 0.6, 0.66]
    ds = jp.sweep(daphnia, {"a_f": sorted([*locked, *free])}, params={"T_f": 60})
    ds = ds.sel(direction="forward")
    np.testing.assert_array_equal(ds.period.sel(a_f=list(locked)), list(locked.values()))
    assert not ds.period.sel(a_f=free).isin(range(1, 5)).any()
    assert (ds.kind != Kind.FAILED).all()

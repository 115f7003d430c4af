"""Nested loops that the compiler makes one, against the same loops in Python."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compiled, on_device, program_of
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from jaxpop.compiler import control, native


def in_python(x, years, level):
    """Whole numbers all, so that no rounding is in the way."""
    steps = 0
    for year in range(int(years)):
        y, gain = x, year % 3 + 1
        while y < level:
            y, steps = y + gain + sum(y % k for k in range(2, 30)), steps + 1
        x = (y + x) % 97
    return x, steps


def in_jax(row, _):
    @jax.jit
    def season(x, steps, gain):
        def step(now):
            y, steps = now
            return y + gain + sum(lax.rem(y, float(k)) for k in range(2, 30)), steps + 1

        return lax.while_loop(lambda now: now[0] < row[2], step, (x, steps))

    def year(k, now):
        y, steps = season(*now, lax.rem(k, 3) + 1.0)
        return lax.rem(y + now[0], 97.0), steps

    return lax.fori_loop(0, row[1].astype(int), year, (row[0], jnp.zeros(())))


@functools.cache
def kernel():
    return compiled(in_jax, np.ones((1, 3)))


ROWS = st.tuples(st.integers(0, 96), st.integers(0, 9), st.integers(0, 300))


@given(st.lists(ROWS, min_size=1, max_size=20))
def test_each_lane_runs_its_own_years_and_steps_even_if_they_are_none(rows):
    expected = [in_python(*row) for row in rows]
    np.testing.assert_array_equal(kernel()(np.array(rows, float)), expected)


@pytest.mark.slow
def test_a_thread_that_pauses_in_them_gives_the_same(opencl):
    rows = np.random.default_rng(0).integers(0, [97, 10, 300], (40, 3))
    found, launches = on_device(in_jax, rows.astype(float), opencl, budget=500)
    assert launches > 2
    np.testing.assert_array_equal(found, [in_python(*row) for row in rows])


def test_those_loops_are_flattened(monkeypatch):
    results, flattened = [], control.flattened
    monkeypatch.setattr(
        control, "flattened", lambda *a: results.append(flattened(*a)) or results[-1]
    )
    with jax.enable_x64(True):
        native.rowwise(program_of(in_jax, np.ones((1, 3)))[0], 4)
    assert [each is not None for each in results] == [True]

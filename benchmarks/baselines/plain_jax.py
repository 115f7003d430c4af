"""`vmap` over `lax.scan`, with the Numba loop's budgets and a tangent from `jvp`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.baselines import budgets
from benchmarks.maps import Problem


def plain_jax(problem: Problem) -> Callable[[np.ndarray, np.ndarray], Any]:
    """A function from two arrays of parameters to kinds and periods, for a map of populations."""
    equations = problem.equations(jnp)

    def one(a: Any, b: Any) -> Any:
        def step(x: Any, y: Any) -> Any:
            return equations(x, y, a, b)

        def settle(carry: Any, _: None) -> Any:
            x, y = step(*carry[0])
            return ((x, y), carry[1] | (x < 0) | (y < 0)), None

        def search(carry: Any, period: Any) -> Any:
            (x, y), found = step(*carry[0]), carry[1]
            is_back = jnp.abs(x - state[0]) + jnp.abs(y - state[1]) < budgets.RECURRENCE
            return ((x, y), jnp.where(is_back & (found == 0), period, found)), None

        def measure(carry: Any, _: None) -> Any:
            (x, y), (u, v) = jax.jvp(step, *carry[:2])
            norm = jnp.sqrt(u * u + v * v)
            negative = carry[3] | (x < 0) | (y < 0)
            return ((x, y), (u / norm, v / norm), carry[2] + jnp.log(norm), negative), None

        start = tuple(map(jnp.float64, problem.start))
        (state, negative), _ = jax.lax.scan(settle, (start, False), length=budgets.SETTLE)
        (_, period), _ = jax.lax.scan(search, (state, 0), jnp.arange(1, budgets.LONGEST + 1))
        carry = (state, start, 0.0, negative)
        (_, _, growth, negative), _ = jax.lax.scan(measure, carry, length=budgets.MEASURE)
        kind = jnp.select(
            [negative, period > 0, growth / budgets.MEASURE > budgets.CHAOS],
            [budgets.INFEASIBLE, budgets.PERIODIC, budgets.CHAOTIC],
            budgets.QUASIPERIODIC,
        )
        return kind, period * ~negative

    every = jax.jit(jax.vmap(one))

    def classify(first: np.ndarray, second: np.ndarray) -> Any:
        with jax.enable_x64(True):
            return tuple(map(np.asarray, every(first, second)))

    return classify

"""Orbits in a loop, and many orbits at given times beside diffrax."""

import functools
import itertools
from collections.abc import Callable, Iterator

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxpop as jp
from benchmarks.report import Row
from benchmarks.timing import seconds
from jaxpop.inputs.types import Number

_SETS, _TIMES, _YEARS, _REPEATS, _LONG = 1000, 100, 10, 10, 200
#: So many of the sets are held to SciPy.
_CHECKED = 20
_START = {"prey": 0.5, "predator": 0.3}
#: In seconds: the most that a call may cost beyond its own work.
_BUDGET = 0.01

#: From a row of parameters for each set, to its states by time.
Solver = Callable[[np.ndarray], np.ndarray]


def orbits(scale: float) -> Iterator[Row]:
    yield from _second_calls()
    yield from _many_sets(max(_CHECKED, int(_SETS * scale)))


def _second_calls() -> Iterator[Row]:
    """A call's own work is its length times what a year adds to a long orbit."""
    for model, way in itertools.product(
        (jp.models.ricker(), jp.models.seir(), _model()), ("steps", "times")
    ):
        took = functools.partial(_seconds_of_an_orbit, model, way)
        first = took(1)
        per_year = (min(took(_LONG + 1) for _ in range(3)) - min(took(1), took(1))) / _LONG
        lengths = range(2, 2 + _REPEATS)
        whole, length = min((took(length), length) for length in lengths)
        beyond = whole - length * max(per_year, 0)
        yield Row(
            f"`orbit({way}=)` of {model.name} again, with other values and another length",
            f"{1e3 * _BUDGET:.0f} ms beyond its own work",
            beyond / _BUDGET,
            f"{1e3 * beyond:.1f} ms of {1e3 * whole:.1f} ms; the first call {first:.2f} s",
            is_cost=True,
        )


def _seconds_of_an_orbit(model: jp.Model, way: str, length: int) -> float:
    name = next(iter(model.params))
    params = {name: np.asarray(model.params[name]) * (1 + length / 10**4)}
    asked = {way: length if way == "steps" else np.arange(length)}
    return seconds(lambda: jp.orbit(model, **asked, params=params))


def _many_sets(count: int) -> Iterator[Row]:
    sets = np.random.default_rng(0).uniform([4, 0.1, 2], [7, 0.6, 3], (count, 3))
    times, model = np.linspace(0, _YEARS, _TIMES), _model()
    exact = np.array([_by_scipy(times, row) for row in sets[:_CHECKED]])

    def error(solver: Solver) -> float:
        """The geometric mean, over the sets, of each one's greatest relative error."""
        worst = np.abs(solver(sets)[:_CHECKED] / exact - 1).max(axis=(1, 2))
        return float(np.exp(np.log(worst).mean()))

    def by_orbit(sets: np.ndarray) -> np.ndarray:
        found = jp.orbit(model, times=times, params=dict(zip(model.params, sets.T)))
        return np.stack([found[name].values for name in _START], axis=-1)

    def one(row: jax.Array) -> jax.Array:
        found = model.solve(times, params=dict(zip(model.params, row)))
        return jnp.stack(list(found.values()), axis=-1)

    with jax.enable_x64(True):
        solved, theirs = jax.jit(jax.vmap(one)), _by_diffrax(times)
        ours = {"`orbit(times=)`": by_orbit, "`jit(vmap(solve))`": lambda x: np.asarray(solved(x))}
        # diffrax gets the loosest tolerance at which it errs no more, in quarters of a digit.
        for rtol in 10.0 ** -np.arange(6, 13, 0.25):
            other = functools.partial(theirs, rtol)
            if (its_error := error(other)) <= error(by_orbit):
                break
        for name, solver in ours.items():
            own_error = error(solver)
            own, its = (seconds(functools.partial(f, sets), _REPEATS) for f in (solver, other))
            yield Row(
                f"{count:,} parameter sets at {_TIMES} times, by {name}",
                "`jit(vmap(diffeqsolve))` at equal error",
                its / own,
                f"{1e3 * own:.1f} ms, error {own_error:.1e}; {1e3 * its:.0f} ms, {its_error:.1e}",
            )


def _slopes(t: Number, state: tuple, parameters: tuple, cos: Callable = jnp.cos) -> tuple:
    """A predator and its prey, whose growth follows the seasons."""
    (prey, predator), (growth, forcing, death) = state, parameters
    eaten = 6 * prey * predator / (0.5 + prey)
    season = 1 + forcing * cos(2 * np.pi * t)
    return growth * season * prey * (1 - prey) - eaten, eaten - death * predator


def _model() -> jp.Model:
    params = {"growth": 5.0, "forcing": 0.3, "death": 2.5}
    return jp.SeasonalODE(
        lambda t, s, p: _slopes(t, s, p),
        state=_START,
        params=params,
        populations=_START,
        name="predator and prey",
    )


def _by_scipy(times: np.ndarray, row: np.ndarray) -> np.ndarray:
    start, field = list(_START.values()), functools.partial(_slopes, parameters=row, cos=np.cos)
    return solve_ivp(field, (0, _YEARS), start, "DOP853", times, rtol=1e-13, atol=1e-16).y.T


def _by_diffrax(times: np.ndarray) -> Callable[[float, np.ndarray], np.ndarray]:
    def one(rtol: jax.Array, row: jax.Array) -> jax.Array:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, row: jnp.stack(_slopes(t, y, row))),
            diffrax.Tsit5(),
            0,
            _YEARS,
            None,
            jnp.array(list(_START.values())),
            row,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol, 0),
            # Its quickest loop, which keeps no checkpoints.
            adjoint=diffrax.ForwardMode(),
        ).ys

    solved = jax.jit(jax.vmap(one, (None, 0)))
    return lambda rtol, sets: np.asarray(solved(rtol, sets))

"""The Lyapunov spectrum and the Kaplan–Yorke dimension of classified orbits."""

import warnings
from operator import itemgetter

import jax
import numpy as np

from jaxpop.analyses.attractor.record import Result
from jaxpop.analyses.kinds import ATTRACTORS, EXACT, Kind
from jaxpop.analyses.spectrum import OnAttractor
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.space import infinitesimal
from jaxpop.placement import on_host
from jaxpop.scans.engine import Engine

#: Years of measurement, in first rounds. Averages over chaos converge slowly, and others fast.
_CHAOS_ROUNDS, _CURVE_ROUNDS, _CYCLE_ROUNDS = 512, 128, 32
_LEAST_PERIODS = 32
#: E-folds in a whole measurement that may be only a swing in a tangent's length.
_FLUCTUATION = 8.0


def measured_spectrum(
    engine: Engine, count: int, result: Result[np.ndarray], starts: np.ndarray, thetas: np.ndarray
) -> dict[str, np.ndarray]:
    """Return `exponents` and `dimension` for the orbits of these starts."""
    system, kind = engine.system, result.kind
    summary = result.summary
    variables = slice(len(system.space.layout.names))
    low, high = (
        system.space.layout.by_entry(values[:, variables]) for values in (summary.low, summary.high)
    )
    # As for `lyapunov`, a population that was never there is not perturbed.
    free = (
        ~system.space.is_population
        | (system.space.layout.by_entry(system.space.layout.variable_sizes(starts)) > 0)
        | (high > 0)
    )
    has_attractor = np.isin(kind, ATTRACTORS)
    at_rest = has_attractor & np.all(low == high, axis=1) & (system.clock.least_period == 0)
    times = summary.year_time

    exponents, years = np.full((len(kind), count), np.nan), _years(engine, result)
    orbits = OnAttractor(result.state, thetas, free, times, kind == Kind.CHAOTIC)
    for length in np.unique(years[has_attractor & ~at_rest]):
        now = has_attractor & ~at_rest & (years == length)
        exponents[now] = (
            engine.exponents(count, int(length), jax.tree.map(itemgetter(now), orbits))
            / times[now, None]
        )
    if at_rest.any():
        parts = _real_parts(system, result.state[at_rest], thetas[at_rest], free[at_rest])
        exponents[at_rest] = parts[:, :count]
    if np.isnan(exponents[has_attractor, 0]).any():
        warnings.warn(
            "some spectra are NaN: the model has no slope there, or the solver cannot follow its "
            "fastest decay; ask for fewer exponents, or raise the model's max_steps",
            stacklevel=2,
        )
    exponents[np.arange(count) >= free.sum(axis=1, keepdims=True)] = np.nan
    exponents = -np.sort(-exponents, axis=1)

    is_flat = np.abs(exponents) * (years * times)[:, None] < _FLUCTUATION
    along_orbit = system.clock.cycle_dimension * ~at_rest
    known = system.space.neutral.dimension + along_orbit + (kind == Kind.QUASIPERIODIC)
    known += (kind == Kind.PERIODIC) & (
        np.abs(result.lyapunov) * years * times < _FLUCTUATION / 1e3
    )
    rank = np.argsort(np.argsort(np.abs(exponents), axis=1), axis=1)
    exponents[is_flat & (rank < known[:, None])] = 0
    is_regular = (kind != Kind.CHAOTIC)[:, None]
    dimension = kaplan_yorke(np.where(is_flat & is_regular, 0, exponents), free.sum(axis=1))
    dimension = np.maximum(dimension - system.space.neutral.dimension, 0)
    dimension = np.where(np.isin(kind, EXACT) | at_rest, along_orbit, dimension)
    return {"exponents": exponents, "dimension": dimension}


def kaplan_yorke(exponents: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the dimension from each row of descending exponents; NaN if too few are known."""
    with np.errstate(invalid="ignore", divide="ignore"):
        sums = np.cumsum(np.pad(exponents, ((0, 0), (1, 0))), axis=1)
        whole, rows = np.sum(sums[:, 1:] >= 0, axis=1), np.arange(len(exponents))
        following = np.pad(exponents, ((0, 0), (0, 1)), constant_values=np.nan)[rows, whole]
        return np.where(whole == sizes, whole, whole - sums[rows, whole] / following)


def _years(engine: Engine, result: Result[np.ndarray]) -> np.ndarray:
    kinds = [result.kind == Kind.CHAOTIC, result.kind == Kind.PERIODIC]
    rounds = np.select(kinds, [_CHAOS_ROUNDS, _CYCLE_ROUNDS], _CURVE_ROUNDS)
    periods = _LEAST_PERIODS * 2 ** np.ceil(np.log2(np.maximum(result.period, 1)))
    years = np.maximum(rounds * engine.criteria.first_round, periods)
    return np.minimum(years, max(engine.criteria.max_steps, 2 * _LEAST_PERIODS))


def _real_parts(
    system: FlatSystem, states: np.ndarray, thetas: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Return those of the eigenvalues at equilibria, descending; entries not free come last."""
    with jax.enable_x64(True), on_host():
        inside = states + infinitesimal() * (system.space.is_population & (states == 0))
        matrices = np.array(jax.vmap(jax.jacfwd(system.rate))(inside, thetas))
    is_finite = np.isfinite(matrices).all(axis=(1, 2))
    matrices = np.where(is_finite[:, None, None] & free[:, None] & free[..., None], matrices, 0)
    beyond = 1 + 2 * np.abs(matrices).sum(axis=2).max(axis=1)
    matrices -= np.eye(system.size) * (~free * beyond[:, None])[:, None]
    parts = -np.sort(-np.linalg.eigvals(matrices).real, axis=1)
    return np.where(is_finite[:, None], parts, np.nan)

"""Finding a model's neutral directions, by trying it at random states."""

import functools
from collections.abc import Callable, Iterable

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxpop.systems.cost import primitives
from jaxpop.systems.flat import FlatSystem
from jaxpop.systems.layout import as_rows
from jaxpop.systems.neutral import Neutral
from jaxpop.systems.setting import Setting
from jaxpop.systems.stopping import interruptible
from jaxpop.systems.tracing import jaxpr_of

_BATCH = 64
#: Larger states are not tried, and more totals than this are left to the classifier.
_MOST_ENTRIES, _MOST_TOTALS = 512, 8
#: Changes below this share of the state are rounding.
_ROUNDING = 1e-11
#: Multiples of its usual size at which nothing may notice a running total, such as a quota.
_LEVELS = (0, 1e-3, 1e2, 1e4, 1e6, 1e9, 1e12, -1e3)


def neutral_of(system: FlatSystem, setting: Setting, varied: Iterable[str]) -> Neutral:
    """What holds whatever values the `varied` names take."""
    if system.calls_python or not 1 < system.size <= _MOST_ENTRIES:
        return Neutral.none(system.size)
    random, defaults = np.random.default_rng(0), system.model.params
    values = {}
    for name, shape in setting.shapes(list(varied)).items():
        usual = default if isinstance(default := defaults.get(name), float | np.ndarray) else 1
        values[name] = np.where(usual == 0, 1, usual) * random.uniform(0.3, 1.2, (_BATCH, *shape))
    with jax.enable_x64(True), jax.core.eval_context():
        parameters = jax.vmap(setting.parameters, axis_size=_BATCH)(values)
        if any(isinstance(each, jax.core.Tracer) for each in parameters):
            return Neutral.none(system.size)
        return _found(system, system.padded(as_rows(parameters, _BATCH)).tobytes())


@functools.lru_cache(64)
def _found(system: FlatSystem, parameters: bytes) -> Neutral:
    thetas = np.frombuffer(parameters).reshape(_BATCH, system.parameter_count)
    size, random, usual = (
        system.size,
        np.random.default_rng(1),
        np.concatenate(system.model._usual_state, None),
    )
    count = max(_BATCH, 2 * size)
    # A pulse that breaks a total may be short, so a small model is tried at many moments.
    count = max(count, 2048 if system.is_continuous and size <= 16 else 0)
    states = usual * random.uniform(0.3, 1.2, (count, size))
    states[::2] *= 10 ** random.uniform(-2, 0, states[::2].shape)
    phases = random.permutation(count) / count

    def tried(states: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes over the usual state, and any other signals; by probe."""
        parts = []
        for first in range(0, len(states), _BATCH):
            rows = np.resize(np.arange(first, min(first + _BATCH, len(states))), _BATCH)
            probes = phases[numbers[rows]], states[rows], thetas[numbers[rows] % _BATCH]
            parts.append(jax.tree.map(np.asarray, _compiled(system)(*probes)))
        changes, signals = (np.concatenate(part)[: len(states)] for part in zip(*parts))
        return changes / np.abs(usual), signals

    changes, signals = tried(states, np.arange(count))
    good = np.flatnonzero(np.isfinite(changes).all(axis=(1, 2)))
    if len(good) < max(size + 4, count // 8):
        return Neutral.none(size)

    def is_unread(entries: np.ndarray, numbers: np.ndarray, factors: np.ndarray) -> np.ndarray:
        moved, rows = states[numbers], np.arange(len(numbers))
        moved[rows, entries] *= factors
        (after, heard), before = tried(moved, numbers), changes[numbers]
        slack = _ROUNDING * np.abs(before) + 1e-14 * (1 + np.abs(moved / usual))[:, None]
        is_silent = np.isclose(heard, signals[numbers], 1e-12, 0).all(axis=1)
        return (np.abs(after - before) <= slack).all(axis=(1, 2)) & is_silent

    entries = np.flatnonzero(~system.is_angle)
    accumulates = np.zeros(size, bool)
    # A loop of the model's own might never end on an absurd state.
    has_loop = not system.is_continuous and "while" in primitives(system.program.jaxpr)
    levels = np.resize(_LEVELS[:3] if has_loop else _LEVELS, len(good))
    if len(entries):
        entries = entries[is_unread(entries, np.resize(good, len(entries)), np.array(1.7))]
    for entry in entries:
        accumulates[entry] = is_unread(np.full(len(good), entry), good, levels).all()

    free = ~accumulates & ~system.is_angle
    totals = np.zeros((0, size))
    if free.any() and len(sums := _steady_sums(changes[good].reshape(-1, size)[:, free])):
        totals = np.zeros((len(sums), size))
        totals[:, free] = sums / np.abs(usual[free])
        totals /= np.abs(totals).max(axis=1, keepdims=True)
    found = Neutral(accumulates, totals if len(totals) <= _MOST_TOTALS else totals[:0])
    return found if found.dimension < size else Neutral.none(size)


def _steady_sums(changes: np.ndarray) -> np.ndarray:
    """A basis of the weights under which every row sums to zero, with as many zeros as may be."""
    changes = changes / np.maximum(np.abs(changes).max(axis=1, keepdims=True), 1)
    _, sizes, directions = np.linalg.svd(changes, full_matrices=False)
    sums = directions[sizes < _ROUNDING]
    for k in range(len(sums)):
        sums[k] /= sums[k, pivot := np.argmax(np.abs(sums[k]))]
        others = np.arange(len(sums)) != k
        sums[others] -= np.outer(sums[others, pivot], sums[k])
    return np.where(np.abs(sums) > _ROUNDING, sums, 0)


@functools.lru_cache(32)
def _compiled(system: FlatSystem) -> Callable[..., list[Array]]:
    forms = (np.ones((_BATCH, *shape)) for shape in ((), (system.size,), (system.parameter_count,)))
    program = jaxpr_of(lambda *probes: lax.map(lambda p: system.changes(*p), probes), *forms)
    return interruptible(jax.jit(jaxpr_as_fun(program)), system.recording.has_open_loop)

"""One orbit, year by year, under XLA. It runs in blocks, so a new length compiles nothing."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.stages import Compiled

from jaxpop.analyses.attractor.evidence.loops import on_own_section
from jaxpop.dynamics.draws import seed_parts
from jaxpop.dynamics.environment import Environment, Memory, drivers_of
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.runtime.threads import check_stop, interruptible

#: About how many numbers a block holds. All of them are written, however few years are wanted.
_BLOCK_NUMBERS = 2**15
#: Ctrl-C can wait for an orbit of so many operations, which spares it a thread of its own.
_BRIEF = 1e7
#: Models whose compiled code stays in memory.
_MOST_KEPT = 64


class Path(NamedTuple):
    """Each is by year, and by moment within the year."""

    times: Array
    states: Array
    quantities: Array
    drivers: dict[str, Array]


class _Moment(NamedTuple):
    #: In the model's own unit.
    time: Array
    year: Array
    state: Array
    memory: Memory
    #: A flow's choice of section.
    section: Array


def follow(
    system: FlatSystem,
    steps: int,
    samples: int,
    discard: int,
    starts: np.ndarray,
    thetas: np.ndarray,
    seed: int = 0,
) -> Path:
    """Return the path from a start, in NumPy arrays; from rows of them, it leads with the rows."""
    parts, is_one = np.array(seed_parts(seed)), starts.ndim == 1
    starts, thetas = np.atleast_2d(starts), np.atleast_2d(thetas)
    started, advanced = _compiled(system, samples, jax.default_device.value)

    def one(start: np.ndarray, theta: np.ndarray) -> Path:
        now, blocks, left = started(start, theta, parts), list[Path](), steps
        while left > 0:
            check_stop()
            now, block = advanced(now, theta, parts, 0 if blocks else discard, left)
            blocks.append(jax.tree.map(lambda rows, left=left: np.asarray(rows)[:left], block))
            left -= len(block.times)
        return jax.tree.map(lambda *pieces: np.concatenate(pieces), *blocks)

    def each() -> Path:
        paths = list(map(one, starts, thetas))
        return paths[0] if is_one else jax.tree.map(lambda *rows: np.stack(rows), *paths)

    work = (discard + steps * max(samples, 1)) * system.traced.cost
    recording = system.recording
    may_hang = work > _BRIEF or recording.has_open_loop or recording.calls_python
    return interruptible(each, may_hang)()


@functools.lru_cache(_MOST_KEPT)
def _compiled(system: FlatSystem, samples: int, device: object) -> tuple[Compiled, Compiled]:
    """Return `_begin` and `_years` for JAX's default device, which is given to tell them apart."""
    start, theta, seed = map(np.zeros, (system.size, system.parameter_count, len(seed_parts(0))))
    begin = jax.jit(functools.partial(_begin, system)).lower(start, theta, seed)
    years = jax.jit(functools.partial(_years, system, samples))
    return begin.compile(), years.lower(begin.out_info, theta, seed, 0, 0).compile()


def _begin(system: FlatSystem, start: Array, theta: Array, seed: Array) -> _Moment:
    section = getattr(on_own_section(system, start, theta).model, "_section_index", 0)
    memory = Environment(system.model, theta, list(seed)).first_memory()
    zero, state = jnp.zeros(()), system.space.wrapped(start)
    return _Moment(zero, jnp.zeros((), int), state, memory, zero + section)


def _years(
    system: FlatSystem,
    samples: int,
    first: _Moment,
    theta: Array,
    seed: Array,
    discard: Array,
    wanted: Array,
) -> tuple[_Moment, Path]:
    """Skip some years, and return a block with as many of the wanted ones as it holds."""
    system, model = system.on_section(first.section), system.model
    environment = Environment(model, theta, list(seed))
    shown = [name for name in drivers_of(model) if name not in model._key_names]

    @functools.partial(jax.jit, inline=True)
    def year(now: _Moment) -> tuple[_Moment, Path]:
        x, (theta, memory) = now.state, environment.year(now.year, now.memory)
        following, time = system.timed_step(x, theta)
        phases, states = system.path(x, theta, samples) if samples else (jnp.zeros(1), x[None])
        quantities, driven = jax.vmap(system.measure_at, (0, 0, None))(phases, states, theta)
        length = system.year_length(theta)
        # Unless a driver changes the years' length, a product is more exact than a sum.
        is_even = not (shown or system.clock.is_uneven)
        times = (now.year + phases) * length if is_even else now.time + phases * length
        path = Path(times, states, quantities, {name: driven[name] for name in shown})
        return _Moment(now.time + time * length, now.year + 1, following, memory, now.section), path

    def keep(k: Array, carry: tuple[_Moment, Path]) -> tuple[_Moment, Path]:
        following, path = year(carry[0])
        return following, jax.tree.map(lambda rows, row: rows.at[k].set(row), carry[1], path)

    forms = jax.eval_shape(year, first)[1]
    count = max(1, _BLOCK_NUMBERS // sum(form.size for form in jax.tree.leaves(forms)))
    blank = jax.tree.map(lambda form: jnp.zeros((count, *form.shape), form.dtype), forms)
    first = lax.fori_loop(0, discard, lambda _, now: year(now)[0], first)
    return lax.fori_loop(0, jnp.minimum(wanted, count), keep, (first, blank))

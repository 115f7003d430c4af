"""Whether a device computes exactly what the CPU does."""

import functools
import itertools
from contextlib import closing

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxpop.compiler import native
from jaxpop.compiler.c.source import threadwise
from jaxpop.placement import on_host
from jaxpop.runtime.cache import cached
from jaxpop.runtime.device.binaries import loaded_advance
from jaxpop.runtime.device.pace import Pace
from jaxpop.runtime.device.protocol import Device, DeviceError
from jaxpop.runtime.device.table import Table

_RESULTS = 12


def differing_rows(a: np.ndarray, b: np.ndarray) -> int:
    """Every bit counts, except those of a NaN, which IEEE 754 leaves open."""
    is_same = ((a == b) & (np.signbit(a) == np.signbit(b))) | (np.isnan(a) & np.isnan(b))
    return int(np.count_nonzero(~is_same.all(axis=1)))


def fault_of(device: Device, precision: str) -> str | None:
    """Why it cannot be used, if its self-check finds a reason. A pass holds for the process."""
    if not device.facts.has_float64:
        return "it has no float64"
    try:
        _check(device, np.dtype(precision))
    except DeviceError as error:
        return str(error)
    return None


@functools.cache
def _check(device: Device, real: np.dtype) -> None:
    form = np.finfo(real)
    sizes = [0, form.smallest_subnormal, form.tiny, 0.1, 1 / 3, 2.5, 7.7, 1e9, form.max, np.inf]
    pairs = list(itertools.product([*sizes, -0.7, -3, np.nan], repeat=2))
    rows = np.pad(np.array(pairs, real), ((0, 0), (0, _RESULTS)))
    program = functools.cache(functools.partial(_program, real))
    processor, key = native.host(), ("self-check", real.name)
    with jax.enable_x64(real == np.float64), on_host():
        advance = loaded_advance(device, key, lambda: threadwise(program(), processor.fuses))
        code = cached(key, lambda: native.compiled(native.rowwise(program(), 2), processor))
    with closing(Table(device, len(rows), rows.shape[1], real)) as table:
        table.open([0])
        table.put(0, rows)
        table.advance(advance, range(len(rows)), _Pausing(device.facts), lambda paused: True)
        found = table.taken(range(table.width))
    native.Kernel(code)(rows, np.arange(len(rows)), [])
    if wrong := differing_rows(found, rows):
        raise DeviceError(f"it differs from the CPU on {wrong} of {len(rows)} test operands")


class _Pausing(Pace):
    def budget(self, rows: int) -> int:
        return 200


def _program(real: np.dtype) -> ClosedJaxpr:
    """Each kind of rounding, subnormal numbers, a subroutine, and a chaotic loop that pauses."""

    def results(header: jax.Array, operands: jax.Array, _: jax.Array) -> tuple[jax.Array, ...]:
        x, y = operands
        whole = x.astype(jnp.int32)
        end = jax.lax.fori_loop(0, 99 + whole % 9, lambda _, z: 3.9 * z * (1 - z), jnp.abs(y) % 1)
        plain = x * y - 1 / 9, x / y, jnp.sqrt(x), jnp.floor(x), jnp.round(x), x * x, whole / 3
        return operands, jnp.stack([*plain, jax.lax.rem(x, y), jnp.exp(x), jnp.log(x), -x, end])

    return jax.make_jaxpr(results)(*(np.zeros(size, real) for size in (1, 2, _RESULTS)))

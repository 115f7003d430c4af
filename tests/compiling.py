"""Any function of a row: through the CPU's compiler, on a device, and through XLA."""

from contextlib import closing

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.compiler import native
from jaxpop.compiler.c.source import threadwise
from jaxpop.runtime.device.binaries import loaded_advance
from jaxpop.runtime.device.pace import Pace
from jaxpop.runtime.device.table import Table


def flat(function):
    def flattened(x, k):
        return jnp.concatenate(
            [jnp.ravel(v).astype(x.dtype) for v in jax.tree.leaves(function(x, k))]
        )

    return flattened


def program_of(function, rows):
    """`function(row, k)`, on rows with room for its result; k is the same for all."""
    function, header = flat(function), np.zeros(2, rows.dtype)
    with jax.enable_x64(rows.dtype == np.float64):
        size = jax.eval_shape(function, rows[0], header[0]).size
        trace = jax.make_jaxpr(lambda header, x, _: (x, function(x, header[1])))
        program = trace(header, rows[0], np.zeros(size, rows.dtype))
    return program, np.hstack([rows, np.zeros((len(rows), size), rows.dtype)])


def compiled(function, rows, lanes=8, along_entries=False, processor=None, is_large=False):
    """The same function of any rows like these, as machine code."""
    program, table = program_of(function, rows)
    with jax.enable_x64(rows.dtype == np.float64):
        module = native.rowwise(program, lanes, along_entries, is_large)
    kernel = native.Kernel(native.compiled(module, processor or native.host()))

    def run(rows, k=2.0):
        results = np.zeros((len(rows), table.shape[1]), rows.dtype)
        results[:, : rows.shape[1]] = rows
        kernel(results, np.arange(len(rows)), [k])
        return results[:, rows.shape[1] :]

    return run


def on_device(function, rows, device, budget=2**30, k=2.0):
    """Its results, from threads that pause after each `budget` operations; and the launches."""
    program, given = program_of(function, rows)
    with jax.enable_x64(rows.dtype == np.float64):
        advance = loaded_advance(device, None, lambda: threadwise(program, native.host().fuses))
    pace, pauses = Pace(device.facts), []
    pace.budget = lambda rows: budget
    with closing(Table(device, *given.shape, rows.dtype)) as table:
        table.open([len(rows), k])
        table.put(0, given)
        table.advance(advance, range(len(rows)), pace, lambda count: not pauses.append(count))
        return table.taken(range(rows.shape[1], table.width)), 1 + len(pauses)


def assert_same_bits(found, expected):
    """Those of a NaN aside, which IEEE 754 leaves open."""
    found, expected = (np.where(np.isnan(x), np.nan, x) for x in (found, expected))
    np.testing.assert_array_equal(found, expected, strict=True)
    np.testing.assert_array_equal(np.signbit(found), np.signbit(expected))


def by_xla(function, rows, k=2.0):
    with jax.enable_x64(rows.dtype == np.float64):
        return np.asarray(jax.jit(jax.vmap(flat(function), (0, None)))(rows, rows.dtype.type(k)))

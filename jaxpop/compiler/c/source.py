"""The whole text of a kernel that runs a function of one row, a thread to each row."""

import functools
from collections.abc import Mapping
from importlib.resources import files
from typing import NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxpop.compiler import nodes
from jaxpop.compiler.arrays import Loops, in_memory, of_nodes
from jaxpop.compiler.c.expressions import c_type, function_name
from jaxpop.compiler.c.function import Function
from jaxpop.compiler.fields import row_width, updated
from jaxpop.compiler.functions import OWN_FORMULAS, SUBROUTINES, subroutine
from jaxpop.compiler.lowering import Lowering
from jaxpop.compiler.nodes import BOOL, Node
from jaxpop.compiler.schedule import Schedule

_UPDATE = """INLINE i32 update(GLOBAL real *row, GLOBAL const real *header, GLOBAL u64 *saved,
                  i32 resume, i32 budget)"""


class Needs(NamedTuple):
    """The memory that a kernel takes."""

    #: In each thread's own arrays, and in constant tables.
    array_bytes: int
    table_bytes: int
    #: Words of 8 bytes, in which a paused thread keeps its state.
    saved_words: int


class Source(NamedTuple):
    """The text of the kernel `advance`, which `advance.c` describes, and the memory it takes."""

    text: str
    needs: Needs


def threadwise(program: ClosedJaxpr, fuses: bool, from_row: Mapping[int, int] = {}) -> Source:
    """Return a kernel that runs a program of the kind that `native.rowwise` takes.

    It rounds as a CPU does that `fuses` multiply-adds, or does not. `from_row` maps entries of the
    header to columns from which each thread reads its own.
    """
    shared = program.in_avals[0]
    header, row = (nodes.buffer(0, shared.dtype, name) for name in ("header", "row"))
    entries = [
        nodes.load(row, from_row[k]) if k in from_row else nodes.load(header, k)
        for k in range(shared.size)
    ]

    # The branch stands for the CPU's loop over rows. Products outside it are not fused there.
    def update_once(active: Node, row: Node) -> list[Node]:
        given = of_nodes(entries, shared.shape, shared.dtype)
        row = updated(program, given, row, nodes.ramp, Loops(), active.scopes)
        return [nodes.constant(False, BOOL), row]

    with np.errstate(all="ignore"):
        schedule = Schedule(nodes.loop([nodes.constant(True, BOOL), row], update_once)[1:])
    update = Function("update", schedule, fuses)
    parts = [
        prelude(shared.dtype, WIDTH=row_width(program), SAVED_WORDS=update.saved_words),
        *(_subroutine(name, fuses) for name in sorted(update.calls & set(SUBROUTINES))),
        f"{update.tables}\n{_UPDATE} {{\ni32 spent = 1;\n{update.statements}\nreturn spent;\n}}",
        files(__package__).joinpath("advance.c").read_text("utf-8"),
    ]
    return Source("\n".join(parts), _needs(update))


def needs_of(program: ClosedJaxpr) -> Needs:
    """Return the memory that a thread needs for any program, or raise as `threadwise` would."""
    loops, results = Loops(), []
    given = [in_memory(nodes.buffer(0, a.dtype, "given"), a.shape) for a in program.in_avals]
    for x in Lowering(loops, OWN_FORMULAS).run(program, given, nodes.OUTSIDE):
        results.append(loops.write(nodes.buffer(0, x.dtype, "result"), x.shape, x.__getitem__))
    return _needs(Function("program", Schedule(results), fuses=False))


def _needs(function: Function) -> Needs:
    return Needs(function.array_bytes, function.table_bytes, function.saved_words)


def prelude(real: np.dtype, **constants: int) -> str:
    """Return the macros that make one text both CUDA and OpenCL, `real`, and these constants."""
    defined = "".join(f"#define {name} {value:d}\n" for name, value in constants.items())
    common = files(__package__).joinpath("prelude.h").read_text("utf-8")
    return f"{common}typedef {c_type(real)} real;\n{defined}"


@functools.cache
def _subroutine(name: str, fuses: bool) -> str:
    schedule, count = subroutine(name)
    function, names = Function(name, schedule, fuses), [f"x{k}" for k in range(count)]
    head = f"SUBROUTINE f64 {function_name(name)}({', '.join(f'f64 {x}' for x in names)})"
    operands = f"f64 operands[] = {{{', '.join(names)}}};"
    return f"{function.tables}\n{head} {{\n{operands}\n{function.statements}\nreturn *operands;\n}}"

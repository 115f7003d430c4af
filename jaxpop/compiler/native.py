"""Machine code for a function of one row of a table, run on many rows."""

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxpop.compiler import nodes
from jaxpop.compiler.arrays import Index, Integer, Loops, in_memory
from jaxpop.compiler.fields import row_width, updated
from jaxpop.compiler.functions import SUBROUTINES, subroutine
from jaxpop.compiler.fusion import fuse
from jaxpop.compiler.llvm import Module
from jaxpop.compiler.nodes import INDEX, Node, Op, load
from jaxpop.compiler.peeling import peel
from jaxpop.compiler.schedule import Schedule

_ARGUMENTS = ("table", "chosen", "header", "columns")
_SUBROUTINE = """
define double @subroutine({parameters}) nounwind {{
  %operands = alloca [2 x double]
  %last = getelementptr double, ptr %operands, i64 {last}
  store double %x0, ptr %operands
  store double %x{last}, ptr %last
  call void @kernel(ptr %operands, ptr null)
  %result = load double, ptr %operands
  ret double %result
}}"""
#: Runs a kernel of `rowwise` with x86's flush-to-zero and denormals-are-zero bits set.
_FLUSHING = """
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
define void @kernel(ptr %a, ptr %b, ptr %c, ptr %d, ptr %e) nounwind {
  %saved = alloca i32
  %changed = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %saved)
  %control = load i32, ptr %saved
  %flushing = or i32 %control, u0x8040
  store i32 %flushing, ptr %changed
  call void @llvm.x86.sse.ldmxcsr(ptr %changed)
  call void @flushed(ptr %a, ptr %b, ptr %c, ptr %d, ptr %e)
  call void @llvm.x86.sse.ldmxcsr(ptr %saved)
  ret void
}"""
_subroutine_lock = threading.Lock()
_IN_SCIPY = {
    "bessel_i0e": "i0e",
    "bessel_i1e": "i1e",
    "igamma": "gammainc",
    "igammac": "gammaincc",
    "regularized_incomplete_beta": "betainc",
}


class Processor(NamedTuple):
    triple: str
    name: str
    features: str = ""

    @property
    def doubles(self) -> int:
        """Return how many float64s fit in one of its vector registers."""
        features = self.features.split(",")
        return 8 if "+avx512f" in features else 4 if "+avx" in features else 2

    @property
    def fuses(self) -> bool:
        """Return whether it has a fused multiply-add. Only older x86 processors lack one."""
        has_it = {"+fma", "+fma4", "+avx512f"} & set(self.features.split(","))
        return bool(has_it) or not self.triple.startswith("x86")


def loadable(triple: str) -> str:
    """Return the target to compile for: ELF on Windows too, but LLVM cannot write that for ARM."""
    return triple + "-elf" * (triple.startswith("x86_64") and "windows" in triple)


@functools.cache
def host() -> Processor:
    found = Processor(loadable(llvm.get_process_triple()), llvm.get_host_cpu_name())
    # LLVM cannot list the features of every processor.
    with contextlib.suppress(RuntimeError):
        found = found._replace(features=llvm.get_host_cpu_features().flatten())
    return found


class Code(NamedTuple):
    """An object file, with what it needs to run."""

    content: bytes
    lanes: int
    scratch_bytes: int
    functions: list[str]


def rowwise(
    program: ClosedJaxpr, lanes: int, along_entries: bool = False, is_large: bool = False
) -> Module:
    """Return a kernel that replaces each chosen row of a table with the program's results.

    The program takes the header, then a row's fields in order, and returns the fields. The first
    entry of the header counts the chosen rows. Lanes are rows, or with `along_entries` the entries
    of one row. Those rows, and others that the caller says are large, are run by no device.
    """
    is_large |= along_entries
    shared, width = program.in_avals[0], row_width(program)
    loops, rows = (Loops(lanes), 1) if along_entries else (Loops(), lanes)
    types = (shared.dtype, INDEX, shared.dtype, shared.dtype)
    table, chosen, header, columns = (nodes.buffer(0, *pair) for pair in zip(types, _ARGUMENTS))

    def address_of(column: Integer) -> Integer:
        return column if along_entries else nodes.ramp(column * rows)

    def tile(k: Node, table: Node, columns: Node) -> list[Node]:
        """Copy the k-th tile of rows into `columns`, transposed; update it; and copy it back."""

        def in_table(index: Index) -> Node:
            # Spare lanes repeat the last row, which makes no loop longer.
            return load(chosen, nodes.minimum(k * rows + index[0], count - 1)) * width + index[1]

        def in_tile(index: Index) -> Integer:
            return index[1] * rows + index[0]

        columns = loops.write(columns, (rows, width), lambda i: load(table, in_table(i)), in_tile)
        columns = updated(
            program, in_memory(header, shared.shape), columns, address_of, loops, k.scopes
        )
        return [
            loops.write(table, (rows, width), lambda i: load(columns, in_tile(i)), in_table),
            columns,
        ]

    with np.errstate(all="ignore"):
        count = load(header, 0).astype(INDEX)
        results = nodes.counted_loop((count + (rows - 1)) / rows, [table, columns], tile)
    if is_large:
        fuse(results, loops.passes)
    if loops.last_turns:
        peel(results, loops.last_turns)
    # The empty cells of a large state underflow all the time, which on Intel's processors takes a
    # hundred cycles. No device runs such a state, so none has to give the same bits.
    schedule = Schedule(results, not along_entries)
    module = Module(schedule, _ARGUMENTS, lanes, is_stoppable=True, may_flush=is_large)
    if host().doubles == 4 and any(map(_stores_a_choice, schedule.users)):
        # LLVM would make it a masked store, and AMD's processors are very slow at those of AVX.
        # It leaves a volatile store as it is.
        module.text = module.text.replace("\nstore <", "\nstore volatile <")
    return module


def _stores_a_choice(node: Node) -> bool:
    """Return whether it is a loop's store of one of two values, which may be the old one."""
    return node.op is Op.STORE and node.args[0].op is Op.PHI and node.args[2].op is Op.SELECT


def compiled(module: Module, processor: Processor) -> Code:
    """Compile a module without LLVM's optimiser, whose work was done as the graph was built."""
    machine, target = _compiler(processor)
    text = module.text
    if module.may_flush and processor.triple.startswith("x86"):
        text = text.replace("define void @kernel(", "define internal void @flushed(") + _FLUSHING
    parsed = llvm.parse_assembly(target + text)
    parsed.verify()
    return Code(
        machine.emit_object(parsed), module.lanes, module.scratch_bytes, sorted(module.functions)
    )


class Kernel:
    """Code loaded into this process. It runs without the GIL, on any number of threads."""

    def __init__(self, code: Code) -> None:
        self._code = code
        self._engine = linked(code, host(), {name: _address(name) for name in code.functions})
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)
        self._function = signature(self._engine.get_function_address("kernel"))

    def __call__(
        self,
        table: np.ndarray,
        chosen: np.ndarray,
        shared: Sequence[float],
        stop: np.ndarray | None = None,
    ) -> None:
        """Update the chosen rows in place. `shared` is the header after its count of rows.

        Once another thread sets the byte `stop`, it returns and leaves the rows unfinished.
        """
        chosen = np.ascontiguousarray(chosen, INDEX)
        header = np.array([len(chosen), *shared], table.dtype)
        columns, scratch = map(
            _aligned, (table[:1].nbytes * self._code.lanes, self._code.scratch_bytes)
        )
        addresses = [array.ctypes.data for array in (table, chosen, header, columns, scratch)]
        distance = 0 if stop is None else stop.ctypes.data - addresses[-1]
        ctypes.c_int64.from_address(addresses[-1]).value = distance
        self._function(*addresses)


def linked(code: Code, processor: Processor, addresses: Mapping[str, int]) -> llvm.ExecutionEngine:
    """Load the code into this process, with its C functions at these addresses."""
    for name, address in addresses.items():
        llvm.add_symbol(f"jaxpop.{name}", address)
        # Mach-O's symbols have a prefix, which LLVM takes off only if it was built for a Mac.
        llvm.add_symbol(f"_jaxpop.{name}", address)
    empty = llvm.parse_assembly("")
    empty.triple = processor.triple
    # LLVM's own memory manager may put the constants beyond the code's reach of 2 GB.
    engine = llvm.create_mcjit_compiler(empty, _machine(processor), use_lmm=True)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.content))
    engine.finalize_object()
    return engine


def _aligned(size: int) -> np.ndarray:
    room = np.empty(size + 64, np.uint8)
    return room[-room.ctypes.data % 64 :]


@functools.cache
def _compiler(processor: Processor) -> tuple[llvm.TargetMachine, str]:
    """Return the target machine, and the lines that name it in a module.

    They are cached, since each call to LLVM waits for the GIL while another thread traces.
    """
    machine = _machine(processor)
    return (
        machine,
        f'target triple = "{processor.triple}"\ntarget datalayout = "{machine.target_data}"\n',
    )


def _machine(processor: Processor) -> llvm.TargetMachine:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple(processor.triple)
    # A call in the small model reaches 128 MB on ARM and 2 GB on x86. The C library may lie
    # further off, and only the loader for ELF is sure to bridge the gap with a stub.
    is_elf = llvm.get_object_format(processor.triple) == "ELF"
    model = "small" if is_elf else "large"
    return target.create_target_machine(
        processor.name, processor.features, reloc="pic", codemodel=model, jit=True
    )


@functools.cache
def _subroutine(name: str) -> llvm.ExecutionEngine:
    """Compile a subroutine as a C function of float64s. Kernels rely on its staying loaded."""
    schedule, count = subroutine(name)
    module = Module(schedule, ["operands"], lanes=1)
    module.text += _SUBROUTINE.format(
        parameters=", ".join(f"double %x{k}" for k in range(count)), last=count - 1
    )
    return linked(compiled(module, host()), host(), {})


def _address(name: str) -> int:
    """Return the address of a primitive's function: our own, the C library's or SciPy's."""
    if name in SUBROUTINES:
        # Two threads must not each compile one, since the cache would keep only one alive.
        with _subroutine_lock:
            return _subroutine(name).get_function_address("subroutine")
    if name not in _IN_SCIPY:
        library = ctypes.CDLL("ucrtbase" if os.name == "nt" else None)
        return ctypes.cast(library["fmod" if name == "rem" else name], ctypes.c_void_p).value or 0
    from scipy import LowLevelCallable
    from scipy.special import cython_special

    # Cython numbers the versions of a function that takes several types.
    for variant in ("", "__pyx_fuse_0", "__pyx_fuse_1"):
        if (capsule := cython_special.__pyx_capi__.get(variant + _IN_SCIPY[name])) is not None:
            signature = LowLevelCallable(capsule).signature
            if signature.startswith("double (double"):
                read = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
                return read(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature.encode())
    raise ImportError(f"this SciPy does not export {_IN_SCIPY[name]}; use kernel='xla'")

"""The CPU's kernels link in every system's object format, however far off the C library lies."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

# LLVM ends the process when a link fails, so each runs in a process of its own.
LINK = """
import ctypes, ctypes.util, math, sys
import jax, numpy as np
from compiling import program_of
from jaxpop.compiler import native

processor = native.Processor(native.loadable(sys.argv[1]), sys.argv[2])
program, table = program_of(lambda x, _: jax.lax.erf(x * x) + x, np.array([[0.3], [0.9]]))
with jax.enable_x64(True):
    code = native.compiled(native.rowwise(program, 4), processor)
print(code.content[:4].hex())
assert code.functions == ["erf"]
for address in (2**16, 2**46):  # One of them is out of any short branch's reach.
    native.linked(code, processor, {"erf": address})
if sys.argv[3:]:
    # A jump to the real function, in a page far from the code.
    libc = ctypes.CDLL(None)
    libc.mmap.restype, libc.mmap.argtypes = ctypes.c_void_p, [ctypes.c_long] * 6
    page = libc.mmap(2**40, 4096, 7, 0x22, -1, 0)
    jump = b"\\x48\\xb8" + native._address("erf").to_bytes(8, "little") + b"\\xff\\xe0"
    ctypes.memmove(page, jump, len(jump))
    engine = native.linked(code, processor, {"erf": page})
    entry = engine.get_function_address("kernel") or engine.get_function_address("_kernel")
    assert abs(entry - page) > 2**32
    arrays = table, np.arange(2), np.array([2.0, 0]), np.zeros(64), np.zeros(1024)
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(entry)(*(a.ctypes.data for a in arrays))
    np.testing.assert_allclose(table[:, 1], [math.erf(x * x) + x for x in (0.3, 0.9)], 1e-15)
"""
ELF, MACH_O, COFF_X86, COFF_ARM = "7f454c46", "cffaedfe", "6486", "64aa"


def linked(*arguments):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent)}
    command = [sys.executable, "-c", LINK, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("triple", "name", "magic"),
    [
        ("arm64-apple-darwin23.0.0", "apple-m1", MACH_O),
        ("aarch64-pc-windows-msvc", "generic", COFF_ARM),
        ("x86_64-pc-windows-msvc", "x86-64", ELF),
        ("x86_64-pc-win32-coff", "x86-64", COFF_X86),
        ("aarch64-unknown-linux-gnu", "neoverse-n1", ELF),
    ],
)
@pytest.mark.slow
def test_a_call_reaches_a_distant_library(triple, name, magic):
    assert linked(triple, name).startswith(magic)


@pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="needs Linux on x86"
)
def test_code_for_an_intel_mac_runs_and_calls_a_distant_library():
    assert linked("x86_64-apple-darwin23.0.0", "x86-64", "run").startswith(MACH_O)

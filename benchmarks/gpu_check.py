"""Compile the real kernels for an A100, with no GPU, and print their launches per step.

This needs `jax[cuda13]`; `make gpu-check` installs that in an environment of its own. Nothing is
run, so nothing is timed. The exit status is 1 if a kernel misses what the engine counts on.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

import jax
from jax.experimental import topologies

import jaxpop as jp
from benchmarks.launches import inner_loops
from jaxpop.attractor.record import Stage
from jaxpop.cli.model_spec import find_model
from jaxpop.engine.backend import Scheme, lane_bytes, resident_backend
from jaxpop.engine.choices import ALLOWED, Choices
from jaxpop.engine.pallas import some_gpu
from jaxpop.engine.pool import Engine
from jaxpop.engine.resident import ROUND
from jaxpop.systems.flat import FlatSystem

MEMORY = 40 * 2**30
#: XLA's GpuTargetConfigProto. Without the versions it would keep loops out of CUDA graphs.
A100 = f"""
gpu_device_info {{
  cuda_compute_capability {{ major: 8 }}
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  device_memory_size: {MEMORY}  memory_bandwidth: 1555000000000  l2_cache_size: 41943040
  driver_version: "13.0.0"  runtime_version: "13.0.0"  compile_time_toolkit_version: "13.0.0"
}}
platform_name: "CUDA"
device_description_str: "A100"
"""
CASES = (
    ("consumer_resource", Choices()),
    ("consumer_resource", Choices(kernel="pallas")),
    ("consumer_resource", Choices(kernel="pallas", precision="float32")),
    ("forced_predator_prey", Choices(kernel="pallas")),
)


def check(name: str, choices: Choices, device: Any) -> Iterator[str]:
    """Print what the kernels are like, and yield what is wrong with them."""
    system = FlatSystem(find_model(name)[0])
    backend = resident_backend(system, choices, "gpu", [device], MEMORY * 3 // 4)
    kernels = Engine(system, jp.Criteria(), backend).kernels
    print(f"\n{name}, {choices.kernel}, {choices.precision}: ", end="")
    print(f"tiles of {backend.tile:,} in a table of {backend.capacity:,}", flush=True)
    with tempfile.TemporaryDirectory() as folder, backend.arithmetic(), some_gpu():
        options = backend.compiler_options
        for stage in (Stage.BEGIN, Stage.PASSAGE):
            kernels.traced((stage,), device).lower().compile(options)
        dump = {"xla_dump_to": folder, "xla_dump_emitter_re": "ptx"}
        compiled = kernels.traced(ROUND, device).lower().compile(options | dump)
        # The later plan has the CUDA graphs. JAX 0.10.0 writes only the earlier one.
        plans = sorted(Path(folder).glob("*thunk_sequence*.txt"))
        thunks = plans[-1].read_text()
        if backend.scheme is Scheme.PALLAS:
            launches = thunks.count("jaxpop_round")
            print(f"  {launches} launch for all the steps of a round; {_registers(Path(folder))}")
            if launches != 1 or "kWhile" in thunks:
                yield "a round is not one Pallas kernel"
        else:
            print("  stage    launches  steps  launches per step (its costliest inner loop)")
            for stage, (launches, steps) in inner_loops(compiled.as_text()).items():
                print(f"  {stage.name.lower():<9}{launches:>8}{steps:>7}{launches / steps:>8.2f}")

    if len(plans) > 1:
        outermost = re.findall(r"^\d+: (\w+)", thunks, re.MULTILINE)
        host_loops = outermost.count("kWhile")
        print(f"  CUDA graphs in a round: {outermost.count('kCommandBuffer')}; ", end="")
        print(f"loops that the host drives: {host_loops}")
        if host_loops:
            yield "the host drives a loop"
    else:
        print("  CUDA graphs: not checked, since this JAX does not show them")
    plan = compiled.memory_analysis()
    needed = plan.argument_size_in_bytes + plan.temp_size_in_bytes
    allowed = backend.tile * lane_bytes(system, backend.precision)
    print(f"  memory: {needed / 2**20:,.0f} MiB of the {allowed / 2**20:,.0f} MiB set aside")
    if needed > allowed:
        yield "a round needs more memory than is set aside"


def _registers(dump: Path) -> str:
    """What NVIDIA's assembler makes of the Pallas kernel."""
    import nvidia

    assembler = next(p for root in nvidia.__path__ for p in Path(root).glob("*/bin/ptxas"))
    code = next(path for path in dump.glob("*.ptx") if "jaxpop_round" in path.read_text())
    command = [
        assembler,
        "-v",
        "-arch=sm_80",
        "-e",
        "jaxpop_round",
        code,
        "-o",
        dump / "round.cubin",
    ]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    registers = re.findall(r"Used (\d+) registers", said)[0]
    spilled = sum(map(int, re.findall(r"(\d+) bytes spill stores", said)))
    stack = max(map(int, re.findall(r"(\d+) bytes stack frame", said)))
    return f"{registers} registers a thread, {stack} bytes of stack, {spilled} of spill stores"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_check", description=__doc__)
    parser.add_argument("models", nargs="*", help="as for `jaxpop scan`; by default two of ours")
    for name in ("kernel", "precision"):
        parser.add_argument(f"--{name}", choices=ALLOWED[name], default=ALLOWED[name][0])
    args = parser.parse_args()
    own = [(name, Choices(kernel=args.kernel, precision=args.precision)) for name in args.models]
    target = topologies.get_topology_desc("gpu", "cuda", target_config=A100, topology="1x1x1")
    print(f"Compiled for an A100 by jax {jax.__version__}; not run, and not timed.")
    faults = [fault for case in own or CASES for fault in check(*case, target.devices[0])]
    for fault in faults:
        print(f"FAILED: {fault}", file=sys.stderr)
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())

"""Show the devices that were found, what they can run, and their self-checks.

With a model, it says too whether each device can run that one.

examples:
  jaxpop devices
  jaxpop devices my_model.py:model
"""

import argparse
import json
from typing import TYPE_CHECKING, TypedDict

from jaxpop.cli import summary
from jaxpop.cli.commands import models
from jaxpop.cli.model_spec import find_model
from jaxpop.runtime.choices import ALLOWED, Choices

if TYPE_CHECKING:
    from jaxpop.dynamics.flat import FlatSystem
    from jaxpop.runtime.device.protocol import Device


class _DeviceReport(TypedDict):
    name: str
    kernel: str
    #: The rows of its table: title → text.
    facts: dict[str, str]


#: The arguments are the same: a model, if any, and --json.
configure = models.configure


def run(args: argparse.Namespace) -> None:
    from jaxpop.placement import local_devices
    from jaxpop.runtime.device.finding import HOSTS, found_by, wanted_devices
    from jaxpop.scans.study import Study

    system = Study(find_model(args.model)[0], None, None).system if args.model else None
    entries, defaults = [_describe_cpu(system)], wanted_devices(Choices())
    for host in HOSTS:
        devices, absence, faults = found_by(host)
        entries += [_describe_device(device, system, device in defaults) for device in devices]
        for reason in [absence] if absence else faults:
            entries.append(_DeviceReport(name="no device", kernel=host, facts={"reason": reason}))
    for gpu in local_devices("gpu"):
        facts = {"runs": "any model", "used": "for what no other GPU kernel runs"}
        entries.append(_DeviceReport(name=gpu.device_kind, kernel="xla", facts=facts))
    if args.json:
        print(json.dumps(entries, indent=2))
        return
    blocks = (f"{e['kernel']}: {e['name']}\n{summary.table(e['facts'])}" for e in entries)
    print(*blocks, sep="\n\n")


def _describe_cpu(system: "FlatSystem | None") -> _DeviceReport:
    from jaxpop.analyses.workload import workload_of
    from jaxpop.compiler.native import host
    from jaxpop.runtime.backend import usable_cores
    from jaxpop.runtime.coverage import obstacle

    facts = {
        "kind": f"CPU, {usable_cores()} threads, vectors of {host().doubles} float64",
        "runs": "any model; through XLA, if jaxpop's compiler lacks one of its operations",
    }
    if system:
        facts["this model"] = obstacle(workload_of(system)) or "runs"
    return _DeviceReport(name=host().name, kernel="llvm", facts=facts)


def _describe_device(
    device: "Device", system: "FlatSystem | None", is_default: bool
) -> _DeviceReport:
    from jaxpop.analyses.workload import workload_of
    from jaxpop.runtime.coverage import MOST_IN_LANES, obstacle
    from jaxpop.runtime.device.check import fault_of

    own = device.facts
    kind = "integrated GPU" if own.is_gpu and own.is_integrated else "GPU" if own.is_gpu else "CPU"
    faults = {precision: fault_of(device, precision) for precision in ALLOWED["precision"]}
    facts = {"kind": f"{kind}, {own.memory / 2**30:.1f} GiB", "driver": own.target}
    for precision, fault in faults.items():
        facts[precision] = f"self-check failed: {fault}" if fault else "self-check passed"
    if all(faults.values()):
        return _DeviceReport(name=own.name, kernel=own.host, facts=facts | {"runs": "nothing"})
    facts["runs"] = f"states of up to {MOST_IN_LANES} numbers, with elementary functions"
    other = "not while another GPU or driver serves" if own.is_gpu else "with --kernel opencl"
    facts["used"] = "by default" if is_default else other
    if system:
        facts["this model"] = obstacle(workload_of(system), own) or "runs"
    return _DeviceReport(name=own.name, kernel=own.host, facts=facts)

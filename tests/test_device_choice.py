"""Which of a machine's devices a user's choices ask for."""

import sys
from types import SimpleNamespace
from typing import NamedTuple

import pytest
import scanning

import jaxpop as jp
from jaxpop.cli import main
from jaxpop.runtime import selection
from jaxpop.runtime.choices import Choices
from jaxpop.runtime.device import finding
from jaxpop.runtime.device.protocol import Facts

NVIDIA, AMD, INTEL = 0x10DE, 0x1002, 0x8086


class Listed(NamedTuple):
    facts: Facts


def listed(name, vendor, driver, **facts):
    host = "cuda" if driver == "CUDA" else "opencl"
    plain = Facts(host, name, vendor, driver, "", True, False, True, 2**33, 2**31, 2**16, 2**15)
    return Listed(plain._replace(**facts))


A100 = listed("A100", NVIDIA, "CUDA")
A100_AGAIN = listed("A100 again", NVIDIA, "NVIDIA")
RADEON = listed("Radeon", AMD, "ROCm")
RADEON_AGAIN = listed("Radeon again", AMD, "rusticl", has_float64=False)
IRIS = listed("Iris", INTEL, "Intel", is_integrated=True)
POCL = listed("CPU", 0, "PoCL", is_gpu=False)


@pytest.fixture
def machine(monkeypatch):
    def install(*devices):
        def found_by(host):
            own = tuple(device for device in devices if device.facts.host == host)
            return finding.Found(own, None if own else "no driver")

        monkeypatch.setattr(finding, "found_by", found_by)
        monkeypatch.setattr(selection, "local_devices", lambda platform: ())

    return install


@pytest.mark.parametrize(
    ("devices", "choices", "expected"),
    [
        ([A100, A100_AGAIN, RADEON, IRIS, POCL], {}, [A100, RADEON]),
        ([A100, A100_AGAIN, RADEON], {"kernel": "cuda"}, [A100]),
        ([A100, A100_AGAIN, POCL], {"kernel": "opencl"}, [A100_AGAIN]),
        ([A100, A100_AGAIN, POCL], {"kernel": "opencl", "device": "cpu"}, [POCL]),
        ([RADEON_AGAIN, RADEON], {}, [RADEON]),
        ([IRIS, POCL], {}, [IRIS]),
        ([POCL], {}, []),
        ([POCL], {"kernel": "opencl"}, [POCL]),
        ([POCL], {"kernel": "opencl", "device": "gpu"}, []),
        ([A100], {"device": "cpu"}, []),
    ],
)
def test_each_gpu_is_used_once_and_a_cpu_s_driver_only_by_name(machine, devices, choices, expected):
    machine(*devices)
    assert finding.wanted_devices(Choices(**choices)) == expected


def test_without_a_gpu_the_cpu_is_used_unless_a_gpu_was_asked_for(machine, tmp_path, capsys):
    machine(POCL)
    assert scanning.scan(device="auto").attrs["device"].startswith("cpu, ")
    store = tmp_path / "scan.zarr"
    for words in (["--device", "gpu"], ["--kernel", "cuda"]):
        assert main(["scan", "logistic", "r=3:4:5", *words, "-o", str(store)]) == 2
        assert "finds no device (cuda: no driver" in capsys.readouterr().err and not store.exists()
    with pytest.raises(ValueError, match="unknown device 'gup'"):
        scanning.scan(device="gup")
    with pytest.raises(ValueError, match="is for GPUs"):
        scanning.scan(device="cpu", kernel="cuda")


def test_a_driver_that_fails_is_named(machine, monkeypatch):
    def openers():
        raise RuntimeError("the kernel module\nis too old")

    monkeypatch.setitem(
        sys.modules, "jaxpop.runtime.device.opencl", SimpleNamespace(openers=openers)
    )
    found = {"opencl": finding.found_by.__wrapped__("opencl"), "cuda": finding.Found()}
    machine()
    monkeypatch.setattr(finding, "found_by", found.get)
    with pytest.warns(
        UserWarning, match="driver cannot be used: the kernel module is too old; the"
    ):
        scanning.assert_whole(scanning.scan(device="auto"))
    with pytest.raises(ValueError, match="opencl: the kernel module is too old"):
        scanning.scan(device="gpu")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyopencl", None)
    monkeypatch.delitem(sys.modules, "jaxpop.runtime.device.opencl", raising=False)
    assert finding.found_by.__wrapped__("opencl") == finding.Found(
        absence="install jaxpop with its extra [opencl]"
    )


def test_the_released_kernel_pallas_still_runs():
    with pytest.warns(UserWarning, match='kernel="pallas" means "auto": here, "llvm"'):
        scanning.assert_whole(scanning.scan(kernel="pallas"))
    with pytest.warns(UserWarning, match="pallas"):
        assert jp.classify(jp.models.logistic(), kernel="pallas").kind != jp.Kind.FAILED

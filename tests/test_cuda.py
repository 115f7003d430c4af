"""The CUDA host with no card: NVRTC's binaries, and whole runs on a stand-in for the driver."""

import io
import os
import re
import shutil
import sys
import warnings

import numpy as np
import pytest
import scanning
from device_models import assert_same_results, beside_the_cpu, problem

import jaxpop as jp
from jaxpop.analyses.attractor.classifier import Classifier
from jaxpop.analyses.attractor.record import Stage
from jaxpop.runtime import backend
from jaxpop.runtime.device.finding import found_by
from jaxpop.runtime.device_kernels import stage_source
from jaxpop.runtime.staged import NativeKernels
from jaxpop.scans.study import Study

pytest.importorskip("cuda.core", reason="it needs the extra [cuda]")
from cuda_driver import Card, Driver

from jaxpop.runtime.device.cuda import cubin

slow = pytest.mark.slow
OTHERS = [
    pytest.param(name, marks=slow) for name in ("survival", "circle", "henon", "pest", "flow")
]
A100, H100 = Card("A100", 80, 2**28), Card("H100", 90, 2**28)


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
@pytest.mark.parametrize("name", ["consumer", *OTHERS])
@slow
def test_nvrtc_compiles_every_stage(name, architecture):
    system, log = Study(problem(name)[0], None, None).system, io.StringIO()
    classifier = Classifier(system, jp.Criteria())
    cpu = NativeKernels(classifier, backend.native_backend(classifier.workload, "float64"))
    with cpu.backend.arithmetic():
        for stage in (stages := set(Stage) - {Stage.RESTART, Stage.DONE}):
            assert cubin(stage_source(cpu, stage).text, architecture, log).startswith(b"\x7fELF")
    assert log.getvalue().count(f"function 'advance' for '{architecture}'") == len(stages)
    if not system.is_continuous:
        assert set(re.findall(r"(\d+) bytes spill", log.getvalue())) == {"0"}


def with_a_driver(check, folder, cards, *arguments):
    # The stand-in runs the text of a binary, which it sees only while that is compiled.
    os.environ["JAXPOP_CACHE"] = str(folder / "kernels")
    driver = Driver(folder, *cards).install()
    check(driver, *arguments)
    assert not driver.breaches and not driver.held and not driver.context


@pytest.fixture
def on_a_stand_in(tmp_path):
    if sys.platform != "linux" or not shutil.which("c++"):
        pytest.skip("the stand-in for CUDA's driver needs Linux and a C++ compiler")

    def run(check, cards, *arguments):
        process = scanning.started(with_a_driver, check, tmp_path, cards, *arguments)
        assert scanning.status(process) == 0

    return run


def two_cards_share_a_scan(driver):
    axes = {"r": np.linspace(2.8, 4.05, 3000)}
    scan = {"model": jp.models.logistic(), "axes": axes, "criteria": scanning.CRITERIA}
    with warnings.catch_warnings(action="error"):
        ds = jp.scan(**scan)
    assert (ds.attrs["device"], ds.attrs["kernel"]) == ("1 × A100, 1 × H100, CUDA", "cuda")
    assert_same_results(ds, jp.scan(**scan, device="cpu"))
    assert min(driver.launches[0], driver.launches[1]) > 50


@pytest.mark.slow
def test_by_default_every_card_is_used_and_gives_the_cpu_s_bits(on_a_stand_in):
    on_a_stand_in(two_cards_share_a_scan, [A100, H100])


def wholly_on_the_card(driver, name):
    backend._LEAST_ON_A_GPU = 1
    model, points = problem(name)
    beside_the_cpu(jp.classify, model, params=points, kernel="cuda")
    assert driver.launches[0] > 50


@pytest.mark.parametrize("name", [pytest.param("consumer", marks=slow), *OTHERS[-2:]])
def test_each_kind_of_model(name, on_a_stand_in):
    on_a_stand_in(wholly_on_the_card, [A100], name)


def memory_runs_out(driver):
    with pytest.warns(UserWarning, match="cuda device 1 cannot be used: CUDA_ERROR_OUT_OF_MEMORY"):
        ds = scanning.scan(device="gpu", axes={"r": [3.0]})
    assert ds.attrs["device"] == "1 × A100, CUDA"
    # Another program takes the card's memory.
    driver.cards = A100._replace(memory=2**10), *driver.cards[1:]
    with pytest.warns(UserWarning) as said:
        scanning.assert_whole(scanning.scan(device="auto"))
    assert re.match("A100 cannot be used: .*OUT_OF_MEMORY.* with the CPU$", str(said[-1].message))


@slow
def test_a_full_card_is_named_and_the_run_goes_on(on_a_stand_in):
    on_a_stand_in(memory_runs_out, [A100, H100._replace(memory=0)])


def no_card_is_visible(driver):
    assert found_by("cuda") == ((), "the driver lists no device", ())


def test_a_driver_with_no_card_is_no_fault(on_a_stand_in):
    on_a_stand_in(no_card_is_visible, [])

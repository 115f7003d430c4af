"""A device is not trusted: what a run does when one is wrong, fails, or cannot take a model."""

import copy
import json

import jax.numpy as jnp
import pytest
import scanning
from device_models import assert_same_results
from jax.scipy.special import erf

import jaxpop as jp
from jaxpop.analyses.attractor.classifier import Classifier
from jaxpop.cli import main
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.runtime import selection
from jaxpop.runtime.device.finding import Found
from jaxpop.runtime.device.protocol import DeviceError
from jaxpop.runtime.rows import RowFormat


@pytest.fixture
def card(opencl, monkeypatch):
    """The machine's one GPU, for a test to break. Whatever it compiles is cached apart."""
    card = copy.copy(opencl)
    card.facts = opencl.facts._replace(name="Card", is_gpu=True)
    monkeypatch.setattr(selection, "wanted_devices", lambda choices: [card])
    monkeypatch.setattr(selection, "local_devices", lambda platform: ())
    return card


def miscompile(card, old, new, where=""):
    compiled = card.compiled
    card.facts = card.facts._replace(target=f"{card.facts.target}: {new} for {old} with {where}")
    card.compiled = lambda text: compiled(text.replace(old, new) if where in text else text)


def rounds_twice(card):
    miscompile(card, "typedef float f32;", "typedef float f32;\n#define sqrt(x) (1 / rsqrt(x))\n")
    return "differs from the CPU on"


def is_wrong_in_a_stage(card):
    """The self-check passes."""
    width = RowFormat(Classifier(FlatSystem(jp.models.logistic()), jp.Criteria())).width
    last = "is_fresh ? 0 : (i32)saved[0], budget);"
    miscompile(card, last, f"{last} if (WIDTH == {width}) row[WIDTH - 1] += 1e-9;")
    return "orbits differ from the CPU's in BEGIN"


def loses_the_end_of_a_transfer(card):
    assert selection.fault_of(card, "float64") is None
    write = card.write

    def short(memory, array):
        array = array.copy("K")
        if array.ndim == 2 and len(array) > 1:
            array[-len(array) // 8 :] = 0
        write(memory, array)

    card.write = short
    return "orbits reached it with other values"


def has_no_float64(card):
    card.facts = card.facts._replace(has_float64=False)
    return "it has no float64"


def cannot_compile(card):
    miscompile(card, "typedef float f32;", "no C at all")
    return "BUILD_PROGRAM_FAILURE"


def is_lost_midway(card):
    launch, launches = card.launch, iter(range(10**9))
    assert selection.fault_of(card, "float64") is None

    def failing(*arguments):
        if next(launches) > 12:
            raise DeviceError("the device is lost")
        launch(*arguments)

    card.launch = failing
    return "the device is lost"


def has_no_memory_left(card):
    assert selection.fault_of(card, "float64") is None
    allocated = card.allocated
    card.allocated = lambda size: allocated(size * 2**40)
    return "INVALID_BUFFER_SIZE"


AT_FIRST_USE = [rounds_twice, has_no_float64, cannot_compile]
LATER = [loses_the_end_of_a_transfer, is_wrong_in_a_stage, is_lost_midway, has_no_memory_left]
FAULTS = [*AT_FIRST_USE, *LATER]


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
def test_a_run_says_so_in_one_line_and_goes_on_with_the_cpu(card, fault, tmp_path, monkeypatch):
    expected, reason, counts = scanning.whole(), fault(card), scanning.counted_progress(monkeypatch)
    with pytest.warns(UserWarning, match="Card cannot be used: .* with the CPU$") as said:
        ds = scanning.scan(tmp_path, device="auto")
    (line,) = (str(each.message) for each in said)
    assert reason in line and "\n" not in line and said[0].filename == scanning.__file__
    assert_same_results(jp.load(tmp_path), expected)
    assert sum(counts) == ds.kind.size
    assert (
        ds.attrs["device"].startswith("cpu")
        if fault in AT_FIRST_USE
        else "then the CPU" in ds.attrs["device"]
    )


@pytest.mark.parametrize("fault", FAULTS)
def test_it_is_an_error_where_a_gpu_was_asked_for(card, fault, tmp_path):
    with pytest.raises(ValueError, match=f"Card cannot be used: .*{fault(card)}.*jaxpop devices"):
        scanning.scan(store := tmp_path / "scan.zarr", device="gpu")
    if fault in AT_FIRST_USE:
        assert not store.exists()
    else:
        with pytest.warns(UserWarning):
            scanning.assert_right_or_pending(jp.load(store))
    scanning.assert_whole(scanning.scan(store))


@pytest.mark.slow
def test_a_sound_device_goes_on_beside_a_faulty_one(card, opencl, monkeypatch):
    has_no_float64(card)
    monkeypatch.setattr(selection, "wanted_devices", lambda choices: [card, opencl])
    with pytest.warns(UserWarning, match="^Card cannot be used: it has no float64$"):
        ds = scanning.scan(device="auto")
    assert ds.attrs["device"] == f"1 × {opencl.facts.name}, OpenCL"
    assert_same_results(ds, scanning.whole())


def shrunk(change):
    return jp.Map(lambda s, p: change(s.x) / 2, state={"x": 0.3})


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (jp.models.leslie(classes=33), "too large for a thread of Card: its state has 33 numbers"),
        (shrunk(erf), r"uses `erf` at .*test_device_faults.py:\d+.*, which jaxpop's GPU compiler"),
        (
            shrunk(lambda x: jnp.cumsum(x * jnp.ones(10_000))[-1] / 1e4),
            "too large for a thread of Card: its arrays take",
        ),
    ],
)
def test_a_model_that_no_thread_can_run_goes_to_the_cpu_and_says_so(card, model, reason):
    with pytest.warns(UserWarning, match=f"{reason}.*; it runs on the CPU"):
        ds = jp.classify(model, criteria={"max_steps": 512})
    assert ds.attrs["kernel"] == "llvm" and ds.kind != jp.Kind.FAILED


@pytest.mark.slow
def test_the_devices_command_shows_checks_and_what_a_model_needs(card, monkeypatch, capsys):
    def shown(*words):
        assert main(["devices", *words, "--json"]) == 0
        return {each["name"]: each["facts"] for each in json.loads(capsys.readouterr().out)}

    found = {"opencl": Found((card,)), "cuda": Found(absence="no driver")}
    monkeypatch.setattr("jaxpop.runtime.device.finding.found_by", found.get)
    facts = shown("logistic")
    assert facts["no device"] == {"reason": "no driver"}
    assert (facts["Card"]["float64"], facts["Card"]["used"]) == ("self-check passed", "by default")
    assert facts["Card"]["this model"] == "runs"
    assert "too large for a thread" in shown("daphnia")["Card"]["this model"]
    has_no_float64(card)
    assert main(["devices"]) == 0
    assert "self-check failed: it has no float64" in capsys.readouterr().out

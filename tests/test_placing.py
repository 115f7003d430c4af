"""`device="cpu"` keeps off JAX's default device, and float32 keeps its digits on a GPU."""

import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scanning
from test_xla_on_gpus import lowered_for_cuda

import jaxpop as jp
from jaxpop.analyses.attractor.record import Stage
from jaxpop.cli import main

RATES = np.array([2.0, 2.5])


def pair():
    """Its step makes arrays while it is traced, and its default is derived."""
    return jp.Map(
        lambda s, p: p.r * s.x * (1 - jnp.asarray(np.eye(2)) @ s.x),
        state={"x": [0.3, 0.4]},
        params={"a": 2.0, "r": lambda p: jnp.abs(p.a)},
        populations="x",
    )


def quick_calls(folder):
    model = pair()
    yield "advance", model.advance(device="cpu")
    yield "orbit", jp.orbit(model, 3, device="cpu")
    yield "scan", jp.scan(model, {"a": RATES}, device="cpu")
    yield "classify", jp.classify(model, params={"a": RATES}, device="cpu")
    yield "maxima", jp.maxima(model, {"a": RATES}, years=2, device="cpu")
    (file := folder / "a.ode").write_text("par a=1\nx'=cos(t)-a*x\nglobal 0 t {x=exp(a)}")
    words = ["orbit", str(file), "--length", "2*pi", "--steps", "2", "--device", "cpu"]
    yield "jaxpop orbit", main(words)


def other_calls(folder):
    model, axes = pair(), {"a": RATES}
    yield "sweep", jp.sweep(model, axes, spectrum=1, device="cpu")
    yield "attractors", jp.attractors(model, axes, {"x": (0.1, 0.5)}, samples=4, device="cpu")
    flow = jp.models.rosenzweig_macarthur()
    yield "flow", jp.classify(flow, spectrum="all", device="cpu")
    yield "flow's orbit", jp.orbit(flow, 2, device="cpu")
    yield "season", jp.orbit(jp.models.growing_season(), 2, within=4, device="cpu")
    yield "xla", jp.scan(jp.models.ricker(), {"r": [1.5]}, store=folder, kernel="xla", device="cpu")


def beside_another_default(calls, folder):
    """A second host device plays the GPU: it is JAX's default, and no CPU to jaxpop."""
    from jax._src import compiler

    os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"
    host, card = jax.local_devices()
    jax.config.update("jax_default_device", card)
    jax.local_devices = lambda backend: {"cpu": [host], "gpu": [card]}[backend]
    strays, compile_it = [], compiler.compile_or_get_cached

    def watched(backend, program, devices, *rest, **more):
        if card in devices:
            strays.append(str(program).partition("\n")[0])
        return compile_it(backend, program, devices, *rest, **more)

    compiler.compile_or_get_cached = watched
    for name, result in calls(folder):
        assert not strays, (name, strays)
        assert not any(card in array.devices() for array in jax.live_arrays()), name
        assert not isinstance(result, int) or result == 0, name
    for device in ("auto", "gpu"):
        strays.clear()
        # Each count of moments has its own code, so each call compiles.
        jp.orbit(pair(), 4, within=len(device), device=device)
        assert strays, device


@pytest.mark.parametrize("calls", [quick_calls, pytest.param(other_calls, marks=pytest.mark.slow)])
def test_nothing_runs_on_the_default_device(calls, tmp_path):
    assert scanning.status(scanning.started(beside_another_default, calls, tmp_path)) == 0


@pytest.mark.parametrize(
    "call",
    [
        lambda **how: jp.orbit(pair(), 2, **how),
        lambda **how: jp.maxima(pair(), {"a": RATES}, **how),
        lambda **how: pair().advance(**how),
    ],
)
def test_a_device_that_is_not_there_is_refused(call):
    with pytest.raises(ValueError, match="unknown device 'gup'"):
        call(device="gup")
    if jax.default_backend() == "cpu":
        with pytest.raises(ValueError, match=r"JAX finds none|jaxpop finds no device"):
            call(device="gpu")


@pytest.mark.parametrize("kind", [jp.Map, jp.Flow])
def test_float32_matrix_products_are_not_tf32(kind):
    matrix = np.random.default_rng(0).uniform(-0.1, 0.1, (20, 20))
    model = kind(lambda s, p: jnp.tanh(matrix @ s.x), state={"x": np.ones(20)})
    text = lowered_for_cuda(model, Stage.SETTLE, precision="float32")
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in each for each in products)
    assert jax.config.jax_default_matmul_precision is None

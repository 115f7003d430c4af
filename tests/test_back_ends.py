"""Which back end runs a model, and that all of them agree."""

import re
import shutil
import subprocess
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import by_xla, compiled
from llvmlite.binding import parse_assembly

import jaxpop as jp
from jaxpop.analyses.attractor.classifier import Classifier, InitialValues
from jaxpop.analyses.attractor.record import Stage
from jaxpop.compiler import native
from jaxpop.runtime.rows import RowFormat
from jaxpop.scans.engine import Engine
from jaxpop.scans.study import Study

RATES = {"r": np.array([1.5, 2.2, 2.6, 3.0])}
ARM = native.Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon")


def assert_is_ricker(ds):
    assert ds.period.values.tolist() == [1, 2, 4, 0] and ds.kind[-1] == jp.Kind.CHAOTIC
    assert float(ds.lyapunov[0]) == pytest.approx(np.log(0.5), rel=1e-7)


def ricker(exponential):
    def step(s, p):
        return s.x * exponential(p.r * (1 - s.x))

    return jp.Map(step, state={"x": 0.3}, params={"r": 1.0}, populations="x")


@pytest.mark.parametrize("name", jp.models.__all__)
@pytest.mark.slow
def test_a_year_of_each_built_in_model_is_the_same_as_in_xla(name):
    # At Daphnia's stability limit, rounding decides which adaptive steps are taken.
    options = {"daphnia": {"cells": 40, "steps": 400}, "leslie": {"classes": 20}}
    model = getattr(jp.models, name)(**options.get(name, {}))
    study = Study(model, None, None)
    system, point = study.system, np.hstack(study.points({}, 1))
    rows = point * np.random.default_rng(0).uniform(0.95, 1.05, (9, point.size))

    def year(row, _):
        x, theta = row[: system.size], row[system.size :]
        return system.survey(x, theta), system.push(x, theta, x + 1)

    expected = by_xla(year, rows)
    found = compiled(year, rows, 4, along_entries=system.size > 32)(rows)
    tolerance = 1e-12 + 10 * system.noise
    np.testing.assert_allclose(found, expected, tolerance, tolerance * np.abs(expected).max())


@pytest.mark.slow
def test_either_kernel_can_be_forced_and_is_recorded():
    with warnings.catch_warnings(action="error"):
        results = [jp.scan(ricker(jnp.exp), RATES, kernel=k) for k in ("auto", "llvm", "xla")]
    assert [ds.attrs["kernel"] for ds in results] == ["llvm", "llvm", "xla"]
    for ds in results:
        assert_is_ricker(ds)
    np.testing.assert_allclose(results[1].mean_x[:3], results[2].mean_x[:3], rtol=1e-12)
    with pytest.raises(ValueError, match="is for CPUs"):
        jp.scan(ricker(jnp.exp), RATES, kernel="llvm", device="gpu")


def by_convolution(x):
    return jnp.exp(jnp.convolve(x[None], jnp.ones(1))[0])


@pytest.mark.slow
def test_what_the_compiler_lacks_runs_on_xla_with_one_warning_that_names_its_line():
    place = f"conv_general_dilated` at {__file__}:{by_convolution.__code__.co_firstlineno + 1}"
    with pytest.warns(UserWarning) as said:
        ds = jp.scan(ricker(by_convolution), RATES)
    assert len(said) == 1 and place in str(said[0].message) and said[0].filename == __file__
    assert ds.attrs["kernel"] == "xla" and "XLA" in ds.attrs["device"]
    assert_is_ricker(ds)
    with pytest.raises(ValueError, match="conv_general_dilated"):
        jp.scan(ricker(by_convolution), RATES, kernel="llvm")
    with warnings.catch_warnings(action="error"):
        assert jp.scan(ricker(by_convolution), RATES, kernel="xla").equals(ds)


@pytest.mark.parametrize("kernel", ["llvm", pytest.param("xla", marks=pytest.mark.slow)])
def test_a_numpy_constant_serves_both_precisions(kernel):
    # Each kernel has a model of its own, so that nothing is known of it yet.
    kept = np.array([0.1, 0.3 if kernel == "llvm" else 0.2])
    model = jp.Map(lambda s, p: kept * s.x + kept + 1, state={"x": [1, 2]})
    for precision, tolerance in (("float32", 1e-6), ("float64", 1e-14)):
        ds = jp.classify(model, precision=precision, kernel=kernel)
        np.testing.assert_allclose(ds.final_x, (1 + kept) / (1 - kept), rtol=tolerance)


def test_a_linear_solve_in_a_step():
    def step(s, p):
        return jnp.linalg.solve(jnp.array([[0, 2], [1 + p.c, s.x[0] * 0]]), s.x + 1)

    ds = jp.classify(jp.Map(step, state={"x": [1, 2]}, params={"c": 3}), kernel="llvm")
    np.testing.assert_allclose(ds.final_x, [3 / 7, 5 / 7])
    assert float(ds.lyapunov) == pytest.approx(np.log(1 / 8) / 2)


@jax.custom_vjp
def backward_only(x):
    return jnp.exp(x)


backward_only.defvjp(lambda x: (jnp.exp(x),) * 2, lambda y, g: (y * g,))


def by_numpy(x):
    return jax.pure_callback(np.exp, jax.typeof(x), x)


@pytest.mark.slow
@pytest.mark.parametrize("exponential", [backward_only, by_numpy])
def test_what_jax_cannot_differentiate_is_scanned_by_differences(exponential):
    with pytest.warns(UserWarning, match="finite differences"):
        ds = jp.scan(ricker(exponential), {"r": RATES["r"][:2]}, criteria={"first_round": 16})
    assert ds.period.values.tolist() == [1, 2]
    assert float(ds.lyapunov[0]) == pytest.approx(np.log(0.5), rel=1e-7)


def stage_for(processor, stage, model):
    engine = Engine(Study(model, None, None).system, jp.Criteria())
    kernels = engine.runner.kernels(engine.classifier)
    with jax.enable_x64(True):
        module = native.rowwise(kernels.program(stage), 4 * processor.doubles)
    return kernels, module


@pytest.mark.parametrize(
    ("processor", "instruction"),
    [
        (native.Processor("x86_64-linux-gnu", "skylake-avx512", "+avx512f"), r"vfmadd\w+pd.*%zmm"),
        (native.Processor("x86_64-linux-gnu", "haswell", "+avx"), r"vfmadd\w+pd.*%ymm"),
        (native.Processor("x86_64-linux-gnu", "x86-64"), r"\smulpd.*%xmm"),
        (ARM, r"fmla\s+v\d+\.2d"),
    ],
    ids=["AVX-512", "AVX2", "SSE2", "NEON"],
)
def test_each_processor_gets_its_own_vectors(processor, instruction):
    module = stage_for(processor, Stage.WINDOW, jp.models.consumer_resource())[1]
    assembly = native._machine(processor).emit_assembly(parse_assembly(module.text))
    assert len(re.findall(instruction, assembly)) > 40


DRIVER = """
#include <math.h>
#include <stdio.h>
static double table[1 << 16], header[15], columns[1 << 12], scratch[1 << 16];
static long chosen[1 << 10];
void kernel(double *, long *, double *, double *, double *);
int main(void) {
    fread(header, 8, 15, stdin);
    size_t count = fread(table, 8, 1 << 16, stdin);
    for (long k = 0; k < header[0]; k++) chosen[k] = k;
    kernel(table, chosen, header, columns, scratch);
    return fwrite(table, 8, count, stdout) != count;
}
"""


@pytest.mark.skipif(
    not (shutil.which("qemu-aarch64") and shutil.which("aarch64-linux-gnu-gcc")),
    reason="needs qemu-user and gcc-aarch64-linux-gnu",
)
def test_code_for_arm_finds_the_same_cycles(tmp_path):
    study = Study(model := jp.models.consumer_resource(), None, None, ["theta"])
    form = RowFormat(Classifier(study.system, study.criteria))
    starts, thetas = study.points({"theta": np.linspace(2, 15, 21)}, 21)
    rows = form.filled(form.starting(InitialValues(starts, thetas), 0, "float64"), "float64")
    header = np.array([len(rows), 512, *vars(study.criteria).values()], float)
    (tmp_path / "main.c").write_text(DRIVER)
    for stage in (Stage.BEGIN, Stage.WINDOW, Stage.SEARCH, Stage.POLISH):
        (tmp_path / "stage.o").write_bytes(native.compiled(stage_for(ARM, stage, model)[1], ARM)[0])
        build = ["aarch64-linux-gnu-gcc", "-static", "-w", "main.c", "stage.o", "-lm"]
        subprocess.run(build, cwd=tmp_path, check=True)
        given = header.tobytes() + rows.tobytes()
        done = subprocess.check_output(["qemu-aarch64", tmp_path / "a.out"], input=given)
        rows = np.frombuffer(done).reshape(rows.shape)
    found = form.found(form.extracted(rows))
    expected = jp.scan(model, {"theta": np.linspace(2, 15, 21)})
    np.testing.assert_array_equal(found.kind, expected.kind)
    np.testing.assert_allclose(found.lyapunov, expected.lyapunov, rtol=1e-8)

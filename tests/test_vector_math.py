"""The vectorisable replacements, against mpmath and against XLA's own functions."""

import functools
import itertools
import math
import os
import pickle
import platform
import subprocess
import sys

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxpop.engine.vector_math import REPLACEMENTS

TINY, HUGE = sys.float_info.min, sys.float_info.max
EXACT = {
    "atan": mpmath.atan,
    "atan2": mpmath.atan2,
    "cos": mpmath.cos,
    "exp": mpmath.exp,
    "expm1": mpmath.expm1,
    "log": mpmath.log,
    "log1p": mpmath.log1p,
    "pow": mpmath.power,
    "rem": math.fmod,
    "sin": mpmath.sin,
}
BINARY = ["atan2", "pow", "rem"]
SIZES = [0, TINY, 1e-300, 1e-20, 0.5, 1 - 2**-53, 1, 1 + 2**-52, 2, 2.5, 3, 709.7, 710, 1025]
SIZES += [2**53 - 1, 2**53, 1e100, HUGE, math.inf, math.nan]
SPECIAL = [sign * float(size) for size in SIZES for sign in (1, -1)]


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True), mpmath.workprec(120):
        yield


@functools.cache
def batched(name):
    return jax.jit(jax.vmap(REPLACEMENTS[name]))


def evaluate(name, *operands):
    """Pad to one length, so that each function compiles once."""
    results = batched(name)(*(np.resize(x, 2048) for x in operands))
    return np.asarray(results)[: len(operands[0])]


def arity(name):
    return 2 if name in BINARY else 1


@functools.cache
def sample(name):
    """Operands over the whole range, and more where the formula is weakest."""
    rng = np.random.default_rng(0)
    count = 400

    def flat(low, high):
        return rng.uniform(low, high, count)

    def wide(low=-708, high=709.7):
        return np.exp(flat(low, high))

    def signed(x):
        return x * rng.choice([-1, 1], count)

    # Among the floats nearest a multiple of π/2, these multiples leave the least behind.
    turns = [1, 2, 29, 58, 29327, 204551, 1081409, *rng.integers(2**22, size=count).tolist()]
    zeros = [float(n * mpmath.pi / 2) for n in turns]
    angles = [flat(-7, 7), flat(0, 5e6), signed(wide()), zeros]
    bases = [wide(), flat(0.5, 2), flat(1.39, 1.43), 1 + signed(wide(-35, -1))]
    pieces = {
        "atan": [[signed(wide()), flat(0, 3), flat(0.4, 0.6)]],
        "atan2": [
            [signed(wide(*span)) for span in [(-300, 300), (-1, 1), (708, 709.7), (-708, -706)]]
            for _ in range(2)
        ],
        "cos": [angles],
        "exp": [[flat(-708.39, 709.78), flat(-708.39, -707), flat(709, 709.78), flat(-2, 2)]],
        "expm1": [[flat(-45, 709.78), flat(-2, 2), flat(35, 40), signed(wide(high=0))]],
        "log": [[*bases, flat(0, 9)]],
        "log1p": [[wide(), -wide(high=0), flat(-1, 3), flat(0.4, 0.5), wide(-36, 0) - 1]],
        "pow": [
            [*bases, flat(-9, 9)],
            [*(flat(-708, 709.7) / np.log(base) for base in bases), np.round(flat(-30, 30))],
        ],
        "rem": [
            [signed(wide()), signed(wide(-9, 22)), np.round(flat(0, 1e6)) * 0.1],
            [signed(wide(low=-650)), signed(wide(-3, 3)), np.full(count, 0.1)],
        ],
        "sin": [angles],
    }
    return [np.concatenate(operand) for operand in pieces[name]]


@functools.cache
def true_values(name):
    return [EXACT[name](*point) for point in np.column_stack(sample(name)).tolist()]


def assert_accurate(name, results):
    pairs = zip(results.tolist(), true_values(name), strict=True)
    ulps = [float(abs(mpmath.mpf(result) - true) / math.ulp(float(true))) for result, true in pairs]
    assert np.max(ulps) <= (0 if name == "rem" else 2), name


def flush(x):
    x = np.asarray(x)
    return np.where(np.abs(x) < TINY, np.copysign(0.0, x), x)


def assert_agrees(actual, expected):
    """Within 2 ulp, with the same NaNs, infinities and signed zeros."""
    actual, expected = flush(actual), flush(expected)
    assert actual.shape == expected.shape
    ordinary = np.isfinite(expected) & (expected != 0)
    np.testing.assert_array_equal(actual[~ordinary], expected[~ordinary])
    np.testing.assert_array_max_ulp(actual[ordinary], expected[ordinary], 2)
    signed = ~np.isnan(expected)
    np.testing.assert_array_equal(np.signbit(actual[signed]), np.signbit(expected[signed]))


def reference(name, *operands):
    """C's function by way of NumPy, in extended precision where there is one."""
    function = getattr(np, "fmod" if name == "rem" else name)
    with np.errstate(all="ignore"):
        return function(*(np.asarray(x, np.longdouble) for x in operands)).astype(float)


@pytest.mark.parametrize("name", REPLACEMENTS)
def test_accuracy(name):
    assert_accurate(name, evaluate(name, *sample(name)))


WITHOUT_FMA = """
import pickle, sys
import jax, numpy as np
from jaxpop.engine.vector_math import REPLACEMENTS

x = np.array([1 + 2.0**-30])
assert jax.jit(lambda a, b: a * a - b)(x, x * x) == 0, "still fused"
samples = pickle.load(sys.stdin.buffer)
results = jax.jit(lambda s: {name: REPLACEMENTS[name](*s[name]) for name in s})(samples)
pickle.dump(jax.device_get(results), sys.stdout.buffer)
"""


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs an x86 flag")
def test_accuracy_without_fused_multiply_add():
    # XLA fixes the instruction set once per process.
    flags = {"XLA_FLAGS": "--xla_cpu_max_isa=AVX", "JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output(
        [sys.executable, "-c", WITHOUT_FMA],
        input=pickle.dumps({name: sample(name) for name in REPLACEMENTS}),
        env=os.environ | flags,
    )
    for name, results in pickle.loads(output).items():
        assert_accurate(name, results)


@pytest.mark.parametrize("name", REPLACEMENTS)
def test_special_values(name):
    operands = np.array(list(itertools.product(SPECIAL, repeat=arity(name)))).T
    assert_agrees(evaluate(name, *operands), reference(name, *operands))


@pytest.mark.parametrize("name", ["expm1", "log", "log1p", "sin", "cos", "atan"])
def test_subnormals_count_as_zero(name):
    x = np.array([5e-324, 1e-310, -5e-324, -1e-310])
    assert_agrees(evaluate(name, x), reference(name, flush(x)))


@pytest.mark.parametrize("name", REPLACEMENTS)
@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(st.lists(st.floats(allow_subnormal=False), min_size=8, max_size=8))
def test_arbitrary_floats(name, values):
    operands = np.reshape(values, (2, 4))[: arity(name)]
    assert_agrees(evaluate(name, *operands), reference(name, *operands))


@pytest.mark.parametrize("name", BINARY)
@pytest.mark.parametrize("constant", [2.0, 0.7])
def test_constant_operands(name, constant):
    function = REPLACEMENTS[name]
    x = np.random.default_rng(1).uniform(-40, 40, 64)
    first, second = jax.jit(lambda x: (function(constant, x), function(x, constant)))(x)
    assert_agrees(first, reference(name, constant, x))
    assert_agrees(second, reference(name, x, constant))


def test_whole_powers_are_exact():
    x, y = np.array(list(itertools.product(range(1, 21), range(1, 9)))).T
    np.testing.assert_array_equal(evaluate("pow", x.astype(float), y.astype(float)), x**y)


def test_constants_of_the_caller_are_not_merged():
    x = np.exp(np.linspace(-37, 0, 64))
    assert_agrees(jax.jit(lambda x: REPLACEMENTS["log1p"](x - 1))(x), reference("log1p", x - 1))


@pytest.mark.parametrize("name", ["sin", "cos", "rem"])
def test_a_huge_lane_leaves_the_others_alone(name):
    def iterate(x):
        def step(_, x):
            return 9 * REPLACEMENTS[name](*(3.7 * x + 1, 0.9)[: arity(name)])

        return lax.fori_loop(0, 20, lambda i, pair: (pair[0], step(i, sum(pair))), (x, x))[1]

    tiles = jax.jit(jax.vmap(jax.vmap(iterate)))
    calm = np.random.default_rng(2).uniform(0, 9, (2, 64))
    wild = calm.copy()
    wild[0, 0] = 1e200
    np.testing.assert_array_equal(np.ravel(tiles(wild))[1:], np.ravel(tiles(calm))[1:])


@pytest.mark.parametrize("name", ["sin", "cos", "rem"])
def test_the_slow_path_stays_a_branch_in_a_batch(name):
    jaxpr = jax.make_jaxpr(jax.vmap(REPLACEMENTS[name]))(*np.ones((arity(name), 64)))
    assert "cond[" in str(jaxpr)

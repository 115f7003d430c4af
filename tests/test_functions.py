"""The compiled elementary functions, against mpmath and the C library."""

import functools
import itertools
import math
import platform
import sys

import jax
import mpmath
import numpy as np
import pytest
from compiling import assert_same_bits, compiled, on_device
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxpop.compiler.functions import FORMULAS
from jaxpop.compiler.native import host

TINY, HUGE = sys.float_info.min, sys.float_info.max
NAMES = "acos acosh asin asinh atan atan2 atanh cos cosh exp expm1 log log1p sin sinh tan tanh sqrt"
EXACT = {name: getattr(mpmath, name) for name in NAMES.split()} | {
    "cbrt": lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x)),
    "exp2": lambda x: mpmath.power(2, x),
    "logistic": mpmath.sigmoid,
    "pow": mpmath.power,
    "rem": math.fmod,
    "rsqrt": lambda x: 1 / mpmath.sqrt(x),
}
BINARY = ["atan2", "pow", "rem"]
#: What an x86 processor of 2003 has: no rounding, no blending and no fused multiply-add.
SSE2 = host()._replace(name="x86-64", features="")
SIZES = [0, 5e-324, 1e-310, TINY, 1e-300, 1e-20, 0.5, 1 - 2**-53, 1, 1 + 2**-52, 2, 2.5, 3]
SIZES += [709.7, 710, 730, 745, 746, 1025]
SIZES += [2**53 - 1, 2**53, 1e100, HUGE, math.inf, math.nan]
SPECIAL = [sign * float(size) for size in SIZES for sign in (1, -1)]


@pytest.fixture(autouse=True)
def _enough_digits():
    with mpmath.workprec(120):
        yield


@functools.cache
def kernel(name, dtype, processor):
    rows = np.ones((1, arity(name)), dtype)
    return compiled(lambda x, _: getattr(lax, name)(*x), rows, processor=processor)


def evaluate(name, *operands, processor=None):
    rows = np.column_stack(operands)
    return kernel(name, rows.dtype, processor)(rows)[:, 0]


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
    growth = [flat(-709, 709), flat(-3, 3), flat(0.5, 0.7), signed(wide(high=0))]
    within_one = [flat(-1, 1), signed(wide(high=0)), signed(1 - wide(-36, 0))]
    pieces = {
        **{name: [growth] for name in ("cosh", "exp2", "logistic", "sinh", "tanh")},
        **{name: [within_one] for name in ("acos", "asin", "atanh")},
        **{name: [[signed(wide(-744)), flat(-3, 3)]] for name in ("asinh", "cbrt")},
        **{name: [[wide(-744), flat(0, 4)]] for name in ("rsqrt", "sqrt")},
        "acosh": [[1 + wide(-36), flat(1, 3)]],
        "tan": [angles],
        "atan": [[signed(wide()), flat(0, 3), flat(0.4, 0.6)]],
        "atan2": [
            [signed(wide(*span)) for span in [(-300, 300), (-1, 1), (708, 709.7), (-708, -706)]]
            for _ in range(2)
        ],
        "cos": [angles],
        "exp": [[flat(-708.39, 709.78), flat(-746, -707), flat(709, 709.78), flat(-2, 2)]],
        "expm1": [[flat(-45, 709.78), flat(-2, 2), flat(35, 40), signed(wide(high=0))]],
        "log": [[*bases, flat(0, 9), wide(-744, -700)]],
        "log1p": [[wide(), -wide(high=0), flat(-1, 3), flat(0.4, 0.5), wide(-36, 0) - 1]],
        "pow": [
            [*bases, flat(-9, 9)],
            [*(flat(-744, 709.7) / np.log(base) for base in bases), np.round(flat(-30, 30))],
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


def assert_agrees(actual, expected):
    """Within 2 ulp, with the same NaNs, infinities and signed zeros."""
    assert actual.shape == expected.shape
    ordinary = np.isfinite(expected) & (expected != 0)
    np.testing.assert_array_equal(actual[~ordinary], expected[~ordinary])
    np.testing.assert_array_max_ulp(actual[ordinary], expected[ordinary], 2)
    signed = ~np.isnan(expected)
    np.testing.assert_array_equal(np.signbit(actual[signed]), np.signbit(expected[signed]))


def reference(name, *operands):
    """C's function by way of NumPy, in extended precision where there is one."""
    others = {"rem": np.fmod, "rsqrt": lambda x: 1 / np.sqrt(x)}
    others["logistic"] = lambda x: 1 / (1 + np.exp(-x))
    function, dtype = others.get(name) or getattr(np, name), np.result_type(*operands)
    with np.errstate(all="ignore"):
        return function(*(np.asarray(x, np.longdouble) for x in operands)).astype(dtype)


@pytest.mark.parametrize("name", EXACT)
def test_accuracy(name):
    assert_accurate(name, evaluate(name, *sample(name)))


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs an x86 processor")
@pytest.mark.parametrize("name", EXACT)
def test_accuracy_without_fused_multiply_add(name):
    assert_accurate(name, evaluate(name, *sample(name), processor=SSE2))


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_zeros_subnormals_infinities_and_nan(name, dtype):
    with np.errstate(over="ignore"):
        values = np.array([*SPECIAL, 1e-45, -1e-40, -100], dtype)
    operands = np.array(list(itertools.product(values, repeat=arity(name)))).T
    assert_agrees(evaluate(name, *operands), reference(name, *operands))


@pytest.mark.parametrize("name", EXACT)
def test_accuracy_in_float32(name):
    random = np.random.default_rng(0)
    sizes = np.exp(random.uniform(-1, 1, (arity(name), 3, 3000)) * [[88], [4], [0.4]])
    operands = (sizes * random.choice([-1, 1], sizes.shape)).reshape(-1, 9000).astype(np.float32)
    assert_agrees(evaluate(name, *operands), reference(name, *operands))


@pytest.mark.parametrize("name", EXACT)
@settings(derandomize=True, database=None, deadline=None, max_examples=20)
@given(st.lists(st.floats(), min_size=8, max_size=8))
def test_arbitrary_floats(name, values):
    operands = np.reshape(values, (2, 4))[: arity(name)]
    assert_agrees(evaluate(name, *operands), reference(name, *operands))


@pytest.mark.parametrize("name", BINARY)
@pytest.mark.parametrize("constant", [2.0, 3.0, 0.7])
def test_constant_operands(name, constant):
    function, x = getattr(lax, name), np.random.default_rng(1).uniform(-40, 40, (64, 1))
    both = compiled(lambda x, _: (function(constant, x), function(x, constant)), x)(x)
    assert_agrees(both, np.hstack([reference(name, constant, x), reference(name, x, constant)]))


def test_the_derivative_of_a_power_where_the_power_is_out_of_range():
    rows = np.array(list(itertools.product([0, 1e-200, 0.3, 7, 1e200, -2], [0.5, 2, 2.5, -1])))
    slope = compiled(lambda x, _: jax.jvp(lambda base: base ** x[1], [x[0]], [1.0]), rows)
    x, y = rows.T
    assert_agrees(slope(rows)[:, 1], y * reference("pow", x, y - 1))


def test_the_binary_logarithm(monkeypatch):
    """Only later releases of JAX have the primitive, so it takes the natural logarithm's place."""
    monkeypatch.setitem(FORMULAS, "log", FORMULAS["log2"])
    x = np.concatenate([*sample("log"), SPECIAL, powers := 2.0 ** np.arange(-1074, 1024)])
    found = compiled(lambda x, _: lax.log(x), x[:, None])(x[:, None])[:, 0]
    assert_agrees(found, reference("log2", x))
    np.testing.assert_array_equal(found[-len(powers) :], np.arange(-1074, 1024))


def test_whole_powers_are_exact():
    x, y = np.array(list(itertools.product(range(1, 21), range(1, 9)))).T
    np.testing.assert_array_equal(evaluate("pow", x.astype(float), y.astype(float)), x**y)


@pytest.mark.parametrize("name", ["sin", "cos", "rem", "log", "pow"])
def test_a_lane_that_needs_the_library_leaves_the_others_alone(name):
    calm = np.random.default_rng(2).uniform(0, 9, (arity(name), 64))
    wild = calm.copy()
    wild[0, ::8] = -1e200
    others = np.arange(64) % 8 > 0
    np.testing.assert_array_equal(evaluate(name, *wild)[others], evaluate(name, *calm)[others])


@pytest.mark.parametrize("real", ["f8", pytest.param("f4", marks=pytest.mark.slow)])
def test_a_device_gives_the_same_bits(real, opencl):
    def every(x, _):
        return [getattr(lax, name)(*x[: arity(name)]) for name in EXACT]

    samples = [np.column_stack([*sample(name)] * 2)[:, :2] for name in EXACT]
    with np.errstate(over="ignore"):
        rows = np.vstack([*samples, list(itertools.product(SPECIAL, repeat=2))]).astype(real)
    assert_same_bits(on_device(every, rows, opencl)[0], compiled(every, rows)(rows))

"""A function of rows gives NumPy's numbers, whichever way the runtime runs it."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpop.runtime import row_function, staged
from jaxpop.runtime.computation import Workload
from jaxpop.runtime.row_function import RowFunction

X, Y = np.random.default_rng(0).normal(size=(2, 37, 2))


def of_rows(function, key, is_gpu=False):
    workload = Workload(
        name="test",
        key=key,
        is_opaque=key is None,
        size=2,
        cost=10,
        is_uneven=False,
        has_open_loop=False,
        calls_python=False,
        lock=threading.Lock(),
        programs=list,
    )
    return RowFunction("test", function, [2, 2], [2], workload, is_gpu)


def product(x, y):
    return [x * y]


@pytest.mark.parametrize("length", [1, 10**8], ids=["alone", "on threads"])
def test_leading_axes_broadcast(length, monkeypatch):
    monkeypatch.setattr(staged, "usable_cores", lambda: 3)
    monkeypatch.setattr(row_function, "_MOST_NUMBERS", 500)
    (found,) = of_rows(product, "product")(X[:, None], Y[:3], length=length)
    np.testing.assert_array_equal(found, X[:, None] * Y[:3])


def test_an_equal_function_is_not_traced_again():
    of_rows(product, "product")(X, Y)
    again = of_rows(lambda x, y: pytest.fail("it was traced"), "product")
    np.testing.assert_array_equal(again(X, Y)[0], X * Y)


@pytest.mark.parametrize("length", [1, 10**8], ids=["alone", "on threads"])
def test_xla_runs_what_the_compiler_lacks(length):
    (found,) = of_rows(lambda x, y: [jnp.fft.fft(x).real * y], "fft")(X, Y, length=length)
    np.testing.assert_allclose(found, np.fft.fft(X).real * Y, rtol=1e-14)


def test_a_gpu_runs_it_through_xla(monkeypatch):
    monkeypatch.setattr(row_function, "local_devices", lambda platform: jax.devices("cpu"))
    monkeypatch.delattr(staged.native, "rowwise")
    np.testing.assert_array_equal(of_rows(product, None, is_gpu=True)(X, Y)[0], X * Y)

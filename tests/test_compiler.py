"""Both renderers against XLA and against each other: what modellers write, and random programs."""

import mmap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from compiling import assert_same_bits, by_xla, compiled, on_device, program_of
from jax import lax
from jax.extend.core import ClosedJaxpr
from jax.scipy import linalg, special

from jaxpop.compiler import native
from jaxpop.compiler.lowering import Unsupported
from jaxpop.jaxprs.interpreter import needed

MATRIX = np.arange(9.0).reshape(3, 3) / 7
KNOTS = np.linspace(1, 1.9, 40)


def long(x, size=53):
    return jnp.resize(x, size) + np.linspace(0, 1, size).astype(x.dtype)


def place(x, count):
    return (x[0] * 1000).astype(int) % count


@jax.custom_jvp
def rough(x):
    return jnp.floor(x)


rough.defjvp(lambda x, dx: (rough(x[0]), 3 * dx[0]))


def transport(x, k):
    def turn(_, row):
        flux = jnp.pad(row[1:] * row[:-1], 1, constant_values=k) / jnp.max(row)
        return 1 + (flux[1:] + flux[:-1]) / row.sum() + row[np.array([3, 200])].prod() / 9

    return lax.fori_loop(0, 3, turn, long(x, 303))


def rows_that_change_places(x, k):
    def climb(carry):
        count, a, b, odd = carry
        return count - 1, b[::-1] * x[1], a, ~odd

    return lax.while_loop(lambda c: c[1][0] < 30, climb, (0, long(x), long(x) ** 2, False))


def a_loop_that_only_ends_in_its_branch(x, k):
    def halve(y):
        return lax.while_loop(lambda y: y < 9, lambda y: 2 * y, y)

    return lax.cond(x[0] > 1.5, halve, jnp.abs, x[0] - 1.5)


def updates_in_a_loop(x, k):
    def turn(i, total):
        moved = lax.dynamic_update_slice(long(x), x * i, (i + place(x, 40),))
        return total + moved + jnp.zeros(53).at[i + place(x, 7)].add(k)

    return lax.fori_loop(0, 5, turn, jnp.zeros(53, x.dtype))


def integers(x, k):
    n, m = (x * 100).astype(int) - 150, (x[::-1] * 3).astype(int) - 4
    bits = n << m, n >> m, n & m, n | m, n ^ m, ~n, n.astype(np.uint8) >> 2
    return lax.div(n, m), lax.rem(n, m), n // 7, n % 7, abs(n), jnp.sign(n), n**2, *bits


def roundings(x, k):
    y = jnp.floor(x * 20) / 2 - 15
    beyond = (y * 1e30).astype(np.int32), (y * jnp.nan).astype(np.int32)
    return jnp.round(y), lax.round(y), jnp.ceil(y), jnp.trunc(y), jnp.sign(y), *beyond


def not_numbers(x, k):
    y = jnp.where(x > 1.7, jnp.nan, x)
    pairs = jnp.maximum(y, x[0]), jnp.minimum(1.5, y), jnp.fmax(y, 1.3), jnp.clip(y, 1.2, 1.4)
    return *pairs, y.max(), long(y).min(), y.argmax(), jnp.sort(y), jnp.nan_to_num(y), jnp.nansum(y)


def ragged_sums(x, k):
    """Every length leaves another overlap of the last vector, in loops that are peeled."""

    def sums(_, carry):
        y = long(x * carry[0], 33)
        parts = [y[:size] for size in range(17, 26)]
        totals = [z.sum() + (z / 2).prod() + z @ z + jnp.abs(-z).max() + z.min() for z in parts]
        counts = [(z > 2).sum() + ((z > 1.3) & (z < 2.8)).all() + (z > 2.7).any() for z in parts]
        return 1 + 0.1 * jnp.sin(carry[0]), carry[1] + jnp.stack(totals) + jnp.stack(counts)

    return lax.fori_loop(0, 3, sums, (k / 2, jnp.zeros(9, x.dtype)))


def overwritten_in_place(x, k):
    """Carried arrays that read their own old entries: the same one, another, and each other's."""

    def turn(t, arrays):
        a, b, c, d, e = arrays
        return a + 1, jnp.where(a > 3, a, b), c[::-1], jnp.where(d > 2, x[0], d * 1.3), e - e[0] + b

    return lax.fori_loop(0, place(x, 4) + 1, turn, (long(x, 27),) * 5)


def windows_in_a_loop(x, k):
    """Windows that are written in place, and ones whose old or new array is read as well."""

    def turn(t, carry):
        a, b, c, total = carry
        moved = lax.dynamic_update_slice(a, 1.5 * lax.dynamic_slice(a, (t, 0), (2, 19)), (t + 1, 2))
        changed = lax.dynamic_update_slice(b, b[:18][::-1], (place(x, 9) + t,))
        crossed = lax.dynamic_update_slice(b, c[:3], (t,))
        return moved, changed, crossed, total + changed.sum() + a[1] @ moved[2]

    start = jnp.outer(long(x, 5), long(x, 21)), long(x, 29), -long(x, 29), k
    return lax.fori_loop(0, place(x, 6), turn, start)


def passes_that_may_join(x, k):
    """Some need only an earlier pass's entry, and others its neighbour, its sum or its end."""

    def turn(_, y):
        a = jnp.exp(-y)
        b = jnp.tanh(a + y)
        c = jnp.tanh(b[1:] - b[:-1] + a[1:])
        d = jnp.exp(-b / a.sum())
        return jnp.append(c, c.sum() + d[3]) * d + jnp.abs(b - a).max() + b[::-1] * (d @ a) / 40

    return lax.fori_loop(0, 3, turn, long(x, 43))


SMALL = {
    "elementwise": lambda x, k: jnp.log(x) ** k + jnp.sin(x) % 0.3 + jnp.clip(x, 1.2, 1.7) / k,
    "products": lambda x, k: MATRIX @ x + jnp.einsum("i,j,j->i", x, x, x) + jnp.outer(x, x).T[1],
    "moves": lambda x, k: jnp.roll(x, 1) + x[::-1] + jnp.pad(x, 1)[:3] + x[np.array([2, 0, 0])],
    "cut padding": lambda x, k: lax.pad(jnp.outer(x, x), k, [(-1, 0, 1), (1, -2, 0)]),
    "updates": lambda x, k: x.at[0].set(k).at[1:].add(x[:2]).at[2].multiply(k) + jnp.cumsum(x),
    "moving index": lambda x, k: x[jnp.argmax(x)] + jnp.sort(x) + x[k.astype(int)] + x.argsort(),
    "moving update": lambda x, k: x.at[place(x, 5)].set(k).at[place(x, 2)].max(1.5),
    "applied function": lambda x, k: (
        x.at[0].apply(jnp.exp).at[np.array([1, 1, 2])].apply(jnp.sin),
        long(x).at[place(x, 60)].apply(lambda y: y * y),
        long(x, 20).at[2:].apply(lambda y: jnp.where(y < 2, 2 * y, 1.5)),
    ),
    "platform": lambda x, k: lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
    "out of range": lambda x, k: (x[place(x, 9) - 4], jnp.take(x, place(x, 6))),
    "branches": lambda x, k: lax.cond(
        x[0] > 1.5, jnp.exp, jnp.sqrt, lax.cond(k > 1, jnp.log, jnp.cos, x)
    ),
    "switch": lambda x, k: lax.switch(place(x, 5), [jnp.tanh, jnp.square, lambda y: y * k], x),
    "uneven loop": lambda x, k: lax.while_loop(lambda y: y.sum() < 50, lambda y: y * x, x),
    "even loop": lambda x, k: lax.fori_loop(0, k.astype(int), lambda i, y: y * x + i, 0 * x + 1),
    "few loops under vmap": lambda x, k: jax.vmap(
        lambda a: lax.while_loop(lambda y: y < 50, lambda y: y * a, a)
    )(x + 0.5),
    "scan": lambda x, k: lax.scan(
        lambda c, row: (c + row @ x, c * row), k, MATRIX * x, reverse=True
    ),
    "solve": lambda x, k: jnp.linalg.solve(MATRIX + jnp.diag(x[::-1] * 2 - 1.9)[::-1], x),
    "custom jvp": lambda x, k: jax.jvp(lambda y: rough(y) * jax.nn.softplus(y), (x,), (x,)),
    "integers": integers,
    "roundings": roundings,
}
PROGRAMS = SMALL | {
    "not numbers": not_numbers,
    "loops under vmap": lambda x, k: jax.vmap(
        lambda a: lax.while_loop(lambda y: y[0] < 50, lambda y: y * a, jnp.ones(2, x.dtype))
    )(jnp.append(x, long(x) ** 2 + 1.5)[:20] + 0.5),
    "guarded loop": a_loop_that_only_ends_in_its_branch,
    "interp": lambda x, k: (
        jnp.interp(x, KNOTS, np.sin(9 * KNOTS)),
        jnp.interp(x[0], KNOTS, long(x, 40)),
    ),
    "large": lambda x, k: jnp.log(x[:, None] + np.arange(50)).sum(1) + jnp.ones(40).sum() * k,
    "large moves": lambda x, k: (
        jnp.roll(long(x), 5) + jnp.roll(long(x), place(x, 53)) + long(x)[np.arange(53) ** 2 % 53],
        jnp.tile(long(x, 20).reshape(4, 5).T, (2, 3)),
        jnp.split(long(x), [2, 30]),
        jnp.stack([long(x), -long(x)], axis=1)[::3],
    ),
    "large sums": lambda x, k: (
        (m := jnp.outer(long(x, 19), long(x, 21))).sum(0),
        m.max(1),
        m.mean(),
        m @ long(x, 21),
        long(x, 19) @ m,
        m.T @ m,
        lax.cumprod(m / 4, 1, reverse=True),
        (m > 4).any(0),
        m.argmin(1),
        jax.ops.segment_sum(long(x), np.arange(53) % 4, 4),
    ),
    "large branch": lambda x, k: lax.cond(x[0] > 1.5, jnp.cumsum, jnp.sin, long(x)),
    "large scan": lambda x, k: lax.scan(lambda c, v: (jnp.sin(c + v), c), long(x), long(x, 20)),
    "large solves": lambda x, k: (
        jnp.linalg.inv(m := jnp.sin(jnp.outer(long(x, 6), np.arange(6.0))) + 7 * jnp.eye(6)[::-1]),
        jnp.linalg.det(m),
        linalg.solve_triangular(m[::-1], long(x, 6), trans="T"),
        jax.jvp(lambda m: jnp.linalg.solve(m, long(x, 6)), (m,), (m.T,)),
    ),
    "matrix exponential": lambda x, k: linalg.expm(MATRIX - jnp.diag(x)),
    "special functions": lambda x, k: [
        jax.jvp(function, (x - 1,), (x,))
        for function in (
            special.gammaln,
            special.digamma,
            special.erf,
            special.erfinv,
            special.ndtr,
            special.i0,
            special.i1e,
            lambda y: special.gammainc(k, y),
            lambda y: special.betainc(k, 3.0, y),
            lambda y: special.digamma(-3 * y),
        )
    ],
    "transport": transport,
    "ragged sums": ragged_sums,
    "overwritten in place": overwritten_in_place,
    "windows in a loop": windows_in_a_loop,
    "passes that may join": passes_that_may_join,
    "large products": lambda x, k: (
        (m := jnp.sin(jnp.outer(long(x, 13), long(x, 11))) + 2) @ jnp.outer(m[0], long(x, 10)),
        (m > 2.5) @ (m.T > 2.9),
    ),
    "large magnitudes": lambda x, k: [
        jnp.abs(-long(x).at[7].set(odd)).max() for odd in (-0.0, -9.0, jnp.inf, jnp.nan, -jnp.nan)
    ],
    "rows that change places": rows_that_change_places,
    "updates in a loop": updates_in_a_loop,
}
ROWS = np.random.default_rng(0).uniform(1.1, 2, (21, 3))


def expected(name, rows):
    if name == "guarded loop":  # `vmap` takes both branches, and would never end.
        return np.vstack([jax.jit(lambda x: PROGRAMS[name](x, 2.0))(row) for row in rows])
    return by_xla(PROGRAMS[name], rows)


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_gives_what_xla_does(name):
    with jax.enable_x64(True):
        wanted = expected(name, ROWS)
    for along_entries in (False, True):
        found = compiled(PROGRAMS[name], ROWS, 8, along_entries)(ROWS)
        np.testing.assert_allclose(found, wanted, rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("name", ["elementwise", "solve", "switch", "interp", "special functions"])
def test_a_program_in_float32(name):
    rows = ROWS.astype(np.float32)
    found = compiled(PROGRAMS[name], rows)(rows)
    np.testing.assert_allclose(found, expected(name, rows), rtol=2e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "real"),
    [
        pytest.param(name, real, marks=[pytest.mark.slow] * (name not in SMALL or real != "f8"))
        for name in PROGRAMS
        for real in ("f8", "f4")
        if name != "special functions"
    ],
)
def test_a_program_gives_the_same_bits_on_a_device(name, real, opencl):
    rows = ROWS.astype(real)
    found, _ = on_device(PROGRAMS[name], rows, opencl, budget=50)
    assert_same_bits(found, compiled(PROGRAMS[name], rows)(rows))


def test_a_thread_pauses_within_its_loops_and_loses_nothing(opencl):
    whole, once = on_device(rows_that_change_places, ROWS, opencl)
    paused, often = on_device(rows_that_change_places, ROWS, opencl, budget=1)
    assert once == 1 and often > 10
    assert_same_bits(paused, whole)


def test_a_device_refuses_what_only_the_c_library_computes(opencl):
    with pytest.raises(Unsupported, match="erf"):
        on_device(lambda x, k: special.erf(x), ROWS, opencl)


def with_a_new_parameter(jaxpr, primitive):
    def changed(equation):
        is_it = equation.primitive.name == primitive
        return equation.replace(params=equation.params | {"novel": 1}) if is_it else equation

    return jaxpr.replace(eqns=list(map(changed, jaxpr.eqns)))


@pytest.mark.parametrize("name", ["moves", "updates", "products", "switch", "scan", "uneven loop"])
def test_every_rule_refuses_a_parameter_that_it_does_not_know(name):
    program, _ = program_of(PROGRAMS[name], ROWS)
    for primitive in {each.primitive.name for each in needed(program.jaxpr, program.jaxpr.outvars)}:
        newer = ClosedJaxpr(with_a_new_parameter(program.jaxpr, primitive), program.consts)
        with jax.enable_x64(True), pytest.raises(Unsupported, match=f"{primitive} with novel=1"):
            native.rowwise(newer, 8)


def test_an_applied_function_may_loop():
    def doubled(y):
        return lax.while_loop(lambda y: y < 8, lambda y: 2 * y, y)

    found = compiled(lambda x, k: x.at[1:].apply(doubled), ROWS)(ROWS)
    np.testing.assert_array_equal(found, ROWS * [1, 8, 8])


def test_a_product_in_a_shorter_type_is_refused():
    with pytest.raises(Unsupported, match="dot_general with precision"):
        compiled(lambda x, k: lax.dot(x, x, precision="BF16_BF16_F32"), ROWS)


class RandomProgram:
    """Operations drawn by a seed, on vectors of one size that stay near 1."""

    def __init__(self, seed):
        self.seed, self.size = seed, (2, 5, 17, 40)[seed % 4]

    def __call__(self, x, k):
        values = [long(x, self.size), jnp.full(self.size, k), jnp.cos(long(x[::-1], self.size))]
        return self.block(np.random.default_rng(self.seed), values, 2)

    def block(self, random, values, depth):
        values = list(values)
        for _ in range(random.integers(2, 7)):
            a, b, c = (values[k] for k in random.integers(len(values), size=3))
            is_nested = depth and random.random() < 0.4
            made = self.nested(random, values, depth) if is_nested else self.plain(random, a, b, c)
            values.append(made / (1 + 0.2 * made**2))
        return values[-1] + 0.5 * values[-2], values[random.integers(len(values))]

    def plain(self, random, a, b, c):
        n, shift, order = self.size, random.integers(self.size), random.permutation(self.size)
        moving = (37 * jnp.abs(c[0]) + 0.123).astype(int) % n
        choices = (
            lambda: a * b - c,
            lambda: a / (1.5 + jnp.sin(b)),
            lambda: jnp.exp(-a) + jnp.log1p(b * b),
            lambda: (1.1 + a * a) ** b,
            lambda: jnp.where(a > b + 0.0123, c, jnp.tanh(a)),
            lambda: jnp.maximum(a, b[::-1]),
            lambda: jnp.roll(a, shift) + b[order],
            lambda: a - b.mean() + c.max(),
            lambda: a.at[moving].set(b[shift]),
            lambda: a.at[order[:2]].add(b[moving]),
            lambda: jnp.cumsum(a) / n,
            lambda: jnp.outer(a, b) @ c / n,
            lambda: jnp.concatenate([a[shift:], b[:shift]]),
        )
        return choices[random.integers(len(choices))]()

    def nested(self, random, values, depth):
        seeds, pair = random.integers(2**32, size=2), (values[-1], values[0])
        count = (5 * jnp.abs(values[-1][0]) + 0.123).astype(int) % 4

        def inner(pair, which=0):
            return self.block(np.random.default_rng(seeds[which]), [*values, *pair], depth - 1)

        choices = (
            lambda: lax.fori_loop(0, 3, lambda _, pair: inner(pair), pair),
            lambda: lax.fori_loop(0, count, lambda _, pair: inner(pair)[::-1], pair),
            lambda: lax.cond(count > 1, inner, lambda pair: inner(pair, 1), pair),
            lambda: lax.scan(lambda c, v: (inner((c[0] + v, c[1])), c[1]), pair, values[0][:2])[1],
        )
        first, second = choices[random.integers(len(choices))]()
        return first - 0.5 * second


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 160))]
)
def test_a_random_program_gives_what_xla_does_in_any_batch(seed):
    program = RandomProgram(seed)
    wanted = by_xla(program, ROWS)
    for along_entries in (False, True):
        run = compiled(program, ROWS, 8, along_entries)
        np.testing.assert_allclose(found := run(ROWS), wanted, rtol=1e-9, atol=1e-11)
        np.testing.assert_array_equal(run(ROWS[::-2]), found[::-2])


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(k, marks=pytest.mark.slow) for k in range(3, 48))]
)
def test_a_random_program_gives_the_same_bits_on_a_device(seed, opencl):
    program = RandomProgram(seed)
    found, _ = on_device(program, ROWS, opencl, budget=50)
    assert_same_bits(found, compiled(program, ROWS)(ROWS))
    np.testing.assert_allclose(found, by_xla(program, ROWS), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("along_entries", [False, True])
@pytest.mark.parametrize("name", ["transport", "passes that may join", "ragged sums"])
def test_joining_loops_changes_no_bit(name, along_entries, monkeypatch):
    def lowered():
        program, _ = program_of(PROGRAMS[name], ROWS)
        with jax.enable_x64(True):
            loops = native.rowwise(program, 8, along_entries, is_large=True).text.count("br i1")
        return loops, compiled(PROGRAMS[name], ROWS, 8, along_entries, is_large=True)(ROWS)

    fewer, joined = lowered()
    monkeypatch.setattr(native, "fuse", lambda results, passes: None)
    more, apart = lowered()
    assert fewer < more
    assert_same_bits(joined, apart)


@pytest.mark.skipif(not native.host().triple.startswith("x86"), reason="only x86 flushes")
@pytest.mark.parametrize("along_entries", [False, True])
def test_only_a_large_state_s_kernel_flushes_subnormal_numbers(along_entries):
    rows = np.full((1, 40), 1e-300)
    found = compiled(lambda x, k: x * 1e-10, rows, along_entries=along_entries)(rows)
    # NumPy's product also shows that the thread's own arithmetic is as it was.
    assert (rows * 1e-10 > 0).all() and (found == rows * 1e-10 * (not along_entries)).all()


@pytest.mark.parametrize("along_entries", [False, True])
def test_the_code_does_not_grow_with_the_state(along_entries):
    def lines(size):
        def year(x, k):
            return lax.fori_loop(0, 9, lambda _, x: jnp.roll(x, 1) * jnp.exp(k - x.sum()), x)

        program, _ = program_of(year, np.ones((1, size)))
        return native.rowwise(program, 8, along_entries).text.count("\n")

    assert lines(41) == lines(40_001)


def test_code_finds_its_constants_in_a_crowded_address_space():
    program, table = program_of(lambda x, k: jnp.exp(x) + special.erf(x), ROWS)
    code = native.compiled(native.rowwise(program, 8), native.host())
    random, kept = np.random.default_rng(0), []
    for _ in range(600):
        kept += [mmap.mmap(-1, int(random.choice([4096, 8192, 2**28]))), native.Kernel(code)]
        kept[-1](table, np.arange(len(table)), [0])
        np.testing.assert_allclose(table[:, 3:], np.exp(ROWS) + scipy.special.erf(ROWS))
        kept.pop(random.integers(len(kept)))

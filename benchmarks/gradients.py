"""What gradients add to a map of cycles, and how near they come to closed forms."""

import functools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxpop as jp
from benchmarks.report import Row
from benchmarks.timing import seconds
from jaxpop.inputs.types import Named, Params


def _host_and_parasitoid() -> jp.Model:
    def step(s: Named, p: Params) -> tuple[Array, Array]:
        escaping = jnp.exp(-p.a * s.y / (1 + p.b * s.x))
        recruits = s.x * jnp.exp(p.r * (1 - s.x / p.K)) * escaping * (1 - p.h)
        return p.s * s.x + recruits + p.i, p.c * s.x * (1 - escaping) + p.w * s.y + p.j

    params = {"r": 1.0, "K": 1.0, "a": 1.5, "b": 0.2, "c": 1.0}
    params |= {"s": 0.05, "h": 0.1, "i": 0.01, "w": 0.1, "j": 0.001}
    state = {"x": 0.5, "y": 0.3}
    return jp.Map(step, state=state, params=params, populations=state, name="a map")


def _predator_and_prey() -> jp.Model:
    def field(t: Array, s: Named, p: Params) -> tuple[Array, Array]:
        eaten = p.a * s.x * s.y / (p.b * (1 + p.eps * jnp.cos(2 * jnp.pi * t)) + s.x)
        prey = p.r * s.x * (1 - s.x / p.K) - eaten - p.h * s.x + p.i
        return prey, p.e * eaten - p.d * s.y - p.q * s.y**2

    params = {"r": 6.28, "K": 1.0, "a": 12.57, "b": 0.4, "eps": 0.2}
    params |= {"e": 1.0, "d": 6.28, "h": 0.1, "i": 0.001, "q": 0.1}
    state = {"x": 0.5, "y": 0.2}
    return jp.SeasonalODE(field, state=state, params=params, populations=state, name="a forced ODE")


def _with_young_predators() -> jp.Model:
    """Its orbits settle in the first round, so that a scan without gradients costs very little."""

    def field(t: Array, s: Named, p: Params) -> tuple[Array, Array, Array]:
        eaten = p.a * s.x * s.y / (p.b * (1 + p.eps * jnp.cos(2 * jnp.pi * t)) + s.x)
        prey = p.r * s.x * (1 - s.x / p.K) - eaten - p.h * s.x
        return prey, p.e * eaten - p.g * s.young, p.g * s.young - p.d * s.y - p.q * s.y**2

    params = {"r": 6.28, "K": 1.0, "a": 12.57, "b": 0.6, "eps": 0.2}
    params |= {"e": 1.0, "d": 6.28, "h": 0.1, "g": 20.0, "q": 0.1}
    state, name = {"x": 0.3, "young": 0.3, "y": 0.3}, "an ODE that settles at once"
    return jp.SeasonalODE(field, state=state, params=params, populations=state, name=name)


def gradients(scale: float) -> Iterator[Row]:
    windows = {
        _host_and_parasitoid(): (512, {"r": (0.5, 2.5), "a": (0.2, 1.5)}),
        _predator_and_prey(): (128, {"eps": (0, 0.4), "b": (0.36, 0.6)}),
        _with_young_predators(): (64, {"eps": (0, 0.4), "b": (0.5, 0.7)}),
    }
    for model, (side, window) in windows.items():
        side = max(2, int(side * scale))
        axes = {name: np.linspace(*ends, side) for name, ends in window.items()}
        plain = functools.partial(jp.scan, model, axes)
        whole = functools.partial(plain, gradients="all")
        first, more = seconds(plain), seconds(whole)
        own, its, ds = seconds(whole, 5), seconds(plain, 5), whole()
        yield Row(
            f"Cycles of {model.name}, {side}², with all {ds.parameter.size} gradients",
            "the same without",
            own / its,
            f"{own:.2f} s; {its:.2f} s. At first {more:.1f} s more than {first:.1f} s. "
            f"{float(ds.gradient_lyapunov.isnull().mean()):.2%} are NaN",
            is_cost=True,
        )
    yield _error_on_cycles(max(2, int(256 * scale)))
    yield _error_on_curves(max(2, int(64 * scale)))


def _error_on_cycles(side: int) -> Row:
    model = jp.Map(
        lambda s, p: s.x * (1 - p.h) * jnp.exp(p.r * (1 - s.x)),
        state={"x": 0.5},
        params={"r": 2.0, "h": 0.2},
        populations="x",
    )
    axes = {"r": np.linspace(0.7, 3.5, side), "h": np.linspace(0, 0.45, side)}
    ds = jp.scan(model, axes, gradients="h")
    errors = abs(ds.gradient_mean_x.squeeze() * ds.r * (1 - ds.h) + 1).values
    return _error_row("cycles", errors[ds.kind == jp.Kind.PERIODIC], 1e-7)


def _error_on_curves(side: int) -> Row:
    """The mean square of a linear map under a rotating force is known."""

    def step(s: Named, p: Params) -> tuple[Array, Array]:
        return p.a * s.x + jnp.cos(2 * jnp.pi * s.angle), s.angle + p.omega

    model = jp.Map(
        step,
        state={"x": 0.5, "angle": 0.1},
        params={"a": 0.5, "omega": 0.3},
        angles={"angle": 1.0},
        observables={"square": lambda s, p: s.x**2},
    )
    axes = {"a": np.linspace(0.1, 0.8, side), "omega": np.linspace(0.1, 0.45, side) * np.pi / 3}
    ds = jp.scan(model, axes, gradients="omega")
    angle = 2 * np.pi * ds.omega
    right = -2 * np.pi * ds.a * np.sin(angle) / (1 + ds.a**2 - 2 * ds.a * np.cos(angle)) ** 2
    errors = abs(ds.gradient_mean_square.squeeze() / right - 1).values
    return _error_row("curves", errors[ds.kind == jp.Kind.QUASIPERIODIC], 1e-4)


def _error_row(what: str, errors: np.ndarray, allowed: float) -> Row:
    worst = np.nanmax(errors)
    return Row(
        f"The greatest relative error of a gradient on {errors.size:,} {what}, by a closed form",
        f"{allowed:g}",
        worst / allowed,
        f"{worst:.1e}; {np.isnan(errors).mean():.2%} are NaN",
        is_cost=True,
    )

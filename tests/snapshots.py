"""Whole results of a spread of runs, to show that a change to the code has changed no result.

    python tests/snapshots.py write FOLDER [NAME ...]      before the change
    python tests/snapshots.py compare FOLDER [NAME ...]    after it, in every bit

A NAME may be the beginning of several. `test_snapshots.py` holds the results in `data/snapshots`
to what any machine gives; write that folder again when a result is meant to change.
"""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import xarray as xr
from drivers import RICKER

import jaxpop as jp
from jaxpop import models

FOLDER = Path(__file__).parent / "data" / "snapshots"
CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def grid(side, **ranges):
    return {name: np.linspace(*ends, side) for name, ends in ranges.items()}


@case
def map_curves():
    return jp.scan(models.consumer_resource(), grid(14, theta=(10, 40), delta=(0.2, 0.8)))


@case
def map_chaos_and_spectrum():
    return jp.scan(models.henon(), grid(12, a=(0, 1.6), b=(-0.4, 0.4)), spectrum="all")


@case
def map_float32():
    return jp.scan(models.logistic(), grid(48, r=(0.5, 4.1)), precision="float32")


@case
def map_angle():
    return jp.scan(models.circle(), grid(9, omega=(0.03, 0.97), K=(0.1, 2)))


@case
def map_invasion():
    return jp.scan(models.nicholson_bailey(), grid(10, r=(0.3, 3.1), a=(0.01, 0.4)))


@case
def map_noise():
    return jp.scan(RICKER, grid(4, r=(0.3, 1.8), sigma=(0.05, 0.4)), seed=3)


@case
def map_large_state():
    return jp.scan(models.leslie(40), grid(5, F=(2, 60), P=(0.3, 0.9)))


@case
def map_rounding_and_total():
    def step(s, p):
        return p.R * (1 - jnp.exp(-s.n)), s.caught + s.n / 10

    model = jp.Map(step, state={"n": 1.0, "caught": 0.0}, params={"R": 2.0}, populations="n")
    return jp.scan(model, grid(12, R=(0.55, 1.6)))


@case
def map_sweep():
    return jp.sweep(models.henon(), grid(40, a=(0.9, 1.3)))


@case
def map_attractors():
    box = {"x": (-0.5, 0.5), "y": (-0.2, 0.2)}
    return jp.attractors(models.henon(), grid(4, a=(1.0, 1.09)), box, samples=16)


@case
def ode_forced():
    return jp.scan(models.forced_predator_prey(), grid(4, eps=(0, 0.8), b0=(0.2, 0.45)))


@case
def ode_switch_and_trigger():
    model = jp.SeasonalODE(
        lambda t, s, p: s.n * (jnp.where(t < 0.5, p.r, -1) - jnp.where(s.n > 1, 0.5, 0)),
        triggers=jp.Trigger(lambda t, s, p: s.n - 2, lambda s, p: s.n / 3),
        state={"n": 0.5},
        params={"r": 2.0},
        populations="n",
    )
    return jp.scan(model, grid(6, r=(0.5, 1.4)))


@case
def flow_chaos_and_spectrum():
    model = jp.Flow(
        lambda s, p: (-s.y - s.z, s.x + p.a * s.y, 0.2 + s.z * (s.x - p.c)),
        state={"x": 1.0, "y": 1.0, "z": 0.0},
        params={"a": 0.2, "c": 5.7},
    )
    return jp.scan(model, {"c": [2.5, 3.5, 4.0, 5.7]}, spectrum=2)


@case
def flow_populations():
    return jp.scan(models.rosenzweig_macarthur(), grid(6, K=(0.5, 6)))


def of_threshold(found):
    names = ("value", "kind", "period", "rotation", "frequency", "coefficient")
    values = {name: float(getattr(found, name)) for name in names}
    return xr.Dataset(values | {f"sensitivity_{n}": v for n, v in found.sensitivity.items()})


def onset():
    return jp.threshold(models.consumer_resource(), "theta", (10, 30))


@case
def threshold_of_a_map():
    return of_threshold(onset())


@case
def threshold_of_an_ode():
    model = models.forced_predator_prey()
    return of_threshold(jp.threshold(model, "eps", (0, 0.6), params={"b0": 0.4}))


@case
def threshold_of_a_flow():
    return of_threshold(jp.threshold(models.rosenzweig_macarthur(), "K", (9, 1.2)))


@case
def threshold_surface():
    axes = grid(3, delta=(0.4, 0.8), mu_d=(0.45, 0.55))
    return jp.thresholds(models.consumer_resource(), "theta", (6, 40), axes)


@case
def threshold_curve():
    return jp.follow(onset(), "delta", (0.4, 0.8), steps=10)


@case
def threshold_tongue():
    return jp.tongue(onset(), "1/4", "delta", (0.5, 0.8), within=(10, 17), steps=10)


@case
def threshold_branch():
    return jp.branch(models.henon(), "a", (0.1, 1.0))


@case
def threshold_atlas():
    scan = jp.scan(models.henon(), grid(16, a=(0.1, 1.1), b=(0.1, 0.3)))
    return jp.boundaries(models.henon(), scan, 4)


def computed(name):
    arrays = {str(key): variable.values for key, variable in CASES[name]().variables.items()}
    return {key: v.astype(str) if v.dtype.kind in "OT" else v for key, v in arrays.items()}


def recorded(name, folder=FOLDER):
    with np.load(Path(folder) / f"{name}.npz") as arrays:
        return dict(arrays)


def differences(old, new):
    """The recorded variables that have changed or gone. A new one is no difference."""

    def is_same(key):
        return key in new and np.array_equal(
            old[key], new[key], equal_nan=old[key].dtype.kind in "fc"
        )

    return [key for key in old if not is_same(key)]


def main(action, folder, *beginnings):
    status = 0
    for name in (name for name in CASES if name.startswith(beginnings or "")):
        if action == "write":
            Path(folder).mkdir(parents=True, exist_ok=True)
            np.savez_compressed(Path(folder) / name, **computed(name))
        else:
            changed = differences(recorded(name, folder), computed(name))
            print(
                name, f"differs in {', '.join(changed)}" if changed else "is the same", flush=True
            )
            status |= bool(changed)
    return status


if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in ("write", "compare"):
        sys.exit(__doc__)
    sys.exit(main(*sys.argv[1:]))

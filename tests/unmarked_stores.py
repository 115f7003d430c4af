"""The runs in `data/unmarked.zip`, whose fingerprints digest an earlier jaxpop's solver.

Each takes `change`, which is 0 for the model as it was. To make the archive, run this file with
that jaxpop, from commit a0de102.
"""

import shutil
import tempfile
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np

import jaxpop as jp

ARCHIVE = Path(__file__).parent / "data" / "unmarked.zip"


def harvested(change=0):
    """Logistic growth under seasonal fishing, and then a Ricker winter."""
    return jp.SeasonalODE(
        lambda t, s, p: s.n * (1 + change - s.n - p.h * jnp.sin(jnp.pi * t) ** 2),
        event=lambda s, p: s.n * jnp.exp(p.r * (1 - s.n)),
        state={"n": 0.5},
        params={"h": 0.2, "r": 2.0},
        populations="n",
        name="harvested",
    )


def ricker(change=0):
    """The change leaves the steady state where it is."""
    return jp.Map(
        lambda s, p: s.n * jnp.exp((1 + change) * p.r * (1 - s.n / p.K)),
        state={"n": 0.5},
        params={"r": 1.5, "K": 1.0},
        populations="n",
        name="ricker",
    )


def circling(change=0):
    def field(s, p):
        growth, speed = p.mu - s.x**2 - s.y**2, p.omega * (1 + change)
        return growth * s.x - speed * s.y, growth * s.y + speed * s.x

    return jp.Flow(field, state={"x": 0.5, "y": 0.0}, params={"mu": 1.0, "omega": 3.0})


def absent(store, change=0):
    """The parasitoid dies out, more slowly than the host settles, or is not there at all."""

    def step(s, p):
        attacked = -jnp.expm1(-p.a * s.P)
        return s.H * jnp.exp(0.5 * (1 - s.H)) * (1 - attacked), (1 + change) * s.H * attacked

    model = jp.Map(step, state={"H": 1.0, "P": 0.1}, params={"a": 0.9}, populations=("H", "P"))
    return jp.scan(model, {"a": [0.8, 0.9], "P": [0, 0.1]}, store=store)


def season(store, change=0, **options):
    axes = {"r": np.linspace(1, 5, 9), "h": np.linspace(0, 0.6, 4)}
    return jp.scan(harvested(change), axes, store=store, **options)


def steady(store, change=0):
    return jp.sweep(ricker(change), {"r": [0.5, 1.2, 1.6]}, store=store)


def chaos(store, change=0):
    return jp.scan(ricker(change), {"r": np.linspace(2.9, 3.05, 8)}, store=store)


def flow(store, change=0):
    return jp.scan(circling(change), {"mu": [-0.5, 0.3, 0.6]}, store=store)


def surface(store, change=0):
    return jp.thresholds(ricker(change), "r", (1, 3), {"K": [1, 2, 3]}, store=store)


def built_in(store):
    axes = {"a": np.linspace(0.1, 0.9, 6), "b": np.linspace(0.1, 0.3, 4)}
    return jp.scan(jp.models.henon(), axes, store=store)


def namesake(store):
    own = jp.models.henon()
    model = jp.Map(
        lambda s, p: (1.1 - p.a * s.x**2 + s.y, p.b * s.x),
        state=own.state,
        params=own.params,
        name=own.name,
    )
    return jp.scan(model, {"a": np.linspace(0.1, 0.9, 6), "b": [0.1, 0.2]}, store=store)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        with mock.patch("jaxpop.scans.scan.chunk_points", lambda system: 20):
            season(f"{folder}/season", shard="0/2")
        for run in (steady, absent, chaos, flow, surface, built_in, namesake):
            run(f"{folder}/{run.__name__}")
        shutil.make_archive(str(ARCHIVE.with_suffix("")), "zip", folder)

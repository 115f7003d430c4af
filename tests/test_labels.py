"""The classifier against brute-force labels: float64, with up to 400,000 steps a point."""

from pathlib import Path

import numpy as np
import pytest

import jaxpop as jp
from benchmarks.delays import DELAYED
from benchmarks.flows import FLOWS
from benchmarks.odes import FORCED

LABELS = Path(__file__).parent / "data" / "labels"
MAPS = {
    "consumer": (jp.models.consumer_resource, {"theta": lambda p: p.load / (p.delta - p.q)}),
    "survival": (jp.models.prey_survival, {}),
    "circle": (jp.models.circle, {}),
    "henon": (jp.models.henon, {}),
}


def labelled(name):
    model, derived = MAPS[name]
    rows = np.genfromtxt(LABELS / f"{name}.csv", None, delimiter=",", names=True)
    return model(), {n: rows[n] for n in rows.dtype.names[:2]}, derived, rows


def misses(ds, rows):
    """The shares of wrong and of unresolved points."""
    kinds = [jp.Kind[kind.upper()] for kind in rows["kind"]]
    right = (ds.kind.values == kinds) & (ds.period.values == rows["period"])
    unresolved = ds.kind.values == jp.Kind.UNRESOLVED
    return np.mean(~right & ~unresolved), np.mean(unresolved)


def test_few_points_are_wrong_or_unresolved():
    wrong, unresolved = [], []
    for model, values, derived, rows in map(labelled, MAPS):
        ds = jp.classify(model, params=values | derived)
        kinds = [jp.Kind[kind.upper()] for kind in rows["kind"]]
        right = (ds.kind.values == kinds) & (ds.period.values == rows["period"])
        unresolved.extend(ds.kind.values == jp.Kind.UNRESOLVED)
        wrong.extend(~right & (ds.kind.values != jp.Kind.UNRESOLVED))
        cycles = right & (rows["period"] > 0) & (rows["lyapunov"] > -2)
        # The labels have four decimals. A second cycle of the same period may coexist.
        close = np.abs(ds.lyapunov.values - rows["lyapunov"])[cycles] < 2e-4
        assert close.mean() > 0.99
    assert np.mean(wrong) <= 0.002
    assert np.mean(unresolved) <= 0.005


@pytest.mark.parametrize(
    ("problems", "most_wrong", "most_unresolved"),
    [(FORCED, 0.003, 0.002), (FLOWS, 0.005, 0.005), (DELAYED, 0.005, 0.005)],
)
@pytest.mark.slow
def test_few_points_of_odes_are_wrong_or_unresolved(problems, most_wrong, most_unresolved):
    wrong, unresolved = [], []
    for problem in problems:
        rows = np.genfromtxt(LABELS / f"{problem.name}.csv", None, delimiter=",", names=True)
        ds = jp.classify(problem.model(), params={name: rows[name] for name in problem.window})
        kinds = [jp.Kind[kind.upper()] for kind in rows["kind"]]
        right = (ds.kind.values == kinds) & (ds.period.values == rows["period"])
        unresolved.extend(ds.kind.values == jp.Kind.UNRESOLVED)
        wrong.extend(~right & (ds.kind.values != jp.Kind.UNRESOLVED))
    assert np.mean(wrong) <= most_wrong
    assert np.mean(unresolved) <= most_unresolved


@pytest.mark.parametrize(("delta", "edge"), [(0.2, 41.6855634276), (0.5, 16.0232397264)])
def test_the_neimark_sacker_edge_is_clean(delta, edge):
    offsets = np.geomspace(3e-5, 3e-3, 20)
    theta = edge * (1 + np.concatenate([-offsets, offsets]))
    ds = jp.scan(jp.models.consumer_resource(), {"theta": theta}, params={"delta": delta})
    assert ds.period.values[:20].tolist() == [1] * 20
    assert ds.kind.values[20:].tolist() == [jp.Kind.QUASIPERIODIC] * 20


def test_the_showcase_tongues_have_their_rotation_numbers():
    points = {"load": np.array([8.6, 9.3, 9.0]), "delta": np.array([0.62, 0.49, 0.218])}
    ds = jp.classify(jp.models.consumer_resource(), params=points | MAPS["consumer"][1])
    assert ds.period.values.tolist() == [4, 8, 9]
    np.testing.assert_allclose(ds.rotation, [1 / 4, 2 / 8, 2 / 9])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["henon", "predator_prey"])
def test_the_labelling_program_gives_the_labels_again(name):
    labelling = pytest.importorskip("benchmarks.labelling", reason="it needs the extra [benchmark]")
    (problem,) = (each for each in (*labelling.PROBLEMS, *FORCED) if each.name == name)
    assert labelling.check(problem, 12).startswith("of 12 points 0 differ")

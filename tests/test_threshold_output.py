"""Pictures of thresholds, and the command that prints them."""

import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from normal_forms import CUBIC

import jaxpop as jp
from jaxpop.cli import main


@pytest.fixture(scope="module")
def onset():
    return jp.threshold(jp.models.consumer_resource(), "theta", (10, 30))


@pytest.fixture
def ax():
    return Figure().subplots()


def test_elasticities_are_ranked_from_the_top(onset, ax):
    assert jp.plot.elasticities(onset, ax) is ax and ax.yaxis_inverted()
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names == ["mu_d", "delta", "q", "rho"]
    assert [bar.get_width() for bar in ax.patches] == [onset.elasticity[name] for name in names]


def test_a_curve_is_drawn_in_the_coordinates_of_the_axes(onset, ax):
    curve = jp.follow(onset, "delta", (0.6, 0.8), steps=5)
    ax.set(xlabel="load", ylabel="delta")
    with pytest.raises(ValueError, match="x=lambda p"):
        jp.plot.curve(curve, ax)
    jp.plot.curve(curve, ax, x=lambda p: p.theta * (p.delta - p.q))
    expected = np.column_stack([curve.theta * (curve.delta - 0.01), curve.delta])
    np.testing.assert_allclose(ax.lines[0].get_xydata(), expected)
    assert [text.get_text() for text in ax.texts] == ["1:4"]


def test_a_branch_is_dashed_where_it_is_unstable(ax):
    ds = jp.branch(CUBIC, "e", (-0.3, 0.3), params={"a": 0.48, "c": -1}, initial={"x": 4.5})
    low, middle, high, folds = jp.plot.branch(ds, ax=ax).lines
    assert [line.get_linestyle() for line in (low, middle, high)] == ["-", "--", "-"]
    np.testing.assert_allclose(middle.get_xydata()[[0, -1]], [[0.128, 4.6], [-0.128, 5.4]])
    np.testing.assert_allclose(folds.get_xydata(), middle.get_xydata()[[0, -1]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("e", "x")


@pytest.mark.parametrize(
    ("events", "marked"),
    [
        (True, ["transcritical", "flip"]),
        (False, []),
        ("flip", ["flip"]),
        ({"transcritical", "fold"}, ["transcritical"]),
    ],
)
def test_events_are_chosen_by_name(ax, events, marked):
    extinction = jp.branch(jp.models.consumer_resource(), "theta", (1, 10))
    jp.plot.branch(extinction, ax=ax, events=events)
    assert [text.get_text() for text in ax.texts] == marked


def test_a_label_goes_to_a_solid_stretch_if_there_is_one(ax):
    ds = jp.branch(jp.models.consumer_resource(), "theta", (10, 30))
    jp.plot.branch(ds.isel(arc=slice(None, None, -1)), ax=ax, label="dashed, then solid")
    jp.plot.branch(ds.isel(arc=~ds.stable), ax=ax, label="all dashed")
    lines, labels = ax.get_legend_handles_labels()
    assert labels == ["dashed, then solid", "all dashed"]
    assert [line.get_linestyle() for line in lines] == ["-", "--"]


def test_the_command_prints_a_ranked_table_and_draws_it(capsys, tmp_path):
    picture = tmp_path / "ranks.png"
    assert main(["threshold", "consumer_resource", "theta=10:30", "--plot", str(picture)]) == 0
    head, table, _ = capsys.readouterr().out.split("\n\n")
    assert "theta = 16.0232397264: supercritical Neimark–Sacker" in head
    assert table.splitlines()[1].split() == ["mu_d", "0.5", "-73.135343", "-2.282165"]
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_command_prints_json(capsys):
    assert main(["threshold", "consumer_resource", "theta=10:1", "delta=0.51", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["kind"], facts["state"]) == ("transcritical", {"j": 0, "a": 0})
    assert facts["value"] == pytest.approx(4 * np.exp(-0.5), rel=1e-10)
    assert facts["sensitivity"]["delta"] == pytest.approx(-3 * facts["value"], rel=1e-8)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("theta=10:12", "no threshold in range"),
        ("theta=17:30", "no stable steady state"),
        ("theta=10", "give one parameter a range"),
        ("theta=10:30 delta=0.2:1", "not 2"),
        ("theta=10:30:100", "with no count"),
        ("theta=10:30 --period 0", "--period"),
    ],
)
def test_the_command_fails_briefly(capsys, settings, message):
    assert main(["threshold", "consumer_resource", *settings.split()]) == 2
    out, err = capsys.readouterr()
    assert out == "" and message in err and err.count("\n") == 1

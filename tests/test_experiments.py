"""The scripts that redo the papers, and the frame that they share."""

import importlib
import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

FOLDER = Path(__file__).parent.parent / "experiments"
HEAVY = {"daphnia", "life_histories", "prey_predator"}


@pytest.fixture
def command_line(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(FOLDER)
    return lambda *words: monkeypatch.setattr(sys, "argv", ["x.py", "--out", str(tmp_path), *words])


def claims_in(folder):
    sections = json.loads((folder / "claims.json").read_text())["sections"]
    return [claim for section in sections.values() for claim in section["claims"]]


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in HEAVY))
        for path in sorted(FOLDER.glob("*.py"))
    ],
)
def test_a_quick_run_bears_out_its_claims(script, command_line, tmp_path):
    command_line("--quick")
    runpy.run_path(str(script), run_name="__main__")
    assert sum(claim["verdict"] == "reproduced" for claim in claims_in(tmp_path)) >= 3
    assert list(tmp_path.glob("*.png"))


@pytest.fixture
def common(command_line):
    command_line()
    return importlib.import_module("common")


def run(common, *parts):
    common.run("A title.\n\nA source.", parts, quick=parts)


def test_a_page_gives_each_claim_one_of_three_verdicts(common, tmp_path):
    def part(experiment):
        experiment.number("truncated", "0.42", 0.4267)
        experiment.number("misprint", "0.5", 0.704, finding=common.Finding("A slip.", "0.70"))
        experiment.not_checked("a line", "drawn", "It has no formula.")
        experiment.check("our own", "fine", True)

    run(common, part)
    page = (tmp_path / "claims.md").read_text()
    assert "Claims reproduced: 1, differs: 1, not checked: 1." in page
    assert "| misprint | 0.5 | 0.704 | **differs**, see 1 |" in page
    assert "| not checked, see 2 |\n\n1. A slip.\n2. It has no formula." in page


@pytest.mark.parametrize(
    ("method", "arguments", "pin", "message"),
    [
        ("number", ("0.42", 0.44), None, "should agree"),
        ("number", (1.0, np.nan), None, "should agree"),
        ("number", ("0.5", 0.72), ("0.70",), "recorded result is: 0.70"),
        ("number", ("0.5", np.nan), ("0.70",), "recorded result is: 0.70"),
        ("number", ("0.5", 0.5), ("0.70",), "agrees with the paper"),
        ("statement", ("chaos", "6-cycle", False), ("5-cycle",), "recorded result is: 5-cycle"),
        ("statement", ("chaos", "chaos", True), ("5-cycle", True), "agrees with the paper"),
        ("statement", ("none", "some", False), ("some", False), "recorded result is: some"),
        ("check", ("too far", False), None, "too far"),
    ],
)
def test_an_unexpected_result_fails_and_is_not_published(
    common, tmp_path, method, arguments, pin, message
):
    def part(experiment):
        known = {"finding": common.Finding("A reason.", *pin)} if pin else {}
        getattr(experiment, method)("the claim", *arguments, **known)

    with pytest.raises(SystemExit, match=f"the claim: .*{message}"):
        run(common, part)
    assert "**Failed**" in (tmp_path / "claims.md").read_text()
    with pytest.raises(SystemExit, match="is not published"):
        importlib.import_module("common.gallery").publish(tmp_path, tmp_path)


def test_a_failure_outlives_a_run_of_another_part(common, command_line, tmp_path):
    def right(experiment):
        experiment.number("right", "0.42", 0.42)

    def wrong(experiment):
        experiment.number("wrong", "0.42", 0.44)

    for name in ("wrong", "right"):
        command_line("--only", name)
        with pytest.raises(SystemExit, match="wrong: we get"):
            run(common, right, wrong)
    assert [claim["verdict"] for claim in claims_in(tmp_path)] == ["reproduced", "differs"]


def test_a_palette_keeps_flat_colours_exactly_and_shades_closely(common):
    with_palette = importlib.import_module("common.palette").with_palette
    flat = np.random.default_rng(0).integers(0, 256, (256, 1, 3), np.uint8).repeat(50, axis=1)
    assert np.array_equal(with_palette(Image.fromarray(flat)).convert("RGB"), flat)

    shades = np.linspace(flat[:10, 0], 255, 50, axis=1).astype(np.uint8)
    picture = np.concatenate([flat[:40], shades])
    errors = np.abs(
        np.asarray(with_palette(Image.fromarray(picture)).convert("RGB"), int) - picture
    )
    assert errors[:40].max() == 0
    assert 0 < errors.max() <= 8

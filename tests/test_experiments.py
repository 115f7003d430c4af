"""The scripts that redo the papers, and the frame that they share."""

import json
import runpy
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent.parent / "experiments"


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
        pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem == "daphnia"))
        for path in sorted(FOLDER.glob("*.py"))
    ],
)
def test_a_quick_run_bears_out_its_claims(script, command_line, tmp_path):
    command_line("--quick")
    runpy.run_path(str(script), run_name="__main__")
    assert sum(claim["agrees"] for claim in claims_in(tmp_path)) >= 3
    assert list(tmp_path.glob("*.png"))


def truncated(experiment):
    """Printed numbers."""
    experiment.number("truncated", "0.42", 0.4267)
    experiment.number("a misprint", "0.5", 0.7, finding="A digit is wrong.")


def wrong(experiment):
    experiment.number("two digits off", "0.42", 0.44)
    experiment.number("no value", 1.0, float("nan"))


def test_only_a_claim_that_should_hold_fails_the_script(command_line, tmp_path):
    command_line("--quick")
    from common import run

    run("A title.\n\nA source.", [truncated, wrong], quick=[truncated])
    page = (tmp_path / "claims.md").read_text()
    assert "| a misprint | 0.5 | 0.7 | **no**, see 1 |\n\n1. A digit is wrong." in page

    command_line("--quick", "--only", "wrong")
    with pytest.raises(SystemExit, match="do not:\n  two digits off\n  no value"):
        run("A title.\n\nA source.", [truncated, wrong], quick=[truncated])
    assert [claim["agrees"] for claim in claims_in(tmp_path)] == [True, False, False, False]

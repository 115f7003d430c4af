"""What the package says about itself."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import jaxpop as jp
from jaxpop.cli import main

ROOT = Path(__file__).parent.parent


def test_one_version_everywhere(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"jaxpop {jp.__version__}\n"
    assert f"\nversion: {jp.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_whatever_is_imported_is_a_listed_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    required = [*project["dependencies"], *extras["cluster"], *extras["opencl"], *extras["cuda"]]
    listed = {re.split(r"[\[>]", each)[0] for each in required}
    listed |= {"cloudpickle", "distributed"}  # parts of dask[distributed]
    imported = set()
    for path in (ROOT / "jaxpop").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    homes = packages_distributions()
    outside = imported - sys.stdlib_module_names - {"jaxpop"}
    for name in outside:
        assert listed & {home.lower().replace("_", "-") for home in homes[name]}, name


@pytest.mark.parametrize("python", ["3.11.0", "3.12.0", "3.13.0", "3.14.0"])
def test_the_lock_pins_every_requirement_and_names_no_registry(python):
    text = (ROOT / "requirements.lock").read_text()
    assert not re.search(r"://|^-|@", text, re.MULTILINE)
    pins = [Requirement(line) for line in text.splitlines() if not line.startswith("#")]
    here = {"python_full_version": python, "python_version": python[:4]}
    locked = {
        pin.name: pin.specifier for pin in pins if not pin.marker or pin.marker.evaluate(here)
    }
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for group in (project["dependencies"], *project["optional-dependencies"].values()):
        for wanted in (each for each in map(Requirement, group) if each.name != "jaxpop"):
            (pin,) = locked[wanted.name]
            assert pin.operator == "==" and pin.version in wanted.specifier, "run `make lock`"

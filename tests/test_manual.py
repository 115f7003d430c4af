"""The manual builds, and its examples and the notebooks run.

A block fenced `py` is left out: it needs a cluster, or minutes. So is any command but `jaxpop`.
"""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import jaxpop as jp
from jaxpop.cli import main

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(script):
    """Those that need no window and no job scheduler, on grids of at most 24 points a side."""
    lines = [] if "#SBATCH" in script else script.replace("\\\n", "").splitlines()
    coarse = (re.sub(r"(=[^ :]+:[^ :]+):\d{3,}", r"\1:24", line) for line in lines)
    words = (shlex.split(line, comments=True) for line in coarse)
    return [each[1:] for each in words if each[:1] == ["jaxpop"] and each[1] != "explore"]


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if any(kind == "python" or (kind == "sh" and commands(text)) for kind, text in blocks(page))
]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_order(page):
    names = {"__name__": "__main__"}
    for kind, text in blocks(page):
        if named := re.match(r"# (\w+\.(?:py|ode|csv))\n", text):
            Path(named[1]).write_text(text)
        if kind == "python":
            exec(compile(text, str(page), "exec"), names)
        for words in commands(text) if kind == "sh" else ():
            assert main(words) == 0, words


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.stem)
def test_a_notebook_runs_and_draws(notebook):
    # In this process, where the models are compiled already.
    names = {}
    for cell in json.loads(notebook.read_text())["cells"]:
        if cell["cell_type"] == "code":
            assert not cell["outputs"], "clear the outputs before committing"
            exec(compile("".join(cell["source"]), str(notebook), "exec"), names)
    assert len(pyplot.get_fignums()) >= 2


def test_the_manual_builds_with_every_public_name(tmp_path):
    build = ["-m", "mkdocs", "build", "--site-dir", tmp_path]
    subprocess.run([sys.executable, *build], cwd=ROOT, check=True)
    page = (tmp_path / "api" / "index.html").read_text()
    public = {*jp.__all__, *(f"plot.{name}" for name in jp.plot.__all__)}
    shown = set(re.findall(r'id="jaxpop\.([\w.]+)"', page))
    assert public - shown == {"__version__", "models", "plot"}

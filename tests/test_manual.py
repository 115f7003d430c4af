"""The examples of the manual and of the docstrings print what they say, and the site is whole."""

import doctest
import inspect
import json
import re
from operator import attrgetter

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from mkdocs.commands.build import build
from mkdocs.config import load_config

import jaxpop as jp
from docs.tools.pages import DOCS, blocks, run

ROOT = DOCS.parent
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# Each compiles a large model of its own, or many small ones.
HEAVY = {"command-line.md", "epidemic.md", "flows.md", "harvest.md", "matrix.md", "xppaut.md"}
HEAVY |= {"branches.md", "delays.md", "fishery.md", "fitting.md"}
PAGES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.name in HEAVY else [])
    for page in [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
    if any(block.runs() for block in blocks(page.read_text()))
]
PUBLIC = {*jp.__all__, *(f"plot.{name}" for name in jp.plot.__all__)}
PUBLIC -= {"__version__", "models", "plot"}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.close("all")
    yield
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.filterwarnings("ignore:the explorer needs an interactive window")
@pytest.mark.parametrize("page", PAGES)
def test_the_examples_of_a_page_run_in_order(page):
    for block, printed in run(page, coarse=True):
        if block.output:
            assert printed == block.output, block.text


@pytest.mark.filterwarnings("ignore:the explorer needs an interactive window")
@pytest.mark.parametrize("name", sorted(PUBLIC))
def test_a_public_name_has_an_example_in_its_docstring_that_runs(name):
    docstring = attrgetter(name)(jp).__doc__
    assert re.search(r"^ *Examples:$", docstring, re.MULTILINE)
    imports = {"np": np, "jnp": jnp, "jp": jp}
    test = doctest.DocTestParser().get_doctest(docstring, imports, name, None, None)
    code = "".join(example.source for example in test.examples)
    assert re.search(rf"\bjp\.{re.escape(name)}\b", code), "no example uses it"
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert not outcome.failed, "".join(report)


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^::: jaxpop\.(.+)$", (DOCS / "api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(PUBLIC)


def test_every_built_in_model_gives_its_equations_and_source():
    for name in jp.models.__all__:
        text = inspect.getdoc(getattr(jp.models, name))
        assert re.search(r"^    .*[←=]", text, re.MULTILINE), name
        assert "\n\nSource: " in text, name


def test_notebooks_are_committed_without_outputs():
    for notebook in NOTEBOOKS:
        cells = json.loads(notebook.read_bytes())["cells"]
        assert not any(cell.get("outputs") for cell in cells), notebook.name


@pytest.mark.slow
def test_the_site_has_every_name_every_model_and_the_notebooks_outputs(tmp_path):
    # In this process, where the models are compiled already. It is the notebooks' only run.
    build(load_config(str(ROOT / "mkdocs.yml"), site_dir=str(tmp_path)))

    def html(page):
        return (tmp_path / page / "index.html").read_text()

    assert set(re.findall(r'id="jaxpop\.([\w.]+)"', html("api"))) >= PUBLIC
    assert set(re.findall(r'id="jaxpop\.models\.(\w+)"', html("catalogue"))) == {*jp.models.__all__}
    for notebook in NOTEBOOKS:
        assert html(f"notebooks/{notebook.stem}").count(f'src="../{notebook.stem}-') >= 2
    assert "16.0232397" in html("notebooks/3-thresholds-and-sensitivities")

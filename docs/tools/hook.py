"""A mkdocs hook for the pages whose sources lie outside `docs/`: the notebooks and CONTRIBUTING.md.

Notebooks run in this process, so no Jupyter is needed. A cell shows what it prints, the value of
its last line unless that ends in a semicolon, and its figures.
"""

import ast
import contextlib
import io
import json
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from matplotlib import pyplot
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    guide = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "contributing.md", content=guide.replace("](docs/", "](")))
    pyplot.switch_backend("agg")
    for notebook in sorted((ROOT / "notebooks").glob("*.ipynb")):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            made = dict(_executed(notebook))
        for name, content in made.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Links name the sources, so that they work in the repository too."""
    markdown = markdown.replace("](../CONTRIBUTING.md", "](contributing.md")
    return re.sub(r"\]\(\.\./(notebooks/[\w-]+)\.ipynb", r"](\1.md", markdown)


def _executed(notebook: Path) -> Iterator[tuple[str, str | bytes]]:
    """The name and content of each figure, and then of the page."""
    names: dict[str, object] = {}
    parts = []
    for place, cell in enumerate(json.loads(notebook.read_bytes())["cells"]):
        source = "".join(cell["source"])
        if cell["cell_type"] != "code":
            parts.append(source)
            continue
        parts.append(f"```python\n{source}\n```")
        if printed := _output(source, f"{notebook.name}, cell {place}", names):
            parts.append(f"```text\n{printed}```")
        for number in pyplot.get_fignums():
            name, image = f"{notebook.stem}-{place}-{number}.png", io.BytesIO()
            pyplot.figure(number).savefig(image, format="png")
            parts.append(f"![The figure that this cell draws]({name})")
            yield name, image.getvalue()
        pyplot.close("all")
    yield f"{notebook.stem}.md", "\n\n".join(parts)


def _output(source: str, where: str, names: dict[str, object]) -> str:
    tree = ast.parse(source, where)
    last = tree.body[-1]
    shown = last.value if isinstance(last, ast.Expr) and not source.endswith(";") else None
    if shown:
        tree.body.pop()
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(tree, where, "exec"), names)
        value = eval(compile(ast.Expression(shown), where, "eval"), names) if shown else None
        if value is not None:
            print(repr(value))
    return printed.getvalue()

"""Running the examples of a page, for the tests and for its pictures.

Blocks run in order, in the current folder. A block fenced `py` is left out: it needs a cluster, a
GPU or minutes. So is any command but `jaxpop`.
"""

import contextlib
import io
import re
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxpop.cli import main

DOCS = Path(__file__).resolve().parent.parent

_BLOCK = re.compile(
    r"^```(\w*)\n(.*?)^```\n"
    r"(?:\n```text\n(.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((pictures/[\w-]+\.png)\))?",
    re.DOTALL | re.MULTILINE,
)
#: What comes before a count of 100 or more, in `np.linspace(0, 1, 200)` or in `r=0:1:200`.
_LONG_AXIS = re.compile(r"(space\([^(),]+, [^(),]+, |=[^ :]+:[^ :]+:)\d{3,}")
_COARSE = 16


class Block(NamedTuple):
    """A fenced block, with the output and the picture that stand right below it, if any."""

    language: str
    text: str
    output: str
    picture: str

    def commands(self) -> list[list[str]]:
        """Those that need no window and no job scheduler."""
        if self.language != "sh" or "#SBATCH" in self.text:
            return []
        lines = self.text.replace("\\\n", "").splitlines()
        words = (shlex.split(line, comments=True) for line in lines)
        return [each[1:] for each in words if each[:1] == ["jaxpop"] and each[1] != "explore"]

    def runs(self) -> bool:
        return self.language == "python" or bool(self.commands())


def blocks(markdown: str) -> list[Block]:
    return [Block(*parts) for parts in _BLOCK.findall(markdown)]


def run(page: Path, coarse: bool) -> Iterator[tuple[Block, str]]:
    """Each block once it has run, with what it printed. `coarse` shortens the long axes."""
    names: dict[str, object] = {"__name__": "__main__"}
    for block in blocks(page.read_text(encoding="utf-8")):
        if coarse:
            block = block._replace(text=_LONG_AXIS.sub(rf"\g<1>{_COARSE}", block.text))
        if named := re.match(r"# (\w+\.(?:py|ode|csv))\n", block.text):
            Path(named[1]).write_text(block.text, encoding="utf-8")
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if block.language == "python":
                exec(compile(block.text, str(page), "exec"), names)
            for words in block.commands():
                if status := main(words):
                    raise RuntimeError(f"jaxpop {shlex.join(words)} ended with status {status}")
        yield block, printed.getvalue()

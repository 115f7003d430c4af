"""Redraw the pictures of the given pages: `python -m docs.tools.pictures docs/tutorial.md`.

A picture named after its page is the figure that the block above it drew, at full size.
"""

import contextlib
import sys
import tempfile
from pathlib import Path

from matplotlib import pyplot

from docs.tools.pages import DOCS, blocks, run


def redraw(page: Path) -> None:
    own = f"pictures/{page.stem}-"
    if not any(block.picture.startswith(own) for block in blocks(page.read_text("utf-8"))):
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block, _ in run(page, coarse=False):
            if block.picture.startswith(own):
                pyplot.savefig(DOCS / block.picture, dpi=130)
                print(block.picture)
    pyplot.close("all")


if __name__ == "__main__":
    pyplot.switch_backend("agg")
    for name in sys.argv[1:]:
        redraw(Path(name).resolve())

"""Figures that are saved whole or not at all."""

import io
import os
from pathlib import Path
from typing import IO, Any

import matplotlib as mpl
from matplotlib.figure import Figure

from jaxpop.files import output_file

_REAL_TEXT: dict[Any, Any] = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}


class AtomicFigure(Figure):
    """A failure to save it leaves an earlier picture whole. A toolbar calls `savefig` too."""

    def savefig(self, fname: str | os.PathLike[str] | IO[bytes] | IO[str], **options: Any) -> None:
        # Journals ask for text that can be selected and edited. A user's own setting stays.
        unset = {k: v for k, v in _REAL_TEXT.items() if mpl.rcParams[k] == mpl.rcParamsDefault[k]}
        with mpl.rc_context(unset):
            self._save(fname, **options)

    def _save(self, fname: str | os.PathLike[str] | IO[bytes] | IO[str], **options: Any) -> None:
        if not isinstance(fname, str | os.PathLike):
            return super().savefig(fname, **options)
        name = os.fsdecode(fname)
        form = options.get("format") or os.path.splitext(name)[1][1:]
        if not form:
            form = self.canvas.get_default_filetype()
            name = f"{name.rstrip('.')}.{form}"
        if _has_side_files(form.lower()):
            return super().savefig(fname, **options)
        # In memory, because some of matplotlib's writers hide or garble the errors of a file.
        drawn, options["format"] = io.BytesIO(), form
        super().savefig(drawn, **options)
        with output_file(Path(name)) as file:
            file.write(drawn.getbuffer())
        return None


def _has_side_files(form: str) -> bool:
    """Return whether matplotlib puts images in further files, which it names after the first."""
    return form == "pgf" or (form == "svg" and not mpl.rcParams["svg.image_inline"])

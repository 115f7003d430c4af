"""The standard output of a command, which may be a file on a full disk, or a closed pipe."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import TextIO

from jaxpop.files import unwritten


@contextmanager
def checked_stdout() -> Iterator[None]:
    """Turn any failure to print within the block into one error that names the standard output."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="replace")  # A Windows pipe has no Greek letters.
    stream = _CheckedStream(sys.stdout)
    with redirect_stdout(stream):
        try:
            yield
        except SystemExit:  # argparse raises it after --help.
            stream.flush()
            raise
        except BaseException:
            with suppress(OSError):
                stream.flush()
            raise
        stream.flush()


class _CheckedStream:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._error: OSError | None = None

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            return self._stream.write(text)
        except OSError as error:
            raise self._failed(error) from error

    def flush(self) -> None:
        if self._error:  # argparse hides a failure to write.
            raise self._error
        try:
            self._stream.flush()
        except OSError as error:
            raise self._failed(error) from error

    def _failed(self, error: OSError) -> OSError:
        # Python flushes the stream again on exit, and would print the error once more.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), self._stream.fileno())
        self._error = unwritten("the standard output", error)
        return self._error

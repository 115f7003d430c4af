"""Choosing the command, and turning errors into short messages and exit statuses."""

import argparse
import inspect
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from jaxpop.cli import ode_file
from jaxpop.cli.commands import COMMANDS
from jaxpop.cli.model_file import failing_line
from jaxpop.cli.printing import checked_stdout
from jaxpop.inputs.names import unknown_name
from jaxpop.version import __version__

_OVERVIEW = """\
Where does a population end up? Attractor scans and Arnold-tongue maps, on JAX.

A first map:
  jaxpop scan circle omega=0:1:400 K=0:2:300 --plot circle.png"""


class _Parser(argparse.ArgumentParser):
    """A parser that raises its errors, so that `main` reports them like any other."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see `{self.prog} --help`")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status: 0, or 2 for bad input."""
    words = list(sys.argv[1:] if argv is None else argv)
    _enable_kernel_cache()
    try:
        with checked_stdout():
            _run(words)
    except SystemExit as stop:
        if stop.code:
            raise
    except KeyboardInterrupt as interrupt:
        print(
            "jaxpop: interrupted", *getattr(interrupt, "__notes__", ()), sep=". ", file=sys.stderr
        )
        if argv is None:
            # Python would wait for any thread that is compiling. Stores are safe at any moment.
            os._exit(130)
        return 130
    except BrokenPipeError:
        return 141  # 128 + SIGPIPE: the reader, such as `head`, closed the pipe.
    except Exception as error:
        message = _explain(error)
        if message is None or "--traceback" in words:
            raise
        print(f"jaxpop: {message}", file=sys.stderr)
        return 2
    return 0


def _enable_kernel_cache() -> None:
    """Cache kernels on disk, or each command, being a new process, would compile them again."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.join("~", ".cache")
    os.environ.setdefault("JAXPOP_CACHE", os.path.join(home, "jaxpop"))


def _explain(error: Exception) -> str | None:
    """Return the message for an error that the user can correct, or None for a bug of ours."""
    if (place := failing_line(error)) is not None:
        return f"{place}: {type(error).__name__}: {error}"
    if isinstance(error, MemoryError):
        return "out of memory; ask for fewer points or years, or stream the scan to a store with -o"
    if isinstance(error, OSError) and error.strerror and error.filename is None:
        return error.strerror
    return str(error) if isinstance(error, ValueError | TypeError | OSError) else None


def _run(words: list[str]) -> None:
    layout = argparse.RawDescriptionHelpFormatter
    root = _Parser(prog="jaxpop", description=_OVERVIEW, formatter_class=layout)
    root.add_argument("--version", action="version", version=f"jaxpop {__version__}")
    choices = root.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, command in COMMANDS.items():
        text = inspect.getdoc(command) or ""
        summary = text.partition("\n")[0]
        parser = choices.add_parser(name, help=summary, description=text, formatter_class=layout)
        command.configure(parser)
        parser.add_argument("--traceback", action="store_true", help="show errors in full")

    if not words:
        root.print_help()
    elif words[0] in COMMANDS:
        # Options may come between settings, which argparse allows only without subcommands.
        args = choices.choices[words[0]].parse_intermixed_args(words[1:])
        ode_file.fold_options(args)
        COMMANDS[words[0]].run(args)
    elif words[0].startswith("-"):
        root.parse_args(words)
    else:
        raise ValueError(unknown_name("command", words[0], COMMANDS, "jaxpop"))

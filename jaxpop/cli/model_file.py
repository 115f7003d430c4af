"""Running a user's Python file, and pointing at its line when it goes wrong."""

import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

_MODULE = "_jaxpop_model_file"  # not "__main__", so that the file's own script part stays idle


def run_file(path: Path) -> dict[str, Any]:
    """The names that the file defines."""
    if not path.is_file():
        raise ValueError(f"there is no model file {path}; check the path")
    try:
        code = compile(path.read_bytes(), str(path), "exec", dont_inherit=True)
    except SyntaxError as error:
        raise ValueError(f"{path}, line {error.lineno}: SyntaxError: {error.msg}") from None
    module = ModuleType(_MODULE)
    module.__file__ = str(path)
    # As under `python file.py`, it may import its neighbours. Dataclasses look in sys.modules.
    folder = str(path.resolve().parent)
    if folder not in sys.path:
        sys.path.append(folder)
    sys.modules[_MODULE] = module
    try:
        exec(code, vars(module))
    finally:
        del sys.modules[_MODULE]
    return vars(module)


def blame(error: BaseException) -> str | None:
    """The innermost line of a model file that `error` came through, if there is one."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if frame.f_globals.get("__name__") == _MODULE:
            return f"{frame.f_code.co_filename}, line {line}"
    return None

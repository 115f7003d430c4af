"""Running a user's Python file, and pointing at its line when it goes wrong."""

import sys
import traceback
from pathlib import Path
from types import ModuleType

_MODULE = "_jaxpop_model_file"  # not "__main__", so that the file's main block does not run


def run_file(path: Path) -> dict[str, object]:
    """Run the file, and return the names that it defines."""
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


def failing_line(error: BaseException) -> str | None:
    """Return the innermost line of a model file in the traceback of `error`, if there is one."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if frame.f_globals.get("__name__") == _MODULE:
            return f"{frame.f_code.co_filename}, line {line}"
    return None

"""Finding the model that a command's MODEL argument names."""

import ast
import inspect
import re
from collections.abc import Callable, Mapping
from pathlib import Path

import jaxpop as jp
from jaxpop.cli import ode_file
from jaxpop.cli.model_file import run_file
from jaxpop.cli.settings import pairs
from jaxpop.inputs.names import unknown_name, with_nearest


def catalogue() -> dict[str, Callable[..., "jp.Model"]]:
    """Return the function that makes each built-in model, by name."""
    return {name: getattr(jp.models, name) for name in jp.models.__all__}


def find_model(spec: str) -> tuple["jp.Model", object]:
    """Return the model for `name`, `file.py[:name]` or `file.ode`, and its source.

    Each form may be followed by `:options`. The source is the function that made the model, or
    the model itself, or None for an .ode file.
    """
    if ode_file.is_named_by(spec):
        return ode_file.read(spec), None
    names: Mapping[str, object]
    # The path may hold colons of its own, as on Windows.
    if in_file := re.fullmatch(r"(.*?\.py)(?::([^:]*)(?::(.*))?)?", spec):
        path, name, options = in_file.groups("")
        names = run_file(Path(path).expanduser())
        name = _name_in_file(path, name, names)
    else:
        name, _, options = spec.partition(":")
        names = catalogue()
        if "=" in name:
            raise ValueError(f"give the model before {spec!r}; `jaxpop models` lists them")
        if name not in names:
            message = with_nearest("model", name, names)
            raise ValueError(
                f"{message} `jaxpop models` lists them; or give file.py:name or file.ode"
            )

    source = names[name]
    if isinstance(source, jp.Model) and options:
        raise ValueError(f"{name} takes no options; set a parameter after it, as name=value")
    model = source if isinstance(source, jp.Model) else _call_factory(name, source, options)
    if not isinstance(model, jp.Model):
        raise TypeError(f"{name}() must return a model such as jp.Map(...), not {model!r:.60}")
    # A model with no name of its own is called after its step function, which says little.
    if in_file and (model.name in ("model", "step") or inspect.isfunction(names.get(model.name))):
        model = model.renamed(f"{Path(path).name}:{name}")
    return (model.renamed(f"{model.name}:{options}") if options else model), source


def _name_in_file(path: str, name: str, names: Mapping[str, object]) -> str:
    """Return `name` if the file defines it. With no name, return that of the file's only model."""
    models = [key for key, value in names.items() if isinstance(value, jp.Model)]
    if not name and len(models) == 1:
        return models[0]
    functions = [
        key
        for key, value in names.items()
        if inspect.isfunction(value) and value.__globals__ is names
    ]
    if not name:
        choices = ", ".join(models or functions) or "none; define one with jp.Map(...)"
        raise ValueError(f"say which model, as {path}:name; the file has {choices}")
    if name not in names:
        raise ValueError(unknown_name("model", name, models + functions, path))
    return name


def _call_factory(name: str, function: object, options: str) -> object:
    """Call a function that should return a model, with `options` as its keywords."""
    if not callable(function):
        raise TypeError(
            f"{name} is a {type(function).__name__}; name a model such as jp.Map(...), "
            "or a function that returns one"
        )
    given = pairs(re.split("[,:]", options)) if options else {}
    accepted = inspect.signature(function).parameters
    if not any(each.kind == each.VAR_KEYWORD for each in accepted.values()):
        for option in given:
            if option not in accepted:
                message = unknown_name("option", option, accepted, name)
                raise ValueError(f"{message}. Parameters follow the model, after a space")
    try:
        inspect.signature(function).bind(**given)
    except TypeError as error:
        raise TypeError(
            f"{name} is a function that cannot make a model ({error}); "
            f"name a model such as jp.Map(...), or give options as {name}:option=value"
        ) from None
    return function(**{option: _literal(text) for option, text in given.items()})


def _literal(text: str) -> object:
    """Return the Python literal that `text` spells, such as 2 or true, or else the text itself."""
    try:
        return ast.literal_eval(text.title() if text.lower() in ("true", "false") else text)
    except (ValueError, SyntaxError, RecursionError, MemoryError):
        return text

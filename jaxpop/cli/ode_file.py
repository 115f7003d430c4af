"""An XPPAUT file as the MODEL of a command, with the options that the file cannot state."""

import argparse
import re
import sys
import warnings
from typing import TYPE_CHECKING, Any

import jaxpop as jp
from jaxpop.cli import arithmetic
from jaxpop.inputs.names import unknown_name

if TYPE_CHECKING:
    from diffrax import AbstractSolver

#: Name → its placeholder and its text in the help.
_FLAGS = {
    "length": ("PERIOD", "the forcing period, if any: a number, a parameter or a formula"),
    "populations": ("X,Y", "the variables that must not go negative"),
    "angles": ("X=PERIOD", "the variables that lie on a circle, separated by commas"),
}
_OPTIONS = (*_FLAGS, "solver", "rtol", "atol", "steps", "max_steps")
_SOLVERS = ("Tsit5", "Dopri5", "Dopri8", "Kvaerno3", "Kvaerno5")
_SPEC = re.compile(r"(.*?\.ode)(?::(.*))?", re.IGNORECASE | re.DOTALL)
# A value may hold commas of its own.
_BETWEEN_OPTIONS = re.compile(rf":|,(?=(?:{'|'.join(_OPTIONS)})=)")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("beside an .ode file")
    for name, (shown, text) in _FLAGS.items():
        group.add_argument(
            f"--{name}", dest=f"ode_{name}", action="append", metavar=shown, help=text
        )


def fold_options(args: argparse.Namespace) -> None:
    """Move the flags into `args.model`, so that one word names the whole model."""
    if getattr(args, "model", None) is not None:
        args.model = with_options(args.model, args)


def with_options(spec: str, args: argparse.Namespace) -> str:
    """Return `spec` with the flags appended, and remove them from `args`.

    `f.ode` with `--length 1` becomes `f.ode:length=1`.
    """
    for name in _FLAGS:
        if values := vars(args).pop(f"ode_{name}", None):
            if not is_named_by(spec):
                raise ValueError(f"--{name} goes with an .ode file; other models set their own")
            spec += f":{name}={values[-1] if name == 'length' else ','.join(values)}"
    return spec


def is_named_by(spec: str) -> bool:
    """Return whether the MODEL argument `spec` names an .ode file."""
    return bool(_SPEC.fullmatch(spec)) and ".py:" not in spec


def read(spec: str) -> "jp.Model":
    """Read the model of `file.ode[:options]`, and print the reader's warnings."""
    path, text = found.groups("") if (found := _SPEC.fullmatch(spec)) else (spec, "")
    options: dict[str, Any] = {}
    for word in filter(None, _BETWEEN_OPTIONS.split(text)):
        name, _, value = word.partition("=")
        if name not in _OPTIONS:
            message = unknown_name("option", name, _OPTIONS, "an .ode file")
            raise ValueError(f"{message}. Parameters follow the model, after a space")
        if name in options:
            raise ValueError(f"{name} is given twice; remove one of them")
        options[name] = _parse_option(name, value)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        model = jp.read_xpp(path, **options)
    for warning in caught:
        print(f"jaxpop: {warning.message}", file=sys.stderr)
    return model.renamed(f"{model.name}:{text}") if text else model


def _parse_option(
    name: str, text: str
) -> "str | float | list[str] | dict[str, float] | AbstractSolver":
    parts = [part.strip() for part in text.split(",") if part.strip()]
    if name == "length":
        return text
    if name == "populations":
        return parts
    if name == "angles":
        if not all("=" in part for part in parts):
            raise ValueError(f"give each angle its period, as in x=2*pi or x=1; not {text!r}")
        return {x.strip(): arithmetic.number(v) for x, _, v in (p.partition("=") for p in parts)}
    if name != "solver":
        return arithmetic.number(text)
    if text not in _SOLVERS:
        raise ValueError(unknown_name("solver", text, _SOLVERS, "the command line"))
    import diffrax

    return getattr(diffrax, text)()

"""A model from an XPPAUT file."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array

from jaxpop.inputs.names import as_dict, unknown_name
from jaxpop.inputs.numbers import finite_number, whole_number
from jaxpop.inputs.types import Named, Number, Params, Past, SeasonSolving, StateFunction
from jaxpop.model.base import Model
from jaxpop.model.flows import Flow
from jaxpop.model.maps import Map, SeasonalMap
from jaxpop.model.odes import SeasonalODE
from jaxpop.model.triggers import Trigger
from jaxpop.xpp.delays import delays_of
from jaxpop.xpp.equations import Equations, Impulse
from jaxpop.xpp.forcing import repeats
from jaxpop.xpp.source import Line
from jaxpop.xpp.symbols import Entry, SymbolTable
from jaxpop.xpp.syntax import parse_formula

SOLVER_OPTIONS = ("solver", "rtol", "atol", "steps", "max_steps", "nodes")
_MAP_NEEDS_LENGTH = (
    "this map depends on the time t; give the steps after which it repeats, as length= (--length)"
)
_ODE_NEEDS_LENGTH = (
    "a differential equation that reads the time t needs its forcing period; give it as length= "
    "(--length): a number, a parameter or a formula such as 2*pi/omega. If this is a map, add the "
    "line @ meth=discrete"
)


def read_xpp(
    path: str | os.PathLike[str],
    *,
    length: float | str | None = None,
    populations: Iterable[str] = (),
    angles: Mapping[str, float] | None = None,
    **solving: Unpack[SeasonSolving],
) -> Model:
    """Read a map, a flow or a periodically forced ODE from an XPPAUT `.ode` file.

    `par` lines give the parameters, `!` lines derived ones, `aux` lines the observables, and
    `global` flags the triggers; `delay(x, tau)` makes it a delay equation. Names keep the case of
    their declaration; a Python keyword gains an underscore (`lambda_`). What cannot be read is a
    ValueError that gives the file, the line and the construct.

    Args:
        path: The file.
        length: The forcing period of an ODE: a number, a parameter, or a formula of the
            parameters such as "2*pi/omega". For a map that reads `t`, the steps in a year.
            Without it, an ODE that never reads `t` is a `Flow`.
        populations: The variables that must not go negative, as in `Model`.
        angles: Name → period, beside those of the file's own `@ fold=`.
        solving: For an ODE, `solver`, `rtol`, `atol`, `steps`, `max_steps` or `nodes`, as of
            `SeasonalODE`.

    Examples:
        >>> with open("logistic.ode", "w") as file:
        ...     for line in ("par r=3", "x(t+1)=r*x*(1-x)", "init x=0.5"):
        ...         print(line, file=file)
        >>> model = jp.read_xpp("logistic.ode", populations=["x"])
        >>> print(model.advance()["x"])
        0.75
    """
    for option in solving:
        if option not in SOLVER_OPTIONS:
            known = ("length", "populations", "angles", *SOLVER_OPTIONS)
            raise TypeError(unknown_name("option", option, known, "read_xpp"))
    symbols = SymbolTable(Path(path).expanduser())
    equations = Equations(symbols)
    if "nodes" in solving and not equations.delays:
        raise ValueError(f"{path} holds no delay equation, and so has no nodes; leave them out")
    if symbols.is_map and solving:
        raise ValueError(f"{path} holds a map, which needs no solver; leave out {min(solving)}")
    year = _year(equations, length)
    spelt = {name.lower(): name for name in equations.state} | equations.names
    populations = (populations,) if isinstance(populations, str) else populations
    angles = symbols.angles | as_dict("angles", angles)
    keywords = {
        "params": equations.params,
        "populations": [spelt.get(str(name).lower(), name) for name in populations],
        "angles": {spelt.get(str(name).lower(), name): v for name, v in angles.items()},
        "name": symbols.path.name,
        **solving,
        **delays_of(equations),
    }
    plain = _build(equations, year, {}, keywords)
    _check_forcing(equations, plain)
    model = _build(equations, year, _observable(equations, plain), keywords)
    model._is_known_not_to_repeat = plain._is_known_not_to_repeat
    return model


def _year(equations: Equations, length: float | str | None) -> float | str | None:
    """Return a map's steps in a year, an ODE's period or its name, or None for a flow."""
    is_map = equations.symbols.is_map
    if length is None:
        for entry, node in _dynamics(equations):
            if equations.reads_time([node]):
                raise entry.line.error(_MAP_NEEDS_LENGTH if is_map else _ODE_NEEDS_LENGTH)
        return 1 if is_map else None
    entry = _length_entry(equations, length)
    value, _ = equations.parameter(entry)
    if is_map and callable(value):
        raise ValueError("the length of a map is its steps in a year; give it as a whole number")
    if is_map:
        return whole_number("the length of a map, its steps in a year,", value)
    if entry.formula.kind == "name" and equations.names.get(entry.formula.word) in equations.params:
        return equations.names[entry.formula.word]
    if not callable(value):
        return float(value)
    name = equations.new_name("length")
    equations.params[name] = value
    return name


class _Beside(Line):
    """Text that is given beside the file, and so has no line."""

    def about(self, message: str) -> str:
        return f"length={self.text[:60]} for {self.path}: {message}"


def _length_entry(equations: Equations, length: float | str) -> Entry:
    text = length if isinstance(length, str) else repr(finite_number("length", length))
    line = _Beside(str(equations.symbols.path), 0, " ".join(text.split()))
    entry = Entry("derived", "the length", line, parse_formula(line, line.text))
    equations.symbols.check_names(line, entry.formula)
    return entry


def _check_forcing(equations: Equations, model: Model) -> None:
    entries, nodes = zip(*_dynamics(equations))
    if not equations.reads_time(nodes):
        return
    is_map = equations.symbols.is_map
    for entry, is_periodic in zip(entries, repeats(equations.function(nodes), model, is_map)):
        if is_periodic:
            continue
        problem = f"the equation of {entry.spelling} does not repeat in the time t with this length"
        if is_map:
            raise entry.line.error(f"{problem}; give its period, or make the time a variable")
        # A season whose clock restarts is a model too, if not the one that XPPAUT runs.
        message = f"{problem}. Each year starts t again, unlike XPPAUT; check the forcing period"
        entry.line.warn(message, stacklevel=3)
        model._is_known_not_to_repeat = True
        return


def _dynamics(equations: Equations) -> list[tuple[Entry, int]]:
    """Return each formula that moves the state, with its node."""
    flagged = [
        (each.entry, node)
        for each in equations.impulses
        for node in (each.condition, *each.values.values())
    ]
    return [*equations.sides.values(), *flagged]


def _observable(equations: Equations, model: Model) -> dict[str, int]:
    """Return the `aux` quantities, but for those that an attractor gives no value."""
    nodes = {name: node for name, (_, node) in equations.outputs.items()}
    if equations.reads_time(nodes.values()):
        if isinstance(model, Flow):
            periodic = [not equations.reads_time([node]) for node in nodes.values()]
        else:
            periodic = repeats(equations.function(nodes.values()), model, equations.symbols.is_map)
        for name in [name for name, kept in zip(nodes, periodic) if not kept]:
            del nodes[name]
            message = f"the aux {name} is left out: it reads the time t, and does not repeat yearly"
            equations.outputs[name][0].line.warn(message, stacklevel=3)
    return nodes


def _build(equations: Equations, year: Any, outputs: dict[str, int], keywords: Any) -> Model:
    sides = equations.function(node for _, node in equations.sides.values())
    is_map = equations.symbols.is_map
    # Observables and impulses see only the state, so the time joins it if one needs that.
    assigned = [node for each in equations.impulses for node in each.values.values()]
    has_clock = equations.reads_time([*outputs.values(), *assigned]) and not (is_map and year == 1)

    def observable(node: int) -> StateFunction:
        function = equations.function([node])
        return lambda s, p: function(s.t if has_clock else 0.0, s, p)[0]

    def trigger(impulse: Impulse) -> Trigger:
        when, then = map(equations.function, ([impulse.condition], impulse.values.values()))
        return Trigger(
            lambda t, s, p: when(t, s, p)[0],
            lambda s, p: s._replace(**dict(zip(impulse.values, then(getattr(s, "t", 0.0), s, p)))),
            impulse.sign,
        )

    def season(k: Array, s: Named, p: Params) -> list[Number]:
        t = jnp.asarray(k, float)
        return sides(t, s, p) + ([(t + 1) % year] if has_clock else [])

    def field(t: Array, s: Named, p: Params, *past: Past) -> list[Number]:
        return sides(t, s, p, *past) + [1.0] * has_clock

    keywords = keywords | {
        "state": equations.state | ({"t": 0.0} if has_clock else {}),
        "observables": {name: observable(node) for name, node in outputs.items()},
    }
    triggers = map(trigger, equations.impulses)
    if year is None:
        return Flow(lambda s, p, *past: sides(0.0, s, p, *past), triggers=triggers, **keywords)
    if not is_map:
        restart = (lambda s, p: s._replace(t=0.0)) if has_clock else None
        return SeasonalODE(field, year, restart, triggers=triggers, **keywords)
    if year == 1:
        return Map(lambda s, p: sides(0.0, s, p), **keywords)
    return SeasonalMap(season, year, **keywords)

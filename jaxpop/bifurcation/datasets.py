"""Curves and branches as xarray Datasets."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxpop.bifurcation import events
from jaxpop.bifurcation.crossing import reported_kind
from jaxpop.bifurcation.equilibria import Equilibria
from jaxpop.bifurcation.family import Family
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.tracer import Node, Plane
from jaxpop.scans.variables import index_dimensions

CURVE_NAMES = ("arc", "event", "rotation", "coefficient", "supercritical", "stable")


def check_names(family: Family, varying: Iterable[str], taken: Iterable[str]) -> None:
    names = {*varying, *family.derived, *family.system.quantities}
    taken = {*taken, *("frequency", "growth") * isinstance(family, Equilibria)}
    if clashes := sorted(names.intersection(taken)):
        raise ValueError(f"the result has its own {clashes[0]!r}; rename it in the model")


def parameter_variables(
    family: Family, varying: Iterable[str], values: np.ndarray
) -> dict[str, Any]:
    """The parameters that move and the derived ones, from a row of free parameters per point."""
    moving = {name: values @ family.axis(name) for name in varying}
    columns = moving | dict(family.derive(values))
    return {
        name: (("arc", *index_dimensions(name, column.ndim - 1)), np.asarray(column))
        for name, column in columns.items()
    }


def state_variables(family: Family, states: np.ndarray, dims: tuple[str, ...]) -> dict[str, Any]:
    return {
        name: ((*dims, *index_dimensions(name, part.ndim - len(dims))), part)
        for name, part in family.system.layout.unflatten(states)._asdict().items()
    }


def attributes(
    family: Family, varying: tuple[str, ...], values: np.ndarray, **more: Any
) -> Mapping[str, Any]:
    """Structures are JSON, as in a scan."""
    fixed = {
        n: v.tolist() for n, v in family.free.split(np.asarray(values)).items() if n not in varying
    }
    record = {"parameters": varying, "fixed": fixed, "variables": list(family.model.state), **more}
    written = {k: v if isinstance(v, str | int) else json.dumps(v) for k, v in record.items()}
    return {"model": family.model.name, **written}


def curve_dataset(plane: Plane, nodes: list[Node], **more: Any) -> xr.Dataset:
    family = plane.family
    values = np.stack([node.critical.values for node in nodes])
    states = np.array(family.system.wrapped(jnp.asarray(np.stack([n.critical.x for n in nodes]))))
    margin = 100 * plane.tolerance
    is_rounding = (states < 0) & (states >= -margin * np.stack([n.scale[:-2] for n in nodes]))
    states[family.system.is_population & is_rounding] = 0.0
    columns: dict[str, Any] = {
        "event": [node.event for node in nodes],
        "rotation": [abs(np.angle(node.form.multiplier)) / (2 * np.pi) for node in nodes],
        "coefficient": [float(node.form.coefficient) for node in nodes],
        "supercritical": [bool(node.form.supercritical) for node in nodes],
        "stable": [events.excess(plane.kind, node) < margin for node in nodes],
    }
    period = plane.period
    if isinstance(family, Equilibria):
        period, columns["frequency"] = 0, family.frequency(np.array(columns.pop("rotation")))
    variables = {
        **parameter_variables(family, plane.names, values),
        **state_variables(family, states, ("arc",)),
        **{name: ("arc", np.array(column)) for name, column in columns.items()},
    }
    is_symmetric = all(node.form.is_symmetric for node in nodes)
    kind = Bifurcation(int(reported_kind(family, plane.kind, is_symmetric))).label
    attrs = attributes(family, plane.names, values[0], kind=kind, period=period, **more)
    return xr.Dataset(variables, {"arc": np.arange(len(nodes))}, attrs)

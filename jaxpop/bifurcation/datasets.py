"""What the Datasets of curves and branches share."""

import json
from collections.abc import Iterable, Mapping

import numpy as np

from jaxpop.bifurcation.numerics.family import Family
from jaxpop.scans.variables import index_dimensions

#: Name → dimensions and values.
Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]
#: What fills a variable beyond the end of a curve or branch, by the kind of its dtype.
PADDING = {"f": np.nan, "b": False, "U": ""}


def check_names(family: Family, varying: Iterable[str], taken: Iterable[str]) -> None:
    names = {*varying, *family.compiled.derived, *family.system.quantities}
    taken = {*taken, *family.own_columns}
    if clashes := sorted(names.intersection(taken)):
        raise ValueError(f"the result has its own {clashes[0]!r}; rename it in the model")


def parameter_variables(family: Family, varying: Iterable[str], values: np.ndarray) -> Variables:
    """Return the parameters that move and the derived ones, from rows of free parameters."""
    moving = {name: values @ family.axis(name) for name in varying}
    columns = moving | dict(family.compiled.derive(values))
    return {
        name: (("arc", *index_dimensions(name, column.ndim - 1)), np.asarray(column))
        for name, column in columns.items()
    }


def state_variables(family: Family, states: np.ndarray, dims: tuple[str, ...]) -> Variables:
    states = family.without_totals(states)
    return {
        name: ((*dims, *index_dimensions(name, part.ndim - len(dims))), part)
        for name, part in family.space.layout.shown(states).items()
    }


def attributes(
    family: Family, varying: tuple[str, ...], values: np.ndarray, **more: object
) -> Mapping[str, str | int]:
    """Return a Dataset's attributes. Structures are written as JSON, as in a scan."""
    fixed = {
        n: v.tolist() for n, v in family.free.split(np.asarray(values)).items() if n not in varying
    }
    record = {"parameters": varying, "fixed": fixed, "variables": list(family.model.state), **more}
    written = {k: v if isinstance(v, str | int) else json.dumps(v) for k, v in record.items()}
    return {"model": family.model.name, **written}

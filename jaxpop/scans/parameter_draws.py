"""Which columns of a table of draws a model reads, checked and made a dimension of a grid."""

import functools
import json
import reprlib
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxpop.inputs.entries import ArrayEntry, entry_in, entry_names, whole_of
from jaxpop.inputs.names import as_dict, nearest
from jaxpop.inputs.types import Values
from jaxpop.model.base import Model, check_is_model
from jaxpop.model.setting import Namespace, check_places
from jaxpop.placement import on_host
from jaxpop.scans.draw_table import Column, DrawsLike, columns_of
from jaxpop.scans.drawn import DRAW, ORIGINS
from jaxpop.scans.grid import Grid, Rows
from jaxpop.scans.study import Study
from jaxpop.scans.variables import coordinate, rename_reserved_axes

_MOST_LISTED = 12


def take_draws(
    table: DrawsLike, model: Model, params: Values, initial: Values, varied: Collection[str]
) -> tuple[list[Rows], Values]:
    """Return the dimension `draw`, or none without a table, and the `params` that go with it.

    `varied` holds the names that vary otherwise: axes, zipped arrays and a threshold's parameter.
    """
    if table is None:
        return [], params
    check_is_model(model)
    params, initial = as_dict("params", params), as_dict("initial", initial)
    check_places(model, params, initial, tuple(varied))
    given = {**params, **initial, **dict.fromkeys(varied, 1.0)}
    columns = _with_arrays_joined(columns_of(table), {*model._shapes, *given})
    for column in columns:
        _check_place(column, model, given, varied)
    read = _names_read(model, given, columns)
    used = [column for column in columns if whole_of(column.name) in read]
    others = {column.name: column for column in columns if whole_of(column.name) not in read}
    origins = {name: others.pop(key) for key, name in ORIGINS.items() if key in others}
    unused = _listed(others, read - {*given, *(column.name for column in used)})
    if not used:
        raise ValueError(
            f"the draws have {f'only {unused}' if others else 'no columns'}; name a column after "
            f"one of {model.name}'s parameters or starts ({', '.join(model._shapes)}), or read it "
            "in a derived value"
        )
    drawn = _values_of(used)
    count = len(next(iter(drawn.values())))
    labels = {DRAW: np.arange(count)}
    labels |= {n: v for n, each in origins.items() if (v := _labels(each)).shape == (count,)}
    if taken := sorted({*labels} & {*drawn, *varied}):
        raise ValueError(
            f"{taken[0]!r} is also a coordinate of the draws; vary another name and derive "
            f"{taken[0]!r} from it"
        )
    if others:
        message = f"{model.name} reads {', '.join(drawn)} from the draws, and leaves out {unused}"
        warnings.warn(message, stacklevel=3)
    drawn, renamed = rename_reserved_axes(drawn, params)
    varying, blanks = _new_arrays_by_entry(drawn, model)
    return [Rows(DRAW, count, drawn, varying, labels)], as_dict("params", renamed) | blanks


def attributes_of(study: Study, grid: Grid, **more: object) -> dict[str, Any]:
    """Return the record of a study on a grid, which names the drawn values if there are any."""
    attrs = study.attributes(axes=list(grid.axes), **more)
    if drawn := [name for rows in grid.rows if rows.dimension == DRAW for name in rows.columns]:
        fixed = {n: v for n, v in json.loads(attrs["fixed"]).items() if n not in drawn}
        attrs |= {"fixed": json.dumps(fixed), "draws": json.dumps(drawn)}
    return attrs


def _with_arrays_joined(columns: list[Column], defined: set[str]) -> list[Column]:
    """Spell entries in one way, and join those of an array that has no other value."""
    defined = defined | {column.name for column in columns}
    kept, arrays = list[Column](), defaultdict[str, list[Column]](list)
    for column in columns:
        if entry := entry_in(column.name):
            column = column._replace(name=str(entry))
        (kept if not entry or entry.array in defined else arrays[entry.array]).append(column)
    for name, entries in arrays.items():
        places = [entry.place for each in entries if (entry := entry_in(each.name))]
        shape = tuple(max(*indices, 0) + 1 for indices in zip(*places))
        kept.append(Column(name, shape, functools.partial(_joined, name, shape, entries)))
    return kept


def _joined(name: str, shape: tuple[int, ...], entries: list[Column]) -> np.ndarray:
    values, parts = _values_of(entries), []
    for place in np.ndindex(shape):
        if (entry := str(ArrayEntry(name, place))) not in values:
            raise ValueError(
                f"the draws have {entries[-1].name} but no {entry}; give every entry of {name}, "
                "counted from 0"
            )
        parts.append(values[entry])
    return np.stack(parts, axis=1).reshape(-1, *shape)


def _check_place(
    column: Column, model: Model, given: Mapping[str, object], varied: Collection[str]
) -> None:
    """Refuse a column that has a value elsewhere too, or whose shape is not the model's."""
    name = column.name
    if spelt := [each for each in given if str(entry_in(each) or each) == name]:
        is_varied = spelt[0] in varied or coordinate(name) in varied
        place = "`initial`" if whole_of(name) in model.state else "`params`"
        raise ValueError(
            f"{name!r} is given twice: as a column of the draws, and "
            f"{'as a value that varies' if is_varied else f'in {place}'}; remove one of them"
        )
    shape = () if entry_in(name) else model._shapes.get(name, column.shape)
    if column.shape not in ((), shape):
        wanted = f"the shape {shape}" if shape else "one number"
        raise ValueError(
            f"each draw of {name!r} has shape {column.shape}, and {model.name} takes {wanted}; "
            "put the draws of all chains along the first axis, or remove the column"
        )


@on_host()
def _names_read(model: Model, given: Mapping[str, object], columns: list[Column]) -> set[str]:
    """Return the model's names, and those that its drivers and the derived values read."""
    held = {*given, *(column.name for column in columns)}
    driving = [d._parameters for name, d in model.drivers.items() if name not in held]
    read = {*model._shapes, *(name for names in driving for name in names)}

    def resolve(drawn: dict[str, jax.Array]) -> None:
        definitions = {**model.params, **model.state, **model._blank_drivers, **given, **drawn}
        namespace = Namespace(definitions, model, model._shapes)
        for name in sorted(read):
            getattr(namespace, name)
        read.update(namespace._known)

    with jax.enable_x64(True):
        named = (column for column in columns if column.name.isidentifier())
        jax.eval_shape(resolve, {c.name: jax.ShapeDtypeStruct(c.shape, float) for c in named})
    return read


def _values_of(columns: list[Column]) -> dict[str, np.ndarray]:
    """Return the columns' numbers in order of name, so that a store ignores the table's order."""
    if twice := [name for name, count in Counter(c.name for c in columns).items() if count > 1]:
        raise ValueError(f"the draws have two columns for {twice[0]!r}; remove or rename one")
    values = {c.name: _numbers(c) for c in sorted(columns, key=lambda column: column.name)}
    if len({len(each) for each in values.values()}) > 1:
        listed = ", ".join(f"{name} has {len(each):,}" for name, each in values.items())
        raise ValueError(f"the columns of the draws must have one length, but {listed}")
    return values


def _numbers(column: Column) -> np.ndarray:
    name, given = column.name, column.read()
    try:
        values = np.asarray(given)
        # None stands for a missing number, and becomes NaN.
        if values.dtype == object and not any(isinstance(each, str) for each in values.flat):
            values = values.astype(np.float64)
    except (TypeError, ValueError):
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"the draws of {name!r} must be real numbers, or arrays of one shape, not "
            f"{reprlib.repr(given)}; convert that column, or remove it"
        )
    if not values.ndim:
        raise ValueError(
            f"the draws have one number for {name!r}; give one for each draw, or a fixed value in "
            "`params` or `initial`"
        )
    if not values.size:
        raise ValueError("the table of draws is empty; give it at least one row")
    values = np.where(np.ma.getmask(given), np.nan, values.astype(np.float64))
    if (is_bad := ~np.isfinite(values)).any():
        rows = np.flatnonzero(is_bad.reshape(len(values), -1).any(axis=1))
        raise ValueError(
            f"{name!r} is {values[is_bad][0]} in draw {rows[0]}, counted from 0, and is not finite "
            f"in {len(rows):,} of {len(values):,} draws; remove those rows, or fill them in"
        )
    return values


def _labels(column: Column) -> np.ndarray:
    """Return the numbers of chains or draws as integers, and any other labels as text."""
    texts = np.asarray(column.read()).astype(str)
    try:
        numbers = texts.astype(float)
    except ValueError:
        return texts
    is_whole = np.all((numbers == np.round(numbers)) & (np.abs(numbers) < 2**53))
    return numbers.astype(np.int64) if is_whole else texts


def _listed(unused: Iterable[str], known: Collection[str]) -> str:
    """Return the names in words, with those that may be misspelt first."""
    hints = {name: nearest(name, sorted(known)) for name in map(whole_of, unused)}
    names = sorted(hints, key=lambda name: not hints[name])
    words = [f"{n!r} (did you mean {hints[n]!r}?)" if hints[n] else repr(n) for n in names]
    rest = len(words) - _MOST_LISTED
    return ", ".join(words[:_MOST_LISTED] + [f"and {rest:,} more"] * (rest > 0))


def _new_arrays_by_entry(
    drawn: Mapping[str, np.ndarray], model: Model
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the values that vary, and a fixed blank for each array that the model lacks.

    A study takes a varying name that is new for one number. So such an array gets its shape from
    the blank, all of whose entries vary.
    """
    varying, blanks = {}, {}
    for name, values in drawn.items():
        if values.ndim == 1 or name in model._shapes:
            varying[name] = values
        else:
            blanks[name] = np.ones(values.shape[1:])
            entries = values.reshape(len(values), -1).T
            varying |= dict(zip(entry_names(name, values.shape[1:]), entries))
    return varying, blanks

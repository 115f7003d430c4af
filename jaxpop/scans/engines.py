"""The engine for a study, and the finer ones to which it hands the points that it fails on."""

from collections.abc import Callable, Mapping

import numpy as np

from jaxpop.dynamics.environment import drivers_of
from jaxpop.runtime.choices import Choices
from jaxpop.runtime.device.faults import Faults
from jaxpop.scans.driven import DrivenEngine
from jaxpop.scans.engine import Engine
from jaxpop.scans.resolution import CheckedEngine
from jaxpop.scans.study import Study

Columns = dict[str, np.ndarray]
#: From a study, its engine and some rows, to their columns and whether each row has failed.
Attempt = Callable[[Study, Engine, np.ndarray], tuple[Mapping[str, np.ndarray], np.ndarray]]


class _CheckedDrivenEngine(CheckedEngine, DrivenEngine):
    pass


def engine_for(study: Study, choices: Choices, faults: Faults | None = None) -> Engine:
    is_checked = study.system.model._resolution is not None
    if drivers_of(study.system.model):
        return (_CheckedDrivenEngine if is_checked else DrivenEngine)(study, choices, faults)
    kind = CheckedEngine if is_checked else Engine
    return kind(study.system, study.criteria, choices, faults=faults)


def refined(
    study: Study,
    engine: Engine,
    columns: Mapping[str, np.ndarray],
    has_failed: np.ndarray,
    attempt: Attempt,
) -> Columns:
    """Return the columns, with each failed row computed again until no finer model is left."""
    rows, columns = np.flatnonzero(has_failed), dict(columns)
    while len(rows) and (finer := study.finer()):
        study, notice = finer, engine.backend.notice
        engine = engine_for(study, engine.choices, engine.faults)
        if engine.backend.notice not in (None, notice):
            engine.faults.note(
                f"some points need a finer history, with which {engine.backend.notice}"
            )
        found, has_failed = attempt(study, engine, rows)
        for name, values in found.items():
            columns[name] = np.array(columns[name])
            columns[name][rows] = values
        rows = rows[has_failed]
    return columns


def with_refinement(study: Study, engine: Engine, count: int, attempt: Attempt) -> Columns:
    """Return the columns of so many rows, each from the first resolution that serves it."""
    return refined(study, engine, *attempt(study, engine, np.arange(count)), attempt)

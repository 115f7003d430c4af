"""A model's system, kept from one call to the next for as long as the model stays the same.

The user's functions are traced on every call, since a global that they read may have changed. That
takes milliseconds. Tracing the year that is built of them takes a hundred times as long.
"""

import weakref
from typing import NamedTuple

import jax

from jaxpop.dynamics.differenced import system_to_scan
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.jaxprs.fingerprint import digest
from jaxpop.model.base import Model, check_is_model
from jaxpop.model.driven import DrivenModel
from jaxpop.model.recording import Recording


class _Kept(NamedTuple):
    fingerprint: str
    system: FlatSystem


#: A system holds only copies of its model, so it goes when the model does.
_latest: weakref.WeakKeyDictionary[Model, _Kept] = weakref.WeakKeyDictionary()


def system_of(model: Model) -> FlatSystem:
    """Return `system_to_scan(model)`, which is last call's own if nothing has changed."""
    check_is_model(model)
    if model._recording is not None:
        return system_to_scan(model)
    recording = Recording(model.name, model._layout.size)
    recorded = model._recorded(recording)
    with jax.enable_x64(True):
        driving = recorded.structure() if isinstance(recorded, DrivenModel) else ()
    owner = model._inner if isinstance(model, DrivenModel) else model
    # A recording knows a function by its address, so an equal one will not do. The kept model
    # shares the dict of defaults, and so follows any change but that of the whole dict.
    formulas = model.formulas.values() if isinstance(model, DrivenModel) else ()
    declared = model.name, model.state, model.populations, model.angles, model.criteria
    addresses = [id(each) for each in (*formulas, *model.observables.values(), owner.params)]
    key = digest(recorded._identity(), driving, declared, addresses)
    if recording.closes_over_tracer:
        raise TypeError(
            f"a function of {model.name} closes over a value that jit, vmap or grad is tracing; "
            "pass that value in `params`, as of model.solve or jp.long_run, and read it from `p`"
        )
    if (kept := _latest.get(owner)) and kept.fingerprint == key.fingerprint:
        return kept.system
    system = system_to_scan(model, recording)
    if key.is_complete and not recording.calls_python:
        _latest[owner] = _Kept(key.fingerprint, system)
    return system

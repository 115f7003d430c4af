"""A model, a setting and criteria: all that decides a result apart from its points."""

import copy
import functools
import json
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxpop.analyses.criteria import CONTINUOUS_TIME, Criteria, criteria_for, recorded
from jaxpop.dynamics.differenced import DifferencedSystem
from jaxpop.dynamics.draws import MOST_SEED
from jaxpop.dynamics.environment import drivers_of
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.forcing.check import ForcingCheck
from jaxpop.dynamics.neutral import Neutral
from jaxpop.dynamics.reuse import system_of
from jaxpop.dynamics.slips import check_for_slips
from jaxpop.dynamics.totals import neutral_of
from jaxpop.inputs.entries import whole_of
from jaxpop.inputs.numbers import whole_number
from jaxpop.inputs.types import Derived, Values
from jaxpop.model.base import Model
from jaxpop.model.driven import DrivenModel, with_inputs
from jaxpop.model.formula import formula
from jaxpop.model.setting import Setting
from jaxpop.placement import on_host
from jaxpop.scans.store.manifest import DEFINITION, FINGERPRINT_OF, FORMAT
from jaxpop.state.layout import as_rows
from jaxpop.state.resolution import Resolution
from jaxpop.version import __version__

CriteriaLike = Criteria | Mapping[str, float] | None
Spectrum = int | Literal["all"] | None


class Arguments(NamedTuple):
    model: Model
    params: dict[str, Any]
    initial: dict[str, Any]


class Study:
    """Building one checks all the user's input, and traces all their functions."""

    @on_host()
    def __init__(
        self,
        model: Model,
        params: Values,
        initial: Values,
        varying: Iterable[str] = (),
        criteria: CriteriaLike = None,
        spectrum: Spectrum = None,
        seed: int = 0,
        *,
        finds_totals: bool = True,
    ) -> None:
        """A caller that takes no tangents or distances may skip the proof of totals."""
        self.seed, varying = checked_seed(seed), tuple(varying)
        model, params = with_inputs(model, params, initial, varying)
        self._plain = plain = system_of(model)
        #: How many exponents are wanted.
        self.spectrum = _exponent_count(plain, spectrum)
        budgets = CONTINUOUS_TIME if plain.is_continuous else {}
        self.criteria = criteria_for(budgets | model.criteria, criteria)
        with jax.enable_x64(True):
            self.setting = Setting(model, params, initial, varying)
        check_for_slips(plain)
        self.setting.check_populations()
        self._finds_totals = finds_totals
        self._find_totals()

    @on_host()
    def at(self, resolution: Resolution) -> "Study":
        """Return the same study of a model that has a resolution, at another."""
        twin, setting = object.__new__(Study), copy.copy(self.setting)
        setting.model = setting.model._with_resolution(resolution)
        plain = self._plain.at(resolution)
        vars(twin).update(self.__getstate__(), setting=setting, _plain=plain, forcing=self.forcing)
        twin._find_totals()
        return twin

    def finer(self, doublings: int = 1) -> "Study | None":
        own = self.system.model._resolution
        return self.at(own.finer(doublings)) if own and not own.is_finest else None

    def _find_totals(self) -> None:
        plain, varied = self._plain, (*self.setting.varying, *drivers_of(self.setting.model))
        self._neutral = Neutral.none(plain.size)
        if self._finds_totals:
            self._neutral = neutral_of(plain, self.setting, varied)
        self.system = plain.without(self._neutral)

    def __getstate__(self) -> dict[str, object]:
        # The system holds a traced program, which does not pickle.
        return {
            n: value for n, value in vars(self).items() if n not in ("_plain", "system", "forcing")
        }

    @functools.cached_property
    def forcing(self) -> ForcingCheck:
        # The copy shares the traces, and warns anew.
        return copy.copy(self.system.forcing)

    @on_host()
    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._plain = system_of(self.setting.model)
        self.system = self._plain.without(self._neutral)

    @on_host()
    def points(self, values: Mapping[str, np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return rows of starts and of parameters, from `count` values of each varying name."""
        with jax.enable_x64(True):
            parts = self.setting.rows(values, count)
        size = len(self.setting.model.state)
        starts, thetas = as_rows(parts[:size], count), as_rows(parts[size:], count)
        self.check(thetas)
        return starts, thetas

    @on_host()
    def restarted(self, coarser: "Study", starts: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """Return the starts that are those of the same study at another resolution."""
        parts = coarser.system.space.layout.shown(starts).values()
        p = self.setting.model._parameter_layout.unflatten(thetas)
        with jax.enable_x64(True):
            whole = self.setting.with_histories([*parts, *p])
        return as_rows(whole[: len(parts)], len(starts))

    def as_given(self, params: Mapping[str, Any] | None = None) -> Arguments:
        """Return the user's model, with the arguments of this study; or with other `params`."""
        model, given = self.setting.model, self.setting.definitions
        initial = {name: value for name, value in given.items() if whole_of(name) in model.state}
        if params is None:
            params = {name: value for name, value in given.items() if name not in initial}
        if isinstance(model, DrivenModel):
            model, params = model.as_given(params)
        return Arguments(model, dict(params), initial)

    @on_host()
    def check(self, thetas: np.ndarray) -> None:
        """Refuse rows of parameters that it cannot take; warn if their forcing does not repeat."""
        model = self.system.model
        p = model._parameter_layout.unflatten(thetas if thetas.strides[0] else thetas[:1])
        model._check_parameters(p)
        if isinstance(model, DrivenModel):
            for name, driver in model.inputs.items():
                driver._check(name, p._asdict())
            if self.forcing.is_due:
                with jax.enable_x64(True):
                    own = jax.vmap(model.inner_params)(p)
                thetas = as_rows(own, len(p[0]))
        self.forcing.check(thetas)

    @on_host()
    def attributes(self, **more: object) -> dict[str, Any]:
        """Return the record of how a result was made, with structures as JSON for NetCDF."""
        setting, model = self.setting, self.system.model
        drivers = drivers_of(model)
        with jax.enable_x64(True):
            written = {name: self._written(value) for name, value in setting.definitions.items()}
            driven = model.written_formulas() if isinstance(model, DrivenModel) else {}
            start_axes = setting.start_axes
        record = {
            "versions": versions(),
            "fixed": {name: written[name] for name in setting.fixed if name not in drivers},
            "derived": {name: written[name] for name in setting.derived} | driven,
            "initial": {name: v for name, v in written.items() if whole_of(name) in model.state},
            "criteria": recorded(self.criteria, bool(drivers)),
            **(
                {"drivers": {name: repr(each) for name, each in drivers.items()}} if drivers else {}
            ),
            **({"seed": self.seed} if model._is_random else {}),
            "variables": list(model.state),
            **({"start_axes": start_axes} if start_axes else {}),
            "populations": list(model.populations),
            "angles": model.angles,
            "failure": model._explain_failure(),
            **({"spectrum": self.spectrum} if self.spectrum else {}),
            **more,
        }
        return {
            "jaxpop_format": FORMAT,
            "model": model.name,
            "fingerprint": self.system.traced.identity.fingerprint,
            FINGERPRINT_OF: DEFINITION,
            **{key: v if isinstance(v, str) else json.dumps(v) for key, v in record.items()},
        }

    def _written(self, value: ArrayLike | Derived) -> object:
        """Return a value as it is recorded: numbers as they are, and a function as a formula."""
        if not callable(value):
            return np.asarray(value).tolist()
        names = (*self.setting.definitions, *self.setting.varying)
        return formula(value, names, self.setting.shapes(names))


def versions() -> dict[str, str]:
    return {"jaxpop": __version__, **_library_versions()}


@functools.cache
def _library_versions() -> dict[str, str]:
    return {name: version(name) for name in ("jax", "jaxlib", "numpy", "xarray", "zarr")}


def checked_seed(seed: object) -> int:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer):
        raise TypeError(f"seed must be a whole number, not {seed!r}")
    if not 0 <= int(seed) <= MOST_SEED:
        raise ValueError(f"seed must be from 0 to 2**64 - 1, not {seed}")
    return int(seed)


def _exponent_count(system: FlatSystem, spectrum: Spectrum) -> int:
    if spectrum is None:
        return 0
    if isinstance(spectrum, str | bool) and spectrum != "all":
        raise ValueError(f'spectrum is a number of exponents or "all", not {spectrum!r}')
    if spectrum == "all" and system.space.layout.nodes:
        raise ValueError("a delay equation has no last exponent; give a number, such as spectrum=4")
    count = system.size if isinstance(spectrum, str) else whole_number("spectrum", spectrum)
    if count > system.size:
        raise ValueError(
            f"{system.model.name} has {system.size} exponents, one for each number in its state; "
            f'ask for spectrum="all", not {count}'
        )
    if drivers_of(system.model):
        raise ValueError(
            "under drivers only the largest exponent is measured; leave `spectrum` out"
        )
    if isinstance(system, DifferencedSystem):
        raise ValueError(f"a spectrum needs exact derivatives. {system.notice}")
    return count

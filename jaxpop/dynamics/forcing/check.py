"""The warning for forcing that does not repeat, at the parameters that a run uses."""

import warnings
from collections.abc import Iterable, Iterator
from functools import cached_property

import jax
import numpy as np
from jax.extend import core

from jaxpop.dynamics.forcing.effects import where_waves_matter
from jaxpop.dynamics.forcing.waves import Wave, waves_in
from jaxpop.jaxprs.interpreter import inlined_jaxpr, variables
from jaxpop.jaxprs.samples import SampledProgram
from jaxpop.model.base import Model

#: The share of a period by which a wave may miss: 365 days for 365.25, or 3.14 for π.
_SLACK = 1e-3
#: An argument's growth is averaged over this many years, which smooths out any steps in it.
_YEARS = 2**14
#: The field is sampled at this many times in the season, to find when a wave acts.
_TIMES = 256
#: This many points are judged at once.
_BLOCK = 256


class ForcingCheck:
    """Warns, at most once, of forcing whose period does not divide the season's length."""

    def __init__(self, model: Model) -> None:
        self._layout = model._parameter_layout
        self._seasons = [_ForcedSeason(part) for part in model._forced_parts()]
        #: What was said, if anything was.
        self.notice: str | None = None

    @property
    def is_due(self) -> bool:
        """Whether there is a wave to check, and no warning yet."""
        return self.notice is None and any(season.waves for season in self._seasons)

    def check(self, thetas: np.ndarray) -> None:
        """Warn if a wave is cut off at any of these rows of parameters."""
        if self.is_due:
            named = self._layout.unflatten(thetas if thetas.strides[0] else thetas[:1])._asdict()
            with np.errstate(all="ignore"):
                found = next((n for season in self._seasons for n in season.notices(named)), None)
            self.warn(found)

    def warn(self, notice: str | None) -> None:
        """Issue this warning, unless one has been issued."""
        if notice and self.notice is None:
            self.notice = notice
            warnings.warn(notice, stacklevel=3)


class _ForcedSeason:
    """One seasonal ODE of a model, with the trace of all in it that may read the time."""

    def __init__(self, model: Model) -> None:
        self._model = model
        p = model._Params(*map(np.ones, model._parameter_layout.shapes.values()))
        self._state = model._layout.State(*(np.array(x, float) for x in model._typical_state))
        with jax.enable_x64(True):
            self._program = inlined_jaxpr(model._time_dependent, np.zeros(()), self._state, p)
        self._jaxpr = self._program.jaxpr

    @cached_property
    def waves(self) -> list[Wave]:
        if any(isinstance(each, jax.core.Tracer) for each in self._program.consts):
            return []
        return waves_in(self._jaxpr, self._jaxpr.invars[0], self._stateful)

    def notices(self, named: dict[str, np.ndarray]) -> Iterator[str]:
        """Yield warnings for these parameters, which have a row for each point."""
        if not self.waves:
            return
        p = self._model._Params(*(named[name] for name in self._model._parameter_layout.names))
        count = len(p[0]) if len(p) else 1
        length = np.broadcast_to(self._model._duration(p), count)
        early, late = (self._sample((0.382 + k) * length, p) for k in (0, _YEARS))
        turns = [wave.turns(early, late) / _YEARS for wave in self.waves]
        turns = [np.broadcast_to(each, (count, each.shape[1])) for each in turns]
        doubtful = np.flatnonzero(
            np.any([_is_fractional(each).any(axis=1) for each in turns], axis=0)
        )
        for first in range(0, len(doubtful), _BLOCK):
            rows = doubtful[first : first + _BLOCK]
            yield from self._notices_at(
                [x[rows] for x in p], length[rows], [n[rows] for n in turns]
            )

    def _notices_at(
        self, p: list[np.ndarray], length: np.ndarray, turns: list[np.ndarray]
    ) -> Iterator[str]:
        """Yield warnings for points at which some wave makes no whole number of turns.

        Such a wave is excused if it never acts, or acts only for a whole number of half turns.
        """
        times = np.outer(length, (np.arange(_TIMES) + 0.5) / _TIMES)
        values = self._sample(times.ravel(), [_for_each_time(x) for x in p])
        results = [wave.equation.outvars[0] for wave in self.waves]
        factors = [np.repeat(_shift_factor(*pair), _TIMES) for pair in zip(self.waves, turns)]
        matters = where_waves_matter(
            self._jaxpr, values, self._stateful, dict(zip(results, factors))
        )
        for wave, result, own in zip(self.waves, results, turns):
            share = matters[result].reshape(times.shape).mean(axis=1, keepdims=True)
            # A window may hold one arch, or a smooth step; its edges are known to one sample.
            slack = _SLACK + 2 * own / _TIMES
            fits = (share == 0) | ((share < 1) & ~_is_fractional(2 * own * share, 2 * slack))
            if wave.name in ("sin", "cos"):
                shape = values[result].reshape(*times.shape, -1)
                # Half a turn from zero to zero is the shape of a season.
                fits |= (abs(own - 0.5) < _SLACK) & (shape.min(axis=1) * shape.max(axis=1) >= 0)
            for row, entry in np.argwhere(_is_fractional(own) & ~fits)[:1]:
                yield self._notice(wave, length[row] / own[row, entry], length[row])

    def _notice(self, wave: Wave, period: float, length: float) -> str:
        return (
            f"the forcing of {self._model.name} does not repeat after its length, {length:.6g}: "
            f"it has a {wave.name} of t with the period {period:.4g}. Each year starts t again at "
            "0, which cuts that off. Make `length` a multiple of every period (it may name a "
            "parameter), or carry the phase as a state variable among `angles`. If the cut is "
            "meant, write t % length for t"
        )

    @cached_property
    def _stateful(self) -> set[core.Var]:
        """The variables that depend on the state."""
        found = set(self._jaxpr.invars[1 : 1 + len(self._state)])
        for equation in self._jaxpr.eqns:
            if found.intersection(variables(equation.invars)):
                found.update(equation.outvars)
        return found

    def _sample(self, times: np.ndarray, p: Iterable[np.ndarray]) -> SampledProgram:
        arguments = times, *(x[None] for x in self._state), *p
        return SampledProgram(self._program, dict(zip(self._jaxpr.invars, arguments, strict=True)))


def _for_each_time(values: np.ndarray) -> np.ndarray:
    return values[:1] if (values == values[0]).all() else np.repeat(values, _TIMES, axis=0)


def _is_fractional(turns: np.ndarray, slack: np.ndarray | float = _SLACK) -> np.ndarray:
    return np.abs(turns - np.round(turns)) > slack


def _shift_factor(wave: Wave, turns: np.ndarray) -> np.ndarray:
    """Return what a shift of one year multiplies the wave by: 1 or −1; or 0 if neither."""
    flips = ~_is_fractional(turns + 0.5).any(axis=1) & (wave.name in ("sin", "cos"))
    return np.where(_is_fractional(turns).any(axis=1), -1 * flips, 1)

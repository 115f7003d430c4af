"""The parameters that gradients are asked for, as directions in a model's own."""

from collections.abc import Iterable, Mapping
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.gradients.variation import Direction
from jaxpop.dynamics.differenced import DifferencedSystem
from jaxpop.dynamics.environment import drivers_of
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.dynamics.totals import neutral_of
from jaxpop.inputs.entries import entry_names, whole_of
from jaxpop.inputs.names import unknown_name
from jaxpop.inputs.types import Number
from jaxpop.model.driven import DrivenModel
from jaxpop.model.free_parameters import FreeParameters
from jaxpop.placement import on_host
from jaxpop.scans.study import Study
from jaxpop.scans.variables import coordinate

Gradients = Iterable[str] | Literal["all"] | str | None


class GradientRequest:
    @on_host()
    def __init__(self, study: Study, asked: Iterable[str] | str) -> None:
        check_differentiable(study.system)
        self._study, setting = study, study.setting
        with jax.enable_x64(True):
            self._free = FreeParameters(setting)
            #: One for each number, as they stand along `parameter`.
            self.names = self._checked(asked)
            self._places = np.array([self._free.names.index(name) for name in self.names])
            #: The model's own parameters that they change.
            self.varied, is_plain = self._dependents()
        neutral, varying = (
            study.system.space.neutral,
            (*setting.varying, *drivers_of(setting.model)),
        )
        kept = {
            name: neutral_of(study.system, setting, {*varying, name}).dimension
            for name in {*map(whole_of, self.names)} - {*varying}
            if neutral.dimension
        }
        #: For each name, whether any change of it would undo a total.
        self._has_no_slope = np.array(
            [kept.get(whole_of(name), np.inf) < neutral.dimension for name in self.names]
        )

        self._constant = self._units() if is_plain else None

    def place(self, name: str) -> int:
        """Return where a name stands among `names`, however it is spelt."""
        return self.names.index(self._free.spelt(name))

    @on_host()
    def directions(self, values: Mapping[str, np.ndarray], count: int) -> Direction[np.ndarray]:
        """Return a direction for each point and name, from `count` values of each varying name."""
        each = self._constant or self._at(values, count)
        return jax.tree.map(lambda v: np.broadcast_to(v, (count, *v.shape[1:])), each)

    def _at(self, values: Mapping[str, np.ndarray], count: int) -> Direction[np.ndarray]:
        with jax.enable_x64(True):
            each = jax.vmap(self._directions, axis_size=count)(dict[str, Number](values))
        unknown = np.where(self._has_no_slope, np.nan, 0)[:, None]
        return jax.tree.map(lambda part: np.asarray(part) + unknown, each)

    def _units(self) -> Direction[np.ndarray]:
        """Return the directions of the model's own names, if nothing is derived from them."""
        shapes = self._study.system.model._shapes
        entries = [each for name in self.varied for each in entry_names(name, shapes[name])]
        units = (
            np.equal.outer(self.names, entries) + np.where(self._has_no_slope, np.nan, 0)[:, None]
        )
        totals = np.zeros((1, len(self.names), len(self._study.system.space.neutral.totals)))
        return Direction(units[None], totals)

    def _directions(self, varying: Mapping[str, Number]) -> Direction[Array]:
        setting = self._study.setting
        layout, totals = setting.model._parameter_layout, self._study.system.space.neutral.totals

        def changed(steps: Array) -> Direction[Array]:
            s, p = setting.named(self._moved(varying, steps))
            own = layout.flatten(getattr(p, name) for name in self.varied)
            return Direction(own, totals @ setting.model._layout.flatten(s))

        return jax.tree.map(jnp.transpose, jax.jacfwd(changed)(jnp.zeros(len(self.names))))

    def _moved(self, varying: Mapping[str, Number], steps: Array) -> dict[str, Number]:
        """Return the varying values, and those that were asked for, with each moved by its step."""
        given = self._study.setting.fixed | dict(varying)
        changes = self._free.given(jnp.zeros(len(self._free.names)).at[self._places].set(steps))
        asked = {*map(whole_of, self.names), *self.names}
        moved = {n: given[n] + each for n, each in changes.items() if {n, whole_of(n)} & asked}
        return dict(varying) | moved

    def _dependents(self) -> tuple[tuple[str, ...], bool]:
        """Return the parameters that follow the names, and whether no function lies between."""
        setting, found, derived = self._study.setting, list[str](), list[str]()

        def note(steps: Array) -> None:
            names = setting.namespace(self._moved(dict.fromkeys(setting.varying, one), steps))
            found.extend(n for n in setting.model.params if is_moved(getattr(names, n)))
            functions = (n for n, value in setting.definitions.items() if callable(value))
            derived.extend(name for name in functions if is_moved(getattr(names, name)))

        def is_moved(value: Array) -> bool:
            return isinstance(value, jax.core.Tracer)

        one = jnp.ones(())
        jax.vmap(note)(jnp.zeros((1, len(self.names))))
        return tuple(found), not derived

    def _checked(self, asked: Iterable[str] | str) -> tuple[str, ...]:
        model, free = self._study.setting.model, self._free
        known = [n for n in free.shapes if whole_of(n) not in (*model.state, *drivers_of(model))]
        if isinstance(asked, str):
            asked = known if asked == "all" and asked not in known else [asked]
        asked = list(asked) if isinstance(asked, Iterable) else asked
        if not (isinstance(asked, list) and all(isinstance(name, str) for name in asked)):
            raise TypeError(f'gradients takes the names of parameters, or "all"; not {asked!r}')
        names: list[str] = []
        for name in asked:
            name = coordinate(name) if coordinate(name) in known else name
            if whole_of(name) not in known and name not in known:
                raise ValueError(self._why_not(whole_of(name), known))
            names += entry_names(name, free.shapes[name]) if name in known else [free.spelt(name)]
        if not names:
            raise ValueError(
                f"gradients names no parameter; {model.name} has {', '.join(known) or 'none'}"
            )
        return tuple(dict.fromkeys(names))

    def _why_not(self, name: str, known: list[str]) -> str:
        setting, model = self._study.setting, self._study.setting.model
        if name in model.state:
            return f"{name!r} is a start; for a gradient by it, derive it from a parameter"
        if name in drivers_of(model):
            return (
                f"{name!r} is a driver; ask for a parameter that scales it, or that is added to it"
            )
        if name in setting.derived or (isinstance(model, DrivenModel) and name in model.formulas):
            return f"{name!r} is derived from others; ask for those, among {', '.join(known)}"
        return "gradients has an " + unknown_name("parameter", name, known, model.name)


def check_differentiable(system: FlatSystem) -> None:
    if isinstance(system, DifferencedSystem):
        raise ValueError(f"gradients need exact derivatives. {system.notice}")

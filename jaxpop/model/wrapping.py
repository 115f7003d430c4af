"""A model whose year is made of another's, with other parameters."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np

from jaxpop.inputs.types import Named
from jaxpop.jaxprs.fingerprint import Digest
from jaxpop.model.base import Model
from jaxpop.model.recording import Recording
from jaxpop.state.layout import Layout
from jaxpop.state.resolution import Resolution
from jaxpop.state.scales import Meshes

Inner = TypeVar("Inner", bound=Model)


class WrappingModel(Model, Generic[Inner]):
    """It has the inner model's state, observables and solver."""

    def __init__(
        self, inner: Inner, params: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]
    ) -> None:
        super().__init__(
            state=inner.state,
            params=params,
            populations=inner.populations,
            angles=inner.angles,
            observables=inner.observables,
            criteria=inner.criteria,
            name=inner.name,
        )
        self._inner, self._parameter_shapes = inner, dict(shapes)
        self._is_continuous, self._key_names = inner._is_continuous, inner._key_names
        self._resolution = inner._resolution

    @property
    def _layout(self) -> Layout:
        return self._inner._layout

    @property
    def _typical_state(self) -> list[np.ndarray]:
        return self._inner._typical_state

    @cached_property
    def _parameter_layout(self) -> Layout:
        return Layout(self._parameter_shapes, self.name, "parameter")

    @property
    def _error(self) -> float:
        return self._inner._error

    @property
    def _noise(self) -> float:
        return self._inner._noise

    @property
    def _is_expanded(self) -> bool:
        return self._inner._is_expanded

    @property
    def _may_loosen(self) -> bool:
        return self._inner._may_loosen

    def _meshes(self) -> tuple[Meshes, ...]:
        return self._inner._meshes()

    def _identity(self) -> Digest:
        return self._inner._identity()

    def _explain_failure(self) -> str:
        return self._inner._explain_failure()

    def _with_method(self, **changes: Any) -> Self:
        twin = copy.copy(self)
        twin._inner = self._inner._with_method(**changes)
        return twin

    def _with_resolution(self, resolution: Resolution) -> Self:
        twin = copy.copy(self)
        twin._inner, twin._resolution = self._inner._with_resolution(resolution), resolution
        return twin

    def _on_finer(self, s: Named) -> Named:
        return self._inner._on_finer(s)

    def _recorded(self, recording: Recording | None) -> Self:
        twin = super()._recorded(recording)
        twin._inner = self._inner._recorded(recording)
        return twin

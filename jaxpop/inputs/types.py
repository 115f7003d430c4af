"""The types of what users write. This imports no JAX, so plots and commands can name them too."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, Self, TypedDict, Union

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from diffrax import AbstractSolver
    from jax import Array


class Params(Protocol):
    """The `p` of a model's functions, read as `p.r`."""

    def __getattr__(self, name: str) -> "Array": ...
    def __iter__(self) -> Iterator["Array"]: ...
    def _asdict(self) -> dict[str, "Array"]: ...


class Named(Protocol):
    """The `s` of a model's functions: a named tuple, read as `s.x` or unpacked as `x, y = s`."""

    def __getattr__(self, name: str) -> "Array": ...
    def __getitem__(self, place: int, /) -> "Array": ...
    def __iter__(self) -> Iterator["Array"]: ...
    def __len__(self) -> int: ...
    def _asdict(self) -> dict[str, "Array"]: ...
    def _make(self, values: Iterable["Array"], /) -> Self: ...
    def _replace(self, **changes: "Number") -> Self: ...


#: One number or an array of them, traced or not.
Number = Union["Array", np.ndarray, float]
#: A state as a function may return it. One variable may stand bare.
NewState = Named | Sequence[Number] | Mapping[str, Number] | Number
#: `step(s, p)`, an event, or a flow's field.
Step = Callable[[Named, Params], NewState]
#: `field(t, s, p)`, or `step(k, s, p)` of a season.
TimedStep = Callable[["Array", Named, Params], NewState]
#: `past(lag)` gives the state so long ago. An array of lags gives each variable those axes first.
Past = Callable[[Number], Named]
#: `field(s, p, past)` of a flow, and `field(t, s, p, past)` of a season.
DelayedStep = Callable[[Named, Params, Past], NewState]
TimedDelayedStep = Callable[["Array", Named, Params, Past], NewState]
#: `history(t, p)` gives the state at a time before the start.
History = Callable[["Array", Params], NewState]
#: A time: a number, the name of a parameter, or a function of the parameters.
Time = float | str | Callable[[Params], Number]
#: An observable, or a flow's section.
StateFunction = Callable[[Named, Params], Number]
#: A value as a function of the parameters.
Derived = Callable[[Params], Union[ArrayLike, "Array"]]
#: Name → a parameter's value, or a variable's start.
Values = Mapping[str, ArrayLike | Derived] | None
#: Name → the values along an axis.
Axes = Mapping[str, ArrayLike]


class Solving(TypedDict, total=False):
    """The keywords by which a built-in flow is solved; `SeasonalODE` describes them."""

    solver: "AbstractSolver | None"
    rtol: float | None
    atol: float | None
    max_steps: int
    nodes: int | None


class SeasonSolving(Solving, total=False):
    steps: int | None


class FlowSolving(Solving, total=False):
    section: StateFunction | None

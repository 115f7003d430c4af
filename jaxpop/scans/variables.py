"""The variables of a result: their names, types and meanings."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpop.attractor.kinds import Kind

if TYPE_CHECKING:
    from jaxpop.attractor.record import Result
    from jaxpop.systems.flat import FlatSystem

#: Dimensions along which one point has several results.
LAYERS = ("direction", "attractor")
_STATISTICS = {"mean": "mean", "min": "low", "max": "high"}


class Variable(NamedTuple):
    dtype: Any
    attrs: dict[str, Any]
    #: Dimensions beyond those of the points, with their sizes.
    extra: Mapping[str, int] = {}

    @property
    def fill(self) -> Any:
        """What a point that is not computed yet reads as."""
        return np.nan if np.dtype(self.dtype).kind == "f" else np.dtype(self.dtype).type(0)

    def along(self, dimensions: Mapping[str, int]) -> "Variable":
        """The same, with several values at each point."""
        return self._replace(extra={**dimensions, **self.extra})


def describe(system: "FlatSystem") -> dict[str, Variable]:
    flags = {
        "flag_values": [int(kind) for kind in Kind],
        "flag_meanings": " ".join(kind.name.lower() for kind in Kind),
    }
    variables = {
        "kind": Variable(np.uint8, {"long_name": "kind of attractor", **flags}),
        "period": Variable(np.int32, {"long_name": "least period in years"}),
        "rotation": Variable(np.float64, {"long_name": "turns per year"}),
        "lyapunov": Variable(np.float64, {"long_name": "largest Lyapunov exponent per year"}),
        "bands": Variable(np.int32, {"long_name": "pieces visited in turn"}),
        "steps": Variable(np.int64, {"long_name": "years spent on the point"}),
    }
    for name, shape in system.layout.shapes.items():
        extra = dict(zip([index_dimension(name)], shape))
        variables[f"final_{name}"] = Variable(np.float64, {"long_name": f"last {name}"}, extra)
    for name in system.quantities:
        for statistic in _STATISTICS:
            meaning = f"{statistic} of {name} over the attractor"
            variables[f"{statistic}_{name}"] = Variable(np.float64, {"long_name": meaning})
        if system.is_continuous:
            meaning = f"time between pulses of {name}: 2 duration (max - min) / total variation"
            variables[f"pulse_interval_{name}"] = Variable(np.float64, {"long_name": meaning})
    return variables


def columns(system: "FlatSystem", result: "Result") -> dict[str, np.ndarray]:
    """Each variable of `describe`, with the points along its first axis."""
    values = result._asdict()
    for name, final in system.layout.unflatten(result.state)._asdict().items():
        values[f"final_{name}"] = final
    for place, name in enumerate(system.quantities):
        for statistic, field in _STATISTICS.items():
            values[f"{statistic}_{name}"] = getattr(result.summary, field)[:, place]
        if system.is_continuous:
            values[f"pulse_interval_{name}"] = _pulse_interval(system, result.summary, place)
    return {name: values[name].astype(v.dtype) for name, v in describe(system).items()}


def _pulse_interval(system: "FlatSystem", summary: Any, place: int) -> np.ndarray:
    low, high, variation = (part[:, place] for part in summary[1:])
    # What varies by no more than the solver's error has no pulses.
    varies = high - low > (100 * system.noise + 1e-9) * np.abs(high)
    return np.divide(2 * (high - low), variation, np.full_like(high, np.nan), where=varies)


def index_dimension(name: str) -> str:
    """The dimension along a vector variable."""
    return f"{name}_index"


def check_free(names: Any, variables: Mapping[str, Variable], *reserved: str) -> None:
    """Refuse to use, as a coordinate, a name that the result needs for something else."""
    taken = {*variables, *LAYERS, *reserved, *(dim for v in variables.values() for dim in v.extra)}
    for name in names:
        if name in taken:
            raise ValueError(
                f"{name!r} is also the name of a variable of the result; vary another name and "
                f"derive {name!r} from it"
            )

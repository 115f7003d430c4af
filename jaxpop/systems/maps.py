"""Models in discrete time."""

from collections.abc import Callable
from typing import Any, Unpack

from jaxpop.systems.model import Keywords, Model, function_name
from jaxpop.systems.tracing import call_traced, check_signature


class Map(Model):
    """A model whose year is one call of `step(s, p)`.

    `s` and `p` are named tuples: write `s.x`, or `x, y = s`. The function returns next year's
    state as a tuple, list, dict, named tuple or array, or as a bare value if there is one
    variable. The keywords are those of `Model`.
    """

    def __init__(self, step: Callable[[Any, Any], Any], **keywords: Unpack[Keywords]) -> None:
        check_signature("the step", step, "s", "p")
        keywords["name"] = keywords.get("name") or function_name(step)
        super().__init__(**keywords)
        self._step = step

    def _year(self, s: Any, p: Any) -> Any:
        return self._layout.coerce("the step", call_traced("the step", self._step, s, p))

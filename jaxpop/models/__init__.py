"""The catalogue. Each function returns a model, and its docstring gives equations and source."""

from typing import NoReturn

from jaxpop.models.classics import beverton_holt, circle, henon, logistic, nicholson_bailey, ricker
from jaxpop.models.consumers import consumer_resource
from jaxpop.models.prey import prey_survival
from jaxpop.systems.names import UnknownName, unknown_name

__all__ = [
    "beverton_holt",
    "circle",
    "consumer_resource",
    "henon",
    "logistic",
    "nicholson_bailey",
    "prey_survival",
    "ricker",
]


def __getattr__(name: str) -> NoReturn:
    raise UnknownName(unknown_name("model", name, __all__, "jp.models"))

"""The catalogue. Each function returns a model, and its docstring gives equations and source."""

from jaxpop.models.classics import beverton_holt, circle, henon, logistic, nicholson_bailey, ricker
from jaxpop.models.consumers import consumer_resource
from jaxpop.models.prey import prey_survival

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

"""The catalogue. Each function returns a model, and its docstring gives equations and source."""

from typing import NoReturn

from jaxpop.inputs.names import UnknownName, unknown_name
from jaxpop.models.classics import beverton_holt, circle, henon, logistic, nicholson_bailey, ricker
from jaxpop.models.consumer_seasons import growing_season, niche_shift_season
from jaxpop.models.consumers import consumer_resource, continuous_death, niche_shift
from jaxpop.models.delays import blowflies
from jaxpop.models.food_chains import hastings_powell, rosenzweig_macarthur
from jaxpop.models.forced import forced_predator_prey, seir
from jaxpop.models.life_histories import delayed_recruitment, juvenile_adult, leslie, two_stage
from jaxpop.models.prey import prey_fecundity, prey_predator, prey_survival
from jaxpop.models.size_structure import daphnia

__all__ = [
    "beverton_holt",
    "blowflies",
    "circle",
    "consumer_resource",
    "continuous_death",
    "daphnia",
    "delayed_recruitment",
    "forced_predator_prey",
    "growing_season",
    "hastings_powell",
    "henon",
    "juvenile_adult",
    "leslie",
    "logistic",
    "niche_shift",
    "niche_shift_season",
    "nicholson_bailey",
    "prey_fecundity",
    "prey_predator",
    "prey_survival",
    "ricker",
    "rosenzweig_macarthur",
    "seir",
    "two_stage",
]


def __getattr__(name: str) -> NoReturn:
    raise UnknownName(unknown_name("model", name, __all__, "jp.models"))

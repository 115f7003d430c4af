"""Prey and predators in two age classes each.

Our copy of this study begins at its abstract, so its title, date and journal are unknown to us. It
came to us as the work of Wikan. Of its figures it has only the captions.

It proves three theorems on age-structured prey alone, and then asks what a predator does to the
prey's cycles as their coupling β grows. The paper numbers four cases; 5, 6 and 7 are its
equations (48), (55) and (56), the last two in a best reading of a damaged copy. Parameters are the
defaults of `jp.models.prey_predator` unless a row gives others. The paper evaluates multipliers at
rounded values of β, up to 0.012 off the unit circle, so most rows compare their arguments.
"""

from common import run
from prey_predator_parts.cases import case_1, case_2, case_3, cases_4_and_5, cases_6_and_7
from prey_predator_parts.coexistence import coexistence
from prey_predator_parts.maps import maps
from prey_predator_parts.tables import tables
from prey_predator_parts.theorems import prey_alone, theorem_1, theorem_2, theorem_3

PARTS = [
    theorem_1,
    theorem_2,
    theorem_3,
    prey_alone,
    case_1,
    case_2,
    case_3,
    coexistence,
    cases_4_and_5,
    cases_6_and_7,
    tables,
    maps,
]

if __name__ == "__main__":
    run(__doc__, PARTS, quick=[theorem_1])

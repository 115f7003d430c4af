"""Age, delay and stage compared.

Arild Wikan (Harstad University College), "Towards Some General Ecological Principles", accepted on
14 December 2012. Our copy names no journal, volume or pages.

The paper compares three models of one species: age classes, delayed recruitment, and two
stages. Births fall with density in each, so the steady state loses its stability as the fecundity
F grows. The paper measures that threshold by X*, the total population at the steady state, and so
does every row here. Of n age classes, those from the i-th on are fertile, and P is the survival.
"""

from common import run
from life_histories_parts.ages import age_classes, three_cycle
from life_histories_parts.conjectures import conjectures
from life_histories_parts.delays import delays
from life_histories_parts.semelparity import semelparity
from life_histories_parts.stages import stages

PARTS = [age_classes, three_cycle, conjectures, semelparity, delays, stages]

if __name__ == "__main__":
    run(__doc__, PARTS, quick=[age_classes])

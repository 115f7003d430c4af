"""How a model counts time: by its forcing, or by the loops of its own orbit."""

from typing import NamedTuple


class Clock(NamedTuple):
    #: What results call one step of the year map.
    year: str
    #: What exponents and gains are reckoned per.
    unit: str
    #: The period of an orbit that never moves.
    least_period: int
    #: The dimension of a periodic orbit, which is also its count of zero exponents.
    cycle_dimension: int

    @property
    def is_uneven(self) -> bool:
        """Whether years differ in length, so that their time must be measured."""
        return self.year != self.unit


#: Of maps and seasons.
YEARS = Clock("year", "year", least_period=1, cycle_dimension=0)
#: Of autonomous flows, whose year is a Poincaré return.
LOOPS = Clock("loop", "unit time", least_period=0, cycle_dimension=1)

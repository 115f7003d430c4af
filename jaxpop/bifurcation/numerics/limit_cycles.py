"""A flow's limit cycles, as the cycles of its Poincaré map. A "year" is one return."""

import numpy as np

from jaxpop.bifurcation.numerics.family import Family
from jaxpop.bifurcation.numerics.jets import BasePoint


class LimitCycles(Family):
    can_shrink = True
    needs_verification = True
    # A limit cycle may well cross its section where a variable is zero.
    least_size_share = 1.0

    def is_same_cycle(self, old: BasePoint, new: BasePoint) -> np.ndarray:
        # Past a Hopf point the equilibrium solves the same equations.
        was, now = (self.speed(each.x, each.values, new.scale) for each in (old, new))
        return now > was / 4

    def from_scan(self, x: np.ndarray, values: np.ndarray, period: np.ndarray) -> np.ndarray:
        # The scan may have used another section at this point.
        return self.iterate(x, values, period)

    def cycle_name(self, period: int) -> str:
        return "limit cycle" if period == 1 else super().cycle_name(period)

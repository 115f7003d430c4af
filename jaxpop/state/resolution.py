"""How finely a model holds a state that is a function, such as a history."""

from typing import NamedTuple

#: How often the nodes may double.
_DOUBLINGS = 4
#: The greatest error that is accepted without a word, unless the user allows more.
_MOST_ERROR = 1e-4
#: Steps in a block and the error that is sought, for one orbit or a threshold.
_PRECISE_STEPS, _PRECISE_TOLERANCE = 96, 1e-6
_STEPS_FOR_EACH_BLOCK = 8


class Resolution(NamedTuple):
    blocks: int
    most_blocks: int
    least_steps: int
    #: The relative error over a few years that is sought, and one that will do at the finest.
    tolerance: float
    most_error: float
    #: Derivatives of several orders are taken, so functions must have all their digits.
    is_differentiated: bool = False

    @staticmethod
    def starting_at(blocks: int, steps: int, tolerance: float, rtol: float | None) -> "Resolution":
        """Return one for many orbits, with these steps and tolerance unless `rtol` is given."""
        steps = _PRECISE_STEPS if rtol and rtol < tolerance else steps
        return Resolution(
            blocks, blocks << _DOUBLINGS, steps, rtol or tolerance, rtol or _MOST_ERROR
        )

    @property
    def steps_in_block(self) -> int:
        """They rise faster than the nodes, since a fast variable may need them alone."""
        return max(self.least_steps, min(_STEPS_FOR_EACH_BLOCK * self.blocks, _PRECISE_STEPS))

    @property
    def is_rough(self) -> bool:
        return self.steps_in_block < _PRECISE_STEPS and not self.is_differentiated

    @property
    def is_finest(self) -> bool:
        return self.blocks >= self.most_blocks

    @property
    def allowed_error(self) -> float:
        return self.most_error if self.is_finest else self.tolerance

    def finer(self, doublings: int = 1) -> "Resolution":
        """Return one with twice the blocks; or, unless that passes the finest, with more still."""
        return self._replace(
            blocks=max(min(self.blocks << doublings, self.most_blocks), 2 * self.blocks)
        )

    def for_curves(self) -> "Resolution":
        """Return it for curves that are drawn over a scan, and need no more digits than that."""
        return self._replace(is_differentiated=True)

    def precise(self) -> "Resolution":
        tolerance = min(self.tolerance, _PRECISE_TOLERANCE)
        return self._replace(least_steps=_PRECISE_STEPS, tolerance=tolerance)

    def final(self) -> "Resolution":
        """Return it for a computation that cannot go on to a finer one."""
        return self._replace(most_blocks=self.blocks)

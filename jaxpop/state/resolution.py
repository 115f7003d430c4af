"""How finely a model holds a state that is a function, such as a history."""

from typing import NamedTuple

#: How often the nodes may double.
_DOUBLINGS = 4
#: Steps in a block, and the error allowed: for many orbits, whose labels and statistics need few
#: digits; and for one orbit or a threshold.
_ROUGH_STEPS, _ROUGH_TOLERANCE = 20, 1e-4
_PRECISE_STEPS, _PRECISE_TOLERANCE = 128, 1e-6


class Resolution(NamedTuple):
    blocks: int
    most_blocks: int
    #: The user's tolerance, if one was given.
    rtol: float | None
    is_precise: bool = False

    @staticmethod
    def starting_at(blocks: int, rtol: float | None) -> "Resolution":
        return Resolution(blocks, blocks * 2**_DOUBLINGS, rtol)

    @property
    def steps_in_block(self) -> int:
        return _PRECISE_STEPS if self.is_precise or self.rtol else _ROUGH_STEPS

    @property
    def tolerance(self) -> float:
        """The relative error that is sought, over a few years."""
        return self.rtol or (_PRECISE_TOLERANCE if self.is_precise else _ROUGH_TOLERANCE)

    @property
    def most_error(self) -> float:
        """The error that will do, once it can be no finer."""
        return self.rtol or _ROUGH_TOLERANCE

    @property
    def is_finest(self) -> bool:
        return self.blocks >= self.most_blocks

    def finer(self) -> "Resolution":
        return self._replace(blocks=2 * self.blocks)

    def precise(self) -> "Resolution":
        return self._replace(is_precise=True)

"""The step-size control of pseudo-arclength continuation, in one parameter or in two."""

from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.numerics.batches import dot, least, norm

#: The corrector may move a point by this share of the predictor's step.
MOST_CORRECTION = 0.2


class PlannedStep(NamedTuple):
    length: np.ndarray
    #: The greatest length that a step may have here.
    longest: np.ndarray
    #: The length that would reach a bound, and the number of the parameter whose bound that is.
    remaining: np.ndarray
    nearest: np.ndarray
    #: Whether the step lands on that bound, beyond which the model may not be defined.
    is_last: np.ndarray


class StepControl(NamedTuple):
    """Lengths are relative to the size of the state and of the parameters."""

    longest: float
    #: The factor by which a step may grow to land on a bound.
    stretch: float
    #: Between successive tangents; less may be another branch.
    least_cosine: float
    #: The length at which a step that is still not smooth has met a corner.
    corner: float

    def planned(
        self,
        length: np.ndarray,
        speeds: np.ndarray,
        scale: np.ndarray,
        to_bounds: np.ndarray,
        longest_moves: np.ndarray,
    ) -> PlannedStep:
        """Fit steps of this length to the limits on each parameter. (rows, parameters)

        `speeds` are the parameters' changes per unit of length, and `to_bounds` the changes that
        would take them to the bounds ahead.
        """
        to_bounds = np.where(np.abs(speeds / scale) > 1e-12, np.abs(to_bounds / speeds), np.inf)
        longest = np.minimum(least(longest_moves / np.abs(speeds)), self.longest)
        length, remaining = np.minimum(length, longest), least(to_bounds)
        is_last = remaining <= self.stretch * length
        length = np.where(is_last, remaining, length)
        return PlannedStep(length, longest, remaining, to_bounds.argmin(axis=1), is_last)

    def is_smooth(
        self, length: np.ndarray, correction: np.ndarray, tangent: np.ndarray, turned: np.ndarray
    ) -> np.ndarray:
        """Return whether the corrector hardly moved the point, and the tangent hardly turned."""
        is_straight = dot(tangent, turned) > self.least_cosine * norm(tangent) * norm(turned)
        return is_straight & (norm(correction) < MOST_CORRECTION * length)

    def is_at_corner(self, length: np.ndarray, move: np.ndarray) -> np.ndarray:
        """Return whether to accept a step that is not smooth, as none is at a kink in the model."""
        return (length <= self.corner) & (norm(move) < 10 * self.corner)

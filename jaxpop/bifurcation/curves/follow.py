"""A threshold as a curve in two parameters."""

import xarray as xr

from jaxpop.bifurcation.curves import special_points
from jaxpop.bifurcation.curves.curve import plane_of, whole_curve
from jaxpop.bifurcation.curves.description import CURVE_NAMES, curve_dataset
from jaxpop.bifurcation.datasets import check_names
from jaxpop.bifurcation.problem import host_float64
from jaxpop.bifurcation.result import Threshold


def follow(
    threshold: Threshold,
    name: str,
    span: tuple[float, float],
    *,
    within: tuple[float, float] | None = None,
    steps: int | None = None,
) -> xr.Dataset:
    """Continue a threshold while a second parameter varies, through any turning points.

    Args:
        threshold: A result of `jp.threshold` or of `jp.events`.
        name: The second parameter.
        span: Its range, `(low, high)`.
        within: A range for the threshold's own parameter, which is otherwise free.
        steps: The fewest continuation steps across `span`: 200, or 12 if a year is costly.

    Returns:
        A Dataset along `arc`, with both parameters, the derived ones, the state, `rotation`,
        `coefficient`, `supercritical`, `stable` (whether the other multipliers are inside the
        unit circle) and `event`. That is "1:1", "1:2", "1:3" or "1:4" at a strong resonance,
        "criticality", "cusp", "double" where another multiplier crosses, "kink" just after a
        border collision that the curve has crossed, and otherwise empty. `event_name` has
        Kuznetsov's name for each such point, such as "Bautin" or "fold–flip".
        The attribute `ends` says why the curve stops: "range", "closed", "1:1", "1:2", "merged"
        where the cycle joins another, "border collision", "persists" where a collision leaves it
        stable, "negative", "unbounded", "too long", or "lost" if Newton's method failed. A flow's
        equilibrium has `frequency` in place of `rotation`,
        and "Bogdanov–Takens" in place of "1:1".

    Examples:
        >>> onset = jp.threshold(jp.models.consumer_resource(), "theta", (10, 30))
        >>> curve = jp.follow(onset, "delta", (0.4, 0.5), steps=5)
        >>> print(f"theta from {curve.theta.min():.2f} to {curve.theta.max():.2f}")
        theta from 16.02 to 20.17
    """
    with host_float64():
        plane = plane_of(threshold, name, span, within, steps)
        check_names(plane.family, plane.names, CURVE_NAMES)
        curve = special_points.with_special_points(plane, whole_curve(plane, threshold))
        return curve_dataset(plane, curve, ends=list(curve.ends[0]))

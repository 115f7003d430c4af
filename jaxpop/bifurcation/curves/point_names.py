"""The names that Kuznetsov gives to points of codimension two."""

import numpy as np

from jaxpop.bifurcation.curves.curve_set import KINK, CurveSet, labels
from jaxpop.bifurcation.curves.plane import CurvePoint, Plane
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics.batches import take

_CRITICALITY = {
    Bifurcation.HOPF: "Bautin",
    Bifurcation.NEIMARK_SACKER: "Chenciner",
    Bifurcation.FLIP: "generalized flip",
    Bifurcation.TRANSCRITICAL: "degenerate transcritical",
    Bifurcation.PITCHFORK: "degenerate pitchfork",
}
_BRANCH_POINT = "branch point"
#: Two that meet are named in this order.
_ORDER = ("border collision", _BRANCH_POINT, "fold", "flip", "Neimark–Sacker", "Hopf")
#: A Jacobian by the state and both parameters has lost rank below this singular value.
_SINGULAR = 1e-4


def event_names(
    plane: Plane, curve_set: CurveSet, kinds: np.ndarray, next_multipliers: np.ndarray
) -> np.ndarray:
    """Name each point. `kinds` has each curve's reported kind."""
    names = labels(len(curve_set.event))
    for row in np.flatnonzero(~np.isin(curve_set.event, ["", KINK, "tip"])).tolist():
        event, kind = curve_set.event[row], Bifurcation(kinds[curve_set.owner[row]])
        if event == "criticality":
            names[row] = _CRITICALITY[kind]
        elif event == "double":
            point = take(curve_set.points, [row])
            names[row] = _meeting(plane, point, kind, next_multipliers[row])
        else:
            names[row] = event + " resonance" * (":" in event)
    return names.astype(str)


def _meeting(plane: Plane, point: CurvePoint, kind: Bifurcation, mu: complex) -> str:
    is_crossing = kind in (Bifurcation.TRANSCRITICAL, Bifurcation.PITCHFORK)
    own, other = _BRANCH_POINT if is_crossing else kind.label, "fold"
    if mu.imag or mu.real < 0:
        other = plane.family.pair_kind.label if mu.imag else "flip"
    elif plane.distance_from_branching(point)[0] < _SINGULAR:
        other = _BRANCH_POINT
    first, second = sorted((own, other), key=_ORDER.index)
    if second == "Hopf" and first in ("fold", _BRANCH_POINT):
        return "zero–Hopf"
    return f"double {first}" if first == second else f"{first}–{second}"

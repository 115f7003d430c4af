"""Case A's period doublings on finer and finer cells, to tell the model's from the grid's."""

import numpy as np
from common import Experiment
from common.claims import markdown
from numpy.typing import NDArray

import jaxpop as jp
from daphnia_parts import CAPACITY

CELLS = (150, 300, 600, 1200)
PARAMS = {"K": CAPACITY["A"], "T_f": 30}


def refinement(experiment: Experiment) -> None:
    """The same on finer cells."""
    counts = experiment.size(CELLS, (75, *CELLS[:3]))
    # In a step, the fastest growth or shrinking must not pass much more than one cell.
    models = [jp.models.daphnia(cells, steps=4 * cells) for cells in counts]
    # A threshold on the finest cells would cost more than all the rest.
    flips = [jp.threshold(m, "a_f", (0.46, 0.5), params=PARAMS, steps=1) for m in models[:-1]]
    values = np.array([flip.value for flip in flips])
    what = "First period doubling on 300 cells, a_f"
    experiment.number(what, "0.47", values[counts.index(300)])
    changes = np.abs(np.diff(values))
    experiment.check(
        "It is a flip on every grid, and moves less with each doubling of the cells",
        f"by {changes[0]:.4f}, then {changes[1]:.4f}",
        changes[1] < changes[0] and all(flip.kind == jp.Bifurcation.FLIP for flip in flips),
    )

    moduli = np.array([multipliers(model) for model in models])
    # Upwind fluxes are of first order, so each doubling of the cells halves the error.
    limit, changes = 2 * moduli[-1] - moduli[-2], np.abs(np.diff(moduli, axis=0))
    experiment.check(
        "The 2-cycle's multipliers converge, and it is stable on every grid and in the limit",
        f"their modulus is at most {np.max([*moduli, limit]):.3f}",
        np.max([*moduli, limit]) < 1 and (changes[1:] < changes[:-1]).all(),
    )

    names = [*(f"{cells:,}" for cells in counts), "extrapolated"]
    firsts = [*(f"{value:.4f}" for value in values), "not computed", ""]
    lasts = [[f"{modulus:.4f}" for modulus in row] for row in (*moduli, limit)]
    head = ("Cells", "First doubling, a_f", "2-cycle at a_f = 0.97", "2-cycle at a_f = 1")
    experiment.note(markdown(head, [(n, f, *last) for n, f, last in zip(names, firsts, lasts)]))
    experiment.note(
        "The last two columns give the modulus of the leading multiplier. A second doubling needs "
        "it to be 1."
    )


def multipliers(model: jp.Model) -> NDArray:
    """The modulus of the 2-cycle's leading multiplier at a_f = 0.97 and 1; NaN if it has none."""
    ds = jp.scan(model, {"a_f": [0.97, 1]}, params=PARAMS)
    return np.exp(2 * ds.lyapunov.where(ds.period == 2).values)

"""Case A's period doublings on finer and finer cells, to tell the model's from the grid's."""

import numpy as np
from common import Experiment
from common.claims import markdown

import jaxpop as jp
from daphnia_parts import CAPACITY

CELLS = (150, 300, 600, 1200)
PARAMS = {"K": CAPACITY["A"], "T_f": 30}


def refinement(experiment: Experiment) -> None:
    """The same on finer cells."""
    counts = experiment.size(CELLS, (75, *CELLS[:2]))
    table = np.array([doublings(cells) for cells in counts])
    # Upwind fluxes are of first order, so each doubling of the cells halves the error.
    limit = 2 * table[-1] - table[-2]
    experiment.number(
        "First period doubling on 300 cells, a_f", "0.47", table[counts.index(300), 0]
    )

    changes = np.diff(table[:, 0])
    ratios = changes[:-1] / changes[1:]
    what = "Each doubling of the cells halves the change of that a_f, to 20%"
    ours = f"it falls {' and '.join(f'{ratio:.2f}' for ratio in ratios)} times"
    experiment.check(what, ours, (abs(ratios / 2 - 1) < 0.2).all())
    largest = np.abs([*table[:, 1:], limit[1:]]).max()
    what = "The 2-cycle is stable at a_f = 0.97 and 1, on every grid and in the limit"
    experiment.check(what, f"no multiplier has a modulus above {largest:.3f}", largest < 1)

    head = ("Cells", "First doubling, a_f", "2-cycle at a_f = 0.97", "2-cycle at a_f = 1")
    names = [*(f"{cells:,}" for cells in counts), "extrapolated"]
    rows = [(name, *(f"{x:.4f}" for x in row)) for name, row in zip(names, [*table, limit])]
    experiment.note(markdown(head, rows))
    experiment.note(
        "The last two columns give the modulus of the leading multiplier. A second doubling needs "
        "it to be 1."
    )


def doublings(cells: int) -> list[float]:
    """The first flip's a_f, and the 2-cycle's largest multiplier at a_f = 0.97 and 1."""
    # In a step, the fastest growth or shrinking must not pass much more than one cell.
    model = jp.models.daphnia(cells, steps=4 * cells)
    flip = jp.threshold(model, "a_f", (0.42, 0.54), params=PARAMS, steps=2)
    cycle = jp.branch(model, "a_f", (0.97, 1), params=PARAMS, period=2, steps=1)
    if flip.kind != jp.Bifurcation.FLIP or cycle.attrs["end"] != "range":
        raise RuntimeError(f"on {cells} cells: {flip}, and the 2-cycle ends {cycle.attrs['end']}")
    return [float(flip.value), cycle.modulus[0].item(), cycle.modulus[-1].item()]

"""Size-structured Daphnia under forcing.

Irene Louise Torpe Heilmann, Jens Starke, Ken Haste Andersen, Uffe Høgsbro Thygesen and Mads Peter
Sørensen, "Dynamics of a physiologically structured population in a time-varying environment",
Ecological Complexity 28 (2016), 54–61, <https://doi.org/10.1016/j.ecocom.2016.10.004>.

Daphnia graze algae whose growth rate swings with amplitude a_f and period T_f. Unforced, case A
(K = 0.5) is steady and case B (K = 0.7) cycles. Like the paper, we use 300 size cells, unless a
section gives another number.
"""

from common import run
from daphnia_parts.amplitudes import amplitude_a, amplitude_b
from daphnia_parts.refinement import refinement
from daphnia_parts.solutions import solutions
from daphnia_parts.tips import tips
from daphnia_parts.tongues import tongues_a, tongues_b
from daphnia_parts.unforced import unforced

if __name__ == "__main__":
    parts = [unforced, solutions, amplitude_a, refinement, amplitude_b, tongues_a, tongues_b, tips]
    run(__doc__, parts, quick=[solutions])

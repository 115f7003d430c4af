"""A consumer and its resource, with a growing season.

Jaap Schouten, "Semi-discrete modelling in population dynamics, including stage structure and birth
potential", MSc thesis, Department of Mathematics, VU University Amsterdam, 19 March 2018.

Juveniles j and adults a feed through a
season, and the young are born after winter. θ is an adult's intake over a juvenile's, δ the intake
at a full resource, ρ the resource's growth rate, q the cost of maintenance and μd the winter
survival. Unless a row says otherwise, θ = 10, δ = 0.5, ρ = 40, q = 0.01 and μd = 0.5. The thesis
prints few numbers, so most rows test its formulas and its statements.
"""

from common import run
from consumer_resource_parts.seasons import chemostat, slow_resource, starvation
from consumer_resource_parts.tongues import resonance, tongue_map
from consumer_resource_parts.variants import continuous_death, late_maturation, niche_shift
from consumer_resource_parts.year_map import geometry, regimes, steady_states

if __name__ == "__main__":
    parts = [
        steady_states,
        regimes,
        geometry,
        resonance,
        tongue_map,
        continuous_death,
        late_maturation,
        niche_shift,
        starvation,
        chemostat,
        slow_resource,
    ]
    run(__doc__, parts, quick=[steady_states])

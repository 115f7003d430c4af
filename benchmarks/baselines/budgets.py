"""The fixed budgets and tolerances that all the classifying baselines share."""

import jaxpop as jp

SETTLE, LONGEST, MEASURE = 2000, 256, 10_000
RECURRENCE, CHAOS, SEPARATION, ESCAPE = 1e-6, 1e-3, 1e-8, 1e10
#: In place of SETTLE, LONGEST, MEASURE and CHAOS.
FOR_ODES = 500, 64, 2000, 5e-3
#: Maxima closer than this share of their size are one.
SAME_MAXIMA = 1e-4
RESTING = 1e-9
EQUILIBRIUM = int(jp.Kind.EQUILIBRIUM)
PERIODIC, QUASIPERIODIC, CHAOTIC, DIVERGENT, INFEASIBLE = (
    int(jp.Kind[name])
    for name in ("PERIODIC", "QUASIPERIODIC", "CHAOTIC", "DIVERGENT", "INFEASIBLE")
)

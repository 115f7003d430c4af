"""The paper's three tables."""

import numpy as np
from common import Experiment, Finding

import jaxpop as jp
from prey_predator_parts.tools import CASES, check_multiplier, conjugates

#: Case → rows of β₁, β₂ at the threshold, and the multiplier. Each table's last row is β_L.
UNEQUAL = {
    1: [
        (1.0, "0.29", 0.2488 + 0.9712j),
        (0.75, "0.31", 0.2487 + 0.9785j),
        (0.5, "0.38", 0.2484 + 0.9795j),
    ],
    2: [
        (1.0, "0.07", -0.5570 + 0.8434j),
        (0.75, "0.09", -0.5507 + 0.8442j),
        (0.5, "0.11", -0.5510 + 0.8440j),
    ],
}
#: Our copy prints the second row's σ as 2, but the rest of that row is case 1, where σ = 5/3.
FECUNDITIES = [
    ({"F1": 4, "F2": 4, "G1": 5, "G2": 5, "Q": 0.5}, "0.26", 0.294 + 0.958j),
    ({"F1": 3, "F2": 5, "G1": 2, "G2": 2, "Q": 0.9}, "0.42", 0.249 + 0.974j),
    ({"F1": 3, "F2": 6, "G1": 3, "G2": 4, "Q": 0.7}, "0.29", 0.221 + 0.977j),
]
OTHER_COUPLING = (
    "The printed multiplier lies farther outside the unit circle, so it belongs to a slightly "
    "lower β₂ than the one printed beside it. The other four rows match."
)
FINDINGS = {
    (1, 0.5): Finding(OTHER_COUPLING, "0.2487 ± 0.9722i"),
    (2, 0.75): Finding(OTHER_COUPLING, "-0.5340 ± 0.8378i"),
}


def tables(experiment: Experiment) -> None:
    """Tables 1 to 3: unequal couplings, and other fecundities."""
    for case, rows in UNEQUAL.items():
        for beta1, beta2, multiplier in rows:
            name, params = f"Table {case}, β₁ = {beta1}", {"beta1": beta1}
            found = jp.threshold(CASES[case], "beta2", (0.5, 0), params=params)
            experiment.number(f"{name}: β₂", beta2, found.value)
            there = jp.branch(CASES[case], "beta2", (0.5, float(beta2)), params=params).isel(arc=-1)
            ours = complex(there.modulus * np.exp(2j * np.pi * there.rotation))
            experiment.statement(
                f"{name}: multiplier at the printed β₂ (to 0.001)",
                *map(conjugates, (multiplier, ours)),
                abs(ours - multiplier) < 1e-3,
                FINDINGS.get((case, beta1)),
            )
            beyond = jp.branch(CASES[case], "beta2", (0.5, 1000), params=params)
            stable = beyond.beta2[beyond.stable.cumprod() == 1].max().item()
            ours = f"stable up to β₂ = {stable:g}"
            experiment.statement(f"{name}: a second threshold", "none", ours, stable > 999)

    for row, (params, beta, multiplier) in enumerate(FECUNDITIES, 1):
        # The first row is stable only from 0.26 to 0.30, so start just above the paper's value.
        found = jp.threshold(CASES[1], "beta", (float(beta) + 0.03, 0), params=params)
        experiment.number(f"Table 3, row {row}: β", beta, found.value)
        check_multiplier(experiment, f"Table 3, row {row}: multiplier", multiplier, found)

"""Exactly where behaviour changes: thresholds, their normal forms, and their curves.

`search` finds a threshold in four steps: `settle` finds a stable cycle, `continuation` follows it
until a multiplier crosses the unit circle, `locating` solves a `defining_system` in that bracket,
and `normal_form` classifies the result. If the cycle has met a switch, `border` solves for the
`collision`; if one shot cannot follow it, `long_cycles` does. `hessians` differentiates a threshold
twice, when JAX asks. `branches` goes on through thresholds, `curves` continues them in two
parameters, and `atlas` does so for every border of a scan. All of them see the model as a `Family`,
which `families` chooses.
"""

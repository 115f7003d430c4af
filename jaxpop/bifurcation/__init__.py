"""Exactly where behaviour changes: thresholds, their normal forms, and their curves.

`search` finds a threshold in four steps: `settle` finds a stable cycle, `continuation` follows it
until a multiplier crosses the unit circle, `crossing` solves a `defining_system` in that bracket,
and `normal_form` classifies the result. `hessians` differentiates it twice, when JAX asks.
`curves` continues the defining system in two parameters, and `atlas` does so for every border of a
scan. All of them see the model as a `Family`, which `families` chooses.
"""

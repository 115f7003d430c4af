"""Gradients of classified orbits.

`request` turns names into directions, and `measuring` sends each of the `orbits` to its analysis.
Those that are no cycles are `paths`, which `averaging` lengthens until their derivatives converge.
`variables` names the results.
"""

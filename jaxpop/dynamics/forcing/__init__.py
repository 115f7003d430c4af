"""Forcing that does not repeat with a season's length, and that each new year would cut off.

`waves` finds a field's periodic functions of time, `effects` finds when in the season each acts,
and `check` judges them at the points of a run.
"""

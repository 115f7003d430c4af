"""Integrating one season, in loops that the engine can vectorise.

`field` reads the traced equations for their switches, `integrate` takes the steps, `switching`
carries them across each switch, and `season` adds the derivatives.
"""

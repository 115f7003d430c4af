"""The response to drivers that never repeat: its kind, exponents and statistics, with errors.

`machine` has the stages. `rounds` follows an orbit, `averages` turns its years into estimates,
`presence` says which populations are in doubt, and `resonance` finds the peak of a spectrum.
"""

"""Derivatives of an attractor's means and exponents by the parameters.

`variation` differentiates one year. From that, `cycle` solves for a cycle's or an equilibrium's
derivatives, with `eigenvalue` for its exponent, and `path` averages them along any other orbit.
"""

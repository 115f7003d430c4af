"""Flows with published values."""

import jaxpop as jp

ROSSLER = jp.Flow(
    lambda s, p: (-s.y - s.z, s.x + p.a * s.y, p.b + s.z * (s.x - p.c)),
    state={"x": 1.0, "y": 1.0, "z": 0.0},
    params={"a": 0.2, "b": 0.2, "c": 5.7},
)
LORENZ = jp.Flow(
    lambda s, p: (p.sigma * (s.y - s.x), s.x * (p.rho - s.z) - s.y, s.x * s.y - p.beta * s.z),
    state={"x": 1.0, "y": 1.0, "z": 1.0},
    params={"sigma": 10.0, "rho": 28.0, "beta": 8 / 3},
)
PREDATION = jp.models.rosenzweig_macarthur()

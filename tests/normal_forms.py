"""Small maps whose bifurcations are known exactly. Tests share them, to compile each only once."""

import jax.numpy as jnp

import jaxpop as jp


def _cubic(s, p):
    u = s.x - p.origin
    return s.x + p.e + p.a * u + p.b * u**2 + p.c * u**3 + 0 * jnp.sqrt(p.wall - p.a)


#: u ← u + e + a u + b u² + c u³ with u = x − origin. It is undefined beyond a = wall.
CUBIC = jp.Map(
    _cubic,
    state={"x": 5.1},
    params={"a": -0.5, "b": 0.0, "c": 0.0, "e": 0.0, "origin": 5.0, "wall": 100.0},
    populations=("x",),
    name="cubic",
)

#: With these, and a = r − 1, the cubic is the logistic map in r x.
LOGISTIC = {"params": {"b": -1.0, "origin": 0.0}, "initial": {"x": 0.9}}


def _spiral(s, p):
    z = (s.x - 2) + 1j * (s.y - 3 - p.shear * (s.x - 2) ** 2)
    modulus = p.floor + p.bowl * (p.a**2 + p.b**2)
    turn = jnp.exp(2j * jnp.pi * (p.turns + p.twist * p.b))
    z = modulus * turn * z * (1 + (p.c + p.tilt * p.b + 0.3j) * (z.real**2 + z.imag**2))
    return 2 + z.real, 3 + z.imag + p.shear * z.real**2


#: z ← μz (1 + (c + tilt b + 0.3i)|z|²), bent by a shear that leaves the coefficient alone. At
#: the defaults it is stable inside the circle a² + b² = 1. The eigenvector of length 1 is z/√2,
#: so the coefficient is 2 (c + tilt b).
SPIRAL = jp.Map(
    _spiral,
    state={"x": 2.01, "y": 3.01},
    params={"a": 0.0, "b": 0.0, "floor": 0.5, "bowl": 0.5, "turns": 0.3, "twist": 0.0}
    | {"c": -1.0, "tilt": 0.0, "shear": 0.7},
    name="spiral",
)

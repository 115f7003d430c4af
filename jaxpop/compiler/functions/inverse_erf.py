"""The inverse error function, as x times a polynomial in w = −log(1 − x²) or in √w (Giles 2011)."""

import math

from jaxpop.compiler.functions.floats import with_fallback
from jaxpop.compiler.functions.logarithms import any_log, log
from jaxpop.compiler.functions.polynomials import polynomial
from jaxpop.compiler.nodes import Node, Op, apply, where

# Each interpolates erf_inv(x)/x at the Chebyshev points of its interval, to within 3e-17.
# fmt: off
#: In powers of w − 3.125, for w up to 6.25.
_CENTRE = (
    1.6536545626831027, 0.2401581824255883, -0.00603367087142785, -0.000740702534154477,
    0.00018673420802464837, -1.3882523394405316e-05, -1.3654691850603575e-06, 4.234788173782339e-07,
    -2.9070382262927266e-08, -4.11266082002324e-09, 1.0512181539804126e-09, -5.414287198084716e-11,
    -1.2976885526532075e-11, 2.6304834740560442e-12, -8.118399443074353e-14, -4.001237735091896e-14,
    6.596407712420834e-15, -4.0282154327661744e-17, -1.3016928016796445e-16, 1.557432024623325e-17,
    1.150022252066253e-18, -3.4996044354754177e-19, -1.113483769832702e-21, 3.240704459379902e-21,
)
#: In powers of √w − 3.25, within 0.75.
_TAIL = (
    3.0838856104922208, 1.0052589676941652, 0.00537091455357168, -0.003751208508215561,
    0.0024914420969817607, -0.0016882755357337071, 0.0009532893637435638, -0.00035503780975963814,
    2.4031257015092525e-05, 6.828708654753377e-05, -4.731898412011245e-05, 1.2465167157087251e-05,
    2.9257291901789823e-06, -3.986084395214756e-06, 1.4987130784186127e-06, -2.7004219280868947e-08,
    -2.713451105439456e-07, 1.3104351499972014e-07, 6.969241977629694e-10, -1.5102695423335065e-08,
)
#: In powers of √w − 5, within 1.01, which reaches the last float below 1.
_FAR_TAIL = (
    4.849906401408584, 1.0103004648645453, -0.00013871931837981195, -0.00021503011982928756,
    7.599527808842156e-05, -1.968177067758724e-05, 4.526052605449631e-06, -9.930295549990664e-07,
    2.2905244635308723e-07, -6.755550124411287e-08, 2.9019607671313006e-08, -1.5256664603926515e-08,
    7.82000668150728e-09, -3.4692886509105953e-09, 1.3172192088850062e-09, -4.3890984881788926e-10,
    6.900490762189421e-11, 4.3226605575147495e-11, -2.028383552284302e-11,
)
# fmt: on


def erf_inv(x: Node) -> Node:
    w = -log((1 - x) * (1 + x))
    return with_fallback(x * polynomial(w - 3.125, _CENTRE), ~(w < 6.25), "erf_inv", x)


def erf_inv_in_tails(x: Node) -> Node:
    """Return erf_inv where w is 6.25 or more, as it is in one normal draw of a thousand."""
    root = apply(Op.SQRT, -any_log((1 - x) * (1 + x)))
    ratio = where(root < 4, polynomial(root - 3.25, _TAIL), polynomial(root - 5, _FAR_TAIL))
    return x * where(abs(x).eq(1), math.inf, ratio)

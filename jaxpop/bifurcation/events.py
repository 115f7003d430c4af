"""Special points on a curve of bifurcations: each is the zero of a function of a node."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxpop.bifurcation.equilibria import Equilibria
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.roots import zero_between
from jaxpop.bifurcation.tracer import Node, Plane

Measure = Callable[[Node], float]

#: Here a complex pair meets on the real axis, and a Neimark–Sacker curve ends.
_ENDS = {"1:1": 0.0, "1:2": 1 / 2}
_RESONANCES = {"1:3": 1 / 3, "1:4": 1 / 4}
_DOUBLE = "double"


def detuning(rotation: float, node: Node) -> float:
    return float(np.trace(node.critical.block) / 2 - np.cos(2 * np.pi * rotation))


def other_multipliers(kind: int, node: Node) -> np.ndarray:
    """All but the critical ones, by falling modulus."""
    rest, mu = node.form.multipliers, node.form.multiplier
    for critical in (mu, np.conj(mu))[: 2 if kind == Bifurcation.NEIMARK_SACKER else 1]:
        rest = np.delete(rest, np.argmin(np.abs(rest - critical)))
    return rest[np.argsort(-np.abs(rest))]


def excess(kind: int, node: Node) -> float:
    """How far the other multipliers reach beyond the unit circle."""
    return float(np.abs(other_multipliers(kind, node)).max(initial=0) - 1)


def ending(plane: Plane, node: Node, following: Node) -> Node | None:
    """The point between two nodes at which the curve ceases to be one of bifurcations."""
    if plane.kind != Bifurcation.NEIMARK_SACKER or abs(np.trace(following.critical.block)) < 2:
        return None
    name = "1:1" if np.trace(following.critical.block) > 0 else "1:2"
    found = locate(plane, node, following, partial(detuning, _ENDS[name]))
    end = _marked(found[1] if found else node, name)
    return end._replace(event=_of_an_equilibrium(plane, name))


def between(plane: Plane, node: Node, following: Node) -> list[Node]:
    """The special points between two neighbouring nodes, in order."""
    found = []
    for name, measure in _measures(plane).items():
        before, after = measure(node), measure(following)
        # A measure that is zero all along the curve changes sign by rounding alone.
        if not (before * after < 0 and abs(before - after) > 100 * plane.family.tolerance):
            continue
        if located := locate(plane, node, following, measure):
            share, special = located
            found.append((share, _marked(special, _renamed(plane, special, name))))
    return [special for _, special in sorted(found, key=lambda pair: pair[0])]


def locate(
    plane: Plane, node: Node, following: Node, measure: Measure
) -> tuple[float, Node] | None:
    length = float(plane.offset(node, following) @ plane.heading(node))
    tolerance = 0.01 * plane.tolerance / abs(length)
    return zero_between(
        lambda share: plane.step(node, share * length), measure, node, following, tolerance
    )


def _measures(plane: Plane) -> dict[str, Measure]:
    def size(node: Node) -> float:
        # Powers of this make a coefficient independent of the state's units.
        return float(np.linalg.norm(node.critical.basis[0]))

    measures: dict[str, Measure] = {_DOUBLE: partial(excess, plane.kind)}
    if plane.kind == Bifurcation.FOLD:
        measures["cusp"] = lambda node: float(node.form.quadratic) * size(node)
    else:
        power = 1 if plane.kind == Bifurcation.TRANSCRITICAL else 2
        measures["criticality"] = lambda node: float(node.form.coefficient) * size(node) ** power
    if plane.kind == Bifurcation.NEIMARK_SACKER and not isinstance(plane.family, Equilibria):
        measures |= {name: partial(detuning, turn) for name, turn in _RESONANCES.items()}
    return measures


def _renamed(plane: Plane, node: Node, name: str) -> str:
    """A second multiplier that crosses at the same place as the first is a resonance."""
    if name == _DOUBLE and plane.kind != Bifurcation.NEIMARK_SACKER:
        second = other_multipliers(plane.kind, node)[0]
        if abs(second - node.form.multiplier) < 1e-3:
            return "1:2" if plane.kind == Bifurcation.FLIP else _of_an_equilibrium(plane, "1:1")
    return name


def _of_an_equilibrium(plane: Plane, name: str) -> str:
    return "Bogdanov–Takens" if name == "1:1" and isinstance(plane.family, Equilibria) else name


def _marked(node: Node, name: str) -> Node:
    if name in (*_ENDS, "1:3"):
        # The coefficient's formula divides by zero here.
        form = node.form._replace(coefficient=np.nan, quadratic=np.nan, supercritical=False)
        node = node._replace(form=form)
    return node._replace(event=name)

"""The kinds of long-term behaviour."""

from enum import IntEnum


class Kind(IntEnum):
    """Where an orbit ends up. Stored results hold these numbers, so they never change.

    Examples:
        >>> ds = jp.scan(jp.models.logistic(), {"r": [0.5, 3.2, 3.9]})
        >>> [jp.Kind(kind).name for kind in ds.kind.values]
        ['EXTINCT', 'PERIODIC', 'CHAOTIC']
    """

    PENDING = 0
    """Not computed yet: what an unwritten chunk reads as."""
    EXTINCT = 1
    """All populations tend to zero, and that state is stable."""
    PERIODIC = 2
    """A stable cycle or steady state."""
    QUASIPERIODIC = 3
    """An invariant curve or torus."""
    CHAOTIC = 4
    """Bounded, with a positive Lyapunov exponent."""
    DIVERGENT = 5
    """Escapes to infinity."""
    INFEASIBLE = 6
    """A population goes below zero, by more than rounding or solver error."""
    FAILED = 7
    """NaN from a finite state, or the ODE solver gave up."""
    UNRESOLVED = 8
    """The budget ran out first, or the cycle is longer than `max_period`."""
    EQUILIBRIUM = 9
    """A flow at rest. The steady state of a map or a seasonal model is a cycle of period 1."""
    FLUCTUATING = 10
    """Under random drivers: bounded, and not shown to be chaotic."""


ATTRACTORS = (
    Kind.EXTINCT,
    Kind.PERIODIC,
    Kind.QUASIPERIODIC,
    Kind.CHAOTIC,
    Kind.EQUILIBRIUM,
    Kind.FLUCTUATING,
)
#: The attractors that are found exactly, and not by a sample.
EXACT = (Kind.PERIODIC, Kind.EQUILIBRIUM)
ESCAPES = (Kind.DIVERGENT, Kind.INFEASIBLE, Kind.FAILED)

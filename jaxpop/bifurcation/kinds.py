"""The ways in which a cycle loses stability, and in which a search for that can end."""

from enum import IntEnum


class Bifurcation(IntEnum):
    """How a steady state or cycle loses its stability.

    Examples:
        >>> jp.threshold(jp.models.logistic(), "r", (2, 4)).kind == jp.Bifurcation.FLIP
        True
    """

    NONE = 0
    """No threshold was found. Seen only under a JAX transformation; a plain call raises."""
    FOLD = 1
    """It meets an unstable cycle, and both vanish. The multiplier is 1."""
    TRANSCRITICAL = 2
    """It crosses another branch: extinction, or invasion. The multiplier is 1."""
    FLIP = 3
    """The period doubles. The multiplier is −1."""
    NEIMARK_SACKER = 4
    """An invariant curve is born or dies. A complex pair of multipliers has modulus 1."""
    HOPF = 5
    """A flow's equilibrium gains or loses a limit cycle. A pair of eigenvalues is imaginary."""
    PITCHFORK = 6
    """Two mirror images branch off it, or merge into it. The multiplier is 1."""
    BORDER_COLLISION = 7
    """It meets a kink or a switch of the model, and ends or loses stability there."""
    INFINITE_PERIOD = 8
    """A limit cycle ends on a saddle, or on a saddle-node."""
    CHAOS = 9
    """Under random drivers: the exponent crosses zero, and chaos begins or ends."""

    @property
    def label(self) -> str:
        own = {
            Bifurcation.NEIMARK_SACKER: "Neimark–Sacker",
            Bifurcation.HOPF: "Hopf",
            Bifurcation.CHAOS: "onset of chaos",
        }
        return own.get(self, self.name.lower().replace("_", " "))


#: The attributes by which other programs read a variable of these.
FLAGS = {
    "flag_values": [int(kind) for kind in Bifurcation],
    "flag_meanings": " ".join(kind.name.lower() for kind in Bifurcation),
}


class Outcome(IntEnum):
    """How a search stands. Failure is data, so that it can pass through `jit` and `vmap`."""

    RUNNING = 0
    CROSSED = 1
    NO_STABLE_CYCLE = 2
    LEFT_RANGE = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    LOST = 6
    UNSOLVED = 7
    #: A limit cycle has closed in on an equilibrium.
    SHRUNK = 8
    #: The model's resolution is not fine enough where the search ended.
    TOO_COARSE = 9
    #: A limit cycle has closed in on a saddle, or on a saddle-node.
    INFINITE_PERIOD = 10

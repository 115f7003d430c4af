"""What the five scripts share: the command line, the table of claims and the figures."""

from common.claims import Claim
from common.experiment import Experiment
from common.running import run

__all__ = ["Claim", "Experiment", "run"]

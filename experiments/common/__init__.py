"""What the five scripts share: the command line, the table of claims and the figures."""

from common.claims import Finding
from common.experiment import Experiment
from common.running import run

__all__ = ["Experiment", "Finding", "run"]

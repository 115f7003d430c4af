"""Classify the attractor at every point of a grid.

settings:
  name=low:high:count      an axis; add :log for geometric spacing
  name=number              a fixed parameter, or the start of a state variable
  name=1,2,3               the start of a vector
  "name=a/(b-1)"           a value derived from others

examples:
  jaxpop scan consumer_resource load=7.6:9.6:256 delta=0.15:1:256 \\
      "theta=load/(delta-q)" -o tongues.zarr --plot tongues.png
  jaxpop scan henon a=0:1.4:100 --draws posterior.csv --period 2 --plot share.png
"""

import argparse

from jaxpop.cli import gridded, parameter_draws


def configure(parser: argparse.ArgumentParser) -> None:
    gridded.add_spectrum_argument(parser)
    gridded.add_gradients_argument(parser)
    gridded.add_arguments(parser)
    parameter_draws.add_argument(parser)
    parameter_draws.add_outcome_arguments(parser)


def run(args: argparse.Namespace) -> None:
    gridded.run(args, "scan", spectrum=args.spectrum, gradients=args.gradients)

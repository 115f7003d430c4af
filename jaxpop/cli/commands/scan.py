"""Classify the attractor at every point of a grid.

settings:
  name=low:high:count      an axis; add :log for geometric spacing
  name=number              a fixed parameter, or the start of a state variable
  name=1,2,3               the start of a vector
  "name=a/(b-1)"           a value derived from others

example:
  jaxpop scan consumer_resource load=7.6:9.6:256 delta=0.15:1:256 \\
      "theta=load/(delta-q)" -o tongues.zarr --plot tongues.png
"""

import argparse

from jaxpop.cli import gridded


def configure(parser: argparse.ArgumentParser) -> None:
    gridded.add_spectrum_argument(parser)
    gridded.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    gridded.run(args, "scan", spectrum=args.spectrum)

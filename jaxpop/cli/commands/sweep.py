"""Follow the attractor along one axis and back, and mark hysteresis.

Each point starts where its neighbour ended. The settings are those of `jaxpop scan`.

example:
  jaxpop sweep prey_predator:case=3 beta=0.2:0.4:400 F=15:25:300 --along beta \\
      -o sweep.zarr --plot sweep.png
"""

import argparse

from jaxpop.cli import gridded


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--along", metavar="NAME", help="the axis to sweep, if there are several")
    gridded.add_spectrum_argument(parser)
    gridded.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    gridded.run(args, "sweep", along=args.along, spectrum=args.spectrum)

"""The `jaxpop` command.

Modules here import JAX, xarray and matplotlib inside the functions that need them, so that
help and most mistakes are answered at once.
"""

from jaxpop.cli.dispatch import main

__all__ = ["main"]

"""One module per command. Its docstring is its help, and it has `configure` and `run`."""

from jaxpop.cli.commands import info, models, orbit, plot, scan

COMMANDS = {"scan": scan, "orbit": orbit, "plot": plot, "info": info, "models": models}

"""One module per command. Its docstring is its help, and it has `configure` and `run`."""

from jaxpop.cli.commands import explore, info, models, orbit, plot, scan, threshold

COMMANDS = {
    "scan": scan,
    "orbit": orbit,
    "threshold": threshold,
    "plot": plot,
    "explore": explore,
    "info": info,
    "models": models,
}

"""One module per command. Its docstring is its help, and it has `configure` and `run`."""

from jaxpop.cli.commands import (
    attractors,
    boundaries,
    branches,
    classify,
    devices,
    explore,
    info,
    models,
    orbit,
    plot,
    risk,
    scan,
    sweep,
    threshold,
)

COMMANDS = {
    "scan": scan,
    "classify": classify,
    "sweep": sweep,
    "attractors": attractors,
    "risk": risk,
    "orbit": orbit,
    "threshold": threshold,
    "branches": branches,
    "boundaries": boundaries,
    "plot": plot,
    "explore": explore,
    "info": info,
    "models": models,
    "devices": devices,
}

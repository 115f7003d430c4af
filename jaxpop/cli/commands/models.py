"""List the built-in models, or describe one.

examples:
  jaxpop models
  jaxpop models consumer_resource:maturation=2
  jaxpop models my_model.py:model
"""

import argparse
import inspect
import json
from collections.abc import Mapping

import numpy as np

import jaxpop as jp
from jaxpop.cli import ode_file, summary
from jaxpop.cli.model_spec import catalogue, find_model


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", nargs="?", metavar="MODEL", help="a built-in, file.py:name or file.ode"
    )
    ode_file.add_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> None:
    if args.model is None:
        listing = {
            name: (inspect.getdoc(function) or "").partition("\n")[0]
            for name, function in catalogue().items()
        }
        print(json.dumps(listing, indent=2) if args.json else summary.table(listing))
        return
    facts = _describe(*find_model(args.model))
    if args.json:
        print(json.dumps(facts, indent=2, default=str))
        return
    name, description = facts.pop("name"), facts.pop("description")
    rows = {
        title: summary.assignments(fact.items()) if isinstance(fact, dict) else ", ".join(fact)
        for title, fact in facts.items()
    }
    print(*filter(None, [name, description, summary.table(rows)]), sep="\n\n")


def _describe(
    model: "jp.Model", source: object
) -> dict[str, str | list[str] | Mapping[str, object]]:
    """Return the facts about a model, by title. `source` is what `find_model` gives with it."""
    from jaxpop.model.formula import formula

    options = inspect.signature(source).parameters.values() if inspect.isfunction(source) else []
    shapes = model._shapes
    return {
        "name": model.name,
        "description": (inspect.getdoc(source) or "") if inspect.isfunction(source) else "",
        "state": {name: np.asarray(start).tolist() for name, start in model.state.items()},
        "parameters": {
            name: formula(value, shapes, shapes) if callable(value) else np.asarray(value).tolist()
            for name, value in model.params.items()
        },
        **({"drivers": {n: repr(d) for n, d in model.drivers.items()}} if model.drivers else {}),
        "populations": list(model.populations),
        "angles": model.angles,
        "observables": list(model.observables),
        "default options": {
            each.name: each.default for each in options if each.default is not each.empty
        },
    }

"""Estimate the chance of falling below a level within so many years.

Settings are those of `jaxpop scan`, and there need be no axis.

example:
  jaxpop risk ricker --noise z "r=r0+0.5*z" r0=0:3:64 --below x=0.01 --years 100 --plot risk.png
"""

import argparse
import time

import numpy as np

import jaxpop as jp
from jaxpop.cli import arithmetic, drivers, outputs, running, settings, summary
from jaxpop.cli.model_spec import find_model


def configure(parser: argparse.ArgumentParser) -> None:
    settings.add_model_arguments(parser)
    add = parser.add_argument
    add("--below", action="append", required=True, metavar="NAME=LEVEL", help="may be repeated")
    add("--years", default="100", metavar="N", help="the time in which it may fall (default 100)")
    add("--replicates", default="1000", metavar="N", help="runs at each point (default 1000)")
    drivers.add_arguments(parser)
    running.add_arguments(parser)
    group = parser.add_argument_group("picture")
    group.add_argument("--plot", metavar="FILE", help="draw the result as .png, .pdf or .svg")
    outputs.add_picture_arguments(group)


def run(args: argparse.Namespace) -> None:
    running.store(args)
    picture = None if args.plot is None else outputs.picture_path(args.plot)
    years, replicates = (settings.count(f"--{n}", vars(args)[n]) for n in ("years", "replicates"))
    below = {}
    for name, text in settings.pairs(args.below).items():
        with settings.about(name, text):
            below[name] = arithmetic.number(text)
    model = drivers.driven(find_model(args.model)[0], args)
    given = settings.read_settings(args.settings, model)
    if picture and len(given.axes) not in (1, 2):
        raise ValueError(f"--plot draws one or two axes, not {len(given.axes)}")
    with running.options(args) as options:
        began = time.perf_counter()
        ds = jp.risk(
            model,
            given.axes,
            below=below,
            years=years,
            replicates=replicates,
            **drivers.seed(args),
            params=given.params,
            initial=given.initial,
            **options,
        )
    running.save(args, ds)
    print(f"{model.name}: below {summary.assignments(below.items())} within {years:,} years")
    probability = ds["probability"].values
    if not given.axes:
        print(f"Probability {probability:.4g} ± {float(ds['error_probability']):.2g}")
        if probability > 0:
            print(f"Half of the falls come within {float(ds['median_time']):g} years")
    elif np.isfinite(probability).any():
        print(f"Probability from {np.nanmin(probability):.4g} to {np.nanmax(probability):.4g}")
    print(running.report(ds, time.perf_counter() - began))
    if picture:
        with outputs.picture(picture, args.dpi, args.xlabel, args.ylabel) as ax:
            jp.plot.risk(ds, ax=ax)
    if written := [path for path in (args.output, args.plot) if path]:
        print("Wrote", " and ".join(written))

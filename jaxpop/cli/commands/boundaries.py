"""Continue every curve that bounds a periodic region of a stored scan.

The scan has two axes, or name=value takes the nearest slice of one with more. It may be coarse.

examples:
  jaxpop boundaries tongues.zarr -o curves.csv --plot atlas.png
  jaxpop boundaries tongues.zarr --max-denominator 20 -o curves.zarr
  jaxpop boundaries own.zarr --model own.py -o curves.csv
"""

import argparse
import functools
import json
from collections import Counter
from typing import TYPE_CHECKING

import jaxpop as jp
from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.cli import arc_tables, outputs, running, settings, stored_scan, summary

if TYPE_CHECKING:
    import xarray as xr

#: How many of the widest regions the map labels. The curves label the other tongues.
_MAP_LABELS = 3


def configure(parser: argparse.ArgumentParser) -> None:
    stored_scan.add_store_argument(parser)
    parser.add_argument("settings", nargs="*", default=[], metavar="NAME=VALUE", help="see above")
    parser.add_argument(
        "--max-denominator",
        default="12",
        metavar="N",
        help="the longest cycle, and the greatest q of a p/q tongue (default 12)",
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="the curves: .zarr, .nc or .csv")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier curves there")
    running.add_choice(parser, "device")
    parser.add_argument("--json", action="store_true", help="print JSON")
    stored_scan.add_model_arguments(parser)
    group = parser.add_argument_group("picture")
    group.add_argument("--plot", metavar="FILE", help="draw them over the map: .png, .pdf or .svg")
    outputs.add_picture_arguments(group)


def run(args: argparse.Namespace) -> None:
    picture = None if args.plot is None else outputs.picture_path(args.plot)
    output = arc_tables.output_path(args.output, "boundaries", args.overwrite)
    longest = settings.count("--max-denominator", args.max_denominator)
    ds, words = stored_scan.select_among(jp.load(args.store), args.settings)
    find = functools.partial(jp.boundaries, ds=ds, max_denominator=longest, device=args.device)
    if (curves := stored_scan.call_with_model(find, ds, words, args)) is None:
        name = str(ds.attrs.get("model", ""))
        file = name if name.endswith((".py", ".ode")) else "FILE"
        raise ValueError(f"the scan's model is not built in; name its file, as --model {file}")
    if output:
        arc_tables.write(curves, output)
    if picture:
        with outputs.picture(picture, args.dpi, args.xlabel, args.ylabel) as ax:
            jp.plot.boundaries(curves, jp.plot.tongues(ds, ax, labels=_MAP_LABELS))
    if args.json:
        print(json.dumps(_as_json(curves), indent=2))
    else:
        print(_as_text(curves), *(f"Wrote {path}" for path in (output, picture) if path), sep="\n")


def _as_json(curves: "xr.Dataset") -> dict[str, object]:
    columns = {"kind": [Bifurcation(kind).name.lower() for kind in curves["kind"].values]}
    columns |= {name: curves[name].values.tolist() for name in ("period", "tongue", "ended")}
    rows = [dict(zip(columns, row)) for row in zip(*columns.values())]
    skipped = json.loads(curves.attrs["skipped"])
    return {"model": curves.attrs["model"], "curves": rows, "skipped": skipped}


def _as_text(curves: "xr.Dataset") -> str:
    kinds = Counter(Bifurcation(kind).label for kind in curves["kind"].values)
    tongues = dict.fromkeys(filter(None, curves["tongue"].values.tolist()))
    ends = Counter(end for text in curves["ended"].values.tolist() for end in text.split(", "))
    skipped = Counter[str]()
    for each in json.loads(curves.attrs["skipped"]):
        skipped[each["reason"]] += each["pixels"]

    def counted(counts: Counter[str]) -> str:
        return ", ".join(f"{name} {count:,}" for name, count in counts.most_common())

    rows = {"model": curves.attrs["model"], "curves": counted(kinds) or "none"}
    rows |= {"tongues": ", ".join(tongues), "curves ending in": counted(ends)}
    return summary.table(rows | {"pixels with no curve": counted(skipped)})

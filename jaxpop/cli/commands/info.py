"""Say how a stored scan was made and what it found."""

import argparse
import json

from jaxpop.cli import stored_scan, summary


def configure(parser: argparse.ArgumentParser) -> None:
    stored_scan.add_store_argument(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> None:
    from jaxpop.scans.store.results import open_result

    found = summary.summarise(open_result(args.store))
    if args.json:
        print(json.dumps(found, indent=2))
        return
    print(summary.heading(found), *summary.findings(found), *summary.advice(found), sep="\n")
    print()
    versions = ", ".join(f"{name} {version}" for name, version in found["versions"].items())
    rows: dict[str, str | None] = {
        name: summary.assignments(found[name].items())
        for name in ("fixed", "derived", "initial", "criteria")
    }
    rows["drivers"] = ", ".join(map("=".join, found.get("drivers", {}).items()))
    rows["seed"] = str(found.get("seed", ""))
    rows["variables"] = ", ".join(found["variables"])
    rows["made with"] = versions
    rows["device"] = found["device"]
    rows["fingerprint"] = found["fingerprint"]
    print(summary.table(rows))

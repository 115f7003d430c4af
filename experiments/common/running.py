"""The command line of every script."""

import argparse
import inspect
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from common.claims import table
from common.experiment import Experiment
from common.report import Report, Section

Part = Callable[[Experiment], None]


def run(description: str | None, parts: Sequence[Part], quick: Sequence[Part]) -> None:
    """Run the parts that the command line asks for, and exit with 1 if a claim or check fails.

    `description` is the script's docstring: a title, then the source. The first line of a part's
    docstring heads its section. `quick` names the parts that fit in a minute, with compiling.
    """
    title, _, introduction = inspect.cleandoc(description or "").partition("\n\n")
    options = _parser(title, parts).parse_args()
    usual = quick if options.quick else parts
    chosen = [part for part in parts if part.__name__ in options.only] or usual
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        print(
            f"cannot write to {options.out}: {error.strerror}; give another --out", file=sys.stderr
        )
        sys.exit(2)

    sections = _earlier(options.out, options.quick) if options.only else {}
    for part in chosen:
        started = time.monotonic()
        heading = (part.__doc__ or part.__name__).splitlines()[0].rstrip(".")
        sections[part.__name__] = Section(heading)
        part(Experiment(options.out, options.quick, sections[part.__name__]))
        ordered = {p.__name__: sections[p.__name__] for p in parts if p.__name__ in sections}
        report = Report(title.rstrip("."), introduction, options.quick, ordered)
        report.save(options.out)
        print(f"{part.__name__}: {time.monotonic() - started:.0f} s", file=sys.stderr)

    print(table(report.claims))
    if report.failures:
        sys.exit("These results are not the expected ones:\n  " + "\n  ".join(report.failures))


def _parser(title: str, parts: Sequence[Part]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=title)
    folder = Path("results") / Path(sys.argv[0]).stem
    parser.add_argument(
        "--out", type=Path, default=folder, metavar="DIR", help=f"where to write (default {folder})"
    )
    parser.add_argument("--quick", action="store_true", help="a few parts, on coarse grids")
    parser.add_argument(
        "--only",
        nargs="+",
        default=(),
        choices=[part.__name__ for part in parts],
        help="run these parts, and keep what DIR has of the others",
    )
    return parser


def _earlier(folder: Path, quick: bool) -> dict[str, Section]:
    if not (folder / "claims.json").exists():
        return {}
    report = Report.load(folder)
    return report.sections if report.quick == quick else {}

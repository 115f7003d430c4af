"""Copy the scripts' reports into the manual: `python -m common.gallery RESULTS GALLERY`."""

import sys
from dataclasses import replace
from pathlib import Path

from PIL import Image

from common.report import Report

_WIDEST = 1100  # pixels


def publish(folder: Path, gallery: Path) -> None:
    """One page, with every claim and small copies of the pictures that are marked for it."""
    report, pictures = Report.load(folder), gallery / folder.name
    if report.quick:
        sys.exit(f"{folder} holds a quick run; run `make experiments` first")
    pictures.mkdir(exist_ok=True)
    for old in pictures.glob("*.png"):
        old.unlink()
    sections = {}
    for name, section in report.sections.items():
        chosen = [picture for picture in section.pictures if picture.gallery]
        if chosen or section.claims:
            sections[name] = replace(section, pictures=chosen)
        for picture in chosen:
            image = Image.open(folder / f"{picture.name}.png").convert("RGB")
            image.thumbnail((_WIDEST, 2 * _WIDEST), Image.Resampling.LANCZOS)
            image = image.quantize(method=Image.Quantize.FASTOCTREE)
            image.save(pictures / f"{picture.name}.png", optimize=True)
    page = replace(report, sections=sections).page(folder.name)
    (gallery / f"{folder.name}.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    results, gallery = map(Path, sys.argv[1:])
    for record in sorted(results.glob("*/claims.json")):
        publish(record.parent, gallery)

"""Copy the scripts' reports into the manual: `python -m common.gallery RESULTS GALLERY`."""

import sys
from pathlib import Path

from PIL import Image

from common.palette import with_palette
from common.report import Report


def publish(folder: Path, gallery: Path) -> None:
    """One page, with every claim and every picture."""
    report, pictures = Report.load(folder), gallery / folder.name
    if report.quick:
        sys.exit(f"{folder} holds a quick run; run `make experiments` first")
    if report.failures:
        sys.exit(f"{folder} is not published, since it fails:\n  " + "\n  ".join(report.failures))
    pictures.mkdir(exist_ok=True)
    for old in pictures.glob("*.png"):
        old.unlink()
    for section in report.sections.values():
        for picture in section.pictures:
            name = f"{picture.name}.png"
            with Image.open(folder / name) as image:
                with_palette(image).save(pictures / name, optimize=True)
    (gallery / f"{folder.name}.md").write_text(report.page(folder.name), encoding="utf-8")


if __name__ == "__main__":
    results, gallery = map(Path, sys.argv[1:])
    for record in sorted(results.glob("*/claims.json")):
        publish(record.parent, gallery)

"""A script's results on disk: one record for each part, and the page that joins them."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

from common.claims import VERDICTS, Check, Claim, check_table, table, tally


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str


@dataclass(frozen=True)
class Section:
    title: str
    claims: list[Claim] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)


@dataclass(frozen=True)
class Report:
    title: str
    introduction: str
    quick: bool
    sections: dict[str, Section]

    def save(self, folder: Path) -> None:
        text = json.dumps(asdict(self), indent=1, ensure_ascii=False)
        (folder / "claims.json").write_text(text + "\n", encoding="utf-8")
        (folder / "claims.md").write_text(self.page(), encoding="utf-8")

    @classmethod
    def load(cls, folder: Path) -> "Report":
        record = json.loads((folder / "claims.json").read_text(encoding="utf-8"))
        record["sections"] = {
            name: Section(
                section["title"],
                [Claim(**claim) for claim in section["claims"]],
                [Check(**check) for check in section["checks"]],
                section["notes"],
                [Picture(**picture) for picture in section["pictures"]],
            )
            for name, section in record["sections"].items()
        }
        return cls(**record)

    @property
    def claims(self) -> Sequence[Claim]:
        return [claim for section in self.sections.values() for claim in section.claims]

    @property
    def failures(self) -> list[str]:
        checks = [check for section in self.sections.values() for check in section.checks]
        return [
            *(f"{c.what}: we get {c.ours}; {c.failure}" for c in self.claims if c.failure),
            *(f"{c.what}: we get {c.ours}" for c in checks if not c.holds),
        ]

    def page(self, picture_folder: str = ".") -> str:
        counts = ", ".join(f"{name}: {n}" for name, n in zip(VERDICTS, tally(self.claims)))
        blocks = [f"# {self.title}", self.introduction, f"Claims {counts}."]
        if self.quick:
            blocks.append("This is a quick run: some parts are left out, and grids are coarse.")
        for section in self.sections.values():
            blocks.append(f"## {section.title}")
            if section.claims:
                blocks.append(table(section.claims))
            if section.checks:
                blocks.append(check_table(section.checks))
            blocks += section.notes
            for picture in section.pictures:
                link = f"![{section.title}]({picture_folder}/{picture.name}.png)"
                blocks += [link, picture.caption]
        return "\n\n".join(blocks) + "\n"

"""A script's results on disk: one record for each part, and the page that joins them."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from common.claims import Claim, table
from common.experiment import Picture


@dataclass(frozen=True)
class Section:
    title: str
    claims: list[Claim]
    pictures: list[Picture]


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
                [Picture(**picture) for picture in section["pictures"]],
            )
            for name, section in record["sections"].items()
        }
        return cls(**record)

    @property
    def claims(self) -> Sequence[Claim]:
        return [claim for section in self.sections.values() for claim in section.claims]

    def page(self, picture_folder: str = ".") -> str:
        blocks = [f"# {self.title}", self.introduction]
        if self.quick:
            blocks.append("This is a quick run: some parts are left out, and grids are coarse.")
        for section in self.sections.values():
            blocks.append(f"## {section.title}")
            if section.claims:
                blocks.append(table(section.claims))
            for picture in section.pictures:
                link = f"![{section.title}]({picture_folder}/{picture.name}.png)"
                blocks += [link, picture.caption]
        return "\n\n".join(blocks) + "\n"

"""A paper's claim beside our result, and the table of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal


@dataclass(frozen=True)
class Claim:
    what: str
    paper: str
    ours: str
    agrees: bool
    # Why the paper is known to differ. A claim without one should hold.
    finding: str = ""

    @property
    def broken(self) -> bool:
        return not self.agrees and not self.finding


def last_digit(printed: str) -> float:
    """One unit in the last place of a printed number, which may be rounded or truncated."""
    return 10.0 ** int(Decimal(printed).as_tuple().exponent)


def table(claims: Sequence[Claim]) -> str:
    """Markdown, with each finding numbered and given once below the table."""
    findings = list(dict.fromkeys(c.finding for c in claims if c.finding and not c.agrees))
    lines = ["| Claim | Paper | jaxpop | Agrees |", "|---|---|---|---|"]
    for claim in claims:
        if claim.agrees:
            verdict = "yes"
        elif claim.finding:
            verdict = f"**no**, see {findings.index(claim.finding) + 1}"
        else:
            verdict = "**no, and it should**"
        cells = (claim.what, claim.paper, claim.ours, verdict)
        lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    if findings:
        lines += ["", *(f"{number}. {text}" for number, text in enumerate(findings, 1))]
    return "\n".join(lines)

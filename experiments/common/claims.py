"""A paper's claim beside our result, and the table of them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

REPRODUCED, DIFFERS, NOT_CHECKED = VERDICTS = "reproduced", "differs", "not checked"


@dataclass(frozen=True)
class Finding:
    """A known difference from the paper, with the result that we must keep getting."""

    why: str
    pinned: str
    #: Whether we still get it. By default `pinned` is compared with our number or our words.
    holds: bool | None = None


@dataclass(frozen=True)
class Claim:
    what: str
    paper: str
    ours: str
    verdict: str
    #: Why it differs, or why it is not checked.
    why: str = ""
    #: What is wrong, if this is not the result that the script expects.
    failure: str = ""


@dataclass(frozen=True)
class Check:
    """A test of our own results, on which the paper is silent. It counts as no claim."""

    what: str
    ours: str
    holds: bool


def judge(what: str, paper: str, ours: str, agrees: bool, finding: Finding | None) -> Claim:
    if finding is None:
        failure = "" if agrees else "it should agree with the paper"
    elif agrees:
        failure = "it agrees with the paper, but is recorded as differing"
    else:
        holds = ours == finding.pinned if finding.holds is None else finding.holds
        failure = "" if holds else f"our recorded result is: {finding.pinned}"
    why = finding.why if finding and not failure else ""
    return Claim(what, paper, ours, REPRODUCED if agrees else DIFFERS, why, failure)


def last_digit(printed: str) -> float:
    """One unit in the last place of a printed number, which may be rounded or truncated."""
    return 10.0 ** int(Decimal(printed).as_tuple().exponent)


def tally(claims: Sequence[Claim]) -> list[int]:
    """How many claims have each of the `VERDICTS`."""
    counts = Counter(claim.verdict for claim in claims)
    return [counts[verdict] for verdict in VERDICTS]


def markdown(head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(c.replace("|", r"\|") for c in row) + " |" for row in (head, *rows)]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]])


def table(claims: Sequence[Claim]) -> str:
    """Markdown, with each reason numbered and given once below the table."""
    reasons = list(dict.fromkeys(claim.why for claim in claims if claim.why))
    rows = []
    for claim in claims:
        verdict = f"**{DIFFERS}**" if claim.verdict == DIFFERS else claim.verdict
        if claim.why:
            verdict += f", see {reasons.index(claim.why) + 1}"
        if claim.failure:
            verdict += f". **Failed**: {claim.failure}"
        rows.append((claim.what, claim.paper, claim.ours, verdict))
    notes = "".join(f"\n{number}. {text}" for number, text in enumerate(reasons, 1))
    return markdown(("Claim", "Paper", "jaxpop", "Verdict"), rows) + ("\n" + notes if notes else "")


def check_table(checks: Sequence[Check]) -> str:
    rows = [(c.what, c.ours, "holds" if c.holds else "**Failed**") for c in checks]
    return markdown(("Our own check", "Result", "Outcome"), rows)

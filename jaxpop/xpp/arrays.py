"""Expanding `x[1..n]` lines and `%[1..n]` blocks. As in XPPAUT, this is done to the text."""

import re
from collections.abc import Iterable, Iterator

from jaxpop.xpp.limits import MOST_CHARACTERS, MOST_STATEMENTS
from jaxpop.xpp.source import Line

_RANGE = re.compile(r"\[ ?(\d+) ?\.\. ?(\d+) ?\]", re.ASCII)
_BRACKETS = re.compile(r"\[[^][]*\]|[][]")
_SUBSCRIPT = re.compile(r"\[(?:(\d{1,9})|j(?:([-+*])(\d{1,9}))?)\]", re.ASCII | re.IGNORECASE)


def expanded(lines: Iterable[Line]) -> list[Line]:
    """Return the lines, with each array line or block repeated for every value of its index j."""
    groups = list(_groups(iter(lines)))
    statements = characters = 0
    for span, group in groups:
        statements += len(span) * max(len(group), 1)
        characters += len(span) * sum(len(line.text) for line in group)
        if group and (statements > MOST_STATEMENTS or characters > MOST_CHARACTERS):
            raise _too_large(group[0])
    return [_substitute(line, j) for span, group in groups if group for j in span for line in group]


def _groups(lines: Iterator[Line]) -> Iterator[tuple[range | list[None], list[Line]]]:
    """Yield the values of j, and the lines repeated for them. Outside an array, j is None."""
    for line in lines:
        found = _RANGE.search(line.text)
        if not line.text.startswith("%"):
            if found is None:
                yield [None], [line]
            else:
                text = line.text.replace(found[0], "[j]", 1)
                yield _parse_range(line, found), [line._replace(text=text)]
            continue
        if line.text == "%":
            continue
        if found is None or line.text[1:].strip() != found[0]:
            raise line.error("an array block opens with a range, as in %[1..4], and closes with %")
        block = []
        for inner in lines:
            if inner.text == "%":
                break
            block.append(inner)
        else:
            raise line.error("this array block is never closed; end it with a line that holds %")
        yield _parse_range(line, found), block


def _parse_range(line: Line, found: re.Match[str]) -> range:
    if max(map(len, found.groups())) > 9:
        raise _too_large(line)
    first, last = map(int, found.groups())
    if last < first:
        raise line.error(f"the array range {found[0]} runs backwards; write [{last}..{first}]")
    return range(first, last + 1)


def _too_large(line: Line) -> ValueError:
    return line.error(
        f"with its arrays written out, the file passes the limit of {MOST_STATEMENTS:,} statements "
        f"or {MOST_CHARACTERS:,} characters; write so large a model in Python, with a vector state"
    )


def _substitute(line: Line, j: int | None) -> Line:
    """Return the line with each subscript, such as [j+1], replaced by its value."""

    def written(brackets: re.Match[str]) -> str:
        if len(brackets[0]) == 1:
            raise line.error(f"an array subscript has an unmatched {brackets[0]}; write it as [j]")
        found = _SUBSCRIPT.fullmatch(brackets[0].replace(" ", ""))
        if found is None:
            raise line.error(
                f"cannot read the array subscript {brackets[0][:40]}; a line has one range such "
                "as [1..4], and then [j], [j+1], [j-1], [j*2] or a whole number"
            )
        if found[1]:
            return str(int(found[1]))
        if j is None:
            raise line.error("the subscript [j] is outside an array; give a range, as in x[1..4]")
        step = int(found[3] or 0)
        return str({"*": j * step, "-": j - step}.get(found[2], j + step))

    return line._replace(text=_BRACKETS.sub(written, line.text))

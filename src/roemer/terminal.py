"""Messages at the terminal, in which a user's text stays text."""

import json
import re
import sys
from collections.abc import Iterable, Sequence


def printable(text: str) -> str:
    """With control characters spelt out, so that no name can steer the terminal."""
    return re.sub("[\0-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", lambda c: ascii(c[0])[1:-1], text)


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def warn(texts: Iterable[str]) -> None:
    for text in texts:
        say(f"warning: {text}")


def show(report: object, lines: Iterable[str], as_json: bool) -> None:
    """A command's answer, for a program or for a person."""
    print(json.dumps(report) if as_json else printable("\n".join(lines)))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def first_few(names: Sequence[str], separator: str = ", ") -> str:
    return separator.join(name[:40] for name in names[:20]) + " …" * (len(names) > 20)


def span(ends: Iterable[float], form: str = ".3g") -> str:
    """As in "2 to 12", or "2" if both ends read the same."""
    return " to ".join(dict.fromkeys(format(end, form) for end in ends))


def spoken_duration(seconds: float) -> str:
    for unit, length_s in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length_s:
            return f"{seconds / length_s:,.1f} {unit}"
    return f"{seconds:.0f} s"


def table(header: list[str], rows: list[list[str]]) -> str:
    """Names on the left and figures on the right, never wrapped or cut."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in (header, *rows)
    )

"""Paths as people write them for a shell: with ~, $VARIABLES and {lists}."""

import os
import re
from collections.abc import Sequence
from itertools import product

MAX_LISTED = 100_000

_VARIABLE = re.compile(r"\$(?:([A-Za-z_][A-Za-z0-9_]*)|\{([A-Za-z_][A-Za-z0-9_]*)\})")
_LIST = re.compile(r"\{([^{},]*(?:,[^{},]*)+|[0-9]{1,18}\.\.[0-9]{1,18})\}")


def expand_variables(text: str) -> str:
    """Raises ValueError for a variable with no value, which would quietly name another place."""

    def value(found: re.Match[str]) -> str:
        if not (known := os.environ.get(name := found[1] or found[2])):
            raise ValueError(f"the variable ${name} is not set. Set it, or write the path out")
        return known

    text = _VARIABLE.sub(value, os.path.expanduser(text))  # noqa: PTH111  (Path's would raise)
    if user := re.match(r"~[\w.-]+(?=/)", text):
        raise ValueError(f"there is no user {user[0][1:]}. Write the path out")
    return text


def expand_lists(text: str) -> list[str]:
    """The names that `a_{1,3}.sf` or `a_{01..12}.sf` stands for."""
    choices: list[Sequence[str]] = []
    count = 1
    for index, piece in enumerate(_LIST.split(text)):
        first, _, last = piece.partition("..")
        is_range = index % 2 and "," not in piece
        numbers = range(int(first), int(last) + 1) if is_range else range(0)
        words = piece.split(",") if index % 2 else [piece]
        if not 0 < (count := count * len(numbers if is_range else words)) <= MAX_LISTED:
            raise ValueError(f"its braces must list from 1 to {MAX_LISTED:,} files")
        choices.append([f"{number:0{len(first)}}" for number in numbers] if is_range else words)
    return ["".join(words) for words in product(*choices)]


def _shared_start(names: Sequence[str]) -> str:
    """It ends before a number, which is easier to read whole."""
    return os.path.commonprefix(names).rstrip("0123456789")  # noqa: RUF071


def as_list(names: Sequence[str]) -> str | None:
    """One text that stands for exactly these names. None if they hold braces or commas."""
    if len(names) == 1:
        return names[0]
    head = _shared_start(names)
    tail = _shared_start([name[len(head) :][::-1] for name in names])
    middles = [name[len(head) : len(name) - len(tail)] for name in names]
    forms = [f"{middles[0]}..{middles[-1]}"] * (len(names) > 2) + [",".join(middles)]
    for form in forms:
        try:
            if expand_lists(text := f"{head}{{{form}}}{tail[::-1]}") == list(names):
                return text
        except ValueError:
            continue
    return None

"""Numbers as people write them: with decimal commas, marks of thousands or Fortran's exponent."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][+-]?[0-9]+)?")
_FRACTION = re.compile(r"[+\u2212-]?[0-9]{0,30}([.,])[0-9]+([eEdD][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_LONG = re.compile(
    r"[+-]?[1-9][0-9]{0,2}(?P<mark>[.,'’ \xa0\u202f\u2009])[0-9]{3}((?P=mark)[0-9]{3})*"
    r"((?!(?P=mark))[.,][0-9]*)?"
)


def plain_number(word: str) -> str | None:
    """A finite number respelt for `float` or `Decimal`, or None. Any comma is a decimal comma."""
    word = word.strip().replace("\u2212", "-").replace(",", ".")
    if len(word) > 400 or not _NUMBER.fullmatch(word):
        return None
    word = word.lower().replace("d", "e")
    return word if math.isfinite(float(word)) else None


@dataclass(frozen=True)
class Numerals:
    """How one file writes its numbers, which settles whether 56,029 is 56029 or 56.029."""

    points: int
    commas: int  # decimal ones

    @classmethod
    def of(cls, words: Iterable[str]) -> "Numerals":
        """From the file's values. Those that could be read in two ways are no evidence."""
        marks = [
            found[1]
            for word in words
            if (found := _FRACTION.fullmatch(word)) and not _GROUPED.fullmatch(word)
        ]
        return cls(marks.count("."), marks.count(","))

    def digits(self, word: str, least: float = -math.inf, most: float = math.inf) -> str:
        """The number respelt for `float`. What it may be settles a doubt before the file's habit.

        An error in brackets is dropped. The ValueError for anything else continues a sentence.
        """
        word = word.strip()[:500]
        word = re.sub(r"(?<=[0-9.])\([0-9.]+\)", "", word) if "(" in word else word
        decimal, grouped = plain_number(word), None
        if found := _LONG.fullmatch(word):
            grouped = plain_number(word.replace(found["mark"], ""))
        if not (decimal and grouped):
            if digits := decimal or grouped:
                return digits
            raise ValueError("which is not a number")
        # One decimal comma among points is a slip, and no habit.
        if "." in word and (self.commas < 2 or self.commas <= self.points):
            return decimal
        fitting = [digits for digits in (decimal, grouped) if least <= float(digits) <= most]
        if len(fitting) == 1:
            return fitting[0]
        own, other = (self.points, self.commas) if "." in word else (self.commas, self.points)
        if own >= 2 * other:
            return decimal
        if other > 2 * own:
            return grouped
        raise ValueError("whose mark could be decimal or mark thousands")

"""Dates that keep their nanoseconds."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal

DAY_S = 86400.0


@dataclass(frozen=True, order=True)
class Mjd:
    """A modified Julian date in two parts. One float64 resolves only 0.6 µs."""

    day: int
    second: float

    @classmethod
    def from_days(cls, days: float | str) -> "Mjd":
        """From a number, or from text with all of its digits."""
        exact = Decimal(days)
        day = math.floor(exact)
        return cls(day, float((exact - day) * 86400))

    @property
    def days(self) -> float:
        return self.day + self.second / DAY_S

    @property
    def date(self) -> datetime:
        return datetime(1858, 11, 17) + timedelta(self.day, self.second)

    def plus(self, seconds: float) -> "Mjd":
        carried, second = divmod(self.second + seconds, DAY_S)
        return Mjd(self.day + int(carried), second)

    def seconds_since(self, other: "Mjd") -> float:
        return (self.day - other.day) * DAY_S + (self.second - other.second)

    def __str__(self) -> str:
        return f"{self.day + Decimal(self.second) / 86400:.15f}"

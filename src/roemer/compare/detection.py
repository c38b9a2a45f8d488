"""A row of the candidate table, with the numbers by which rows are compared."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from roemer.formats.tables.candidates import COLUMNS, Row

Position = tuple[float, float]  # right ascension and declination, in degrees

_AT = {name: index for index, name in enumerate(COLUMNS)}


@dataclass(frozen=True, eq=False, slots=True)
class Detection:
    """Setting a column changes the row itself."""

    row: Row

    def __getitem__(self, column: str) -> str:
        return self.row[_AT[column]]

    def __setitem__(self, column: str, text: str) -> None:
        self.row[_AT[column]] = text

    def number(self, column: str) -> float:
        return float(self[column] or 0)

    @property
    def beam(self) -> tuple[str, str]:
        return self["pointing"], self["beam"]

    @property
    def position(self) -> Position | None:
        return (self.number("ra_deg"), self.number("dec_deg")) if self["ra_deg"] else None

    @property
    def band_hz(self) -> tuple[float, float]:
        """The frequencies that its fundamental may have had at the telescope."""
        centre, reach = self.number("apparent_hz"), self.number("drift_hz")
        return centre - reach, centre + reach

    def has_dm_of(self, other: "Detection") -> bool:
        error = math.hypot(self.number("dm_error"), other.number("dm_error"))
        return abs(self.number("dm") - other.number("dm")) <= 4 * error + 0.01 * self.number("dm")


def separation_arcmin(one: Position, other: Position) -> float:
    ra1, dec1, ra2, dec2 = map(math.radians, (*one, *other))
    across = math.cos(dec1) * math.cos(dec2) * math.sin((ra1 - ra2) / 2) ** 2
    return 120 * math.degrees(
        math.asin(min(1, math.sqrt(math.sin((dec1 - dec2) / 2) ** 2 + across)))
    )


def groups(
    detections: list[Detection],
    band_hz: Callable[[Detection], tuple[float, float]],
    belongs: Callable[[Detection, Detection], bool],
) -> Iterator[list[Detection]]:
    """Each group is led by its brightest member, whose band the others overlap."""
    run: list[Detection] = []
    reach_hz = -math.inf
    for detection in [*sorted(detections, key=band_hz), None]:
        if detection is None or band_hz(detection)[0] > reach_hz:
            run.sort(key=lambda one: -one.number("snr_fold"))
            while run:
                leader, (low_hz, high_hz), group = run[0], band_hz(run[0]), [run[0]]
                rest: list[Detection] = []
                for one in run[1:]:
                    overlaps = band_hz(one)[0] <= high_hz and band_hz(one)[1] >= low_hz
                    (group if overlaps and belongs(leader, one) else rest).append(one)
                run = rest
                yield group
        if detection is not None:
            run.append(detection)
            reach_hz = max(reach_hz, band_hz(detection)[1])

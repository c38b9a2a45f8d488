"""How a timing solution's spin and DM change with the date, as in TEMPO2 and PINT."""

import math
import re
from dataclasses import dataclass

from roemer.formats.ancillary.par_entries import ParEntries
from roemer.orbit.epoch import DAY_S, Mjd

YEAR_S = 365.25 * DAY_S

_MOST_DERIVATIVES = 20


@dataclass(frozen=True)
class Glitch:
    epoch: Mjd
    steps: tuple[float, ...]  # of the frequency and its first two derivatives, for good
    decaying_hz: float
    decay_s: float


@dataclass(frozen=True)
class Drift:
    """What a solution holds beyond F0, F1 and DM."""

    spin_derivatives: tuple[float, ...]  # F2, F3, …
    glitches: tuple[Glitch, ...]
    dm_epoch: Mjd
    dm_derivatives: tuple[float, ...]  # per year
    dm_offsets: tuple[tuple[float, float, float], ...]  # DMX, between two MJDs

    def glitched(self, date: Mjd) -> list[float]:
        """What the glitches have added to the frequency and its first two derivatives."""
        added = [0.0, 0.0, 0.0]
        for glitch in self.glitches:
            if (since_s := date.seconds_since(glitch.epoch)) > 0:
                left_hz = glitch.decaying_hz * math.exp(-since_s / glitch.decay_s)
                for order in range(3):
                    added[order] += taylor(glitch.steps[order:], since_s)
                    added[order] += left_hz / (-glitch.decay_s) ** order
        return added

    def added_dm(self, date: Mjd) -> float:
        offsets = (dm for first, last, dm in self.dm_offsets if first <= date.days <= last)
        years = date.seconds_since(self.dm_epoch) / YEAR_S
        return taylor((0.0, *self.dm_derivatives), years) + sum(offsets)


def taylor(derivatives: tuple[float, ...], elapsed: float) -> float:
    return sum(
        term * elapsed**order / math.factorial(order) for order, term in enumerate(derivatives)
    )


def read_drift(entries: ParEntries, epoch: Mjd, rate: float) -> Drift:
    """`rate` is the seconds of the file's time scale in one of TDB."""

    def series(prefix: str, first: int) -> tuple[float, ...]:
        orders = [n for n in range(first, _MOST_DERIVATIVES + 1) if f"{prefix}{n}" in entries]
        terms = range(first, max(orders, default=0) + 1)
        return tuple(entries.number(f"{prefix}{n}", 0.0) * rate ** (n + 1) for n in terms)

    def suffixes(prefix: str) -> list[str]:
        return [
            found[1] for key in entries.lines if (found := re.fullmatch(prefix + "(_[0-9]+)", key))
        ]

    def glitch(n: str) -> Glitch:
        steps = tuple(entries.number(f"GLF{k}{n}", 0.0) * rate ** (k + 1) for k in range(3))
        decay_s = entries.number(f"GLTD{n}", 0.0) * DAY_S / rate
        # With no time to decay in, the step is left unread, and so is named as unused.
        decaying_hz = entries.number(f"GLF0D{n}", 0.0) * rate if decay_s > 1 else 0.0
        return Glitch(entries.date(f"GLEP{n}", rate), steps, decaying_hz, max(decay_s, 1))

    dm_derivatives = series("DM", 1)
    is_dm_dated = any(dm_derivatives) and "DMEPOCH" in entries
    return Drift(
        series("F", 2),
        tuple(glitch(n) for n in suffixes("GLEP") if entries.number(f"GLEP{n}")),
        entries.date("DMEPOCH", rate) if is_dm_dated else epoch,
        dm_derivatives,
        tuple(
            (entries.number(f"DMXR1{n}"), entries.number(f"DMXR2{n}"), entries.number(f"DMX{n}"))
            for n in suffixes("DMX")
            if f"DMXR1{n}" in entries and f"DMXR2{n}" in entries
        ),
    )

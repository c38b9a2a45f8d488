"""Which candidate a label belongs to, after a rerun has changed ranks and last digits.

`labels.js` does the same in the page, with the tolerances given here.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from roemer.formats.tables.candidates import Candidate
from roemer.formats.tables.labels import Label
from roemer.orbit import kepler


@dataclass(frozen=True)
class Tolerance:
    period_share: float = 5e-4
    dm: float = 1.0
    dm_share: float = 0.05
    dm_per_s: float = 20.0  # of period: a slow pulse fixes the DM poorly


TOLERANCE = Tolerance()
DISMISSIVE = ("known", "rfi", "noise")
"""These never pass to a source's better rows, which the reviewer has not seen."""

Opinions = dict[str, Label]  # the newest of each reviewer, by the name in lower case


def apparent_periods_s(rows: Sequence[Candidate]) -> list[float]:
    """Each period with its orbit's Doppler shift at the epoch.

    Orbits that fit the same data differ in their spin periods, but agree in this.
    """
    periods_s = np.array([row.period_s for row in rows])
    orbits = {
        k: (row.ephemeris.epoch, o)
        for k, row in enumerate(rows)
        if row.pb_s and (o := row.ephemeris.orbit)
    }
    if orbits:
        pb_s, x_lts, t0_s, omega_deg, ecc = np.transpose(
            [
                (o.pb_s, o.x_lts, o.t0.seconds_since(t), o.omega_deg, o.ecc)
                for t, o in orbits.values()
            ]
        )
        n = 2 * np.pi / pb_s
        motions = kepler.motions(
            n_rad_s=n, x_lts=x_lts, phi_rad=n * t0_s, omega_rad=np.radians(omega_deg), ecc=ecc
        )
        delays_s = kepler.delay_at_arrival_s(motions, np.array([-0.5, 0.5]))
        periods_s[list(orbits)] /= 1 - np.diff(delays_s)[:, 0]
    return [float(f"{period_s:.12g}") for period_s in periods_s]


def in_order(labels: Iterable[Label]) -> list[Label]:
    """Each once, oldest first."""
    return sorted(dict.fromkeys(labels), key=lambda label: label.labelled_utc)


def match_labels(
    rows: Iterable[Candidate], labels: Iterable[Label]
) -> tuple[dict[int, Opinions], int]:
    """What each reviewer last said of each rank, and how many labels have no candidate."""
    labels = in_order(labels)
    beams = {(label.pointing, label.beam) for label in labels}
    listed, sources = defaultdict(list), defaultdict(list)
    for row in rows:
        if (row.pointing, row.beam) in beams:
            listed[row.pointing, row.beam].append(row)
        if row.source:
            sources[row.source].append(row.rank)
    periods_s = {beam: apparent_periods_s(own) for beam, own in listed.items()}
    matched: dict[int, Opinions] = defaultdict(dict)
    strays: dict[object, Label] = {}
    for label in labels:
        beam, reviewer = (label.pointing, label.beam), label.reviewer.lower()
        if not (own := _nearest(label, listed[beam], periods_s.get(beam, []))):
            strays[beam, label.period_s, label.dm, reviewer] = label
            continue
        for rank in sources[own.source] if own.source and label.scope == "source" else [own.rank]:
            if rank >= own.rank or label.label not in DISMISSIVE:
                matched[rank][reviewer] = label
    return dict(matched), sum(bool(label.label) for label in strays.values())


def labels_of(opinions: Opinions) -> set[str]:
    """More than one is a dispute."""
    return {label.label for label in opinions.values()} - {""}


def _nearest(label: Label, rows: list[Candidate], periods_s: list[float]) -> Candidate | None:
    """Of its beam's rows, if that is within the tolerance."""
    reach_dm = max(TOLERANCE.dm, TOLERANCE.dm_share * label.dm, TOLERANCE.dm_per_s * label.period_s)
    reach_s = TOLERANCE.period_share * label.apparent_period_s
    distances = [
        math.hypot((period_s - label.apparent_period_s) / reach_s, (row.dm - label.dm) / reach_dm)
        for row, period_s in zip(rows, periods_s, strict=True)
    ]
    least = min(distances, default=math.inf)
    return rows[distances.index(least)] if least <= 1 else None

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


def apparent_periods_s(rows: Sequence[Candidate]) -> list[float]:
    """Each period with its orbit's Doppler shift at the epoch.

    Orbits that fit the same data differ in their spin periods, but agree in this.
    """
    periods_s = np.array([row.ephemeris.period_s for row in rows])
    orbits = {
        k: (row.ephemeris.epoch, o) for k, row in enumerate(rows) if (o := row.ephemeris.orbit)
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
) -> tuple[dict[int, Label], int]:
    """The newest label of each rank, and how many signals have a label but no candidate.

    A label goes to the one nearest candidate of its beam, if that is within the tolerance.
    """
    by_beam: dict[tuple[str, str], list[Label]] = defaultdict(list)
    for label in in_order(labels):
        by_beam[label.pointing, label.beam].append(label)
    listed: dict[tuple[str, str], list[Candidate]] = defaultdict(list)
    for row in rows:
        if (row.pointing, row.beam) in by_beam:
            listed[row.pointing, row.beam].append(row)
    matched: dict[int, Label] = {}
    strays: dict[object, Label] = {}
    for beam, own in by_beam.items():
        periods_s = np.array(apparent_periods_s(listed[beam]))
        dms = np.array([row.ephemeris.dm for row in listed[beam]])
        for label in own:
            reach_dm = max(
                TOLERANCE.dm, TOLERANCE.dm_share * label.dm, TOLERANCE.dm_per_s * label.period_s
            )
            distance = np.hypot(
                (periods_s / label.apparent_period_s - 1) / TOLERANCE.period_share,
                (dms - label.dm) / reach_dm,
            )
            if distance.min(initial=math.inf) <= 1:
                matched[listed[beam][distance.argmin()].rank] = label
            else:
                strays[beam, label.period_s, label.dm] = label
    return matched, sum(bool(label.label) for label in strays.values())

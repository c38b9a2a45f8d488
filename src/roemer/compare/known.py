"""Recognise known pulsars by position, DM and spin, and list those that were missed."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from roemer.compare.detection import Position, beam_of, separation_arcmin
from roemer.formats.ancillary.catalogue import KnownPulsar
from roemer.formats.tables.candidates import Candidate

_MATCH_WIDTHS = 3.0  # bright pulsars are seen through sidelobes
_SEEN_WIDTHS = 0.5  # within the half-power radius, a pulsar should have been seen
_SPIN_DOUBT = 1.5e-4  # the Earth's motion, and an old catalogue entry
_RATIOS = sorted(
    {Fraction(top, bottom) for top in range(1, 17) for bottom in range(1, 17)},
    key=lambda ratio: (ratio.numerator * ratio.denominator, ratio),
)
# Ratios are tried from the simplest, until they cover this share of an e-fold in frequency. In a
# globular cluster, where all pulsars share a DM, more would explain away every new one.
_CHANCE = 0.03


@dataclass(frozen=True)
class Sighting:
    """A known pulsar that lies in a beam."""

    pulsar: KnownPulsar
    beam: tuple[str, str]
    offset_arcmin: float
    found: bool


def match_known(
    detections: list[Candidate],
    beams: Mapping[tuple[str, str], Position],
    pulsars: list[KnownPulsar],
    beam_width_arcmin: float,
) -> list[Sighting]:
    """Mark the rows that are known pulsars or their harmonics. `beams` are the finished ones."""
    rows = defaultdict(list)
    for detection in detections:
        rows[beam_of(detection)].append(detection)
    decs = np.array([pulsar.dec_deg for pulsar in pulsars])
    reach_arcmin, sightings = _MATCH_WIDTHS * beam_width_arcmin, []
    for beam, position in beams.items():
        strip = [
            pulsars[i] for i in np.flatnonzero(np.abs(decs - position[1]) * 60 <= reach_arcmin)
        ]
        offsets = {p: separation_arcmin(position, (p.ra_deg, p.dec_deg)) for p in strip}
        near = [pulsar for pulsar, offset in offsets.items() if offset <= reach_arcmin]
        matches = [(row, match) for row in rows[beam] if (match := _match(row, near))]
        at_fundamental = {pulsar for _, (pulsar, ratio) in matches if ratio == 1}
        for row, (pulsar, ratio) in matches:
            # A pulsar bright enough to fill far beams is still that pulsar.
            row.verdict = "harmonic" if ratio != 1 and pulsar in at_fundamental else "known"
            row.reason = "" if ratio == 1 else f"{ratio} × its frequency"
            row.known_as = pulsar.name
        found = {pulsar for _, (pulsar, _) in matches}
        sightings += [
            Sighting(pulsar, beam, offsets[pulsar], pulsar in found)
            for pulsar in near
            if pulsar in found or offsets[pulsar] <= _SEEN_WIDTHS * beam_width_arcmin
        ]
    return sightings


def _match(row: Candidate, pulsars: list[KnownPulsar]) -> tuple[KnownPulsar, Fraction] | None:
    if not (pulsars := [pulsar for pulsar in pulsars if _has_dm(row, pulsar)]):
        return None
    seen_hz = row.apparent_hz or 1 / row.period_s
    own_doubt = (row.drift_hz or 0) / seen_hz
    spins_hz = np.array([pulsar.frequency_at_hz(float(row.epoch_mjd)) for pulsar in pulsars])
    doubts = np.array([pulsar.speed for pulsar in pulsars]) + _SPIN_DOUBT + own_doubt
    for ratio in _RATIOS[: max(1, int(_CHANCE / (2 * doubts.sum())))]:
        errors = np.abs(seen_hz / (spins_hz * float(ratio)) - 1) / doubts
        if errors.min() <= 1:
            return pulsars[int(errors.argmin())], ratio
    return None


def _has_dm(row: Candidate, pulsar: KnownPulsar) -> bool:
    """A time series of DM 0 is one whose header gives none."""
    if pulsar.dm is None or not (row.dm_error or row.dm):
        return row.verdict != "rfi"
    return abs(row.dm - pulsar.dm) <= 4 * (row.dm_error or 0) + 0.05 * pulsar.dm + 0.5

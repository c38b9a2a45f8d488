"""How often comparing beams hides a new pulsar, and how often it condemns interference.

    python benchmarks/verdicts.py [POINTINGS [SEED]] [Parkes] [FAST] [MeerKAT] [track] [core]

It makes rows, not beams. The feeds share nothing with roemer's model of a beam: the dishes have
Airy patterns with coma, and MeerKAT's tied beams are those of 64 dishes placed at random.
`track` is MeerKAT over its whole band while the Earth turns for two hours, which evens out the
sidelobes, and `core` is the same without the long baselines.
Pointings lie in the Galactic plane, or for MeerKAT on globular clusters, among the pulsars of the
ATNF catalogue, from which the new ones also take their spins, orbital speeds and DMs.
"""

import math
import os
import sys
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.special import j1

from roemer.compare.aim import aim_of
from roemer.compare.known import Known
from roemer.compare.stage import compare_rows
from roemer.formats.ancillary.catalogue import read_catalogue
from roemer.formats.angles import from_galactic, separation_deg
from roemer.formats.tables.candidates import Candidate

DATA = Path(os.environ.get("ROEMER_TEST_DATA", Path(__file__).parents[2] / "shared/data"))
NEW_PULSARS, BRIGHTEST_SNR, LISTED_SNR, SURE_SNR, MJD = 10, 3000, 7.5, 9, 60000.0
BAND = np.array([0.87, 1.0, 1.13])[:, None, None]
TRACK = np.linspace(0.7, 1.3, 24) * np.exp(0.52j * (np.arange(24) * 7 % 24 / 23 - 0.5))


def hexagon(rings):
    steps = range(-rings, rings + 1)
    return np.array(
        [a + b * np.exp(1j * np.pi / 3) for a in steps for b in steps if abs(a + b) <= rings]
    )


def airy(widths):
    x = 3.2327 * np.maximum(widths, 1e-6) * BAND
    return ((2 * j1(x) / x) ** 2).mean(axis=0)


class Dish:
    """Outer feeds are weaker, wider and drawn out, and have a coma lobe of 4%."""

    def __init__(self, name, mhz, duration_s, centres, width, longitudes):
        self.name, self.mhz, self.duration_s, self.longitudes = name, mhz, duration_s, longitudes
        self.centres, self.width, self.given = centres, width, [None] * len(centres)

    def point(self, rng, _):
        return from_galactic(rng.uniform(*self.longitudes) % 360, rng.uniform(-3.5, 3.5)), []

    def places(self, rng, count):
        return disc(rng, count, np.abs(self.centres).max() + 5 * self.width)

    def gains(self, places):
        out = np.abs(self.centres) / np.abs(self.centres).max()
        turned = (places[:, None] - self.centres) * np.exp(-1j * np.angle(self.centres))
        away = turned / (self.width * (1 + 0.04 * out))
        coma = 0.04 * out * np.exp(-2.77 * np.abs(away - 1.5) ** 2)
        return (1 - 0.25 * out) * (airy(np.hypot(away.real / (1 + 0.06 * out), away.imag)) + coma)


class Tiling:
    """127 tied beams that touch at half power, up to twice as long as wide, and the incoherent."""

    name, mhz, duration_s = "MeerKAT", 1284, 7200

    def __init__(self, outer_m=1500, scales=BAND):
        """Each of `scales` stretches and turns the array, as at one frequency and time."""
        self.outer_m, self.scales = outer_m, scales

    def point(self, rng, pulsars):
        cluster = rng.choice([one.cluster for one in pulsars if one.cluster])
        members = [one for one in pulsars if one.cluster == cluster]
        spreads_m = np.where(np.arange(64) < 44, 300, self.outer_m)
        dishes = rng.normal(size=(64, 2)) @ [1, 1j] * spreads_m
        squash, turn = rng.uniform(0.5, 1), np.exp(2j * np.pi * rng.random())
        self.dishes = (dishes.real + 1j * squash * dishes.imag) * turn * 2 * np.pi / 0.2335 / 3438
        radii = np.linspace(0, 2, 200)
        along, across = (
            radii[np.argmax(self.pattern(radii * way * turn, self.waves(np.zeros(1)))[:, 0] < 0.5)]
            * 2
            for way in (1, 1j)
        )
        tiles = hexagon(6)
        self.centres = np.r_[(tiles.real * along + 1j * tiles.imag * across) * turn, 0]
        self.steering = self.waves(-self.centres[:-1])
        self.given = [math.sqrt(along * across)] * len(tiles) + [67.0]
        return (members[0].ra_deg, members[0].dec_deg), members

    def waves(self, places):
        phases = (self.scales * (places[:, None] * self.dishes.conj())).real.astype(np.float32)
        return np.cos(phases) + 1j * np.sin(phases)

    def pattern(self, places, steering):
        return (np.abs(self.waves(places) @ steering.transpose(0, 2, 1) / 64) ** 2).mean(axis=0)

    def places(self, rng, count):
        """Nine in ten lie in or beside the tiling."""
        near = 1.5 * np.abs(self.centres).max()
        return disc(rng, count, np.where(rng.random(count) < 0.9, near, 40))

    def gains(self, places):
        tied = self.pattern(places, self.steering)
        return np.c_[tied, np.full(len(places), 1 / 8)] * airy(np.abs(places[:, None]) / 67)


def disc(rng, count, radius):
    return radius * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))


def on_sky(centre, place):
    ra, dec = centre
    return ra + place.real / 60 / math.cos(math.radians(dec)), dec + place.imag / 60


def rows_of(rng, feed, snrs, hz, dm, speed=0.0):
    """A beam's S/N scatters by 15%, and the search misses one signal in twenty."""
    snrs = snrs * rng.lognormal(0, 0.15, len(snrs)) + rng.normal(size=len(snrs))
    phase = 2 * np.pi * rng.random()
    hz, sweep = hz * (1 + speed * math.cos(phase)), speed * abs(math.sin(phase)) * rng.random() / 5
    rows = []
    for beam in np.flatnonzero((snrs > LISTED_SNR) & (rng.random(len(snrs)) > 0.05)).tolist():
        snr, seen_hz = float(snrs[beam]), hz + rng.normal(0, 0.1) / feed.duration_s
        dm_error = 0.2 / hz / 1e-3 * math.hypot(1 / snr, 0.016)  # 10% duty, 1 ms for each DM
        rows.append(
            Candidate(
                "P", str(beam), "all", 0, 1 / seen_hz, str(MJD), abs(rng.normal(dm, dm_error)),
                acceleration_ms2=1.0 if sweep * hz * feed.duration_s > 1 else None,
                false_alarms=10 ** (2 * (SURE_SNR - 1 - min(snr, 99))), snr_fold=snr,
                dm_error=dm_error, apparent_hz=seen_hz, drift_hz=sweep * hz + 1 / feed.duration_s,
            )
        )  # fmt: skip
    return rows


def new_pulsars(rng, feed, pulsars, members):
    """Of those that some beam sees, from counts that fall as 1 / flux."""
    while True:
        places = feed.places(rng, 200)
        snrs = feed.gains(places) / rng.uniform(1 / BRIGHTEST_SNR, 1 / SURE_SNR, (200, 1))
        for at in np.flatnonzero(snrs.max(axis=1) > SURE_SNR):
            like = pulsars[rng.integers(len(pulsars))]
            dm = like.dm * rng.lognormal(0, 0.2)
            if dms := [one.dm for one in members if one.dm]:
                dm = rng.normal(np.median(dms), max(np.std(dms), 0.003 * dms[0]))
            hz = like.frequency_hz * rng.lognormal(0, 0.2)
            if rows := rows_of(rng, feed, snrs[at], hz, dm, like.speed):
                yield places[at], rows


def known_rows(rng, feed, centre, pulsars):
    """A cluster's pulsars without a timed position lie about half an arcminute from the listed."""
    for one in pulsars:
        if abs(one.dec_deg - centre[1]) < 1.5 and one.dm:
            east = math.remainder(one.ra_deg - centre[0], 360) * math.cos(math.radians(centre[1]))
            place = 60 * complex(east, one.dec_deg - centre[1])
            if abs(place) < 90:
                error = 60 * (one.position_error_deg or 0) + 0.5 * (not one.is_timed)
                snrs = feed.gains(np.array([place + rng.normal(0, error, 2) @ [1, 1j]]))[0]
                dm = one.dm + rng.normal(0, one.dm_error or 0)
                snr = min(300 * (one.s1400_mjy or 0.1), BRIGHTEST_SNR)
                yield one, rows_of(rng, feed, snr * snrs, one.frequency_at_hz(MJD), dm, one.speed)


def interference(rng, feed, most_dm):
    """Beams differ by up to a factor of 2 r.m.s., and an incoherent one gains up to 8 more."""
    snrs = 10 ** rng.uniform(1.3, 2.3) * rng.lognormal(0, rng.uniform(0, 0.7), len(feed.given))
    snrs[-1] *= 8 ** rng.random() if feed.given[-1] else 1
    return rows_of(rng, feed, snrs, 10 ** rng.uniform(0, 2.8), rng.uniform(0, most_dm))


def measure(feed, pointings, rng, catalogue):
    counts, known = Counter(), Known(catalogue, {}, {})
    models = [one for one in catalogue if one.dm and bool(one.cluster) == (feed.name == "MeerKAT")]
    for _ in range(pointings):
        centre, members = feed.point(rng, catalogue)
        aims = {
            ("P", str(beam)): aim_of(on_sky(centre, c), feed.name, feed.mhz, given, feed.duration_s)
            for beam, (c, given) in enumerate(zip(feed.centres, feed.given, strict=True))
        }
        draws = new_pulsars(rng, feed, models, members)
        new = [next(draws) for _ in range(NEW_PULSARS)]
        old = [pair for pair in known_rows(rng, feed, centre, catalogue) if pair[1]]
        local = {
            "undispersed": interference(rng, feed, 0),
            "dispersed": interference(rng, feed, 300),
        }
        signals = [*local.values(), *(rows for _, rows in new + old)]
        compare_rows([row for rows in signals for row in rows], aims, known)

        for kind, rows in local.items():
            counts[kind] += np.mean([row.verdict == "rfi" for row in rows]) / pointings
        for one, rows in old:
            best = max(rows, key=lambda row: row.snr_fold)
            counts.update({"old": 1, "recognised": best.known_as == one.name})
            counts["named"] += one.name in best.reason
        for place, rows in new:
            best = max(rows, key=lambda row: row.snr_fold)
            verdicts = {row.verdict for row in rows}
            counts.update({"new": 1, "rfi": "rfi" in verdicts, "doubted": bool(best.reason)})
            counts["known"] += bool(verdicts & {"known", "harmonic"})
            if best.source_error_arcmin:
                found = best.source_ra_deg, best.source_dec_deg
                miss_arcmin = 60 * separation_deg(found, on_sky(centre, place))
                counts.update({"placed": 1, "within": int(miss_arcmin <= best.source_error_arcmin)})
    return counts


def main():
    ring = np.exp(1j * np.pi / 3 * np.arange(6))
    feeds = {
        "Parkes": Dish("Parkes", 1352, 4300, np.r_[0, 29.1 * ring, 50.8j * ring], 14.0, (-80, 30)),
        "FAST": Dish("FAST", 1250, 300, 5.74 * hexagon(2), 3.1, (30, 80)),
        "MeerKAT": Tiling(),
        "track": Tiling(1500, TRACK[:, None, None]),
        "core": Tiling(300, TRACK[:, None, None]),
    }
    numbers = [int(word) for word in sys.argv[1:] if word.isdigit()]
    names = [word for word in sys.argv[1:] if not word.isdigit()]
    if len(numbers) > 2 or not set(names) <= feeds.keys():
        sys.exit(__doc__)
    pointings, seed = [*numbers, *(1000, 1)[len(numbers) :]]
    catalogue = read_catalogue(DATA / "lists/psr_catalog.txt")
    for name in names or feeds:
        n = measure(feeds[name], pointings, np.random.default_rng(seed), catalogue)
        print(
            f"{name}: of {n['new']:,} new pulsars {n['rfi']} rfi, {n['known']} known or "
            f"harmonic, {n['doubted'] / n['new']:.1%} with a doubt, "
            f"{n['within'] / n['placed']:.0%} within their error; "
            f"{n['undispersed']:.1%} of interference rfi, {n['dispersed']:.1%} if it has a DM; of "
            f"{n['old']:,} known pulsars {n['recognised'] / n['old']:.1%} recognised, "
            f"{n['named'] / n['old']:.1%} named in a doubt",
            flush=True,
        )


if __name__ == "__main__":
    main()

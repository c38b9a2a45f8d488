"""What several benchmarks use. The census's simulator shares no code with roemer."""

import csv
import os
import struct
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
from scipy import optimize, special

from roemer.formats.observation.header import Header
from roemer.orbit.ephemeris import Orbit
from roemer.orbit.epoch import Mjd
from roemer.simulate import spec
from roemer.simulate.beam import simulate_beam

DATA = Path(os.environ.get("ROEMER_TEST_DATA", Path(__file__).parents[2] / "shared/data"))
HARMONICS, START_MJD = 256, 60000
SUN_S = 4.925490947641267e-6
# Spin in ms, orbital period in h and companion's mass, each even in the logarithm; and e.
PREDICTED = {
    "ultra-compact neutron stars": ((15, 60), (0.25, 1), (1.2, 1.4), (0, 0.1)),
    "eccentric neutron stars": ((15, 60), (1.5, 5), (1.2, 1.4), (0.3, 0.8)),
    "recycled, with a black hole": ((15, 100), (2, 12), (5, 15), (0, 0.6)),
    "slow, with a black hole": ((100, 1500), (1, 12), (5, 30), (0.2, 0.9)),
    "ultra-compact spiders": ((1.6, 5), (0.6, 1.5), (0.01, 0.07), (0, 0)),
}


class Pulsar(NamedTuple):
    name: str
    period_s: float
    pb_s: float
    x_lts: float
    ecc: float
    omega_rad: float = 0.0
    t0_s: float = 0.0
    profile: str = ""
    harmonics: np.ndarray | None = None
    snr: float = 0.0
    eclipse: float = 0.0  # of the orbit
    shines: tuple[float, float] = (0.0, 1.0)  # of the series


def known(rng, scatter=0.0):
    """The catalogue's orbits under 12 h. `scatter` moves each to a neighbour."""
    with (DATA / "lists/psr_catalog.txt").open() as file:
        titles, _, *rows = csv.reader(file, delimiter=";")
    for row in rows:
        cells = {k: v for k, v in zip(titles, row, strict=False) if v != "*"}
        hz, days, x_lts = (float(cells.get(key, 0)) for key in ("F0", "PB", "A1"))
        if hz and x_lts and 0 < days < 0.5:
            ecc = float(cells.get("ECC", np.hypot(*(float(cells.get(f"EPS{k}", 0)) for k in "12"))))
            moved = [1 / hz, 86400 * days, x_lts] * np.exp(scatter * rng.normal(size=3))
            yield Pulsar(cells["NAME"], max(moved[0], 1.32e-3), *moved[1:], ecc)


def predicted(rng, count):
    for name, (*ranges, ecc) in PREDICTED.items():
        for _ in range(count):
            period_ms, pb_h, mass = (np.exp(rng.uniform(*np.log(ends))) for ends in ranges)
            edge_on = np.cbrt(SUN_S * mass**3 / (mass + 1.4) ** 2 * (1800 * pb_h / np.pi) ** 2)
            x_lts = edge_on * np.sqrt(1 - rng.uniform(0, 0.95) ** 2)
            yield Pulsar(name, period_ms / 1000, 3600 * pb_h, x_lts, rng.uniform(*ecc))


def gaussians(phases, duties, heights):
    numbers = np.arange(1, HARMONICS + 1)
    widths = np.exp(-((np.pi * np.outer(duties, numbers)) ** 2) / (4 * np.log(2)))
    return np.multiply(heights, duties) @ (widths * np.exp(-2j * np.pi * np.outer(phases, numbers)))


def measured_profiles():
    found = {}
    for path in sorted((DATA / "profiles").glob("*.txt")):
        found[path.stem] = np.pad(np.fft.rfft(np.loadtxt(path))[1:49], (0, HARMONICS - 48))
    return found


def far_peaks(rng):
    """Two or three narrow peaks, a quarter to half a turn apart."""
    count = rng.integers(2, 4)
    phases = np.cumsum(rng.uniform(0.25, 0.5 if count == 2 else 0.33, count))
    return gaussians(phases, rng.uniform(0.03, 0.08, count), rng.uniform(0.5, 1, count))


def dressed(rng, pulsar, snr, profiles):
    """With an orbital phase, an ω and one of the profiles, each a function of `rng` or fixed."""
    name = str(rng.choice(list(profiles)))
    harmonics = profiles[name](rng) if callable(profiles[name]) else profiles[name]
    if pulsar.period_s > 0.1:
        count = rng.integers(1, 4)
        duties, heights = rng.uniform(0.01, 0.04, count), rng.uniform(0.3, 1, count)
        name, harmonics = f"{count} narrow", gaussians(rng.uniform(0, 0.15, count), duties, heights)
    omega_rad, t0_s = rng.uniform(0, 2 * np.pi), rng.uniform(0, pulsar.pb_s)
    return pulsar._replace(
        omega_rad=omega_rad, t0_s=t0_s, profile=name, harmonics=harmonics, snr=snr
    )


def in_series(pulsars, size):
    """No two spins in a series lie within 0.8% of a ratio of 1, 2 or 3."""
    groups = [[] for _ in range(round(len(pulsars) / size) or 1)]
    for pulsar in pulsars:
        for group in sorted(groups, key=len):
            ratios = np.array(
                [max(r, 1 / r) for r in (p.period_s / pulsar.period_s for p in group)]
            )
            if np.all(np.abs(ratios[:, None] / [1, 2, 3] - 1) > 0.008):
                break
        else:
            groups.append(group := [])
        group.append(pulsar)
    return groups


def emitted(pulsar, arrival_s):
    """When each pulse left, and how far round the orbit from superior conjunction that was."""
    time_s, ecc, n = arrival_s, pulsar.ecc, 2 * np.pi / pulsar.pb_s
    for _ in range(7):
        mean = (n * (time_s - pulsar.t0_s)) % (2 * np.pi)
        anomaly = np.full(mean.shape, np.pi)
        for _ in range(14):
            anomaly -= (anomaly - ecc * np.sin(anomaly) - mean) / (1 - ecc * np.cos(anomaly))
        across = np.sqrt(1 - ecc**2) * np.sin(anomaly) * np.cos(pulsar.omega_rad)
        along = (np.cos(anomaly) - ecc) * np.sin(pulsar.omega_rad)
        time_s = arrival_s - pulsar.x_lts * (along + across)
    return time_s, ((mean + pulsar.omega_rad) / (2 * np.pi) + 0.25) % 1 - 0.5


def course(pulsar, duration_s, count=1 << 14):
    """At even steps: the time, the turns, and whether it shines."""
    times_s = np.linspace(0, duration_s, count + 1)
    left_s, conjunction = emitted(pulsar, times_s)
    lit = (times_s >= pulsar.shines[0] * duration_s) & (times_s <= pulsar.shines[1] * duration_s)
    return times_s, left_s / pulsar.period_s, lit & (np.abs(conjunction) >= pulsar.eclipse / 2)


def sampled(pulsar, tsamp_s):
    """Its harmonics, of unit power, as samples of this length show them."""
    shape = pulsar.harmonics * np.sinc(np.arange(1, HARMONICS + 1) * tsamp_s / pulsar.period_s)
    return shape / np.linalg.norm(shape)


def add(samples, tsamp_s, pulsar):
    """To noise of unit variance, at its matched-filter S/N."""
    _, turns, lit = course(pulsar, len(samples) * tsamp_s)
    profile = np.fft.irfft(np.r_[0, sampled(pulsar, tsamp_s)], 8192)
    profile *= pulsar.snr / np.sqrt(len(samples) * lit.mean() * np.mean(profile**2))
    _add(samples, turns, lit, profile.astype(np.float32))


@numba.njit
def _add(samples, turns, lit, profile):
    per_step = len(samples) / (len(turns) - 1)
    for step in range(len(turns) - 1):
        rate = (turns[step + 1] - turns[step]) / per_step
        for index in range(int(step * per_step), int((step + 1) * per_step) * lit[step]):
            phase = turns[step] % 1 + rate * (index - step * per_step)
            samples[index] += profile[int(phase * len(profile) + len(profile)) & (len(profile) - 1)]


def kept_snr(pulsar, duration_s, tsamp_s, turns_at):
    """The part of its S/N that a fold keeps, with the turns that this function gives."""
    times_s, turns, lit = course(pulsar, duration_s, 2048)
    theirs, best = turns_at(times_s), 0.0
    powers, numbers = np.abs(sampled(pulsar, tsamp_s))[:96] ** 2, np.arange(1, 97)
    ratio = np.ptp(theirs) / np.ptp(turns)
    if abs(ratio - round(ratio)) < 0.01 and 1 <= round(ratio) <= 2:  # equal pulses halve a period
        errors = turns - theirs / round(ratio)
        coherence = np.exp(2j * np.pi * np.outer(numbers, errors[lit])).mean(axis=1)
        best = np.sqrt(powers @ (np.abs(coherence) ** 2 * (numbers % round(ratio) == 0)))
    return float(best)


def write_series(path, samples, tsamp_s, dm=50.0):
    """In SIGPROC's format, at the barycentre."""

    def text(word):
        return struct.pack("<i", len(word)) + word.encode()

    whole = {"data_type": 2, "nchans": 1, "nbits": 32, "nifs": 1, "barycentric": 1}
    real = {"tstart": START_MJD, "tsamp": tsamp_s, "refdm": dm, "fch1": 1400.0}
    keys = [text(key) + struct.pack("<i", value) for key, value in whole.items()]
    keys += [text(key) + struct.pack("<d", value) for key, value in real.items()]
    path.write_bytes(text("HEADER_START") + b"".join(keys) + text("HEADER_END") + samples.tobytes())


def half_found_snr(snrs, found):
    """From a logistic fit in log S/N."""

    def misfit(fit):
        odds = np.log(snrs / fit[0]) / fit[1]
        return -special.log_expit(np.where(found, odds, -odds)).sum()

    return optimize.minimize(misfit, [10, 0.1], bounds=[(3, 60), (0.03, 0.3)]).x[0]


SERIES_S, ORIGIN = 500.0, Mjd(60000, 0.0)


class SeriesBeam:
    """A time series in memory: unit noise and a pulse of this ideal S/N.

    `shape` is a Gaussian's duty cycle, or a profile in even bins. `shines` is a function of time.
    """

    in_order = True

    def __init__(self, rng, ephemeris, snr, shape, tsamp_s=1e-3, duration_s=SERIES_S, shines=None):
        count = round(duration_s / tsamp_s)
        self.header = Header(Path("beam.tim"), count, 1, 32, tsamp_s, ORIGIN, barycentric=True)
        nodes_s = np.linspace(0, duration_s, 20_000)
        turns = np.interp(np.arange(count) * tsamp_s, nodes_s, ephemeris.turns(ORIGIN, nodes_s))
        phase = (turns - np.rint(turns)).astype(np.float32)
        if np.ndim(shape):
            pulses = shape.astype(np.float32)[np.floor(phase * len(shape)).astype(int)]
        else:
            pulses = np.exp(-4 * np.log(2, dtype=np.float32) * (phase / shape) ** 2)
        pulses -= pulses.mean()
        if shines:
            pulses *= shines(np.arange(count) * tsamp_s)
        pulses *= snr / np.sqrt(np.sum(pulses**2))
        self.samples = pulses + rng.standard_normal(count, dtype=np.float32)
        self.ideal_snr = float(self.samples.astype(float) @ pulses / snr)  # in this noise

    def blocks(self, downsample, length, clip=True, stretch=None):
        whole = self.samples[: len(self.samples) // downsample * downsample]
        summed = whole.reshape(-1, downsample).sum(axis=1) / np.float32(np.sqrt(downsample))
        return (summed[None, start : start + length] for start in range(0, len(summed), length))


HTRU_PULSAR = spec.Pulsar(
    0.0227, dm=148.9, snr=30, orbit=Orbit(8834.5, 1.415, 0.088, 87.0, Mjd(60000, 0.0))
)


def htru_beam(path, duration_s, pulsar=HTRU_PULSAR):
    if not path.exists():
        band = {"nchans": 1024, "fch1_mhz": 1581.8046875, "foff_mhz": -0.390625, "nbits": 2}
        simulate_beam(path, spec.BeamSpec(duration_s, 64e-6, pulsars=(pulsar,), **band))
    return path

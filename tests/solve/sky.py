"""Binaries as Parkes would see them, by astropy and NumPy. None of it calls roemer's orbit code."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from formats.foreign_files import write_sigproc
from oracles import DM_CONSTANT, PARKES_M, barycentre_s
from scipy.interpolate import CubicSpline

from roemer.formats.observation.header import Header
from roemer.orbit.ephemeris import Ephemeris, Orbit
from roemer.orbit.epoch import Mjd
from roemer.solve.days import Day, Source
from roemer.solve.faint import false_alarms, look
from roemer.solve.subints import Subints

DAY = 60000  # times are seconds from its start
SIDEREAL_DAY_S = 86164.0905
SUN_S, LIGHT_M_S = 4.925490947e-6, 299792458.0
BEAM = (267.0, -24.8)
OFFSET_RAD = math.radians(14 / 60) / 3
_ROWS = 1024


def gaussians(components, count=48):
    """The harmonics of pulses of these (height, duty, phase)."""
    k = np.arange(1, count + 1)
    return sum(
        height * duty * np.exp(-3.5597 * (k * duty) ** 2 - 2j * np.pi * k * phase)
        for height, duty, phase in components
    )


@dataclass(frozen=True)
class Binary:
    period_s: float
    pb_s: float
    x_lts: float
    ecc: float = 0.0
    omega_rad: float = 0.0
    t0_s: float = 0.0
    total_msun: float = 0.0  # gives the advance of periastron
    pb_dot: float = 0.0
    period_dot: float = 0.0
    position: tuple = BEAM
    shape: tuple = tuple(gaussians([(1, 0.1, 0)], 16))

    @property
    def advance_rad_s(self):
        n = 2 * math.pi / self.pb_s
        return 3 * n ** (5 / 3) * (self.total_msun * SUN_S) ** (2 / 3) / (1 - self.ecc**2)

    def delay_s(self, emitted_s):
        orbits = (emitted_s - self.t0_s) / self.pb_s
        mean = 2 * np.pi * ((orbits - self.pb_dot * orbits**2 / 2) % 1)
        anomaly = np.full_like(mean, np.pi)
        for _ in range(14 if self.ecc else 1):
            anomaly -= (anomaly - self.ecc * np.sin(anomaly) - mean) / (
                1 - self.ecc * np.cos(anomaly)
            )
        true = 2 * np.arctan(np.sqrt((1 + self.ecc) / (1 - self.ecc)) * np.tan(anomaly / 2))
        omega = self.omega_rad + self.advance_rad_s * (emitted_s - self.t0_s)
        return self.x_lts * (1 - self.ecc * np.cos(anomaly)) * np.sin(true + omega)

    def turns(self, arrival_s):
        """For pulses that reach the barycentre at these times."""
        emitted_s = arrival_s
        for _ in range(5):
            emitted_s = arrival_s - self.delay_s(emitted_s)
        return emitted_s / self.period_s * (1 - self.period_dot * emitted_s / (2 * self.period_s))

    def periods_s(self, arrival_s):
        return 10 / (self.turns(arrival_s + 5) - self.turns(arrival_s - 5))


def to_barycentre(start_s, duration_s, position):
    """From seconds since the first sample."""
    nodes_s = np.linspace(0, duration_s, 5 + int(duration_s / 1500))
    days, second = divmod(start_s, 86400)
    arrival_s = barycentre_s(DAY + int(days), second + nodes_s, PARKES_M, *position) + days * 86400
    return CubicSpline(nodes_s, arrival_s)


def observe(binary, start_s, duration_s, snr, rng, row="orbit", lit=None):
    """A beam as folded sub-integrations. Its row is an "orbit", a "jerk" or None.

    `lit` gives the pulsar's brightness at each part of the beam, from 0 to 1.
    """
    edges_s = np.linspace(0, duration_s, 2 * _ROWS + 1)
    turns = binary.turns(to_barycentre(start_s, duration_s, binary.position)(edges_s))
    shape = np.array(binary.shape) / np.linalg.norm(binary.shape)
    k, brightness = np.arange(1, len(shape) + 1), np.ones(_ROWS)
    if lit:
        brightness = lit(edges_s[1::2] / duration_s).astype(float)
    pulse = snr / brightness.sum() * np.outer(brightness, shape)
    noise = rng.normal(size=(_ROWS, len(k), 2)) @ [1, 1j] / math.sqrt(_ROWS)

    def refold(path):
        off = path(edges_s) - turns
        smeared = pulse * np.sinc(np.outer(np.diff(off[::2]), k))
        amplitudes = (smeared + noise) * np.exp(-2j * np.pi * np.outer(off[1::2] % 1, k))
        return Subints(edges_s[1::2], amplitudes, np.full(_ROWS, 1 / _ROWS), np.ones(len(k)))

    start = Mjd(DAY, 0.0).plus(start_s)
    header = Header(
        Path("beam.tim"), round(duration_s * 1e4), 1, 32, 1e-4, start, np.array([1400.0]),
        ra_deg=BEAM[0], dec_deg=BEAM[1], telescope="Parkes", site_itrf_m=PARKES_M,
    )  # fmt: skip
    found = None
    if row:
        arrival_s = to_barycentre(start_s, duration_s, BEAM)(edges_s)
        width = 1 / (2 * np.pi * np.linalg.norm(k * shape))  # in turns
        found = _orbit_row(binary, arrival_s, turns) if row == "orbit" else None
        found = found or _jerk_row(arrival_s, turns, width)
        drift = rng.normal() * 0.5 * width  # turns, over the beam
        found = replace(found, period_s=found.period_s * (1 + drift * found.period_s / duration_s))
    return Day(f"MJD {start.days:.2f}", header, refold, found)


def source_of(binary, days, rng, snr=20, row="orbit"):
    """Seen for a quarter of an orbit from each of these dates, in a beam of 14′."""
    beams = [observe(binary, day * 86400, binary.pb_s / 4, snr, rng, row) for day in days]
    return Source(beams, 0.0, BEAM, OFFSET_RAD)


def noise_figures(source, day, alias, rng, count):
    """The false alarms that so many other draws of noise would get in that beam."""
    hypothesis = source.hypothesis(day, alias)
    like = day.refold(hypothesis.path).merged(64)
    draws = rng.normal(size=(count, *like.amplitudes.shape, 2)) @ [1, 1j] / 8
    folds = (replace(like, amplitudes=amplitudes) for amplitudes in draws)
    looks = (look(lambda _, own=own: own, [hypothesis], source.template) for own in folds)
    return np.array([false_alarms([one], [1.0])[0] for one in looks])


def record(path, binary, start_s, duration_s, snr, rng, dm=30.0, channels=8, tsamp_s=1e-3):
    """A beam as a SIGPROC file of raw samples. One channel makes it a time series."""
    times_s, knots_s = np.arange(0, duration_s, tsamp_s), np.linspace(0, duration_s, 4000)
    arrival_s = to_barycentre(start_s, duration_s, binary.position)(knots_s)
    pulse = np.fft.irfft(np.r_[0, binary.shape], 4096)
    pulse *= snr / pulse.std() / math.sqrt(len(times_s) * channels)
    samples = rng.normal(size=(len(times_s), channels))
    for column, mhz in zip(samples.T, 1500 - 40 * np.arange(channels), strict=True):
        turns = np.interp(times_s, knots_s, binary.turns(arrival_s - DM_CONSTANT * dm / mhz**2))
        column += pulse[np.rint(turns % 1 * 4096).astype(int) % 4096]
    keys = {"src_raj": 174800.0, "src_dej": -244800.0, "foff": -40.0, "tsamp": tsamp_s}
    keys |= {"data_type": 2, "refdm": dm} if channels == 1 else {}
    write_sigproc(path, (128 + 20 * samples).astype("u1"), tstart=DAY + start_s / 86400, **keys)


def _orbit_row(binary, arrival_s, turns):
    """A fixed orbit that folds the beam. Only its path is used, so its numbers give no hint."""
    middle_s = arrival_s[_ROWS]
    orbits = (middle_s - binary.t0_s) / binary.pb_s
    t0_s = middle_s - (orbits - binary.pb_dot * orbits**2 / 2) % 1 * binary.pb_s
    omega = binary.omega_rad + binary.advance_rad_s * (middle_s - binary.t0_s)
    fixed = replace(binary, t0_s=t0_s, omega_rad=omega, total_msun=0, pb_dot=0, period_dot=0)
    drift_hz = np.polyfit(arrival_s - middle_s, turns - fixed.turns(arrival_s), 1)[0]
    origin = Mjd(DAY, 0.0)
    orbit = Orbit(binary.pb_s, binary.x_lts, binary.ecc, math.degrees(omega), origin.plus(t0_s))
    return Ephemeris(1 / (1 / binary.period_s + drift_hz), origin.plus(middle_s), 0.0, orbit)


def _jerk_row(arrival_s, turns, width):
    """Over the whole beam, or else the half, quarter… that a jerk fits best."""
    for parts in (1, 2, 4, 8, 16, 32):
        fits = []
        for rows in np.array_split(np.arange(len(turns)), parts):
            since_s = arrival_s[rows] - arrival_s[rows].mean()
            curve = np.polynomial.Polynomial.fit(since_s, turns[rows], 3)
            fits.append((np.std(turns[rows] - curve(since_s)), arrival_s[rows].mean(), curve))
        misfit, middle_s, curve = min(fits, key=lambda fit: fit[0])
        if misfit < 0.4 * width:
            break
    f0, f1, f2 = (curve.deriv(order)(0.0) for order in (1, 2, 3))
    motion = -f1 / f0 * LIGHT_M_S, (3 * (f1 / f0) ** 2 - f2 / f0) * LIGHT_M_S
    return Ephemeris(1 / f0, Mjd(DAY, 0.0).plus(middle_s), 0.0, None, *motion)


def deviations(binary, solution, epoch):
    """Of each element from the truth, in its stated errors."""
    values, errors = solution.values, solution.errors
    t0_s = epoch.seconds_since(Mjd(DAY, 0.0)) + values.t0_s
    count = (t0_s - binary.t0_s) / binary.pb_s
    pb_s = binary.pb_s * (1 + binary.pb_dot * count)
    omega = binary.omega_rad + binary.advance_rad_s * (t0_s - binary.t0_s)
    mean = 2 * math.pi * (count - binary.pb_dot * count**2 / 2)
    if solution.is_round:  # T0 is the node, and Pb is from node to node
        mean, pb_s = mean + omega, 1 / (1 / pb_s + binary.advance_rad_s / (2 * math.pi))
    truth = {
        "period_s": binary.period_s + binary.period_dot * epoch.seconds_since(Mjd(DAY, 0.0)),
        "pb_s": pb_s,
        "x_lts": binary.x_lts,
        "t0_s": values.t0_s - math.remainder(mean, 2 * math.pi) * pb_s / (2 * math.pi),
    }
    if not solution.is_round:
        turned = math.remainder(omega - values.omega_rad, 2 * math.pi)
        truth |= {"ecc": binary.ecc, "omega_rad": values.omega_rad + turned}
    return {
        name: (getattr(values, name) - one) / getattr(errors, name) for name, one in truth.items()
    }


def is_right(binary, solution, span_s):
    """Whether it counts the orbits between the days as they were, and has about their size."""
    values = solution.values
    found_hz = 1 / values.pb_s + values.advance_rad_s / (2 * math.pi)
    slip = (found_hz - 1 / binary.pb_s - binary.advance_rad_s / (2 * math.pi)) * span_s
    return abs(slip) < 0.25 and abs(values.x_lts - binary.x_lts) < max(
        0.05 * binary.x_lts, 4 * solution.errors.x_lts
    )

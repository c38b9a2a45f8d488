"""Small beams that are spoilt by random mixtures of faults in plain NumPy, and their search.

A beam is gain × (temperature × (level + noise) + pulsar) + interference, and is then recorded.
Each fault is a function that changes a `Beam`, and notes what no cleaning could bring back.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from memory_beam import ArrayObservation
from scipy import ndimage

from roemer.config.model import Config
from roemer.fold.stage import candidate_row
from roemer.jobs.fold import FOLD
from roemer.jobs.mask import MASK
from roemer.jobs.stage import Task

TSAMP_S, SNR = 1e-3, 25
FREQUENCIES_MHZ = 1500.0 - 8.0 * np.arange(16)


def between(rng, low, high):
    return low * (high / low) ** rng.random()


@dataclass
class Beam:
    rng: np.random.Generator
    count: int
    channels: int
    faults: list = field(default_factory=list)

    def __post_init__(self):
        rng, shape = self.rng, (self.count, self.channels)
        self.times_s = (np.arange(self.count)[:, None] + 0.5) * TSAMP_S
        self.duration_s = self.count * TSAMP_S
        self.period_s, self.dm = between(rng, 0.02, 0.9), rng.uniform(20, 90)
        sweep = FREQUENCIES_MHZ[: self.channels] ** -2 - FREQUENCIES_MHZ[0] ** -2
        self.delays = np.rint(self.dm / 2.41e-4 * sweep / TSAMP_S).astype(int)
        turns = (self.times_s - self.delays * TSAMP_S) / self.period_s + rng.random()
        pulses = np.exp(-2.77 * ((turns % 1 - 0.5) / rng.uniform(0.05, 0.12)).astype("f4") ** 2)
        self.pulses = (pulses - pulses.mean()) / np.linalg.norm(pulses - pulses.mean())
        self.noise = rng.standard_normal(shape, dtype="f4")
        self.level = between(rng, 20, 100) * (4 if self.channels == 1 else 1)
        self.gain, self.heat, self.hiss = np.ones((3, *shape), dtype="f4")
        self.added, self.recorded = np.zeros(shape, "f4"), np.full(shape, np.nan, "f4")
        self.lost, self.is_bytes = np.zeros(shape, dtype=bool), False

    def samples(self, snr=SNR):
        sky = self.heat * (self.level + self.noise * self.hiss) + snr * self.pulses
        samples = self.gain * sky + self.added
        if self.is_bytes:  # a deviation is 3 steps, and what passes the top is lost
            samples = np.rint(3 * (samples - self.level) + 100)
            self.lost |= (samples <= 0) | (samples >= 255)
        samples = np.where(np.isnan(self.recorded), samples, self.recorded)
        return samples.clip(0, 255).astype("u1") if self.is_bytes else samples

    def ideal_snr(self, snr=SNR):
        """What a matched filter finds in this very noise, if it knows every fault."""
        best = self.pulses * ~self.lost / (self.heat * self.hiss)
        return float(np.sum(best * (self.noise + snr * best)) / np.linalg.norm(best))

    def group(self):
        """All channels, or some neighbours."""
        if self.channels == 1 or self.rng.random() < 0.6:
            return slice(None)
        width = self.rng.choice([2, 4, 8])
        first = self.rng.integers(self.channels - width + 1)
        return slice(first, first + width)

    def spans(self, number, shortest_s, longest_s):
        length = max(1, round(between(self.rng, shortest_s, longest_s) / TSAMP_S))
        return [slice(at, at + length) for at in self.rng.integers(self.count, size=number)]

    def bump(self, shortest_s, longest_s):
        offsets = self.times_s - self.rng.uniform(0, self.duration_s)
        return np.exp(-2.77 * (offsets / between(self.rng, shortest_s, longest_s)) ** 2)


class Photons(Beam):
    """A light curve. Heat is background, and gain is exposure."""

    def __post_init__(self):
        super().__post_init__()
        self.level, self.unit = between(self.rng, 10, 3000) * TSAMP_S, 1.0

    def samples(self, snr=SNR):
        mean = self.level * self.heat * self.gain
        pulsed = snr * self.level**0.5 * self.pulses * self.gain
        counts = np.random.default_rng(self.count).poisson(mean + pulsed)
        self.noise = (counts - mean - pulsed) / np.sqrt(mean)
        samples = (counts + self.added) * self.unit
        return np.where(np.isnan(self.recorded), samples, self.recorded)

    def ideal_snr(self, snr=SNR):
        best = self.pulses * ~self.lost * np.sqrt(self.gain / self.heat)
        return float(np.sum(best * (self.noise + snr * best)) / np.linalg.norm(best))


def as_rate(beam):
    beam.unit = between(beam.rng, 0.01, 1e4)


def background_taken_off(beam):
    rise = beam.rng.uniform(-0.3, 0.3) * beam.times_s / beam.duration_s
    beam.added -= beam.level * beam.rng.uniform(0.1, 1) * (1 + rise)


def bad_times(beam):
    for span in beam.spans(beam.rng.integers(1, 4), 3, 15):
        beam.recorded[span], beam.lost[span] = 0, True


def flares(beam):
    for at in beam.rng.integers(beam.count, size=beam.rng.integers(1, 4)):
        since = beam.times_s[: beam.count - at] / between(beam.rng, 0.3, 10)
        beam.heat[at:] += between(beam.rng, 0.5, 20) * np.exp(-since)


def in_bytes(beam):
    beam.is_bytes = True


def transit(beam):
    spectrum = np.geomspace(1, between(beam.rng, 0.5, 2), beam.channels)
    beam.heat *= 1 + between(beam.rng, 0.02, 2) * beam.bump(1, 30) * spectrum


def beam_switching(beam):
    on = (beam.times_s / between(beam.rng, 2, 30) + beam.rng.random()) % 1 < 0.5
    beam.heat *= 1 + between(beam.rng, 0.01, 0.6) * on


def gain_steps(beam):
    group = beam.group()
    for at in beam.rng.integers(beam.count, size=beam.rng.integers(1, 5)):
        beam.gain[at:, group] *= between(beam.rng, 1.02, 2.5) ** beam.rng.choice([-1, 1])


def gain_drift(beam):
    scale_s = between(beam.rng, 2, 40)
    knots = beam.rng.standard_normal(int(beam.duration_s / scale_s) + 4)
    drift = ndimage.map_coordinates(knots, [1 + beam.times_s / scale_s])
    beam.gain[:, beam.group()] *= np.exp(between(beam.rng, 0.002, 0.2) * drift)


def gain_wobble(beam):
    turns = beam.times_s / between(beam.rng, 3, 30) + beam.rng.random()
    beam.gain *= 1 + between(beam.rng, 0.02, 0.2) * np.sin(2 * np.pi * turns)


def noise_diode(beam):
    on = (beam.times_s / between(beam.rng, 0.02, 4) + beam.rng.random()) % 1 < 0.5
    beam.heat *= 1 + between(beam.rng, 0.02, 0.2) * on


def levelled_again(beam):
    """The recorder sets each channel's gain anew, at even intervals."""
    rows = (beam.times_s[:, 0] / between(beam.rng, 1, 16)).astype(int)
    changes = beam.rng.standard_normal((rows[-1] + 1, beam.channels))
    beam.gain *= np.exp(between(beam.rng, 0.002, 0.1) * changes)[rows]


def recovery(beam):
    """The gain collapses, and comes back slowly."""
    for at in beam.rng.integers(beam.count, size=beam.rng.integers(1, 4)):
        since = beam.times_s[: beam.count - at] / between(beam.rng, 0.05, 3)
        beam.gain[at:] *= 1 - beam.rng.uniform(0.1, 0.7) * np.exp(-since)


def level_leaps(beam):
    group = beam.group()
    for at in beam.rng.integers(beam.count, size=beam.rng.integers(1, 12)):
        beam.added[at:, group] += between(beam.rng, 0.2, 100) * beam.rng.choice([-1, 1])


def noisy_stretches(beam):
    group = beam.group()
    for span in beam.spans(beam.rng.integers(1, 4), 1, 8):
        beam.hiss[span, group] = between(beam.rng, 1.3, 10)


def dips(beam):
    group = beam.group()
    for span in beam.spans(round(between(beam.rng, 3, 100)), 1e-3, 0.02):
        beam.gain[span, group] *= beam.rng.uniform(0.3, 0.9)
        beam.lost[span, group] = True


def spikes(beam):
    group = beam.group()
    for span in beam.spans(round(between(beam.rng, 3, 100)), 1e-3, 0.02):
        beam.added[span, group] += between(beam.rng, 3, 100)
        beam.lost[span, group] = True


def long_bursts(beam):
    group = beam.group()
    for span in beam.spans(beam.rng.integers(1, 6), 0.05, 1):
        beam.added[span, group] += between(beam.rng, 0.5, 30)


def dropped_packets(beam):
    for span in beam.spans(round(between(beam.rng, 2, 30)), 0.005, 0.3):
        group = beam.group()
        beam.recorded[span, group], beam.lost[span, group] = 0, True


def radar(beam):
    turns = beam.times_s[:, 0] / between(beam.rng, 0.5, 5) + beam.rng.random()
    on = turns % 1 < between(beam.rng, 0.003, 0.04)
    group = beam.group()
    beam.added[on, group] += between(beam.rng, 3, 30) * beam.rng.choice([-0.5, 1, 1])
    beam.hiss[on, group] *= beam.rng.choice([1, 2])
    beam.lost[on, group] = True


def carrier(beam):
    (span,), channel = beam.spans(1, 2, 60), beam.rng.integers(beam.channels)
    wave = 1 + np.sin(2 * np.pi * between(beam.rng, 3, 300) * beam.times_s[span, 0])
    beam.added[span, channel] += between(beam.rng, 0.5, 30) * wave
    beam.lost[span, channel] = True


def channels_without_sky(beam):
    dead = beam.rng.permutation(beam.channels)[: beam.rng.integers(1, 0.75 * beam.channels)]
    flicker = beam.rng.standard_normal((beam.count, len(dead)))
    kinds = flicker > beam.rng.uniform(0, 2), 0.02 * np.abs(flicker), 0 * flicker
    beam.recorded[:, dead], beam.lost[:, dead] = kinds[beam.rng.integers(3)], True


# In a series, a train of bursts cannot be told from a pulsar.
OF_SERIES = (
    transit, beam_switching, gain_steps, gain_drift, gain_wobble, level_leaps, noisy_stretches,
    dips, spikes, long_bursts, dropped_packets, levelled_again, recovery,
)  # fmt: skip
OF_FILTERBANKS = (*OF_SERIES, radar, noise_diode, carrier, channels_without_sky, in_bytes)
OF_PHOTONS = (transit, gain_steps, gain_drift, flares, as_rate, background_taken_off, bad_times)


def spoilt_beam(seed, count=1 << 16):
    """Of six, three are filterbanks, two are series and one is photons. Each has 1 to 4 faults."""
    rng = np.random.default_rng(seed)
    if seed % 2:
        beam, kinds = Beam(rng, count, len(FREQUENCIES_MHZ)), OF_FILTERBANKS
    elif seed % 3:
        beam, kinds = Beam(rng, count, 1), OF_SERIES
    else:
        beam, kinds = Photons(rng, count, 1), OF_PHOTONS
        beam.dm = 0.0
    for index in sorted(rng.choice(len(kinds), rng.integers(1, 5), replace=False)):
        kinds[index](beam)
        beam.faults.append(kinds[index].__name__)
    return beam


@dataclass(frozen=True)
class Outcome:
    ideal_snr: float
    snr: float  # of the pulsar's fold, and 0 if it is no candidate under 0.01 false alarms
    false_rows: list  # other such candidates
    warnings: tuple

    @property
    def kept(self):
        return self.snr / self.ideal_snr


def observed(beam):
    samples = beam.samples()
    if beam.channels == 1:
        return ArrayObservation(samples, dm=beam.dm)
    observation = ArrayObservation(samples, foff_mhz=-8.0)
    observation.header = replace(observation.header, nbits=8 * observation.samples.itemsize)
    return observation


def searched(beam):
    """Through every stage: at DM 0, the pulsar's, and half way."""
    config = Config(
        manifest="unused",
        dm={"values": sorted({0, beam.dm / 2, beam.dm})},
        sift={"max_false_alarms": 0.01},
        fold={"max_candidates": 6},
        searches={"plain": {"orbit": "isolated"}},
    )
    task = Task(config, observed(beam))
    with task.files:
        rows = [candidate_row(fold, task.data.header, "P", "1") for fold in FOLD.make(task)]
    rows = [row for row in rows if row.verdict == "candidate" and row.false_alarms < 0.01]
    own = [row for row in rows if abs(row.period_s / beam.period_s - 1) < 3e-3][:1]
    others = [row for row in rows if row not in own]
    snr = own[0].snr_fold if own else 0.0
    return Outcome(beam.ideal_snr(), snr, others, task.result(MASK).warnings)

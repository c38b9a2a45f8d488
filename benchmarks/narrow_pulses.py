"""Isolated pulsars of 0.1 to 20 s, beside riptide's fast folding, on the same series.

    pip install riptide-ffa
    python benchmarks/narrow_pulses.py [--noise white red] [--count 40] [--blanks 80]
    python benchmarks/narrow_pulses.py --time
    python benchmarks/narrow_pulses.py --sums

Each search's threshold is the one that gives 0.25 false alarms a series in `--blanks` series of
noise alone. S/N is that of the ideal fold in the white part of the noise. Red noise adds a power of
4 Hz / f, as in two observations with the Lovell telescope.

riptide has the phase bins of its example config, and two favours. In white noise it subtracts no
running median. In red noise its S/N is rescaled, for each width and octave of period, by what the
blank series show. roemer has its defaults, and is judged before folding. For both, false alarms are
counted at 0.1 to 20 s.
"""

import argparse
import time
from collections import defaultdict

import numpy as np
from common import half_found_snr
from scipy import fft

from roemer.bank.build import build_bank
from roemer.config.model import SearchConfig
from roemer.formats.stores.series import DmPlan
from roemer.orbit.barycentre import Clock
from roemer.orbit.epoch import Mjd
from roemer.search.stage import search_chunk
from roemer.search.whitening import Whitener
from roemer.significance import surprise_of_power

SAMPLES, TSAMP_S = 2**21, 128e-6
DURATION_S = SAMPLES * TSAMP_S
FALSE_ALARMS = 0.25
KNEE_HZ = 4.0
IDEAL_SNRS = (4.7, 8.6)
PERIODS_S = ((0.1, 0.15), (0.3, 0.45), (1, 1.5), (4, 6), (13, 20))
DUTIES = (0.003, 0.01, 0.03, 0.1)
FAST_PERIODS_S = ((0.002, 0.003), (0.007, 0.01), (0.05, 0.1), (1, 10))
BROAD_DUTIES = (0.05, 0.3)
RIPTIDE_RANGES = ((0.1, 0.5, 240), (0.5, 2, 480), (2, 20, 960))  # periods, and phase bins
RUNNING_MEDIAN_S = 5.0


class OneSeries:
    """In place of the store of dedispersed series."""

    def __init__(self, samples):
        self.samples, self.clock = samples, Clock.uncorrected(Mjd(60000, 0.0), True)
        self.plan = DmPlan(np.zeros(1), np.ones(1, int), len(samples), TSAMP_S, 0, 0, 0)

    def trial(self, _, start, stop):
        return self.samples[start:stop]


def noise(rng, colour):
    samples = rng.standard_normal(SAMPLES, dtype=np.float32)
    if colour == "red":  # from a longer series, so that its ends do not meet
        hz = np.arange(1, SAMPLES // 16 + 1) / (2 * DURATION_S)
        spectrum = np.fft.rfft(rng.standard_normal(SAMPLES // 8))
        spectrum[1:] *= np.sqrt(KNEE_HZ / hz / 16)
        samples += np.repeat(np.fft.irfft(spectrum)[: SAMPLES // 16], 16)
    return samples


def pulsar(rng, period_s, duty):
    """Of S/N 1."""
    phases = np.arange(1 << 16) / (1 << 16) - 0.5
    profile = np.exp(-4 * np.log(2) * (phases / duty) ** 2)
    profile = ((profile - profile.mean()) / profile.std() / np.sqrt(SAMPLES)).astype(np.float32)
    step, start = round(TSAMP_S / period_s * 2**32), rng.integers(2**32)
    return profile[np.arange(SAMPLES, dtype=np.uint32) * np.uint32(step) + np.uint32(start) >> 16]


def weighted(samples, colour):
    """Divided by the noise's power spectrum, to make the ideal filter."""
    if colour == "white":
        return samples
    spectrum = fft.rfft(samples)
    spectrum[1:] /= 1 + np.float32(KNEE_HZ * DURATION_S) / np.arange(1, len(spectrum), dtype="f4")
    return fft.irfft(spectrum)


def inject(samples, pulses, colour, ideal_snr):
    """So strong that an ideal search sees `ideal_snr`. Return that as an S/N in white noise.

    Noise adds to the ideal S/N as often as it takes away. So leaving out that scatter does not move
    the S/N at which half are found, and far fewer pulsars then measure it.
    """
    ideal = weighted(pulses, colour)
    kept = np.sqrt(np.sum(ideal * pulses, dtype="f8"))
    samples += np.float32((ideal_snr - np.sum(ideal * samples, dtype="f8") / kept) / kept) * pulses
    return ideal_snr / kept


def distinct(hz, scores):
    """The best score within each two bins."""
    kept = []
    for index in np.argsort(-scores)[:2000]:
        if all(abs(hz[index] - hz[other]) * DURATION_S > 2 for other in kept):
            kept.append(index)
            if len(kept) == 20:
                break
    return scores[kept]


def best_near(hz, scores, period_s, duty):
    return scores[np.abs(hz - 1 / period_s) * DURATION_S < 0.1 + 6 * duty].max(initial=-np.inf)


class Roemer:
    """Scores are −ln `false_alarms`."""

    def __init__(self, highest_hz=np.inf, **keys):
        self.highest_hz = highest_hz
        self.search = SearchConfig(orbit="isolated", **keys)
        self.bank = build_bank(self.search, DURATION_S)

    def scan(self, samples):
        series = OneSeries(samples)
        result = search_chunk(series, Whitener(series, None, False), [self.bank], self.search, 10)
        peaks, pulses = result.peaks, result.pulses
        surprise = np.r_[surprise_of_power(peaks["power"], peaks["harmonics"]), pulses["surprise"]]
        hz = np.r_[peaks["frequency_hz"], pulses["frequency_hz"]]
        scores = surprise - result.false_alarms.log_trials(surprise)
        return hz[hz <= self.highest_hz], scores[hz <= self.highest_hz]

    def blank_scores(self, blanks):
        return np.concatenate([distinct(*self.scan(samples)) for samples in blanks])

    def scores(self, samples, pulsars):
        found = self.scan(samples)
        return [best_near(*found, period_s, duty) for period_s, duty in pulsars]


class Riptide:
    """Scores are S/N."""

    def __init__(self, colour, ranges=RIPTIDE_RANGES):
        self.is_red, self.ranges, self.scales = colour == "red", ranges, defaultdict(lambda: 1.0)

    def prepared(self, samples):
        from riptide import TimeSeries

        series = TimeSeries.from_numpy_array(samples, TSAMP_S)
        return (series.deredden(RUNNING_MEDIAN_S) if self.is_red else series).normalise()

    def octaves(self, series, shortest_s=0.0, longest_s=np.inf):
        """The frequencies and S/N in each, the latter by width."""
        from riptide import ffa_search

        for low_s, high_s, bins in self.ranges:
            if (first_s := max(low_s, shortest_s)) < (last_s := min(high_s, longest_s)):
                found = ffa_search(
                    series, first_s, last_s, bins_min=bins, bins_max=bins * 13 // 12,
                    deredden=False, already_normalised=True,
                )[1]  # fmt: skip
                octave = np.floor(np.log2(found.periods))
                for own in np.unique(octave):
                    yield (bins, own), found.freqs[octave == own], found.snrs[octave == own]

    def scan(self, series, *periods_s):
        parts = list(self.octaves(series, *periods_s))
        scores = [(snrs * self.scales[key]).max(axis=1) for key, _, snrs in parts]
        return np.concatenate([hz for _, hz, _ in parts]), np.concatenate(scores)

    def rescale(self, red, white):
        means = [defaultdict(float), defaultdict(float)]
        for own, blanks in zip(means, (red, white), strict=True):
            for samples in blanks:
                self.is_red = blanks is red
                for key, _, snrs in self.octaves(self.prepared(samples)):
                    own[key] = own[key] + snrs.mean(axis=0) / len(blanks)
        self.is_red = True
        self.scales.update({key: means[1][key] / means[0][key] for key in means[0]})

    def blank_scores(self, blanks):
        return np.concatenate([distinct(*self.scan(self.prepared(one))) for one in blanks])

    def scores(self, samples, pulsars):
        """Only the periods around each pulsar are folded, to save time."""
        series = self.prepared(samples)
        return [
            best_near(*self.scan(series, period_s / slack, period_s * slack), period_s, duty)
            for period_s, duty in pulsars
            for slack in [1.002 + period_s / DURATION_S]
        ]


def blanks(colour, count, seed):
    return (noise(np.random.default_rng([seed, number]), colour) for number in range(count))


def cell(snrs, found):
    half = half_found_snr(snrs, found)
    return f"{half:.2f}" if half < snrs.max() else f"> {snrs.max():.1f}"


def compare(searches, colour, periods_s, duties, arguments):
    thresholds = dict.fromkeys(searches, -np.log(FALSE_ALARMS))  # as promised, without blanks
    for name, search in searches.items() if arguments.blanks else ():
        scores = np.sort(search.blank_scores(blanks(colour, arguments.blanks, arguments.seed)))
        thresholds[name] = scores[-round(FALSE_ALARMS * arguments.blanks) - 1]
        if isinstance(search, Roemer) and search.highest_hz == np.inf:
            counts = [f"{np.mean(scores > -np.log(n)) * len(scores):.0f}" for n in (0.1, 1, 10)]
            print(f"{name}: {', '.join(counts)} peaks under 0.1, 1 and 10 false alarms;", end=" ")
        print(f"{name}'s threshold is {thresholds[name]:.2f} in {arguments.blanks} series")
    rng, rows = np.random.default_rng([arguments.seed, 1 << 20]), defaultdict(list)
    ideal_snrs = np.geomspace(*IDEAL_SNRS, arguments.count)
    for number in range(arguments.count * len(duties)):
        samples, pulsars, kinds = noise(rng, colour), [], []
        for row, limits_s in enumerate(periods_s):
            period_s, duty = rng.uniform(*limits_s), duties[(number + row) % len(duties)]
            ideal_snr = ideal_snrs[number // len(duties)]
            snr = inject(samples, pulsar(rng, period_s, duty), colour, ideal_snr)
            pulsars.append((period_s, duty))
            kinds.append(((limits_s, duty), snr))
        for name, search in searches.items():
            for (kind, snr), score in zip(kinds, search.scores(samples, pulsars), strict=True):
                rows[name, *kind].append((snr, score > thresholds[name]))
    print(f"\n{colour} noise, {' / '.join(searches)}\n")
    print(f"| Period (s) | {' | '.join(f'{100 * duty:g}% duty' for duty in duties)} |")
    print("| --- " * (1 + len(duties)) + "|")
    for limits_s in periods_s:
        cells = [
            " / ".join(cell(*np.array(rows[name, limits_s, duty]).T) for name in searches)
            for duty in duties
        ]
        print(f"| {limits_s[0]:g} to {limits_s[1]:g} | {' | '.join(cells)} |", flush=True)


def time_searches():
    searches = {
        "roemer, 0.1 to 20 s": Roemer(min_spin_period_ms=100).scan,
        "roemer, all periods": Roemer().scan,
        "roemer, all periods, `harmonics: 16`": Roemer(harmonics=16).scan,
    }
    for name, ranges in (("example bins", RIPTIDE_RANGES), ("240 bins", ((0.1, 20, 240),))):
        from riptide import ffa_search

        def fold(samples, riptide=Riptide("red"), ranges=ranges):  # noqa: B008
            series = riptide.prepared(samples)
            for low_s, high_s, bins in ranges:
                limits = {"bins_min": bins, "bins_max": bins * 13 // 12}
                ffa_search(series, low_s, high_s, deredden=False, already_normalised=True, **limits)

        searches[f"riptide, 0.1 to 20 s, {name}"] = fold
    seconds = defaultdict(list)
    for samples in blanks("red", 4, 0):
        for name, search in searches.items():
            start = time.process_time()
            search(samples)
            seconds[name].append(time.process_time() - start)
    print("| Search | CPU s |\n| --- | --- |")
    for name, own in seconds.items():
        print(f"| {name} | {np.median(own[1:]):.3f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--noise", nargs="+", default=["white", "red"], choices=["white", "red"])
    parser.add_argument("--count", type=int, default=40, help="pulsars of each kind")
    parser.add_argument("--blanks", type=int, default=80, help="series of noise alone")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--time", action="store_true", help="compare CPU times instead")
    parser.add_argument("--sums", action="store_true", help="fast or broad, beside `harmonics: 16`")
    arguments = parser.parse_args()
    if arguments.time:
        time_searches()
        return
    for colour in arguments.noise:
        if arguments.sums:
            searches = {"auto": Roemer(), "16": Roemer(harmonics=16)}
            compare(searches, colour, FAST_PERIODS_S, BROAD_DUTIES, arguments)
            continue
        riptide = Riptide(colour)
        if colour == "red":
            riptide.rescale(list(blanks("red", 6, 998)), list(blanks("white", 3, 999)))
        compare(
            {"roemer": Roemer(highest_hz=10), "riptide": riptide},
            colour,
            PERIODS_S,
            DUTIES,
            arguments,
        )


if __name__ == "__main__":
    main()

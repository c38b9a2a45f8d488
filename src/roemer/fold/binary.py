"""What a fold says of an orbit: whether it needs one, and which ones fit."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from roemer.arrays import Complexes, Floats
from roemer.coherent.pulse import rms_harmonic
from roemer.fold.arrivals import residuals
from roemer.fold.cube import SUBINTS, FineCube
from roemer.fold.measure import Fold
from roemer.fold.models import model_of, round_orbits_like
from roemer.fold.noise import harmonic_noise
from roemer.fold.orbits import Arrivals, NoOrbitsError, OrbitSamples, sample_orbits
from roemer.fold.periastron import MAX_ORBITS, MIN_ROWS, carried_through
from roemer.fold.profile import match_pulse, turned
from roemer.fold.shining import likeliest_lit
from roemer.fold.tracking import follow, merged
from roemer.formats.stores.sifted import Signal
from roemer.orbit import kepler
from roemer.orbit.ephemeris import Ephemeris
from roemer.orbit.kepler import mass_function_msun

_EVIDENCE, _MIN_GAIN = 25.0, 1.01  # in S/N², and as a ratio of S/N
_USUAL_ECC = 0.2  # so that the fold may change it
_MAX_MASS_FUNCTION_MSUN = 100.0
_ARRIVALS = 20  # in each orbit
_MIN_SUBINTS = 16
_FOLLOWED_SNR, _LEAST_DARK = 7.0, 0.06
_LEAST_ORBITAL_MS2 = 0.05  # less may be spin-down, or the Earth's turning
_SAME_FOLD_SIGMA = 0.5
_USUAL_MSUN = 0.01  # a mass function between those of light and heavy companions


def is_polynomial(signal: Signal) -> bool:
    """Whether an acceleration or jerk search found it."""
    largest = signal.envelope
    return not largest[kepler.X] and bool(largest[kepler.ACCELERATION] or largest[kepler.JERK])


def is_better(snr: float, than: float) -> bool:
    """By more than the freedom of an orbit explains."""
    return snr > max(math.sqrt(than**2 + _EVIDENCE), _MIN_GAIN * than)


def straightened(fine: FineCube, refined: Ephemeris) -> Signal | None:
    """The signal with a motion that folds it clearly better than `refined`, if there is one.

    That is an orbit, unless the search's own model does as well.
    """
    if len(fine.times_s) < _MIN_SUBINTS:
        return None
    signal, (subints, weights, noise) = fine.signal, _fine_subints(fine)
    folded = fine.timing.turns(signal.ephemeris, fine.times_s)

    def phase_rad(ephemeris: Ephemeris) -> Floats:
        return 2 * np.pi * (fine.timing.turns(ephemeris, fine.times_s) - folded)

    def snr(ephemeris: Ephemeris) -> float:
        return match_pulse(turned(subints, phase_rad(ephemeris)).sum(axis=0), noise).snr

    half_s, largest = signal.duration_s / 2, signal.envelope
    acceleration_ms2 = max(largest[kepler.ACCELERATION], largest[kepler.JERK] * half_s)
    curvature_rad = np.pi * acceleration_ms2 * half_s**2 / (kepler.LIGHT_M_S * refined.period_s)
    track = follow(subints, weights, noise, curvature_rad)
    if not is_better(track.snr, snr(refined)):
        return None

    model = model_of(signal, fine.since_epoch_s)
    design = np.column_stack([model.phase_rad(np.zeros(model.size))[1], np.ones(len(folded))])
    steps = np.linalg.lstsq(design, track.phase_rad)[0][:-1]
    if not is_better(track.snr, snr(model.at(steps))):
        return replace(signal, ephemeris=model.at(steps))

    by_time, middles = merged(turned(subints, track.phase_rad), SUBINTS)
    pulse = match_pulse(by_time.sum(axis=0), noise)
    off = residuals(by_time, merged(weights, SUBINTS)[0].real, noise, pulse)
    at = middles.astype(int)
    arrival_s, turns = fine.timing.arrival_s(fine.times_s), folded + track.phase_rad / (2 * np.pi)
    arrivals = Arrivals.merging(fine.timing.clock.origin, arrival_s[at], turns[at], off, 32)
    try:
        ephemeris = sample_orbits(arrivals, _MAX_MASS_FUNCTION_MSUN).best(refined)
    except NoOrbitsError:
        return None
    envelope = np.abs(ephemeris.motion(ephemeris.epoch))
    envelope[kepler.ECC] = _USUAL_ECC
    return replace(signal, ephemeris=ephemeris, envelope=tuple(envelope.tolist()))


def past_periastron(fine: FineCube, fold: Fold, refined: Ephemeris) -> Signal | None:
    """The signal with an orbit that fits some of the time in which `fold` shows nothing."""
    if len(fine.times_s) < MIN_ROWS or not refined.orbit or fold.pulse.snr < _FOLLOWED_SNR:
        return None
    if fine.signal.duration_s > MAX_ORBITS * refined.orbit.pb_s:
        return None
    if (lit := fold.lit).all():
        lit = likeliest_lit(fold.by_time, fold.exposures, fold.noise, fold.pulse)
    if fold.exposures[~lit].sum() < _LEAST_DARK:
        return None
    subints, weights, noise = _fine_subints(fine)
    more = fine.timing.turns(refined, fine.times_s)
    more -= fine.timing.turns(fine.signal.ephemeris, fine.times_s)
    lit = lit[np.searchsorted(fold.edges_s[1:-1], fine.times_s)]
    subints = turned(subints, 2 * np.pi * more)
    if ephemeris := carried_through(refined, subints, weights, noise, fine.since_epoch_s, lit):
        envelope = tuple(np.abs(ephemeris.motion(ephemeris.epoch)).tolist())
        return replace(fine.signal, ephemeris=ephemeris, envelope=envelope, in_phase=False)
    return None


def _fine_subints(fine: FineCube) -> tuple[Complexes, Floats, Floats]:
    """Their harmonics and weights, and the noise of their sum."""
    halves = fine.spectrum()[:, :, 0].astype(np.complex128)
    # A fine sub-integration measures its own noise poorly, so its neighbours help.
    between = np.sum(np.abs(halves[:, ::2]) ** 2, axis=1)
    weights = ndimage.uniform_filter1d(between, max(len(halves) // SUBINTS, 8)).clip(1e-30)
    weights /= weights.sum()
    noise = harmonic_noise(halves, weights, len(halves))[: fine.harmonics]
    return halves[:, 1 : 2 * fine.harmonics : 2], weights, noise


def with_orbit(fold: Fold) -> Fold:
    """A drift that the search did not look for is listed as a round orbit that folds the same."""
    ephemeris, half_s = fold.ephemeris, fold.signal.duration_s / 2
    most_ms2 = abs(ephemeris.acceleration_ms2 or 0) + abs(ephemeris.jerk_ms3 or 0) * half_s
    found = fold.signal.ephemeris
    if is_polynomial(fold.signal) or found.acceleration_ms2 or most_ms2 < _LEAST_ORBITAL_MS2:
        return fold
    sharpness = rms_harmonic(np.abs(fold.pulse.harmonics(len(fold.noise))) ** 2 / fold.noise)
    slack_turns = _SAME_FOLD_SIGMA / (2 * np.pi * float(sharpness) * fold.pulse.snr)
    since_s = fold.timing.since_epoch_s(ephemeris, fold.edges_s)
    fitting = [
        (abs(math.log(mass_function_msun(2 * np.pi / orbit.pb_s, orbit.x_lts) / _USUAL_MSUN)), like)
        for like in round_orbits_like(ephemeris, since_s, slack_turns)
        if (orbit := like.orbit)
    ]
    return replace(fold, ephemeris=min(fitting, key=lambda one: one[0])[1]) if fitting else fold


def fitting_orbits(fold: Fold) -> OrbitSamples:
    if (orbit := fold.ephemeris.orbit) is None:
        raise NoOrbitsError("it has no orbit")
    largest, timing = fold.signal.envelope, fold.timing
    off = residuals(fold.by_time, fold.exposures, fold.noise, fold.pulse)
    count = _ARRIVALS * max(1, fold.signal.duration_s / orbit.pb_s)
    count = math.ceil(count / max(float(np.mean(off.weights > 0)), 0.1))
    arrival_s, turns = timing.arrival_s(fold.times_s), timing.turns(fold.ephemeris, fold.times_s)
    arrivals = Arrivals.merging(timing.clock.origin, arrival_s, turns, off, count)
    searched_msun = mass_function_msun(largest[kepler.N], largest[kepler.X])
    return sample_orbits(arrivals, max(_MAX_MASS_FUNCTION_MSUN, searched_msun), orbit.pb_s)

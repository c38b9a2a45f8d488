"""Fold a beam with the timing solutions that lie in it, and choose those to take out."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from roemer.errors import InputError
from roemer.fold.cube import Cube
from roemer.fold.filling import fold_cubes
from roemer.fold.given import fold_fault, whole_beam_signal
from roemer.fold.measure import measure_given, measure_refined
from roemer.fold.removal import BeamWithout, to_take_out
from roemer.fold.verdict import judge
from roemer.formats.ancillary.par import Par
from roemer.formats.observation.beam import Beam, beam_clock
from roemer.formats.observation.header import Header
from roemer.formats.stores.known import BrightPulsar, KnownFolds
from roemer.formats.stores.sifted import Signal
from roemer.formats.tables.candidates import KNOWN_SEARCH
from roemer.orbit.barycentre import barycentric_delay_s
from roemer.orbit.ephemeris import Ephemeris

_BRIGHT_SNR, _MOST_TAKEN_OUT = 30.0, 12
_FOLDS_AT_ONCE = 200


def fold_known(beam: Beam, solutions: Mapping[str, Par], threads: int = 1) -> KnownFolds:
    """The fainter ones are folded again without the bright."""
    header, signals, warnings = beam.header, {}, list[str]()
    for name, par in solutions.items():
        try:
            signals[name] = _signal(header, par)
        except InputError as error:
            warnings.append(f"{name} of known_pars is not folded: {error}")
    snrs, bright = dict[str, float](), dict[str, BrightPulsar]()
    for name, cube in _cubes(beam, signals, threads):
        snrs[name], refined = _given_snr(cube), measure_refined(cube).fold()
        if refined.pulse.snr >= _BRIGHT_SNR and judge(refined).verdict != "rfi":
            bright[name] = to_take_out(refined, header)
    taken: dict[str, BrightPulsar] = {}
    for name in sorted(bright, key=lambda name: -bright[name].signal.sigma):
        is_new = not any(_are_one(bright[name].signal, one.signal) for one in taken.values())
        if is_new and len(taken) < _MOST_TAKEN_OUT:
            taken[name] = bright[name]
    if taken:
        rest = {name: signal for name, signal in signals.items() if name not in bright}
        without = BeamWithout(beam, list(taken.values()), threads)
        snrs |= {name: _given_snr(cube) for name, cube in _cubes(without, rest, threads)}
    return KnownFolds(snrs, tuple(taken.values()), tuple(warnings))


def _cubes(beam: Beam, signals: Mapping[str, Signal], threads: int) -> Iterator[tuple[str, Cube]]:
    names = list(signals)
    for first in range(0, len(names), _FOLDS_AT_ONCE):
        some = names[first : first + _FOLDS_AT_ONCE]
        cubes = fold_cubes(beam, [signals[name] for name in some], threads)
        yield from zip(some, cubes, strict=True)


def _given_snr(cube: Cube) -> float:
    return round(measure_given(cube).pulse.snr, 1)


def _are_one(signal: Signal, other: Signal) -> bool:
    """A folder may hold two solutions of one pulsar, under two names."""
    origin, times_s = signal.ephemeris.epoch, signal.duration_s * np.linspace(-0.5, 0.5, 33)
    apart = signal.ephemeris.turns(origin, times_s) - other.ephemeris.turns(origin, times_s)
    return bool(np.ptp(apart) < 0.5)


def _signal(header: Header, par: Par) -> Signal:
    ephemeris = _as_seen(header, par)
    if fault := fold_fault(header, ephemeris):
        raise InputError(f"{fault}.")
    signal = whole_beam_signal(KNOWN_SEARCH, header, ephemeris)
    # With a low significance, bursts are clipped as they are for the search.
    return replace(signal, sigma=1.0, false_alarms=1.0, dm_range=(0.0, 2 * ephemeris.dm + 10))


def _as_seen(header: Header, par: Par) -> Ephemeris:
    """On the beam's clock, which is barycentred for the beam's centre and not for the pulsar."""
    if not header.tstart:
        raise InputError("the beam has no date.")
    assert header.position_deg
    assert par.ra_deg is not None
    assert par.dec_deg is not None
    clock, ends_s = beam_clock(header), np.array([0, header.duration_s])
    place = header.tstart, ends_s, header.site_itrf_m or (0.0, 0.0, 0.0)
    later_s = barycentric_delay_s(*place, par.ra_deg, par.dec_deg)
    if clock.barycentric:
        later_s -= barycentric_delay_s(*place, *header.position_deg)
    middle, late_s = clock.origin.plus(header.duration_s / 2), float(later_s.mean())
    rate = 1 + float(later_s[1] - later_s[0]) / header.duration_s
    given = par.during(middle.plus(late_s), header.duration_s, [])
    if orbit := given.orbit:
        since_s = orbit.t0.seconds_since(given.epoch)
        t0 = middle.plus(((since_s + orbit.pb_s / 2) % orbit.pb_s - orbit.pb_s / 2) / rate)
        orbit = replace(orbit, pb_s=orbit.pb_s / rate, x_lts=orbit.x_lts / rate, t0=t0)
    dm = header.dm if header.is_time_series and header.dm is not None else given.dm
    return replace(given, period_s=given.period_s / rate, epoch=middle, dm=dm, orbit=orbit)

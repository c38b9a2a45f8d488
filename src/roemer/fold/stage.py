"""Fold a beam's signals, plot each, and list them as candidates."""

import shutil
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

from roemer.fold.binary import fitting_orbits
from roemer.fold.caption import range_places
from roemer.fold.errors import spin_errors
from roemer.fold.measure import Fold
from roemer.fold.orbits import NoOrbitsError, OrbitSamples
from roemer.fold.passes import measure_signals
from roemer.fold.verdict import Judgement, judge
from roemer.forks import forked_map
from roemer.formats.observation.beam import Beam
from roemer.formats.observation.header import Header
from roemer.formats.stores.sifted import Signal
from roemer.formats.tables.candidates import KNOWN_SEARCH, Candidate

_MAX_SAMPLED, _SAMPLED_FALSE_ALARMS = 10, 0.01  # which of a beam's binaries get ranges
_FOLDS_AT_ONCE = 500

_Entry = tuple[int, Fold, Judgement, str]
"""A plot's number, its fold and verdict, and why it gets no ranges."""


def fold_signals(
    beam: Beam,
    signals: list[Signal],
    pointing: str,
    beam_name: str,
    results: Path,
    plots: Path,
    threads: int = 1,
    known: Sequence[Fold] = (),
) -> list[Candidate]:
    """The plots replace whatever is in the folder `plots`, which lies within `results`.

    `known` are the folds of the pulsars that were taken out of `beam`, and are listed first.
    """
    shutil.rmtree(plots, ignore_errors=True)
    if not (signals or known):
        return []
    from roemer.fold.orbit_plot import orbit_figure  # Matplotlib takes a second to load
    from roemer.fold.plot import FoldPlotter, save_figure

    plotter, title = FoldPlotter(beam.header), f"Pointing {pointing}, beam {beam_name}"

    def listed(entry: _Entry) -> Candidate:
        (number, fold, judgement, no_ranges), orbits = entry, None
        try:
            orbits = fitting_orbits(fold) if fold.ephemeris.orbit and not no_ranges else None
        except NoOrbitsError as error:
            no_ranges = str(error)
        row = candidate_row(fold, beam.header, pointing, beam_name, orbits)
        row.no_ranges = no_ranges
        if orbits:
            path = plots / f"{number:04d}_orbit.png"
            save_figure(path, orbit_figure(fold, orbits, title))
            row.orbit_plot = path.relative_to(results).as_posix()
            _add_ranges(row, orbits)
        figure = plotter.draw(fold, title, judgement, orbits)
        save_figure(path := plots / f"{number:04d}.png", figure)
        row.plot = path.relative_to(results).as_posix()
        return row

    entries = _entries(chain(known, measure_signals(beam, signals, threads, processes=threads)))
    candidates: list[Candidate] = []
    while some := list(islice(entries, _FOLDS_AT_ONCE)):
        candidates += forked_map(listed, some, threads)
    return candidates


def _entries(folds: Iterable[Fold]) -> Iterator[_Entry]:
    sampled = 0
    for number, fold in enumerate(folds, 1):
        no_ranges = _why_unsampled(fold, judgement := judge(fold), sampled)
        sampled += bool(fold.ephemeris.orbit) and not no_ranges
        yield number, fold, judgement, no_ranges


def _why_unsampled(fold: Fold, judgement: Judgement, sampled: int) -> str:
    if not fold.ephemeris.orbit:
        return "too little of an orbit is seen" if fold.ephemeris.acceleration_ms2 else ""
    if fold.signal.search == KNOWN_SEARCH:
        return "it has a timing solution"
    if judgement.verdict != "candidate":
        return f"it is judged {judgement.verdict}"
    if not fold.chance.false_alarms < _SAMPLED_FALSE_ALARMS:
        return "it may be noise"
    return f"only a beam's best {_MAX_SAMPLED} get them" if sampled >= _MAX_SAMPLED else ""


def _add_ranges(row: Candidate, orbits: OrbitSamples) -> None:
    row.pb_low_s, row.pb_high_s = _rounded(*orbits.range_of(orbits.pb_s))
    row.x_low_lts, row.x_high_lts = _rounded(*orbits.range_of(orbits.x_lts))
    masses = _rounded(*orbits.range_of(orbits.mass_function_msun))
    row.mass_function_low_msun, row.mass_function_high_msun = masses


def _rounded(low: float, high: float) -> tuple[float, float]:
    places = range_places(low, high, 3)
    return round(low, places), round(high, places)


def candidate_row(
    fold: Fold, header: Header, pointing: str, beam: str, orbits: OrbitSamples | None = None
) -> Candidate:
    """Without plots, or ranges for its orbit."""
    signal, ephemeris, orbit = fold.signal, fold.ephemeris, fold.ephemeris.orbit
    judgement, errors = judge(fold), spin_errors(fold, orbits)
    return Candidate(
        pointing=pointing,
        beam=beam,
        search=signal.search,
        segment=signal.segment,
        segments=round(header.duration_s / signal.duration_s),
        period_s=float(ephemeris.period_s),
        epoch_mjd=str(ephemeris.epoch),
        dm=round(ephemeris.dm, 5),
        pb_s=orbit.pb_s if orbit else None,
        x_lts=orbit.x_lts if orbit else None,
        ecc=orbit.ecc if orbit else None,
        omega_deg=orbit.omega_deg if orbit else None,
        t0_mjd=str(orbit.t0) if orbit else None,
        acceleration_ms2=ephemeris.acceleration_ms2,
        jerk_ms3=ephemeris.jerk_ms3,
        sigma=round(fold.chance.sigma, 2),
        false_alarms=float(f"{fold.chance.false_alarms:.3g}"),
        snr_fold=round(fold.pulse.snr, 2),
        verdict=judgement.verdict,
        reason=judgement.reason,
        time_frame="barycentric" if fold.barycentric else "topocentric",
        score=round(judgement.score, 2),
        duty_cycle=float(f"{fold.pulse.duty:.3g}"),
        dm_error=judgement.dm_error and float(f"{judgement.dm_error:.2g}"),
        apparent_hz=round(fold.apparent_hz, 7),
        drift_hz=float(f"{fold.drift_hz:.3g}"),
        ra_deg=header.ra_deg and round(header.ra_deg, 6),
        dec_deg=header.dec_deg and round(header.dec_deg, 6),
        search_sigma=round(signal.sigma, 2),
        period_error_s=float(f"{errors.period_s:.2g}"),
        acceleration_error_ms2=None if orbit else float(f"{errors.acceleration_ms2:.2g}"),
        lit_fraction=round(fold.lit_fraction, 2),
    )

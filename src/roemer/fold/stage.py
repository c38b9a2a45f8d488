"""Fold a beam's signals, plot each, and list them as candidates."""

import shutil
from pathlib import Path

from roemer.fold.cube import fold_cubes
from roemer.fold.measure import Fold, measure_fold
from roemer.fold.verdict import Judgement, judge
from roemer.formats.observation.beam import Beam
from roemer.formats.observation.header import Header
from roemer.formats.stores.sifted import Signal
from roemer.formats.tables.candidates import Candidate

_SIGNALS_AT_ONCE = 1000  # their cubes take half a gigabyte


def fold_signals(
    beam: Beam,
    signals: list[Signal],
    pointing: str,
    beam_name: str,
    results: Path,
    plots: Path,
    threads: int = 1,
) -> list[Candidate]:
    """The plots replace whatever is in the folder `plots`, which lies within `results`."""
    shutil.rmtree(plots, ignore_errors=True)
    if not signals:
        return []
    from roemer.fold.plot import FoldPlotter  # Matplotlib takes a second to load

    plotter = FoldPlotter(beam.header)
    candidates: list[Candidate] = []
    for first in range(0, len(signals), _SIGNALS_AT_ONCE):
        for cube in fold_cubes(beam, signals[first : first + _SIGNALS_AT_ONCE], threads):
            fold = measure_fold(cube, beam.header)
            judgement = judge(fold)
            plot = plots / f"{len(candidates) + 1:04d}.png"
            verdict = f"{judgement.reason or judgement.verdict} (from this beam alone)"
            plotter.save(plot, fold, f"Pointing {pointing}, beam {beam_name}", verdict)
            names = pointing, beam_name, plot.relative_to(results).as_posix()
            candidates.append(_candidate(fold, judgement, beam.header, *names))
    return candidates


def _candidate(
    fold: Fold, judgement: Judgement, header: Header, pointing: str, beam: str, plot: str
) -> Candidate:
    signal, ephemeris, orbit = fold.signal, fold.ephemeris, fold.ephemeris.orbit
    return Candidate(
        pointing=pointing,
        beam=beam,
        search=signal.search,
        segment=signal.segment,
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
        plot=plot,
        reason=judgement.reason,
        time_frame="barycentric" if fold.barycentric else "topocentric",
        score=round(judgement.score, 2),
        duty_cycle=round(fold.pulse.duty, 3),
        dm_error=judgement.dm_error and float(f"{judgement.dm_error:.2g}"),
        apparent_hz=round(fold.apparent_hz, 7),
        drift_hz=float(f"{fold.drift_hz:.3g}"),
        ra_deg=header.ra_deg and round(header.ra_deg, 6),
        dec_deg=header.dec_deg and round(header.dec_deg, 6),
        search_sigma=round(signal.sigma, 2),
    )

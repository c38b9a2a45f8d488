"""`roemer fold`: fold any beam with a .par file, to see whether it holds that pulsar."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from roemer.arrays import Floats
from roemer.errors import InputError
from roemer.fold.given import fold_fault, whole_beam_signal
from roemer.fold.passes import given_and_refined
from roemer.fold.plot import FoldPlotter, save_figure
from roemer.fold.profile import match_pulse
from roemer.formats.ancillary.candidate_par import UNDATED_START, is_topocentric
from roemer.formats.ancillary.par import Par, read_par
from roemer.formats.angles import separation_deg
from roemer.formats.observation.beam import beam_clock
from roemer.formats.observation.header import Header
from roemer.formats.observation.noise_check import noise_warnings
from roemer.formats.observation.overrides import (
    NOT_BARYCENTRED,
    HeaderSettings,
    unknown_for_barycentre,
)
from roemer.formats.observation.reader import open_observation
from roemer.orbit.ephemeris import Ephemeris
from roemer.rfi.cleaning import CleanBeam
from roemer.rfi.flagging import find_mask
from roemer.rfi.settings import RfiSettings

_FAR_ARCMIN = 30
_NOISE_DRAWS = 1000


@dataclass(frozen=True)
class Confirmation:
    """What `roemer fold --json` prints."""

    name: str
    snr_given: float
    snr_noise: float  # what `snr_given` passes in one of a hundred beams of noise
    snr_refined: float
    duty_cycle: float
    period_s: float  # refined, with the orbit removed
    epoch_mjd: str
    dm: float
    best_dm: float | None
    time_frame: str
    plot: str
    warnings: list[str]


def fold_with_par(
    par_path: Path,
    files: Sequence[Path],
    plot: Path,
    killfile: Path | None = None,
    settings: HeaderSettings | None = None,
) -> Confirmation:
    par = read_par(par_path)
    observation = open_observation(files, settings)
    # The .par may give the position that the header lacks.
    own = [text for text in observation.header.warnings if NOT_BARYCENTRED not in text]
    warnings = [*par.warnings, *noise_warnings(observation), *own]
    if len(files) > 1:
        warnings.append(
            f"The {len(files)} files are folded as parts of one observation, of "
            f"{observation.header.duration_s:.6g} s. Fold separate ones one at a time."
        )
    header = _aimed(observation.header, par, is_topocentric(par_path), warnings)
    ephemeris = _during(header, par, warnings)
    if fault := fold_fault(header, ephemeris):
        raise InputError(f"{header.path} cannot be folded with {par_path}: {fault}. Check both.")
    signal = whole_beam_signal(par_path.name, header, ephemeris)
    longest_s = max(RfiSettings().longest_period_s, 1.1 * ephemeris.period_s)
    mask = find_mask(observation, RfiSettings(killfile=killfile, longest_period_s=longest_s), 1)
    beam = CleanBeam(observation, mask)
    warnings += mask.warnings
    beam.header = header
    given, fold = given_and_refined(beam, signal)
    title = f"{par.name} in {header.path.name}"
    save_figure(plot, FoldPlotter(header).draw(fold, title, given=given))
    return Confirmation(
        par.name,
        round(given.pulse.snr, 2),
        round(_noise_level(given.noise), 1),
        round(fold.pulse.snr, 2),
        round(fold.pulse.duty, 4),
        float(fold.ephemeris.period_s),
        str(fold.ephemeris.epoch),
        ephemeris.dm,
        round(float(fold.dms[fold.dm_snrs.argmax()]), 3) if len(fold.dms) else None,
        "barycentric" if fold.barycentric else "topocentric",
        str(plot),
        warnings,
    )


def _noise_level(noise: Floats) -> float:
    """The pulse's phase and width are free, so noise gives far more than 0."""
    draws = np.random.default_rng(0).normal(size=(_NOISE_DRAWS, len(noise), 2)) @ [1, 1j]
    snrs = [match_pulse(draw * np.sqrt(noise / 2), noise).snr for draw in draws]
    return float(np.quantile(snrs, 0.99))


def _aimed(header: Header, par: Par, topocentric: bool, warnings: list[str]) -> Header:
    """With the position that the beam's times are to be barycentred for, if any."""
    if topocentric:
        warnings.append(
            "The .par file is topocentric, so the Earth's motion is not removed. In another "
            "observation its period may be off by 2 parts in 10,000."
        )
        return replace(header, ra_deg=None, dec_deg=None, tstart=header.tstart or UNDATED_START)
    if par.ra_deg is not None and par.dec_deg is not None:
        aim = par.ra_deg, par.dec_deg
        if (offset_arcmin := 60 * separation_deg(header.position_deg or aim, aim)) > _FAR_ARCMIN:
            warnings.append(f"The pulsar lies {offset_arcmin:.0f}′ from the beam's centre.")
        header = replace(header, ra_deg=par.ra_deg, dec_deg=par.dec_deg)
    if unknown := unknown_for_barycentre(header):
        warnings.append(
            f"The Earth's motion is not removed: {unknown}. The period may be off by 1 part in "
            "10,000, and an orbit's phase by 500 s."
        )
    return header


def _during(header: Header, par: Par, warnings: list[str]) -> Ephemeris:
    """The solution at the middle of the beam. A beam with no date lies at the solution's."""
    middle = beam_clock(header).origin.plus(header.duration_s / 2)
    date = middle if header.tstart else par.ephemeris.epoch
    ephemeris = replace(par.during(date, header.duration_s, warnings), epoch=middle)
    if not header.is_time_series or header.dm is None:
        return ephemeris
    if abs(header.dm - ephemeris.dm) > max(0.5, 0.02 * ephemeris.dm):
        warnings.append(f"The series was dedispersed at DM {header.dm:g}, not {ephemeris.dm:g}.")
    return replace(ephemeris, dm=header.dm)

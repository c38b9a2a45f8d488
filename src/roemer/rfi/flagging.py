"""From a beam to its mask, and what that costs a pulsar."""

import logging
from dataclasses import replace
from itertools import pairwise

import numpy as np

from roemer.errors import InputError
from roemer.formats.ancillary.killfile import read_channel_mask
from roemer.formats.observation.header import Observation
from roemer.formats.stores.mask import Mask
from roemer.rfi.cells import interval_samples, lay_cells
from roemer.rfi.events import find_events
from roemer.rfi.level import SLOW_HZ, bent_ends, gross_changes
from roemer.rfi.model import fit
from roemer.rfi.moments import Moments, measure, measure_again
from roemer.rfi.probe import Probe, probe_beam
from roemer.rfi.robust import median
from roemer.rfi.settings import RfiSettings

_LOG = logging.getLogger(__name__)

_WARN_MISSING, _WARN_LOST = 0.01, 0.1
_WARN_PERIOD_S = 10.0  # hardly any radio pulsar is slower

_FEWEST_SAMPLES = 64


@np.errstate(all="ignore")  # NaN stands for unknown, and dead channels make it in every way
def find_mask(observation: Observation, settings: RfiSettings, threads: int = 1) -> Mask:
    header = observation.header
    user = None if settings.killfile is None else read_channel_mask(settings.killfile, header)
    for warning in user.warnings if user else ():
        _LOG.warning(warning)
    probe = probe_beam(observation, user.keep if user else np.ones(header.nchans, dtype=bool))
    interval, shortest = interval_samples(header, settings.interval_s)
    edges = np.r_[0 : header.nsamples : interval, header.nsamples]
    moments, subbands = measure(observation, probe, edges, threads)
    if probe.scale.any() and not (moments.variance > 0).any():
        raise InputError(f"{header.path} holds no signal: its samples are constant or not numbers.")

    events = find_events(subbands, header, settings, probe.run_samples > 0, threads)
    gross_hz, cell_s = gross_changes(
        events.calm,
        events.weights,
        bin_s := subbands.bin_samples * header.tsamp_s,
        (shortest * header.tsamp_s, interval * header.tsamp_s),
        lines=not header.is_time_series or bool(header.dm) or _is_gain(moments, probe),
    )
    followed_hz = max(gross_hz, len(events.cuts) / header.duration_s)
    if gross_hz and not probe.run_samples:
        ends = bent_ends(events.calm, events.weights, events.cuts, round(cell_s / bin_s))
        events = replace(events, restless=events.restless + ends)
    if len(events.cuts) > 2 * (gross_hz == 0):  # steps that cut up a drift would make a line of it
        gross_hz = max(gross_hz, SLOW_HZ)
    cells = lay_cells(header.nsamples, round(cell_s / header.tsamp_s), subbands, events)
    recorded, pulses = moments.count.sum(axis=0), events.pulses & cells.without_pulses
    with_pulses = moments.excess()
    moments = measure_again(
        observation, probe, moments, subbands, cells.edges, events.faults, pulses, threads
    )

    keep = probe.scale > 0
    if user:
        keep = keep & ~np.array([user.flagged(at, end - at) for at, end in pairwise(cells.edges)])
    cycles = gross_hz * header.duration_s
    scintles = (with_pulses > 2 * moments.excess().clip(0)) & pulses.any()
    level, worth = fit(moments, probe, cells, keep, scintles, cycles, settings.threshold_sigma)
    if not worth.weight.any():
        if header.nsamples < _FEWEST_SAMPLES:
            raise InputError(f"{header.path} has {header.nsamples} samples, too few to search.")
        raise InputError(
            f"{header.path}: every channel is flagged. Check the killfile, or raise "
            "rfi.threshold_sigma."
        )
    level *= np.where(probe.scale > 0, 1 / probe.scale, 0)
    level[0] += probe.level
    present = moments.count + moments.in_pulses
    snr_kept, with_gain = worth.snr_kept(present, header.nsamples)
    mask = Mask(
        cells.edges,
        level,
        worth.weight * probe.scale,
        worth.sky,
        1 - present / np.diff(cells.edges).astype(np.float32)[:, None],
        median(worth.loudness, 1),
        cells.pulsed,
        snr_kept,
        # Wider bursts have been found in the sub-bands.
        clip_samples=subbands.bin_samples // 4 * (settings.zero_dm and not probe.run_samples),
        gaps=moments.gaps,
    )
    missing = 1 - recorded[worth.weight.any(axis=0)].mean() / header.nsamples
    declared = header.gap_samples / header.nsamples
    faint = worth.sky[:, probe.faint].sum() / worth.sky.sum()
    said = _losses(mask, with_gain, missing, declared) + _doubts(faint, followed_hz)
    return replace(mask, warnings=(" ".join(said),) if said else ())


def _is_gain(moments: Moments, probe: Probe) -> bool:
    """Whether the noise of a series rises and falls with its level, as no pulsar makes it do."""
    level, noise = np.log(moments.mean + probe.level * probe.scale), np.log(moments.white) / 2
    known = np.isfinite(level + noise)
    if probe.run_samples or known.sum() < 8:
        return False
    level, noise = level[known] - level[known].mean(), noise[known] - noise[known].mean()
    slope = level @ noise / (level @ level)
    return bool(slope > max(0.75, 4 * np.std(noise - slope * level) / np.linalg.norm(level)))


def _losses(mask: Mask, with_gain: float, missing: float, declared: float) -> list[str]:
    """Nothing is said of the `declared` fraction, of which the reader has warned."""
    said = []
    if missing - declared >= _WARN_MISSING:
        said.append(f"{missing:.1%} of the samples are dropped, saturated or otherwise missing.")
    if mask.snr_kept < (1 - _WARN_LOST) * np.sqrt(1 - declared):
        if (masked := mask.flagged_fraction) >= _WARN_MISSING:
            said.append(f"{'In all, ' * bool(said)}{masked:.0%} of the beam is masked.")
        is_uneven = mask.snr_kept < 0.97 * np.sqrt(1 - masked)
        kept = "Its noise is uneven, and a" if is_uneven else "A"
        kept += f" pulsar keeps about {mask.snr_kept:.0%} of its S/N"
        if with_gain > mask.snr_kept + 0.02:
            kept += f" if the sky grew brighter, or {with_gain:.0%} if the gain rose"
        said.append(f"{kept}.")
    return said


def _doubts(faint: float, followed_hz: float) -> list[str]:
    """`faint` is the share of the weight in faint channels. The level is followed up to a rate."""
    said = []
    if (kept := np.sqrt(1 - faint)) < 1 - _WARN_LOST:
        said.append(
            f"{faint:.0%} of the channels in use are far quieter than the rest. If they hold no "
            f"sky, they leave a pulsar {kept:.0%} of its S/N: list them in rfi.killfile."
        )
    if followed_hz * _WARN_PERIOD_S > 1:
        said.append(
            f"The level changes within {1 / followed_hz:.2g} s. With that, a pulsar of this period "
            "and 10% duty loses about 20% of its S/N, and one that is three times as slow half."
        )
    return said

"""From a beam to its mask."""

import logging
from dataclasses import replace
from itertools import pairwise

import numpy as np

from roemer.errors import InputError
from roemer.formats.ancillary.killfile import read_channel_mask
from roemer.formats.observation.header import Observation
from roemer.formats.stores.mask import Mask
from roemer.rfi.cells import interval_samples, lay_cells
from roemer.rfi.diode import find_diode
from roemer.rfi.events import find_events
from roemer.rfi.level import SLOW_HZ, bent_ends, gross_changes
from roemer.rfi.losses import losses
from roemer.rfi.model import fit
from roemer.rfi.moments import Moments, measure, measure_again
from roemer.rfi.probe import Probe, probe_beam
from roemer.rfi.robust import median
from roemer.rfi.settings import RfiSettings

_LOG = logging.getLogger(__name__)

_FEWEST_SAMPLES, _FINE = 64, 64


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
    recorded = moments.count.sum(axis=0)
    if probe.scale.any() and not (moments.variance > 0).any():
        raise InputError(f"{header.path} holds no signal: its samples are constant or not numbers.")

    may_switch = settings.zero_dm and not header.is_time_series  # there it could be a pulsar
    if may_switch and (diode := find_diode(observation, probe, moments, subbands, threads)):
        probe = replace(probe, diode=diode)
        moments, subbands = measure(observation, probe, edges, threads)

    events = find_events(subbands, settings, probe.run_samples > 0, threads)
    gross_hz, cell_s = gross_changes(
        events.calm,
        events.weights,
        bin_s := subbands.bin_s,
        (shortest * header.tsamp_s, interval * header.tsamp_s),
        lines=not header.is_time_series or bool(header.dm) or _is_gain(moments, probe),
    )
    if gross_hz and not probe.run_samples:
        ends = bent_ends(events.calm, events.weights, events.cuts, round(cell_s / bin_s))
        events = replace(events, restless=events.restless + ends)
    if len(events.cuts) > 2 * (gross_hz == 0):  # steps that cut up a drift would make a line of it
        gross_hz = max(gross_hz, SLOW_HZ)
    cells = lay_cells(header.nsamples, round(cell_s / header.tsamp_s), subbands, events)
    pulses = events.pulses & cells.without_pulses
    with_pulses = moments.excess()
    moments = measure_again(
        observation, probe, moments, subbands, cells.edges, events.faults, pulses, threads
    )

    keep = probe.scale > 0
    if user:
        keep = keep & ~np.array([user.flagged(at, end - at) for at, end in pairwise(cells.edges)])
    cycles = gross_hz * header.duration_s
    scintles = (with_pulses > 2 * moments.excess().clip(0)) & pulses.any()
    threshold = settings.threshold_sigma
    level, worth, followed = fit(moments, probe, cells, keep, scintles, cycles, threshold)
    if not worth.weight.any():
        if header.nsamples < _FEWEST_SAMPLES:
            raise InputError(f"{header.path} has {header.nsamples} samples, too few to search.")
        raise InputError(
            f"{header.path}: every channel is flagged. Check the killfile, or raise "
            "rfi.threshold_sigma."
        )
    level *= np.where(probe.scale > 0, 1 / probe.scale, 0)
    level[0] += probe.level
    weight = worth.weight * probe.scale
    # Digits far below what a cell can measure would only keep the store from being compressed.
    digit = np.exp2(-np.ceil(np.log2(_FINE * interval**0.5 * weight.max(axis=0))))
    level = np.nan_to_num(np.rint(level / digit) * digit, copy=False)
    present = moments.count + moments.in_pulses
    snr_kept, with_gain = worth.snr_kept(present, header.nsamples)
    mask = Mask(
        cells.edges,
        level,
        weight,
        worth.sky,
        1 - present / np.diff(cells.edges).astype(np.float32)[:, None],
        median(worth.loudness, 1),
        cells.pulsed,
        snr_kept,
        # Wider bursts have been found in the sub-bands.
        clip_samples=subbands.bin_samples // 4 * (settings.zero_dm and not probe.run_samples),
        gaps=moments.gaps,
        diode=probe.diode,
    )
    missing = 1 - recorded[worth.weight.any(axis=0)].mean() / header.nsamples
    said = losses(mask, header, missing, with_gain, followed, probe.faint)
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

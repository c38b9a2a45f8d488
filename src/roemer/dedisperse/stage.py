"""Read a beam once, and write the time series of every DM trial."""

import numpy as np

from roemer.dedisperse.plan import plan_trials
from roemer.dedisperse.settings import DmSettings
from roemer.dedisperse.subbands import SubbandDedisperser
from roemer.formats.observation.beam import Beam, beam_clock, channel_sweep_s
from roemer.formats.stores.series import create_series
from roemer.formats.stores.store import Place
from roemer.orbit.shifts import halve_rate

_BLOCK_CELLS = 1 << 22
_OUTPUT_CELLS = 1 << 24


def dedisperse(beam: Beam, settings: DmSettings, out: Place, threads: int = 1) -> None:
    header = beam.header
    plan = plan_trials(header, settings)
    rates = [int(downsample) for downsample in np.unique(plan.downsamples)]
    piece_samples = _power_of_two(_OUTPUT_CELLS / len(plan.dms), 1 << 10, 1 << 18)
    block_samples = _power_of_two(_BLOCK_CELLS / header.nchans, 1 << 8, piece_samples)
    sweep_s = channel_sweep_s(header)
    dedispersers = {
        downsample: SubbandDedisperser(
            plan.dms[plan.downsamples == downsample],
            sweep_s / (header.tsamp_s * downsample),
            block_samples * rates[0] // downsample,
            piece_samples,
        )
        for downsample in rates
    }
    clock = beam_clock(header)
    with create_series(out, plan, clock, piece_samples, settings.model_dump()) as write:
        for block in beam.blocks(rates[0], block_samples):
            rate = rates[0]
            for downsample, dedisperser in dedispersers.items():
                while rate < downsample:
                    block, rate = halve_rate(block), 2 * rate
                for start, rows in dedisperser.add(block, threads):
                    write(downsample, start, rows)
        for downsample, dedisperser in dedispersers.items():
            for start, rows in dedisperser.finish():
                write(downsample, start, rows)


def _power_of_two(wanted: float, least: int, most: int) -> int:
    return 1 << int(np.log2(np.clip(wanted, least, most)))

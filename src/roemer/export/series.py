"""One DM trial as a PRESTO time series: as it was recorded, or with the motion taken out."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from roemer.export.segment import Segment
from roemer.formats.observation.beam import top_delay_s
from roemer.formats.observation.header import Header
from roemer.formats.observation.presto import create_presto
from roemer.formats.stores.series import Series
from roemer.orbit import kepler
from roemer.orbit.demodulation import emission_s
from roemer.orbit.ephemeris import Ephemeris

_BLOCK = 1 << 20


def write_dedispersed(path: Path, series: Series, trial: int, beam: Header) -> None:
    """The whole beam, on its own clock and at the top of its band."""
    header = _header(series, trial, beam)
    count = _even(header.nsamples)
    with create_presto(path, header) as append:
        for start in range(0, count, _BLOCK):
            append(series.trial(trial, start, min(start + _BLOCK, count)))


def write_demodulated(
    path: Path, series: Series, trial: int, segment: Segment, ephemeris: Ephemeris
) -> None:
    """The segment at even times of emission, in which the pulsar has its period and no other.

    Each sample is the nearest recorded one, which keeps the noise white.
    """
    header, clock = _header(series, trial, segment.header), segment.clock
    lag_s = (header.tsamp_s - segment.header.tsamp_s) / 2
    top_s = ephemeris.dm * top_delay_s(segment.header)
    motion = ephemeris.motion(clock.origin.plus(-top_s))[None]
    ends_s = segment.start_s + np.array([lag_s, segment.duration_s])
    first_s, last_s = map(float, emission_s(motion, clock, ends_s)[0])
    count = _even(int((last_s - first_s) / header.tsamp_s))
    header = replace(header, tstart=clock.origin.plus(first_s), barycentric=clock.barycentric)
    if clock.barycentric:  # for PRESTO, that also means at infinite frequency
        header = replace(header, tstart=clock.origin.plus(first_s - top_s))
    with create_presto(path, header) as append:
        for start in range(0, count, _BLOCK):
            emitted_s = first_s + np.arange(start, min(start + _BLOCK, count)) * header.tsamp_s
            arrival_s = emitted_s + kepler.delay_at_emission_s(motion, emitted_s)[0]
            nearest = np.rint((clock.recorded_s(arrival_s) - lag_s) / header.tsamp_s)
            index = nearest.clip(0, header.nsamples - 1).astype(np.int64)
            append(series.trial(trial, index[0], index[-1] + 1)[index - index[0]])


def _even(count: int) -> int:
    """PRESTO's realfft refuses a series of odd length."""
    return count // 2 * 2


def _header(series: Series, trial: int, beam: Header) -> Header:
    downsample = int(series.plan.downsamples[trial])
    mhz = beam.frequencies_mhz
    return replace(
        beam,
        nsamples=series.plan.length(downsample),
        nchans=1,
        tsamp_s=beam.tsamp_s * downsample,
        # A sum of samples is dated by its middle.
        tstart=beam.tstart and beam.tstart.plus((downsample - 1) / 2 * beam.tsamp_s),
        frequencies_mhz=None if mhz is None else mhz.max(keepdims=True),
        dm=float(series.plan.dms[trial]),
    )

"""Writes a simulated beam, a block at a time."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Floats32
from roemer.errors import UsageError
from roemer.formats.observation.header import Header
from roemer.formats.observation.presto import create_presto
from roemer.formats.observation.sigproc import create_sigproc
from roemer.orbit.epoch import Mjd
from roemer.progress import progress_bar
from roemer.simulate.interference import add_interference, add_recorder_faults
from roemer.simulate.noise import Wander, white_noise
from roemer.simulate.pulses import PulseTrain
from roemer.simulate.spec import BeamSpec

_BLOCK_VALUES = 2**19
# Levels in one σ of noise. At 2 and 4 bits, the even spacing that loses least.
_LEVELS_PER_SIGMA = {1: 1.0, 2: 1 / 0.9957, 4: 1 / 0.3352, 8: 16.0, 16: 1024.0}
_SATURATED_FLOAT = 100.0


def simulate_beam(path: Path, spec: BeamSpec) -> None:
    """Write a filterbank (.fil), or a dedispersed time series (.tim, or .dat with its .inf)."""
    header = beam_header(path, spec)
    trains = [PulseTrain(spec, pulsar, header.dm) for pulsar in spec.pulsars]
    red_rng, white_rng = np.random.default_rng(spec.seed).spawn(2)
    wander = spec.red_noise and Wander(spec.red_noise, spec.duration_s, spec.tsamp_s, red_rng)
    create = create_presto if path.suffix.lower() == ".dat" else create_sigproc
    top = _SATURATED_FLOAT if header.nbits == 32 else 2**header.nbits - 1
    length = _BLOCK_VALUES // header.nchans
    with create(path, header) as append, progress_bar(path.name, header.nsamples) as advance:
        for start in range(0, header.nsamples, length):
            stop = min(start + length, header.nsamples)
            times_s = np.arange(start, stop, dtype=np.float64) * spec.tsamp_s
            block = white_noise(white_rng, (len(times_s), header.nchans), header.nbits)
            for train in trains:
                train.add_to(block, start)
            if wander:
                block += (wander.at(times_s) / math.sqrt(header.nchans)).astype(np.float32)[:, None]
            add_interference(block, times_s, spec)
            stored = _quantise(block, header.nbits)
            add_recorder_faults(stored, times_s, spec, top)
            append(stored)
            advance(len(block))


def beam_header(path: Path, spec: BeamSpec) -> Header:
    """What the file will say of itself. It gives away nothing of the pulsars but a series' DM."""
    if path.suffix.lower() not in (".fil", ".tim", ".dat"):
        raise UsageError(f"{path}: end the name in .fil, or in .tim or .dat for a time series.")
    is_series = path.suffix.lower() != ".fil" or spec.nchans == 1
    if is_series and spec.interference.channels:
        raise UsageError(
            f"{path} is a time series, which has no channels. Leave out carriers and dead and "
            "saturated channels, or write a .fil."
        )
    first_dm = spec.pulsars[0].dm if spec.pulsars else 0.0
    series_dm = first_dm if spec.series_dm is None else spec.series_dm
    frequencies_mhz = spec.frequencies_mhz
    return Header(
        path,
        spec.nsamples,
        1 if is_series else spec.nchans,
        32 if is_series else spec.nbits,
        spec.tsamp_s,
        tstart=Mjd.from_days(spec.tstart_mjd),
        frequencies_mhz=frequencies_mhz.max(keepdims=True) if is_series else frequencies_mhz,
        foff_mhz=spec.foff_mhz,
        ra_deg=spec.ra_deg,
        dec_deg=spec.dec_deg,
        telescope=spec.telescope,
        source="simulated",
        dm=series_dm if is_series else None,
    )


def _quantise(block: Floats32, nbits: int) -> NDArray[Any]:
    """Spoils `block`."""
    if nbits == 32:
        return block
    block *= _LEVELS_PER_SIGMA[nbits]
    block += 2 ** (nbits - 1)
    np.clip(block, 0, 2**nbits - 1, out=block)
    return block.astype(np.uint16 if nbits == 16 else np.uint8)

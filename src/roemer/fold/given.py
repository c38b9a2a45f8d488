"""A signal that no search found: its ephemeris is given."""

import math

import numpy as np

from roemer.formats.observation.beam import channel_sweep_s
from roemer.formats.observation.header import Header
from roemer.formats.stores.sifted import Signal
from roemer.orbit.demodulation import max_speed
from roemer.orbit.ephemeris import Ephemeris

_HARMONICS = 8  # the refinement's first guess
_MIN_TURNS = 8
_MAX_SPEED = 0.1  # of light's


def whole_beam_signal(search: str, header: Header, ephemeris: Ephemeris) -> Signal:
    return Signal(
        search=search,
        segment=0,
        start_s=0.0,
        duration_s=header.duration_s,
        ephemeris=ephemeris,
        harmonics=_HARMONICS,
        sigma=math.nan,
        false_alarms=math.nan,
        dm_range=(ephemeris.dm, ephemeris.dm),
        envelope=tuple(map(float, np.abs(ephemeris.motion(ephemeris.epoch)))),
    )


def fold_fault(header: Header, ephemeris: Ephemeris) -> str | None:
    """Why the beam cannot be folded with it."""
    period_s = ephemeris.period_s
    if period_s < 2 * header.tsamp_s:
        return f"a period of {period_s:g} s is under two samples"
    if period_s * _MIN_TURNS > header.duration_s:
        return f"{header.duration_s:g} s hold fewer than {_MIN_TURNS} turns of {period_s:g} s"
    if not 0 <= ephemeris.dm * channel_sweep_s(header).max() <= header.duration_s:
        return f"DM {ephemeris.dm:g} is negative, or sweeps the band for longer than the beam lasts"
    speed = max_speed(ephemeris.motion(ephemeris.epoch)[None], header.duration_s)
    if speed > _MAX_SPEED:
        return f"the pulsar would move at {speed:.2g} of the speed of light"
    return None

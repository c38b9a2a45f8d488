"""A clean beam with pulsars added to it. The file itself is only read."""

from collections.abc import Iterator, Sequence

import numpy as np

from roemer.arrays import Floats, Floats32
from roemer.formats.observation.beam import Beam, beam_clock, channel_sweep_s
from roemer.formats.observation.header import Header
from roemer.formats.stores.mask import Mask
from roemer.orbit.barycentre import Clock
from roemer.orbit.ephemeris import Ephemeris
from roemer.simulate.pulses import PulseTrain
from roemer.simulate.spec import Pulsar

_SAMPLES_AT_ONCE = 1 << 20


class HeaderRecording:
    """A beam's header, as the simulator's `Recording`."""

    def __init__(self, header: Header) -> None:
        self.nsamples, self.nchans = header.nsamples, header.nchans
        self.tsamp_s, self.duration_s = header.tsamp_s, header.duration_s
        # A time series gets no smearing, so any frequency will do.
        known = None if header.is_time_series else header.frequencies_mhz
        self.frequencies_mhz: Floats = np.array([1400.0]) if known is None else known
        self.foff_mhz = 0.0 if known is None else header.foff_mhz or 0.0
        self.coherent_dm = header.dm or 0.0
        self._clock = beam_clock(header)

    def clock(self) -> Clock:
        return self._clock

    def ephemeris(self, pulsar: Pulsar) -> Ephemeris:
        return pulsar.ephemeris(self._clock.origin.plus(self.duration_s / 2))


class InjectedBeam:
    """The pulsars share one DM, so that their sum is made once and only delayed in each channel.

    Their S/N is what a beam of white noise with nothing flagged would give.
    """

    def __init__(self, beam: Beam, mask: Mask, pulsars: Sequence[Pulsar]) -> None:
        self.header, self._beam, self._mask = beam.header, beam, mask
        self.in_order = beam.in_order
        header, dm, self._kept = beam.header, pulsars[0].dm, mask.kept
        self._delays = np.rint(dm * channel_sweep_s(header) / header.tsamp_s).astype(np.int64)
        self._lead = int(self._delays.max())
        recording = HeaderRecording(header)
        trains = [PulseTrain(recording, pulsar, series_dm=dm) for pulsar in pulsars]
        # In the highest channel, from before the start until after the last downsampled sample.
        self._pulses = np.zeros(self._lead + header.nsamples + 512, dtype=np.float32)
        for first in range(0, len(self._pulses), _SAMPLES_AT_ONCE):
            for train in trains:
                train.add_to(self._pulses[first:][:_SAMPLES_AT_ONCE, None], first - self._lead)

    def blocks(
        self, downsample: int, length: int, clip: bool = True, stretch: range | None = None
    ) -> Iterator[Floats32]:
        for index, block in enumerate(self._beam.blocks(downsample, length, clip, stretch)):
            start = (stretch.start if stretch else 0) + index * length * downsample
            yield self._with_pulses(block, start, downsample)

    def _with_pulses(self, block: Floats32, start: int, downsample: int) -> Floats32:
        span = block.shape[1] * downsample
        totals = np.cumsum(self._pulses[start : start + self._lead + span], dtype=np.float64)
        summed = (totals[downsample - 1 :] - np.r_[0, totals[:-downsample]]).astype(np.float32)
        summed *= np.float32(1 / (self.header.nchans * np.sqrt(downsample)))
        intervals = self._mask.cells_at(np.arange(start, start + span, downsample))
        cells = self._kept[intervals[0] : intervals[-1] + 1]
        is_steady = np.ptp(cells, axis=0) == 0
        for channel, delay in enumerate(self._delays):
            pulses = summed[self._lead - delay :: downsample][: block.shape[1]]
            rows = 0 if is_steady[channel] else intervals - intervals[0]
            block[channel] += pulses * cells[rows, channel]
        return block

"""What the search asks of a back end: the peaks of one whitened trial under some templates."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Floats, Ints
from roemer.formats.stores.peaks import PEAK, PULSE, Peaks, Pulses, highest_per_cell
from roemer.formats.stores.series import Series
from roemer.orbit.demodulation import knot_count, read_offsets_s
from roemer.search.fft import RealFft, thread_fft
from roemer.search.groups import Groups
from roemer.search.harmonics import CELL
from roemer.search.layout import Trial
from roemer.search.resample import resample
from roemer.search.whitening import WhiteSeries

_DELAY_TOLERANCE_SAMPLES = 1 / 32
_DM_GROUPS = 64  # neighbouring trials compete for a cell, which bounds a bright pulsar's peaks
_PEAKS_BEFORE_MERGING = 1 << 18


class Task:
    """One whitened trial, with its segment's bank and clock."""

    def __init__(self, series: Series, trial: Trial, white: WhiteSeries, groups: Groups) -> None:
        self.trial, self.white, self.groups = trial, white, groups
        self.motions = motions = groups.motions
        self.clock = series.clock.starting_at(trial.start_s)
        knots = knot_count(motions, trial.span_s, _DELAY_TOLERANCE_SAMPLES * trial.tsamp_s)
        self.grid_s = np.linspace(0, trial.span_s, min(knots, trial.length))
        # Groups count within a rate, since cells of different rates differ in width.
        dms, rates = len(series.plan.dms), series.plan.downsamples
        size = -(-dms // _DM_GROUPS)
        first_of_rate = int(np.argmax(rates == trial.downsample))
        group = max(first_of_rate, trial.dm_index // size * size)
        self._cell_prefix = (trial.segment * dms + group) << 32

    def offsets(self, templates: Sequence[int] | Ints) -> Floats:
        """Where to read, in samples, at each time of `grid_s`: (templates, knots)."""
        rows = self.motions[np.asarray(templates)]
        offsets_s = read_offsets_s(rows, self.clock, self.trial.duration_s, self.grid_s)
        return offsets_s / self.trial.tsamp_s

    @cached_property
    def lone_transform(self) -> RealFft:
        """Under its only template, for the sums and the sweep. It lies in this thread's buffers."""
        transform = thread_fft(self.trial.length)
        resample(self.white.phases, self.offsets([0])[0], transform.samples)
        transform.forward()
        return transform

    def peaks(self, hits: NDArray[Any], template: int | Ints) -> Peaks:
        """From hits with the fields of `harmonics.HIT`, and the template of each or of all."""
        peaks = np.zeros(len(hits), dtype=PEAK)
        stage = hits["stage"].astype(np.int64)
        peaks["cell"] = self._cell_prefix + (stage << 28) + hits["index"] // CELL
        peaks["segment"], peaks["dm_index"] = self.trial.segment, self.trial.dm_index
        peaks["template"], peaks["motion"] = template, self.motions[template]
        peaks["harmonics"] = 1 << stage
        peaks["frequency_hz"] = hits["index"] * self.trial.half_bin_hz / peaks["harmonics"]
        peaks["power"], peaks["powers"] = hits["power"], hits["powers"]
        return peaks

    def pulses(self, rows: Floats, template: int | Ints) -> Pulses:
        """From rows of frequency, duty cycle, S/N and surprise."""
        pulses = np.zeros(len(rows), dtype=PULSE)
        for name, column in zip(("frequency_hz", "duty", "snr", "surprise"), rows.T, strict=True):
            pulses[name] = column
        pulses["harmonics"] = np.rint(0.5 / pulses["duty"])
        half_bins = pulses["frequency_hz"] / self.trial.half_bin_hz
        pulses["cell"] = self._cell_prefix + half_bins.astype(np.int64)
        pulses["segment"], pulses["dm_index"] = self.trial.segment, self.trial.dm_index
        pulses["template"], pulses["motion"] = template, self.motions[template]
        return pulses


def gather(parts: list[Peaks], peaks: Peaks) -> None:
    """Add to a list of peaks, merging it whenever it has grown by much."""
    if len(peaks):
        parts.append(peaks)
        if len(parts) > 256 or sum(map(len, parts[1:])) > max(_PEAKS_BEFORE_MERGING, len(parts[0])):
            parts[:] = [highest_per_cell(parts)]

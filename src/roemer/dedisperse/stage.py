"""Read a beam once, and write the time series of every DM trial.

Each thread takes a stretch of the beam, which it reads, cleans, sums and writes by itself.
"""

import math
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from threading import Event

from roemer.arrays import Floats32
from roemer.dedisperse.plan import plan_trials
from roemer.dedisperse.settings import DmSettings
from roemer.dedisperse.work import Work
from roemer.formats.observation.beam import Beam, beam_clock
from roemer.formats.stores.packed import RECORD
from roemer.formats.stores.series import NewSeries, RowWriter, create_series
from roemer.formats.stores.store import Place
from roemer.orbit.subbands import at_rates

_SYNC_S = 1.0
_LEAD_SAMPLES = 4  # rounding may ask a channel for a sample or two before that of the sum


def dedisperse(beam: Beam, settings: DmSettings, out: Place, threads: int = 1) -> None:
    plan = plan_trials(beam.header, settings)
    work, stopped = Work(beam.header, plan), Event()
    stretches = work.stretches(plan.nsamples, 1 if beam.in_order else threads)
    with (
        create_series(out, plan, beam_clock(beam.header), settings.model_dump()) as series,
        ThreadPoolExecutor(len(stretches)) as pool,
    ):
        try:
            fills = {pool.submit(_fill, beam, work, one, series, stopped) for one in stretches}
            while fills:
                done, fills = wait(fills, _SYNC_S, FIRST_EXCEPTION)
                for fill in done:
                    fill.result()
                series.sync()  # or all would wait for the disk at the end
        finally:
            stopped.set()  # a fault or a signal does not wait for the other stretches


class _Rate:
    """The trials of one downsample, in one stretch. The blocks begin at file sample `origin`."""

    def __init__(
        self, work: Work, rate: int, origin: int, stretch: range, series: NewSeries
    ) -> None:
        self.dedisperser = work.dedisperser(rate)
        self._origin, self._stop = origin // rate, -(-stretch.stop // rate)
        self._writers = [
            RowWriter(series, rate, rows, stretch.start // rate, work.piece_samples)
            for rows in work.rows(rate)
        ]
        self.is_done = False

    def add(self, block: Floats32) -> None:
        if self.is_done:
            return
        self.dedisperser.add(block)
        for family, writer in enumerate(self._writers):
            ready = self._origin + self.dedisperser.ready(family)
            start = writer.position
            stop = self._stop if ready >= self._stop else ready // RECORD * RECORD
            if stop > start:
                sums = self.dedisperser.sums(family, start - self._origin, stop - self._origin)
                writer.add(sums, stop - start)
                if stop == self._stop:
                    writer.flush()
        self.is_done = all(writer.position == self._stop for writer in self._writers)


def _fill(beam: Beam, work: Work, stretch: range, series: NewSeries, stopped: Event) -> None:
    """A series keeps the time of the highest channel, and the full length of the beam.

    Near the end it sums the channels that the pulse has reached by then.
    """
    first, length = work.rates[0], work.block_samples
    step = length * first
    origin = max(stretch.start - math.ceil(_LEAD_SAMPLES * work.rates[-1] / step) * step, 0)
    rates = {rate: _Rate(work, rate, origin, stretch, series) for rate in work.rates}
    rest = None if beam.in_order else range(origin, series.plan.nsamples)
    for rate, block in at_rates(beam.blocks(first, length, True, rest), work.rates):
        rates[rate].add(block)
        del block  # the next then takes its place in the cache
        if stopped.is_set() or all(one.is_done for one in rates.values()):
            return
    for one in rates.values():
        for block in one.dedisperser.tail(length):
            one.add(block)

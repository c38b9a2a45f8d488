import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from memory_beam import band_header
from pipeline import TIGHT, sift_beam

from roemer.dedisperse.plan import plan_trials
from roemer.dedisperse.settings import DmSettings
from roemer.formats.stores.peaks import read_peaks
from roemer.search.layout import chunk_work, lay_out
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Pulsar

PLAN = plan_trials(band_header(100_000, 64, 250e-6), DmSettings(max=150))


@given(st.integers(1, 300), st.integers(1, 40), st.integers(1, 3))
def test_chunks_hold_each_template_of_each_trial_once_and_weigh_the_same(
    chunks, templates, segments
):
    trials = lay_out(PLAN, segments, 700.0)
    shares = [chunk_work(trials, [templates] * segments, chunk, chunks) for chunk in range(chunks)]
    done = [(trial, index) for share in shares for trial, indices in share for index in indices]
    assert done == [(trial, index) for trial in trials for index in range(templates)]
    loads = [sum(trial.length * len(indices) for trial, indices in share) for share in shares]
    assert max(loads) - min(loads) <= 2 * max(trial.length for trial in trials)


@given(st.integers(1, 300), st.integers(1, 10**7))
def test_blocks_of_templates_are_the_same_in_any_number_of_chunks(chunks, templates):
    trials = lay_out(PLAN, 1, 700.0)[::9]
    parts = [chunk_work(trials, [templates], chunk, chunks, True) for chunk in range(chunks)]
    whole = chunk_work(trials, [templates], 0, 1, True)
    assert [item for part in parts for item in part] == whole
    assert sum(len(block) for _, block in whole) == templates * len(trials)


def test_narrow_band_takes_fewer_dm_trials_over_the_same_range():
    dms = PLAN.dms[[trial.dm_index for trial in lay_out(PLAN, 1, 100.0)]]
    assert len(dms) < len(PLAN.dms) / 5
    assert (dms[0], dms[-1]) == (0, 150)
    assert np.diff(dms).max() * PLAN.sweep_s < 2 * 5e-3


@pytest.mark.parametrize("chunks, threads", [(7, 1), (2, 2), (1, 3)])
def test_number_of_chunks_and_threads_changes_no_bit(tmp_path, chunks, threads):
    beam = tmp_path / "beam.fil"
    pulsar = Pulsar(0.031, dm=12, snr=60)
    simulate_beam(beam, BeamSpec(duration_s=131, tsamp_s=2e-3, nchans=16, pulsars=(pulsar,)))
    searches, found = {"tight": TIGHT | {"orbit": "circular", "downsample": 2}}, []
    for count, workers in ((1, 1), (chunks, threads)):
        signals = sift_beam(beam, tmp_path, searches, count, workers, dm={"values": [0, 12, 30]})
        peaks = read_peaks([tmp_path / f"tight.{chunk}.h5" for chunk in range(count)]).peaks
        found.append((signals, peaks.tobytes()))
    assert len(peaks) > 50
    assert found[0] == found[1]

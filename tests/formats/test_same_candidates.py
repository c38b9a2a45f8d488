"""The same samples give the same candidates, however they were stored."""

import numpy as np
import pytest
from formats.foreign_files import TSAMP_S, write_psrfits, write_sigproc
from pipeline import search_beam

pytestmark = pytest.mark.usefixtures("blank_plots")

SAMPLES, CHANNELS, PERIOD_S, DM = 1 << 15, 32, 0.0713, 400
FREQUENCIES_MHZ = 1500.0 - np.arange(CHANNELS)
SECTIONS = {"dm": {"values": [0, 200, 400, 600]}}


def samples(nbits):
    """A dispersed pulsar in noise, made without the simulator."""
    times_s = TSAMP_S * np.arange(SAMPLES)[:, None] - DM / 2.41e-4 / FREQUENCIES_MHZ**2
    pulses = 0.12 * np.exp(30 * (np.cos(2 * np.pi * times_s / PERIOD_S) - 1))
    values = np.random.default_rng(0).normal(size=pulses.shape) + pulses
    return np.clip(np.floor(values * 2**nbits / 4 + 2**nbits / 2), 0, 2**nbits - 1).astype("u1")


@pytest.mark.parametrize("nbits", [1, 2, 4])
def test_sigproc_and_psrfits_in_either_channel_order(tmp_path, nbits):
    data, tables = samples(nbits)[:, None], []
    for step in (1, -1):
        stored, frequencies = data[..., ::step].copy(), FREQUENCIES_MHZ[::step]
        band = {"fch1": frequencies[0], "foff": -float(step)}
        columns = {"DAT_FREQ": np.tile(frequencies, (SAMPLES // 256, 1))}
        for beam in (
            write_sigproc(tmp_path / "beam.fil", stored, nbits, **band),
            write_psrfits(tmp_path / "beam.sf", stored, nbits, 256, columns),
        ):
            tables.append(search_beam(beam, tmp_path, **SECTIONS))
    assert tables[0]["period_s"][0] == pytest.approx(PERIOD_S, rel=3e-4)
    assert tables[0]["dm"][0] == pytest.approx(DM, abs=100)
    for table in tables[1:]:
        assert list(table["verdict"]) == list(tables[0]["verdict"])
        for name, tolerance in (("period_s", 1e-7), ("dm", 1e-3), ("snr_fold", 2e-3)):
            assert list(table[name]) == pytest.approx(list(tables[0][name]), rel=tolerance)


def test_a_beam_in_parts_with_a_gap_and_a_cut_keeps_its_pulsar_in_phase(tmp_path):
    data, part = samples(4), SAMPLES // 8
    whole = search_beam(write_sigproc(tmp_path / "whole.fil", data, 4), tmp_path, **SECTIONS)
    later = {"tstart": 60000.5 + 4 * part * TSAMP_S / 86400}
    files = [
        write_sigproc(tmp_path / "b.fil", data[4 * part :], 4, **later),
        write_sigproc(tmp_path / "a.fil", data[: 3 * part], 4),
    ]
    files[0].write_bytes(files[0].read_bytes()[: -part * CHANNELS // 2 - 5])
    (found,) = search_beam(files, tmp_path, **SECTIONS).itertuples()
    assert found.period_s == pytest.approx(whole["period_s"][0], rel=1e-4)
    assert found.snr_fold == pytest.approx(whole["snr_fold"][0] * np.sqrt(6 / 8), rel=0.1)

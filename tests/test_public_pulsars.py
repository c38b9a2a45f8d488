import numpy as np
import pytest
from pipeline import search_beam
from tiny_survey import candidates, roemer, run_here

from roemer.formats.observation.header import Header
from roemer.formats.observation.sigproc import create_sigproc

LOVELL_TSAMP_S = {"real/lovell_B1929+10.int8": 0.01, "real/lovell_B1508+55.int8": 0.002}


def with_header(raw, tsamp_s, path):
    samples = np.fromfile(raw, dtype=np.int8).astype(np.float32)
    with create_sigproc(path, Header(path, len(samples), 1, 32, tsamp_s)) as append:
        append(samples[:, None])
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, frequency_hz, dm, least_snr",
    [
        ("real/GBT_J1807-0847.dat", 6.1077, 112.38, 100),
        ("real/GBT_J1807-0847.tim", 6.1077, 112.38, 100),
        ("real/lovell_B1929+10.int8", 4.4144, 0, 100),
        ("real/lovell_B1508+55.int8", 1.3520, 0, 40),
        ("real/LOFAR_B1919+21.dat", 1 / 1.3373, 12.44, 30),
        ("simulated/tutorial.fil", 4.0, 30, 87),
    ],
)
def test_pulsar_comes_out_first_and_once_at_its_fundamental(
    public_data, tmp_path, name, frequency_hz, dm, least_snr
):
    beam = public_data / name
    if name in LOVELL_TSAMP_S:
        beam = with_header(beam, LOVELL_TSAMP_S[name], tmp_path / "beam.tim")
    rows = search_beam(beam, tmp_path)
    ratio = 1 / rows["period_s"].to_numpy() / frequency_hz
    fractions = np.unique(np.arange(1, 17) / np.arange(1, 9)[:, None])
    (index,) = np.flatnonzero(np.abs(ratio[:, None] / fractions - 1).min(axis=1) < 5e-4)
    assert ratio[index] == pytest.approx(1, abs=1e-4)
    assert rows["dm"][index] == pytest.approx(dm, abs=2)
    assert rows["snr_fold"][index] > least_snr
    assert rows["verdict"][index] == "candidate"
    assert index == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, period_s, is_binary",
    [
        ("real/GBT_J1807-0847.dat", 1 / 6.1077, False),
        ("real/lovell_B1929+10.int8", 1 / 4.4144, False),
        ("real/lovell_B1508+55.int8", 1 / 1.3520, False),
        ("real/LOFAR_B1919+21.dat", 1.3373, False),
        ("real/IXPE_CenX-3.dat", 4.7967, True),
    ],
)
def test_the_config_that_init_writes_puts_it_first(
    public_data, tmp_path, name, period_s, is_binary
):
    beam = public_data / name
    if name in LOVELL_TSAMP_S:
        beam = with_header(beam, LOVELL_TSAMP_S[name], tmp_path / "beam.tim")
    assert roemer("init", tmp_path / "mine", beam).returncode == 0
    run_here(config := tmp_path / "mine/config.yaml")
    row = candidates(config)[0]
    assert float(row["period_s"]) == pytest.approx(period_s, rel=2e-3 if is_binary else 1e-4)
    assert (row["verdict"], bool(row["pb_s"])) == ("candidate", is_binary)
    assert float(row["false_alarms"]) < 1e-10

import hashlib
import json

import numpy as np
import pandas as pd
import pytest
from tiny_survey import roemer

from roemer.formats.observation.reader import open_observation
from roemer.inject.beam import InjectedBeam
from roemer.rfi.cleaning import CleanBeam
from roemer.rfi.flagging import find_mask
from roemer.rfi.settings import RfiSettings
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Interference, Pulsar

CONFIG = """
manifest: beams.csv
dm: {min: 0, max: 100}
sift: {max_false_alarms: 1}
searches:
  plain: {orbit: isolated}
  tight: {orbit: circular, min_spin_period_ms: 20, orbital_period_h: [0.15, 0.3]}
  given: {bank: bank.txt}
"""


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    simulate_beam(folder / "beam.fil", BeamSpec(131, 1e-3, 64, foff_mhz=-6.25))
    (folder / "beams.csv").write_text("pointing,beam,path\n=P,01,beam.fil\n")
    (folder / "bank.txt").write_text("0.001 0.1 0.0\n")
    (folder / "config.yaml").write_text(CONFIG)
    return folder


@pytest.mark.parametrize("downsample", [1, 4])
def test_injected_pulses_have_their_snr_and_dm_and_spare_flagged_channels(tmp_path, downsample):
    dead = Interference(dead_channels=tuple(range(8)))
    spec = BeamSpec(20.001, 5e-4, 32, foff_mhz=-10, interference=dead, telescope=None)
    simulate_beam(tmp_path / "beam.fil", spec)
    observation = open_observation(tmp_path / "beam.fil")
    mask = find_mask(observation, RfiSettings())
    clean = CleanBeam(observation, mask)
    injected = InjectedBeam(clean, mask, [Pulsar(0.25, dm=200, snr=30)])
    added = np.hstack(list(injected.blocks(downsample, 1000)))
    added -= np.hstack(list(clean.blocks(downsample, 1000)))
    assert not added[:8].any()
    # Each channel holds 1/32 of the variance, and so of S/N².
    assert np.sqrt(32 * np.sum(added**2)) == pytest.approx(30 * np.sqrt(24 / 32), rel=0.02)
    times_s = np.arange(added.shape[1]) * downsample * 5e-4
    delays_s = 200 / 2.41e-4 / spec.frequencies_mhz[8:, None] ** 2
    phases = np.angle((added[8:] * np.exp(-2j * np.pi * (times_s - delays_s) / 0.25)).sum(axis=1))
    assert np.ptp(np.unwrap(phases)) < 2 * np.pi * 1e-3 / 0.25


def test_bright_binaries_come_back_and_absent_ones_do_not(survey):
    before = hashlib.sha256((survey / "beam.fil").read_bytes()).digest()
    options = "--snr", "0", "--snr", "20", "--duty", "0.15", "--count", "6", "--json"
    done = roemer("inject", survey, "--search", "tight", *options)
    assert done.returncode == 0, done.stderr
    assert [cell["completeness"] for cell in json.loads(done.stdout)["cells"]] == [0, 1]
    rows = pd.read_csv(survey / "results/injections.csv", dtype={"beam": str})
    assert len(rows) == 12 and set(zip(rows["pointing"], rows["beam"], strict=True)) == {
        ("'=P", "01")
    }
    assert rows["pb_s"].between(540, 1080).all() and rows["period_s"].between(0.02, 0.04).all()
    bright = rows[rows["snr"] == 20]
    assert bright["snr_fold"].mean() == pytest.approx(20, rel=0.08)
    # A match in phase keeps its significance, and the fold raises that of a sum of powers.
    assert (bright["sigma"] >= bright["search_sigma"]).all()
    assert bright["sigma"].mean() == pytest.approx(20, rel=0.08)
    assert hashlib.sha256((survey / "beam.fil").read_bytes()).digest() == before


@pytest.mark.parametrize(
    "options, cause",
    [
        (("--search", "loose"), "Choose from plain"),
        (("--search", "plain", "--dm", "500"), "outside the search"),
        (("--search", "plain", "--period-ms", "9", "3"), "shortest"),
        (("--search", "plain", "--out", "beams.csv"), "is an input"),
        (("--search", "given"), "which orbits"),
    ],
)
def test_a_request_that_cannot_be_met_names_its_cause(survey, options, cause, monkeypatch):
    monkeypatch.chdir(survey)
    done = roemer("inject", survey, *options)
    assert done.returncode == 2 and cause in done.stderr

import hashlib
import json

import numpy as np
import pandas as pd
import pytest
from tiny_survey import roemer

from roemer.config.model import Config
from roemer.formats.observation.reader import open_observation
from roemer.grow.grower import Grower
from roemer.inject import sources
from roemer.inject.beam import InjectedBeam
from roemer.inject.completeness import Injection
from roemer.inject.recovery import Recovery, folds_of
from roemer.inject.summary import tally
from roemer.jobs.growth_plan import lay_out
from roemer.jobs.mask import MASK
from roemer.jobs.stage import Task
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


@pytest.mark.slow
def test_a_survey_finds_each_kind_by_its_own_search_at_its_own_dm(survey, tmp_path):
    rows = [
        "period_ms,dm,flux_mjy,pb_h,x_lts,duty,kind",
        "310,40,1.5,,,,=still",
        "25,41,2,0.16,0.4,0.1,tight",
        "47,40,0.05,,,0.1,faint",
        "31,900,9,,,0.1,far",
    ]
    (tmp_path / "rows.csv").write_text("\n".join(rows))
    options = "--population", tmp_path / "rows.csv", "--out", tmp_path / "out.csv", "--json"
    done = roemer("inject", survey, *options)
    assert done.returncode == 0, done.stderr
    kinds = json.loads(done.stdout)["population"]["kinds"]
    assert {kind: one["found"] for kind, one in kinds.items()} == {
        "=still": 1, "tight": 1, "faint": 0, "far": 0,
    }  # fmt: skip
    table = pd.read_csv(tmp_path / "out.csv").set_index("kind")
    assert table.search["tight"] == "tight" and table.dm["far"] == 900
    assert table.snr_fold["tight"] == pytest.approx(table.snr["tight"], rel=0.15)
    # The radiometer equation, for Parkes and a Gaussian of 10% that a 1 ms sample hardly widens.
    noise_mjy = 1e3 * 30 / 0.6 / np.sqrt(2 * 340e6 * 131)
    assert table.snr["faint"] == pytest.approx(0.05 / noise_mjy * 2.375, rel=0.03)
    assert pd.read_csv(tmp_path / "out_kinds.csv").kind.tolist()[::4] == ["'=still", "all"]
    assert (tmp_path / "out_maps.png").read_bytes().startswith(b"\x89PNG")


def recovery_of(survey, searches, only=(), **settings):
    config = Config(manifest="", searches=searches, **settings)
    return Recovery(Task(config, open_observation(survey / "beam.fil")), only)


def test_one_search_is_charged_the_false_alarms_of_all(survey):
    pulsars, plain = [Pulsar(0.047, 40, 14)], {"plain": {"orbit": "isolated"}}
    false_alarms = []
    for searches in (plain, plain | dict.fromkeys("abc", plain["plain"])):
        recovery = recovery_of(survey, searches, ["plain"])
        beam = InjectedBeam(*MASK.cleaned(recovery.task), pulsars)
        (fold,) = folds_of(pulsars[0], recovery.folds(beam, pulsars), recovery.header)
        false_alarms.append(fold.signal.false_alarms)
    assert false_alarms[1] / false_alarms[0] == pytest.approx(4)


@pytest.mark.parametrize("name", ["tight", None])
def test_pulsars_are_drawn_over_the_whole_range_of_dm(survey, name):
    tight = {"orbit": "circular", "min_spin_period_ms": 20, "orbital_period_h": [6, 12]}
    recovery = recovery_of(survey, {"tight": tight}, dm={"max": 3000})
    config, wanted = recovery.task.config, sources.Wanted([10], [0.1], 40)
    source = (
        sources.grid(config, name, wanted)
        if name
        else sources.population(config, None, wanted, None, [])
    )
    trials = []
    while len(source):
        trials += source.take(recovery)
    dms, weights = np.array([(one.pulsar.dm, one.weight) for one in trials]).T
    assert dms.min() < 50 and dms.max() > 1000
    if not name:  # the weights undo the even spread, and leave the population's own law
        assert weights[dms < 110].sum() / weights.sum() == pytest.approx(0.5, abs=0.1)


def test_the_errors_of_a_tally_hold_the_truth_two_times_in_three():
    rng, hits = np.random.default_rng(0), []
    for _ in range(60):
        snrs = rng.uniform(6, 18, 40)
        found = rng.random(40) < 1 / (1 + (11 / snrs) ** 8)
        one = tally(
            [
                Injection("", "", snr, 0.1, 1, 0, *[None] * 5, verdict=("", "candidate")[is_found])
                for snr, is_found in zip(snrs, found.tolist(), strict=True)
            ],
            0.1,
        )
        share = np.mean(1 / (1 + (11 / np.linspace(6, 18, 999)) ** 8))
        is_near = abs(one.half_found_snr - 11) < one.half_found_snr_error
        hits.append((one.found_low < share < one.found_high, is_near))
    assert np.mean(hits, axis=0) == pytest.approx([0.68, 0.68], abs=0.15)


def test_only_the_strips_near_a_pulsar_are_grown_and_they_find_it(tmp_path, monkeypatch):
    simulate_beam(tmp_path / "beam.fil", BeamSpec(65, 5e-4, 16, foff_mhz=-20))
    recovery = recovery_of(tmp_path, {"s": {"orbit": "any", "cpu_hours": 0.01}}, dm={"max": 60})
    orbit = {"pb_s": 900, "x_lts": 0.25, "t0_mjd": 60000.003}
    pulsars, strips = [Pulsar(0.02, 33, 18, orbit=orbit)], []
    grow = Grower.grow
    monkeypatch.setattr(Grower, "grow", lambda *given: strips.extend(given[2]) or grow(*given))
    folds = recovery.folds(InjectedBeam(*MASK.cleaned(recovery.task), pulsars), pulsars)
    own = folds_of(pulsars[0], folds, recovery.header)
    assert max(fold.pulse.snr for fold in own) == pytest.approx(18, rel=0.15)
    whole = lay_out(recovery.plan, recovery.task.config.searches["s"], None)
    assert 0 < sum(strip.seconds for strip in strips) < 0.1 * whole.seconds

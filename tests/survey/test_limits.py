"""What is too large is refused before anything of its size is made."""

import struct
import tracemalloc

import pytest
from tiny_survey import change_config, run_here, write_beam, write_survey

from roemer import plan_survey, run_survey, survey_status
from roemer.config.file import load_config
from roemer.errors import UsageError
from roemer.jobs.bank import BANK
from roemer.survey import state

TIGHT = {"orbit": "elliptical", "min_spin_period_ms": 2, "orbital_period_h": [1, 12]}
TIGHT |= {"max_eccentricity": 0.5}


def test_a_search_of_billions_of_jobs_is_priced_and_refused_in_little_memory(tmp_path, monkeypatch):
    write_beam(tmp_path / "a.fil")
    config = write_survey(tmp_path, [("p", "1", "a.fil")], searches={"s": TIGHT | {"harmonics": 8}})
    plan_survey(config, cores=1)  # for its imports
    monkeypatch.setattr(BANK, "templates", lambda *_: 10**18)
    tracemalloc.start()
    try:
        plan = plan_survey(config, cores=1)
        assert not run_survey(config, cores=1)
        assert tracemalloc.get_traced_memory()[1] < 500e6
    finally:
        tracemalloc.stop()
    assert plan["jobs"] > 1e9
    assert any("will refuse" in note for note in plan["notes"])
    assert "a.fil lasts 16.384 s" in survey_status(config)["beams"][0]["reason"]


def test_a_header_that_says_seconds_for_microseconds_fails_its_beam_by_name(tmp_path):
    write_beam(path := tmp_path / "slow.fil")
    path.write_bytes(path.read_bytes().replace(struct.pack("<d", 1e-3), struct.pack("<d", 64.0), 1))
    search = {"orbit": "jerk", "min_spin_period_ms": 2, "orbital_period_h": [1, 12]}
    config = write_survey(tmp_path, [("p", "1", "slow.fil")], searches={"s": search})
    assert not run_survey(config, cores=1)
    (beam,) = survey_status(config)["beams"]
    assert "slow.fil lasts 1.04858e+06 s" in beam["reason"]


@pytest.mark.parametrize(
    "text, words",
    [
        ("dm: {values: [" + "1.5, " * 100_000 + "]}", "over 60,000 values"),
        ("dm: {values: [" + "1.5, " * 50_001 + "]}", "at most 50000"),
        ("dm: {values: [" + "-1, " * 20_000 + "]}", "dm.values"),
        ("".join(f"key{n}: 1\n" for n in range(25_000)), "key0: unknown key"),
        ("#" * 2**20, "config.yaml"),
        ("scratch_gb: 1e308", "scratch_gb"),
    ],
    ids=["values", "trials", "faults", "keys", "bytes", "scratch"],
)
def test_an_outsize_config_is_refused_with_its_cause(tmp_path, text, words):
    config = tmp_path / "config.yaml"
    config.write_text("manifest: beams.csv\nsearches: {a: {orbit: isolated}}\n" + text)
    with pytest.raises(UsageError, match=words):
        load_config(config, need_data=False)


@pytest.mark.parametrize("by_a_first_release", [False, True])
@pytest.mark.usefixtures("blank_plots", "no_forecast")
def test_the_order_of_dm_values_redoes_nothing(tmp_path, monkeypatch, by_a_first_release):
    write_beam(tmp_path / "a.fil")
    config = write_survey(tmp_path, [("p", "1", "a.fil")], dm={"values": [30, 20, 25]})
    with monkeypatch.context() as patch:
        if by_a_first_release:
            patch.setattr(state, "_with_sorted_dms", lambda config: config)
        assert run_here(config)
    if not by_a_first_release:
        change_config(config, dm={"values": [25, 30, 20, 30]})
    assert not run_here(config)
    change_config(config, dm={"values": [30, 20]})
    assert plan_survey(config)["stages"]["search"]["jobs"] == 1

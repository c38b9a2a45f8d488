from itertools import pairwise

import numpy as np
import pytest
from tiny_survey import change_config, file_dates, roemer, run_here, write_beam, write_survey

from roemer.config.init import create_survey
from roemer.cost.plan import EVERY_HEADER_UP_TO, plan_survey
from roemer.errors import UsageError
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec


def preset(folder, name):
    create_survey(folder, name, [])
    return folder / "config.yaml"


@pytest.mark.parametrize(
    ("name", "beams"),
    [("htru-fast", 15990), ("htru-slow", 15990), ("htru-msp", 15990), ("terzan5", 1), ("j0737", 1)],
)
def test_a_preset_is_planned_with_no_data_and_nothing_is_written(tmp_path, name, beams):
    config = preset(tmp_path, name)
    before = file_dates(tmp_path)
    plan = plan_survey(config)
    assert plan["beams"] == beams
    assert 0 < plan["scratch_gb"] <= 5000
    assert plan["wall_days"] * 24 >= plan["gpu_hours"] / plan["gpus"]
    for total in ("jobs", "gpu_hours"):
        assert plan[total] == pytest.approx(sum(cost[total] for cost in plan["stages"].values()))
    if name.startswith("htru"):
        assert plan["searches"].pop("isolated")["templates"] == 1
        isolated = plan["population"]["kinds"]["isolated"]
        assert isolated["found"] > 0.5 and 0.03 < isolated["half_found_mjy"] < 0.3
    for search in plan["searches"].values():
        assert min(search["templates"], search["samples"]) > 100
        assert search["dm_trials"] >= 1
    assert any("estimate" in source for source in plan["rates"]) == (plan["gpu_hours"] > 0)
    assert file_dates(tmp_path) == before


@pytest.mark.parametrize(
    ("orbit", "period_ms", "measured"),  # by injection, in benchmarks/forecast.py
    [("isolated", 6, 6.2), ("isolated", 1000, 5.5), ("acceleration", 6, 8.4), ("circular", 6, 7.7)],
)
def test_the_forecast_is_within_a_tenth_of_injection(tmp_path, orbit, period_ms, measured):
    search = {"orbit": orbit, "min_spin_period_ms": period_ms}
    if orbit != "isolated":
        search |= {"orbital_period_h": [0.3, 0.8], "max_companion_mass": 1.6}
    simulate_beam(tmp_path / "a.tim", BeamSpec(2**19 * 512e-6, 512e-6))
    config = write_survey(tmp_path, [("p", "1", "a.tim")], searches={"s": search})
    assert plan_survey(config)["searches"]["s"]["half_found_snr"] == pytest.approx(
        measured, rel=0.1
    )


@pytest.mark.usefixtures("no_forecast")
def test_the_calendar_follows_whatever_is_scarce(tmp_path):
    config = preset(tmp_path, "htru-msp")
    few_gpus, few_cores = plan_survey(config, gpus=1), plan_survey(config, gpus=10**4, cores=4)
    assert few_gpus["wall_days"] == pytest.approx(few_gpus["gpu_hours"] / 24, rel=0.01)
    assert (few_gpus["bottleneck"], few_cores["bottleneck"]) == ("GPUs", "cores")
    # A job holds its four cores while it starts, too.
    assert 1.02 < few_cores["wall_days"] / (few_cores["cpu_hours"] / 4 / 24) < 1.3
    change_config(config, scratch_gb=100)
    assert "bound by scratch_gb" in " ".join(plan_survey(config, 10**4, 10**5)["notes"])


@pytest.mark.usefixtures("no_forecast")
def test_storage_is_named_where_it_is_the_bottleneck(tmp_path):
    config = preset(tmp_path, "htru-slow")
    plan = plan_survey(config)
    survey_tb = 15990 * 4295 / 64e-6 * 1024 * 2 / 8 / 1e12
    assert plan["stages"]["mask"]["read_tb"] == pytest.approx(survey_tb)
    assert 3 * survey_tb < plan["read_tb"] < 4 * survey_tb
    assert plan["bottleneck"] == "storage" and "bound by storage" in " ".join(plan["notes"])
    moved_gb = 1e3 * (plan["read_tb"] + plan["written_tb"])
    assert plan["wall_days"] * 86400 == pytest.approx(moved_gb / 5, rel=0.01)
    change_config(config, cluster={"cores": 500, "gpus": 100, "storage_gb_s": 500})
    assert plan_survey(config)["bottleneck"] != "storage"


@pytest.mark.usefixtures("no_forecast")
def test_the_calendar_of_one_beam_allows_for_what_is_serial(tmp_path):
    expect = {
        "duration_s": 4295,
        "tsamp_us": 64,
        "nchans": 1024,
        "fch1_mhz": 1582,
        "foff_mhz": -0.4,
    }
    searches = {name: {"orbit": "isolated", "segments": n} for n, name in enumerate("abc", 1)}
    config = write_survey(tmp_path, [], expect=expect, searches=searches)
    one, many = (plan_survey(config, cores=cores) for cores in (1, 32))
    assert one["wall_days"] * 24 == pytest.approx(one["cpu_hours"])
    assert 3 < one["wall_days"] / many["wall_days"] < 20
    change_config(config, backend="gpu")
    plan = plan_survey(config, cores=32)
    streams_h = sum(plan["stages"][name]["cpu_hours"] for name in ("mask", "dedisperse", "fold"))
    assert plan["wall_days"] * 24 > plan["gpu_hours"] + streams_h / 32  # three searches, one card


def test_dm_steps_leave_the_smearing_of_the_textbook(tmp_path):
    config = preset(tmp_path, "htru-fast")
    plan = plan_survey(config)
    ranges = plan["dm_steps"]
    assert (ranges[0]["low_dm"], ranges[-1]["high_dm"]) == (0, 3000)
    for one, following in pairwise(ranges):
        assert following["low_dm"] - one["high_dm"] == pytest.approx(one["most_step"])
    for one in ranges:
        channel_ms = 8.3e6 * one["high_dm"] * 0.390625 / 1382**3
        step_ms = 4.149e6 * (1182**-2 - 1582**-2) * one["most_step"] / 2
        expected = channel_ms, step_ms, np.linalg.norm([channel_ms, step_ms, one["tsamp_ms"]])
        names = "channel_smearing_ms", "step_smearing_ms", "smearing_ms"
        assert [one[name] for name in names] == pytest.approx(expected, rel=0.01)
    for search in plan["searches"].values():
        assert sum(one["trials"] for one in search["dm_steps"]) == search["dm_trials"]
    assert "Smearing (ms)" in roemer("plan", config).stdout


def test_finished_beams_correct_the_candidates_and_files_to_expect(tmp_path):
    write_beam(tmp_path / "a.fil")
    config = write_survey(tmp_path, [("p", "a", "a.fil")])
    plan = plan_survey(config)
    run_here(config)
    left = [
        path for path in (tmp_path / "results").glob("*/**/*.*") if "published" not in path.name
    ]
    assert (plan["candidates"], plan["files"]) == (1, len(left) + 1)  # only the driver keeps a log
    write_survey(tmp_path, [("p", "a", "a.fil"), ("q", "a", "a.fil")], fold={})
    assert plan_survey(config)["candidates"] == round(2 * (1 + 10) / 2)


@pytest.mark.usefixtures("no_forecast")
def test_a_large_manifest_costs_what_its_beams_cost(tmp_path):
    write_beam(tmp_path / "a.fil")
    write_beam(tmp_path / "b.fil", duration_s=40)
    rows = [("p", name, f"{name}.fil") for name in ("a", "b", "missing")]
    few = plan_survey(write_survey(tmp_path, rows))
    rows = [(f"p{n}", name, path) for n in range(EVERY_HEADER_UP_TO) for _, name, path in rows]
    many = plan_survey(write_survey(tmp_path, rows))
    assert (many["beams"], many["beams_unusable"]) == (2 * EVERY_HEADER_UP_TO, EVERY_HEADER_UP_TO)
    assert many["stages"]["bank"] == few["stages"]["bank"]
    hours = few["stages"]["search"]["cpu_hours"]
    assert many["stages"]["search"]["cpu_hours"] == pytest.approx(EVERY_HEADER_UP_TO * hours)


def test_a_manifest_without_beams_cannot_be_planned_blind(tmp_path):
    with pytest.raises(UsageError, match="lists no beams"):
        plan_survey(write_survey(tmp_path, []))

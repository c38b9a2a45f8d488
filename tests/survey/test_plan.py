import pytest
from tiny_survey import change_config, file_dates, write_beam, write_survey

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


def test_the_calendar_follows_whatever_is_scarce(tmp_path):
    config = preset(tmp_path, "htru-msp")
    few_gpus, few_cores = plan_survey(config, gpus=1), plan_survey(config, gpus=10**4, cores=4)
    assert few_gpus["wall_days"] == pytest.approx(few_gpus["gpu_hours"] / 24, rel=0.01)
    assert few_cores["wall_days"] == pytest.approx(few_cores["cpu_hours"] / 4 / 24, rel=0.01)
    change_config(config, scratch_gb=100)
    assert "bound by scratch_gb" in " ".join(plan_survey(config, 10**4, 10**5)["notes"])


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

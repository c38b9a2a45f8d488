import pytest
from tiny_survey import write_beam, write_survey

from roemer.cost.plan import plan_survey
from roemer.cost.rates import BUILT_IN
from roemer.doctor import calibration
from roemer.doctor import node as doctor
from roemer.errors import UsageError


def test_known_rates_are_recovered_from_timings():
    truth = {"start_fold": 0.2, "fold_value": 3e-9, "fold_candidate": 0.5}
    jobs = [(1e5, 1), (1e9, 1), (1e5, 8), (1e8, 6)]
    units = [{"start_fold": 1, "fold_value": values, "fold_candidate": n} for values, n in jobs]
    timings = [("fold", job, sum(truth[name] * job[name] for name in job)) for job in units]
    assert calibration.fit_rates(timings) == pytest.approx(truth)


def test_the_plan_uses_the_rates_that_the_doctor_saved(tmp_path, monkeypatch):
    write_beam(tmp_path / "a.tim")
    config = write_survey(tmp_path, [("p", "1", "a.tim")])
    before = plan_survey(config)
    slower = {unit: 2 * seconds for unit, seconds in BUILT_IN.items()}
    monkeypatch.setattr(doctor, "measure_rates", lambda *_: slower)
    assert "Rates" in dict(doctor.examine_node(config))
    after = plan_survey(config)
    assert after["cpu_hours"] == pytest.approx(2 * before["cpu_hours"])
    assert ("built in" in before["rates"][0], "doctor" in after["rates"][0]) == (True, True)


def test_a_scratch_folder_that_cannot_be_made_is_named(tmp_path):
    config = write_survey(tmp_path, [], scratch="beams.csv/scratch")
    with pytest.raises(UsageError, match="Name another `scratch` folder"):
        list(doctor.examine_node(config))

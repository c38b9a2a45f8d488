import subprocess
import sys
import time
import timeit
from dataclasses import replace
from functools import partial

import pytest
from tiny_survey import batch_of, write_beam, write_survey

from roemer import simulate_beam
from roemer.cost.plan import plan_survey
from roemer.cost.rates import BUILT_IN
from roemer.doctor import calibration
from roemer.doctor import node as doctor
from roemer.errors import UsageError
from roemer.jobs import STAGES
from roemer.run.job import run_job
from roemer.survey.state import Survey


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


def test_without_snakemake_the_gpu_is_still_examined():
    script = (
        "import sys, importlib.metadata as m\n"
        "sys.modules['snakemake'], real = None, m.version\n"
        "m.version = lambda name: real(name.replace('snakemake', 'no-such-package'))\n"
        "from roemer.cli.app import main\n"
        "main()"
    )
    run = subprocess.run([sys.executable, "-c", script, "doctor"], capture_output=True, text=True)
    assert (run.returncode, "Snakemake is not installed" in run.stderr) == (2, True), run.stderr
    assert "snakemake missing" in run.stdout and "\nGPU " in run.stdout


def test_a_scratch_folder_that_cannot_be_made_is_named(tmp_path):
    config = write_survey(tmp_path, [], scratch="beams.csv/scratch")
    with pytest.raises(UsageError, match="Name another `scratch` folder"):
        list(doctor.examine_node(config))


@pytest.mark.slow
def test_the_measured_rates_predict_the_jobs_of_another_beam(tmp_path, monkeypatch):
    """With smaller cases than the doctor's own. Both sides are CPU time in this process."""
    for stage in STAGES:
        smaller = (
            replace(case, samples=min(case.samples, 2**20), templates=-(-case.templates // 8))
            if case.samples < 2**22
            else replace(case, templates=16)
            for case in stage.cases
        )
        monkeypatch.setattr(stage, "cases", tuple(smaller))
    fractions = []
    rates = calibration.measure_rates(tmp_path, fractions.append)
    units = {unit for stage in STAGES if stage.cases for unit in stage.rates}
    assert rates.keys() >= {unit for unit in units if not unit.startswith(("gpu_", "fed_"))}
    assert "start_driver" in rates and rates.keys() <= BUILT_IN.keys()
    assert rates.keys() >= {f"start_{stage.name}" for stage in STAGES}
    assert min(rates.values()) >= 0 and 0.8 < sum(fractions) <= 1
    assert all(0.1 <= rates[unit] < 60 for unit in rates if unit.startswith("start_"))

    simulate_beam(tmp_path / "a.fil", duration_s=100, tsamp_s=256e-6, nchans=384, nbits=2)
    search = {"orbit": "acceleration", "min_spin_period_ms": 2, "max_acceleration_ms2": 300}
    settings = {"dm": {"values": list(range(12))}, "searches": {"s": search}}
    config = write_survey(tmp_path, [("p", "1", "a.fil")], fold={"max_candidates": 3}, **settings)
    survey = Survey.open(config)
    batch, predicted_s, used_s = batch_of(survey, survey.beams[0]), {}, {}
    for output, job in batch.jobs.items():
        # The first run may also load code.
        job_s = timeit.repeat(
            partial(run_job, batch, output, 1), timer=time.process_time, number=1, repeat=2
        )
        used_s[job.stage] = min(job_s)
        work = {unit: n for unit, n in job.units.items() if not unit.startswith("start_")}
        predicted_s[job.stage] = sum(rates[unit] * amount for unit, amount in work.items())
    assert 1 / 2 < sum(predicted_s.values()) / sum(used_s.values()) < 2, (predicted_s, used_s)
    for stage, seconds in used_s.items():
        assert 1 / 3 < (predicted_s[stage] + 0.3) / (seconds + 0.3) < 3, (predicted_s, used_s)

"""`backend: gpu` in run, plan and doctor."""

import sys
from functools import partial

import pytest
import yaml
from gpu import toolchain
from tiny_survey import (
    assert_same_but_for_rounding,
    candidates,
    change_config,
    copy_survey,
    roemer,
    run_here,
    write_beam,
    write_survey,
)

from roemer.cost.plan import plan_survey
from roemer.cost.rates import BUILT_IN, Rates
from roemer.doctor import gpu_check
from roemer.doctor import node as doctor
from roemer.errors import UsageError
from roemer.jobs.search import SEARCH
from roemer.jobs.search_size import FFT_POWERS
from roemer.jobs.step import BeamPlan
from roemer.orbit.ephemeris import Orbit
from roemer.orbit.epoch import Mjd
from roemer.run import driver
from roemer.run.driver import run_survey
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Pulsar
from roemer.survey.layout import Layout


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "home"))
    write_beam(tmp_path / "survey/01.tim")
    return write_survey(tmp_path / "survey", [("P", "01", "01.tim")], backend="gpu")


@pytest.mark.slow
def test_a_survey_on_a_gpu_gives_the_candidates_of_the_cpu(config, tmp_path):
    on_cpu = copy_survey(config, tmp_path / "cpu")
    searches = yaml.safe_load(config.read_text())["searches"]
    unshared = {name: search | {"share_transforms": False} for name, search in searches.items()}
    change_config(on_cpu, backend="cpu", searches=unshared)
    run = roemer("run", config, **toolchain.emulated_node(tmp_path))
    assert run.returncode == 0, run.stderr
    run_here(on_cpu)
    assert len(candidates(config)) == 1
    assert_same_but_for_rounding(config, on_cpu)


@pytest.mark.slow
def test_a_survey_of_any_orbit_gives_the_candidates_of_the_cpu(card, tmp_path):
    beam = write_binary(tmp_path)
    search = {"orbit": "any", "min_spin_period_ms": 5, "max_spin_period_s": 0.008}
    search |= {"orbital_period_h": [0.1, 1], "cpu_hours": 0.0004}
    config = write_survey(beam.parent, [("P", "01", beam.name)], searches={"all": search})
    on_gpu = copy_survey(config, tmp_path / "gpu")
    change_config(on_gpu, backend="gpu")
    run_here(config)
    assert {job.stage for job in run_here(on_gpu).values() if job.on_gpu} == {"search", "grow"}
    found, expected = candidates(on_gpu)[0], candidates(config)[0]
    assert float(expected["pb_s"]) == pytest.approx(480, rel=0.1)
    for name, error in (("period_s", 1e-4), ("pb_s", 0.02), ("sigma", 0.02), ("snr_fold", 0.02)):
        assert float(found[name]) == pytest.approx(float(expected[name]), rel=error), name


def write_binary(folder):
    (folder / "cpu").mkdir()
    orbit = Orbit(480.0, 0.05, 0.0, 0.0, Mjd(60000, 21700.0))
    spec = BeamSpec(262.144, 1e-3, pulsars=(Pulsar(0.00625, 30, 16, orbit=orbit),))
    simulate_beam(folder / "cpu/a.tim", spec)
    return folder / "cpu/a.tim"


def test_a_job_lasts_as_long_as_its_card_or_its_host_and_asks_for_cores(config):
    units = {"gpu_template_sample": 1e12, "prepare_sample": 0.0}
    card_s, rates = 1e12 * BUILT_IN["gpu_template_sample"], Rates(Layout(config.parent))
    beam = BeamPlan(*[None] * 5, rates.seconds, 16, {})
    for host_s, threads, wall_s in ((0.5, 2, 1), (3.5, 5, 1), (24, 8, 3)):
        units["prepare_sample"] = host_s * card_s / BUILT_IN["prepare_sample"]
        fed, asked = beam.fed(SEARCH, units)
        assert (asked, rates.seconds("search", fed)) == (threads, pytest.approx(wall_s * card_s))


# No search goes on until two are at their cards, and the next batch's beam is dedispersed.
MEETING = """
import glob, os, time
fake_cupy.node.capabilities *= 2
if sys.argv[0].endswith("job.py") and not glob.glob("met"):
    open(f"searching-{os.getpid()}", "w").close()
    deadline = time.monotonic() + 240
    while len(glob.glob("searching-*")) < 2 or len(glob.glob("scratch/*/series-*")) < 3:
        if glob.glob("met"):
            break
        assert time.monotonic() < deadline
        time.sleep(0.2)
    open("met", "w").close()
"""


@pytest.mark.slow
def test_the_next_batch_is_dedispersed_while_all_cards_search(config, tmp_path):
    write_survey(config.parent, [("P", name, "01.tim") for name in "abc"], backend="gpu")
    change_config(config, scratch_gb=plan_survey(config)["scratch_gb"] * 4.5 / 3)
    environment = toolchain.emulated_node(tmp_path)
    with (tmp_path / "cupy.py").open("a") as module:
        module.write(MEETING)
    run = roemer("run", config, **environment)
    assert run.returncode == 0, run.stderr
    assert (config.parent / "results/work/met").exists()
    assert sorted(row["beam"] for row in candidates(config)) == ["a", "b", "c"]


@pytest.mark.slow
def test_a_search_job_does_not_fall_back_to_the_cpu(config, tmp_path):
    environment = toolchain.emulated_node(tmp_path)
    with (tmp_path / "cupy.py").open("a") as module:
        module.write("if sys.argv[0].endswith('job.py'): fake_cupy.node.driver = 0\n")
    run = roemer("run", config, **environment)
    assert run.returncode == 1
    assert "no NVIDIA driver" in run.stderr


def test_a_local_run_with_no_card_starts_nothing(config, node):
    node.capabilities = []
    with pytest.raises(UsageError, match="No GPU can be used"):
        run_survey(config)
    assert not (config.parent / "results").exists()


def test_a_submit_node_needs_cupy_but_no_card(config, node, monkeypatch):
    def stop(*_):
        raise UsageError("as far as SLURM")

    node.driver = 0
    monkeypatch.setattr(driver, "check_cluster", stop)
    with pytest.raises(UsageError, match="as far as SLURM"):
        run_survey(config, profile="slurm")
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(UsageError, match="needs CuPy"):
        run_survey(config, profile="slurm")


@pytest.mark.slow
def test_plan_uses_the_rate_that_doctor_measured_on_a_card(config, emulated, monkeypatch):
    cpu_rates = {f"template_sample_{p}": BUILT_IN[f"template_sample_{p}"] for p in FFT_POWERS}
    monkeypatch.setattr(doctor, "measure_rates", lambda *arguments: cpu_rates)
    monkeypatch.setattr(doctor, "check_gpu", partial(gpu_check.check_gpu, samples=1 << 16))
    monkeypatch.setattr(gpu_check, "_TIMED_SAMPLES", {"cpu": 1, "gpu": 1})
    before = plan_survey(config)
    assert any("estimate" in source for source in before["rates"])
    assert "Emulated" in dict(doctor.examine_node(None))["GPU"]
    emulated.driver = 0  # as on the submit node
    assert "no NVIDIA driver" in dict(doctor.examine_node(None))["GPU"]
    after = plan_survey(config)
    assert any("Emulated" in source for source in after["rates"])
    assert not any("estimate" in source for source in after["rates"])
    assert after["gpu_hours"] != before["gpu_hours"]
    with pytest.raises(UsageError, match="no NVIDIA driver"):
        list(doctor.examine_node(config))

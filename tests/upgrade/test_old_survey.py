"""A survey as release 0.1.0 left it. Never write the folder again: every release must open it.

Beams 01 and 02 are done, and 01 has a label. 03 lacks one chunk of a search, 04 is searched but
not sifted, and 05 failed for want of its file. 02 and 04 are time series.
"""

import csv
from collections import Counter
from pathlib import Path

import h5py
import pytest
from tiny_survey import candidates, change_config, copy_survey, roemer, run_here, write_beam

from roemer import plan_survey, run_survey, survey_status
from roemer.cli.status import status
from roemer.config.file import load_config
from roemer.export.command import Choice, export_candidates
from roemer.formats.stores.store import stored_revisions
from roemer.jobs import STAGES
from roemer.jobs.digests import FIRST_DEFAULTS
from roemer.report.review import write_report

OLD = Path(__file__).with_name("survey-0.1.0")
PERIODS_S = {"01": 0.1234, "02": 0.1734, "03": 0.2234, "04": 0.2734}
NAMED = {stage.name: stage for stage in STAGES}


@pytest.fixture
def config(tmp_path):
    return copy_survey(OLD / "config.yaml", tmp_path / "survey")


def by_beam(config, key):
    return {beam["beam"]: beam[key] for beam in survey_status(config)["beams"]}


def stages_of(jobs, beam):
    return Counter(job.stage for job in jobs.values() if f"_{beam}_" in (job.beam or ""))


def assert_found(config, beams):
    found = {row["beam"]: float(row["period_s"]) for row in candidates(config)}
    assert found == pytest.approx({beam: PERIODS_S[beam] for beam in beams}, rel=0.01)


def raise_revision(monkeypatch, name):
    monkeypatch.setattr(NAMED[name], "changes", (*NAMED[name].changes, "It is better."))


def test_it_has_every_kind_of_store():
    kinds = set()
    for path in OLD.rglob("*.h5"):
        with h5py.File(path) as store:
            kinds.add((store.attrs["kind"], store.attrs["format_version"]))
    assert kinds == {(kind, 1) for kind in ("bank", "mask", "series", "peaks", "sifted")}


def test_its_beams_keep_their_states_and_status_says_what_has_changed(config, monkeypatch, capsys):
    raise_revision(monkeypatch, "sift")
    states = ["done", "done", "pending", "pending", "failed"]
    assert list(by_beam(config, "state").values()) == states
    assert list(by_beam(config, "outdated").values()) == [state == "done" for state in states]
    status(config)
    assert "  sift: It is better. (2 beams)\n" in capsys.readouterr().out


def test_its_report_and_exports_find_the_labelled_candidate(config, tmp_path):
    report = write_report(config)
    assert (report.candidates, report.labelled, report.strays) == (2, 1, 0)
    for form in ("par", "pulsarx", "peasoup", "candyjar", "dedispersed", "demodulated"):
        exported = export_candidates(config, form, Choice(labels=["pulsar"]), tmp_path / form)
        assert (exported.candidates, exported.faults) == (1, [])


def test_it_resumes_with_only_what_is_missing_and_takes_a_new_beam(config):
    before, planned = candidates(config), plan_survey(config, cores=1)["jobs"]
    jobs = run_here(config)
    assert len(jobs) == planned
    assert not stages_of(jobs, "01") + stages_of(jobs, "02")
    assert stages_of(jobs, "03") == {"search": 1, "sift": 1, "fold": 1}
    assert stages_of(jobs, "04") == {"mask": 1, "sift": 1, "fold": 1}
    assert_found(config, PERIODS_S)
    kept = [{name: row[name] for name in before[0]} for row in candidates(config)]
    assert [row for row in kept if row["beam"] in ("01", "02")] == before
    write_beam(config.parent / "data/05.fil")
    assert {job.beam[:5] for job in run_here(config).values() if job.beam} == {"P1_05"}
    assert (by_beam(config, "state")["05"], by_beam(config, "outdated")["05"]) == ("done", False)
    assert write_report(config).labelled == 1


@pytest.mark.usefixtures("blank_plots", "no_forecast")
def test_a_changed_default_leaves_old_searches_alone_and_holds_for_a_new_one(config, monkeypatch):
    monkeypatch.setitem(FIRST_DEFAULTS, "max_spin_period_s", 10.0)
    assert by_beam(config, "state")["01"] == "done"
    assert any("was 10.0" in line for line in by_beam(config, "changes")["01"])
    change_config(
        config,
        searches={"plain": {"orbit": "isolated"}, "more": {"orbit": "isolated", "segments": 2}},
    )
    jobs = run_here(config)
    assert stages_of(jobs, "01") == {"dedisperse": 1, "search": 1, "sift": 1, "fold": 1}
    (new,) = (name for name, job in jobs.items() if job.stage == "search" and "_01_" in name)
    with h5py.File(config.parent / "results/work" / new) as store:
        present = load_config(config).searches["more"].max_spin_period_s
        assert f'"max_spin_period_s": {present}' in store.attrs["settings"]
    assert by_beam(config, "outdated")["01"]
    assert stages_of(run_here(config, outdated=True), "01")["search"] >= 1
    assert not any(by_beam(config, "outdated").values())


@pytest.fixture(scope="module")
def renewed(tmp_path_factory):
    config = copy_survey(OLD / "config.yaml", tmp_path_factory.mktemp("renewed") / "survey")
    with (config.parent / "beams.csv").open("w") as file:
        csv.writer(file).writerows([("pointing", "beam", "path"), ("P1", "01", "data/01.fil")])
    run_here(config, outdated=True)
    assert by_beam(config, "outdated") == {"01": False}
    return config


@pytest.mark.parametrize(
    ("raised", "redone"),
    [
        ("fold", {"fold"}),
        ("sift", {"dedisperse", "sift", "fold"}),
        ("bank", {"bank", "dedisperse", "search", "sift", "fold"}),
        ("mask", {"mask", "dedisperse", "search", "sift", "fold"}),
    ],
)
@pytest.mark.usefixtures("blank_plots", "no_forecast")
def test_outdated_redoes_only_the_stages_concerned(renewed, tmp_path, monkeypatch, raised, redone):
    config = copy_survey(renewed, tmp_path / "survey")
    raise_revision(monkeypatch, raised)
    assert (by_beam(config, "outdated"), plan_survey(config)["jobs"]) == ({"01": True}, 0)
    assert run_survey(config)
    planned = plan_survey(config, cores=1, outdated=True)["jobs"]
    published = (config.parent / "results/candidates.csv").stat().st_mtime_ns
    jobs = run_here(config, outdated=True)
    assert ({job.stage for job in jobs.values()}, len(jobs)) == (redone, planned)
    assert (config.parent / "results/candidates.csv").stat().st_mtime_ns > published
    assert by_beam(config, "outdated") == {"01": False}
    assert_found(config, ["01"])
    for name in (name for name, job in jobs.items() if job.stage == raised != "fold"):
        made = stored_revisions(config.parent / "results/work" / name)
        assert made[raised] == NAMED[raised].revision


@pytest.mark.slow
def test_the_driver_renews_the_chosen_beam_and_keeps_its_label(config):
    run = roemer("run", config, "--outdated", "--beam", "01", "--cores", 1)
    assert run.returncode == 0, run.stderr
    assert (by_beam(config, "outdated")["01"], by_beam(config, "outdated")["02"]) == (False, True)
    assert_found(config, ["01", "02"])
    assert write_report(config).labelled == 1
    assert "Nothing to do" in roemer("run", config, "--outdated", "--beam", "01").stderr

import numpy as np
import pytest
from formats.foreign_files import noise, write_sigproc

from roemer.bank.limits import orbit_space
from roemer.bank.request import BankRequest
from roemer.config.file import load_config
from roemer.cost.plan import plan_survey
from roemer.errors import UsageError
from roemer.formats.observation.reader import open_observation
from roemer.formats.stores.bank import Bank, write_bank
from roemer.jobs.search import SEARCH
from roemer.jobs.stage import Task
from roemer.orbit import kepler
from roemer.orbit.epoch import Mjd
from roemer.run.driver import run_survey
from roemer.survey.state import Survey
from roemer.survey.status import survey_status

PLAIN = "searches:\n  plain: {orbit: isolated}\n"


def survey(folder, settings, given="", bands=(8,), **keys):
    rows = ["pointing,beam,path"]
    for index, nchans in enumerate(bands):
        write_sigproc(folder / f"{index}.fil", noise((4096, nchans), 8), **keys)
        rows.append(f"p,{index},{index}.fil")
    (folder / "beams.csv").write_text("\n".join(rows))
    (folder / "given.txt").write_text(given)
    (folder / "config.yaml").write_text(f"manifest: beams.csv\ndm: {{max: 10}}\n{settings}")
    return folder / "config.yaml"


@pytest.mark.parametrize("command", [plan_survey, run_survey])
@pytest.mark.parametrize(
    ("settings", "given", "cause"),
    [
        (PLAIN + "rfi: {killfile: given.txt}", "1\n0\n1\n", "lists 3 channels"),
        (PLAIN + "rfi: {killfile: given.txt}", "0:7", "drops every channel"),
        (PLAIN + "rfi: {killfile: gone.txt}", "", "gone.txt"),
        (PLAIN + "rfi: {zaplist: given.txt}", "50 wide\n", "line 1"),
        (PLAIN + "catalogue: given.txt", "NAME,RAJ\n", "no column is named DECJ"),
        ("searches:\n  own: {bank: given.txt}", "1 2\n", "2 columns"),
        (
            "searches:\n  a: {orbit: circular, min_spin_period_ms: 9, par: given.txt}",
            "F0 3",
            "no orbit",
        ),
    ],
)
def test_a_file_that_would_fail_every_beam_stops_plan_and_run(
    tmp_path, settings, given, cause, command
):
    with pytest.raises(UsageError, match=cause):
        command(survey(tmp_path, settings, given))
    assert not (tmp_path / "results").exists()


def test_before_any_data_exist_plan_tries_the_killfile_on_what_is_expected(tmp_path):
    expect = "expect: {duration_s: 9, tsamp_us: 1000, nchans: 8, fch1_mhz: 1400, foff_mhz: -1}\n"
    config = survey(tmp_path, PLAIN + expect + "rfi: {killfile: given.txt}", "1\n0\n", bands=())
    with pytest.raises(UsageError, match="lists 2 channels"):
        plan_survey(config)
    (tmp_path / "given.txt").unlink()
    assert "given.txt does not exist yet" in plan_survey(config)["notes"][0]


def test_plan_says_once_that_a_killfile_fits_only_some_beams(tmp_path):
    config = survey(tmp_path, PLAIN + "rfi: {killfile: given.txt}", "1\n" * 8, bands=(8, 4, 4))
    assert sum("Some beams will fail" in note for note in plan_survey(config)["notes"]) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("search", "band_hz"),
    [
        ("orbit: isolated, min_spin_period_ms: 100, harmonics: 16", 40.4),
        ("orbit: isolated, min_spin_period_ms: 100", 500),  # narrow pulses need the whole band
        ("bank: bank.h5", 40.4),
    ],
)
def test_plan_shows_the_band_that_the_run_searches(tmp_path, search, band_hz):
    write_bank(tmp_path / "bank.h5", Bank(kepler.motions(), "isolated", 4.096, 10.0))
    path = survey(tmp_path, f"searches:\n  slow: {{{search}}}")
    plan, config = plan_survey(path), load_config(path)
    task = Task(config, open_observation(tmp_path / "0.fil"), search="slow")
    with task.files:
        searched_hz = task.result(SEARCH).band_hz
    assert plan["searches"]["slow"]["band_hz"] == searched_hz == pytest.approx(band_hz)
    is_noted = any("leaves out periods under 24.75 ms" in note for note in plan["notes"])
    assert is_noted == (band_hz < 500)


def test_a_bank_from_a_par_file_has_the_orbit_of_the_beams_date(tmp_path):
    par = tmp_path / "a.par"
    par.write_text("F0 40\nBINARY DD\nPB 0.1\nA1 1.4\nE 0.5\nOM 80\nOMDOT 10\nT0 56347.5\n")
    request = BankRequest(orbit="elliptical", min_spin_period_ms=20, par=par)
    space = orbit_space(request, 600, Mjd(60000, 0.0))
    assert np.degrees(space.omega_rad) == pytest.approx([180, 180], abs=0.001)


def started(config_path):
    beams = Survey.open(config_path)
    beams.note_start(reading := beams.read(beams.beams[0]))
    return reading.products, survey_status(config_path)["beams"][0]["warnings"]


def test_a_site_from_the_config_ends_the_warning_and_redoes_the_series(tmp_path):
    before, (warning,) = started(survey(tmp_path, PLAIN, telescope_id=77))
    assert "the site of telescope '77' is unknown" in warning
    after, warnings = started(survey(tmp_path, PLAIN + "header: {telescope: GBT}", telescope_id=77))
    assert not warnings and after.receipt != before.receipt


def test_status_says_that_samples_do_not_look_like_noise(tmp_path):
    config = survey(tmp_path, PLAIN)
    write_sigproc(tmp_path / "0.fil", np.random.default_rng(0).integers(0, 256, (4096, 8), "u1"))
    assert "uniform over their whole range" in started(config)[1][0]

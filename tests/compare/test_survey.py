import pandas as pd
import pytest
from tiny_survey import candidates, change_config, finished_jobs, roemer, run_here, write_survey

from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Pulsar


def test_catalogue_added_to_a_finished_survey_labels_it_and_renews_its_page_without_a_job(tmp_path):
    config = write_survey(tmp_path, [("P", "01", "01.tim")])
    pulsar = Pulsar(0.1234, dm=30, snr=40)
    simulate_beam(tmp_path / "01.tim", BeamSpec(16.384, 1e-3, nchans=1, pulsars=(pulsar,)))
    run_here(config)
    assert roemer("report", config).returncode == 0
    assert candidates(config)[0]["verdict"] == "candidate"

    rows = "PSRJ,RAJ,DECJ,P0,DM\nJSEEN,17:48,-24:48,0.1234,30\nJFAINT,17:48,-24:50,0.7,90\n"
    (tmp_path / "known.csv").write_text(rows)
    change_config(config, catalogue="known.csv")
    assert roemer("run", config).returncode == 0
    assert (candidates(config)[0]["verdict"], candidates(config)[0]["known_as"]) == (
        "known",
        "JSEEN",
    )
    listed = pd.read_csv(tmp_path / "results/known_pulsars.csv")
    assert listed[["name", "found"]].to_numpy().tolist() == [["JFAINT", "no"], ["JSEEN", "yes"]]
    assert "JFAINT" in (tmp_path / "results/report.html").read_text()
    assert finished_jobs(config) == []


@pytest.mark.parametrize("telescope, is_asked", [("MeerKAT", True), ("FAST", False)])
def test_init_asks_for_the_widths_that_no_header_tells(tmp_path, telescope, is_asked):
    for beam in (1, 2):
        simulate_beam(tmp_path / f"{beam}.fil", BeamSpec(1.0, telescope=telescope, dec_deg=beam))
    run = roemer("init", tmp_path / "survey", *tmp_path.glob("*.fil"))
    assert (run.returncode, "`width_arcmin`" in run.stdout) == (0, is_asked)

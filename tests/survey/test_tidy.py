import pytest
from tiny_survey import beam_folder, candidates, run_here, write_beam, write_survey

from roemer import survey_status
from roemer.formats.stores.peaks import read_peaks
from roemer.survey.state import Survey
from roemer.survey.tidy import tidy

SEARCH = {"orbit": "acceleration", "min_spin_period_ms": 20, "max_acceleration_ms2": 1e5}


@pytest.fixture
def config(tmp_path, blank_plots):
    write_beam(tmp_path / "a.fil")
    settings = {"searches": {"s": SEARCH | {"harmonics": 8}}, "cluster": {"chunk_minutes": 0.004}}
    run_here(config := write_survey(tmp_path, [("p", "01", "a.fil")], **settings))
    return config


def test_a_finished_beam_keeps_one_file_a_search_and_is_sifted_again_from_it(config):
    folder, listed, survey = beam_folder(config, "01"), candidates(config), Survey.open(config)
    chunks = sorted(folder.glob("peaks-*"))
    before, products = read_peaks(chunks), survey.states()[0].products
    chunks[0].rename(aside := config.parent / "aside")
    tidy(survey.layout, products)
    assert len(list(folder.glob("peaks-*"))) == len(chunks) - 1 > 2
    aside.rename(chunks[0])
    tidy(survey.layout, products)
    (joined,) = folder.glob("peaks-*")
    assert len(list(folder.iterdir())) == 6
    assert len(before.peaks) and (read_peaks([joined]).peaks == before.peaks).all()
    for path in [*folder.glob("sifted-*"), *folder.glob("done-*")]:
        path.unlink()
    assert [job.stage for job in run_here(config).values()] == ["dedisperse", "sift", "fold"]
    assert candidates(config) == listed
    assert not survey_status(config)["beams"][0]["outdated"]

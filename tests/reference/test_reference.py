import json

import pytest
from reference_surveys import FOLDER, TEXT, cen_x3, simulated, summary
from tiny_survey import candidates, roemer, run_here


def assert_as_pinned(config, name, duration_s):
    """Another CPU may end a refinement on another step, so digits are not compared."""
    found, pinned = summary(config), json.loads((FOLDER / f"{name}.json").read_text())
    advice = f"If this is meant, raise the stage's revision and run `make reference SURVEYS={name}`"
    assert len(found["candidates"]) == len(pinned["candidates"]), advice
    for row, expected in zip(found["candidates"], pinned["candidates"], strict=True):
        assert row == {name: expected[name] for name in TEXT} | {
            "apparent_hz": pytest.approx(expected["apparent_hz"], abs=0.3 / duration_s),
            "dm": pytest.approx(expected["dm"], abs=1),
            "search_sigma": pytest.approx(expected["search_sigma"], rel=0.02),
            "sigma": pytest.approx(expected["sigma"], rel=0.02),
            "snr_fold": pytest.approx(expected["snr_fold"], rel=0.03),
        }, advice
    assert found["revisions"] == pinned["revisions"], advice


def test_a_simulated_survey_gives_its_pinned_candidates(tmp_path):
    run_here(config := simulated(tmp_path))
    assert_as_pinned(config, "simulated", 131)


@pytest.mark.slow
def test_cen_x3_comes_first_through_roemer_run(public_data, tmp_path):
    run = roemer("run", config := cen_x3(tmp_path), "--cores", 1)
    assert run.returncode == 0, run.stderr
    first = candidates(config)[0]
    assert float(first["period_s"]) == pytest.approx(4.7967, abs=5e-4)
    assert (first["verdict"], float(first["sigma"]) > 11) == ("candidate", True)
    assert_as_pinned(config, "cen_x3", 143_200)

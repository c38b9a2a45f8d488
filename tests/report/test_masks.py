import base64
import io
from dataclasses import replace

import numpy as np
import pytest
from memory_beam import ArrayObservation
from PIL import Image
from tiny_survey import run_here, write_survey

import roemer
from roemer.formats.stores.mask import Mask, write_mask
from roemer.report.masks import summarise_mask
from roemer.report.review import write_report
from roemer.rfi.flagging import find_mask
from roemer.rfi.settings import RfiSettings
from roemer.survey.status import survey_status


def pixels(summary):
    png = Image.open(io.BytesIO(base64.b64decode(summary["page"]["mask"])))
    return np.array(png.convert("RGBA")).transpose(2, 0, 1)


def test_picture_shows_the_fitted_level_and_gain(tmp_path):
    samples = 50 + np.random.default_rng(0).standard_normal((24_576, 16))
    samples[6144:] += 10
    samples[18_432:] = 60 + 2 * (samples[18_432:] - 60)
    write_mask(tmp_path / "mask.h5", find_mask(ArrayObservation(samples), RfiSettings()), {})
    summary = summarise_mask(tmp_path / "mask.h5", None)
    assert summary["page"]["level_span"] == pytest.approx(10, rel=0.05)
    assert summary["page"]["gain_span"] == pytest.approx(2, rel=0.05)
    level, gain = pixels(summary)[3, 32:].reshape(2, 16, 96).argmax(axis=1)
    assert (set(level[:23]), set(level[25:])) == ({14}, {2})
    assert (set(gain[:71]), set(gain[73:])) == ({14}, {2})


def test_picture_shows_where_a_beam_is_masked_or_noisy(tmp_path):
    weight = np.ones((192, 64), "f4")
    weight[:, 10:12] = weight[:48] = 0
    mask = Mask.of_cells(256, weight, weight, True)
    mask.relative_weight[288:] *= 0.25
    mask = replace(mask, snr_kept=0.7384, warnings=("Much is lost.",))
    write_mask(tmp_path / "mask.h5", mask, {})
    summary = summarise_mask(tmp_path / "mask.h5", {"stamp": 0})
    assert summary["warnings"] == ["Much is lost."]
    assert summary["page"]["flagged"] == round(1 - 0.75 * 62 / 64, 4)
    assert summary["page"]["snr_kept"] == 0.738
    red, _, blue, opacity = pixels(summary)[:, :32]
    assert np.array_equal(opacity == 255, weight[::2, ::2].T == 0)
    assert not opacity[6:, 24:72].any()
    assert (red > blue)[:, :24].all()
    assert (blue > red)[6:, 72:].all()
    assert summarise_mask(tmp_path / "absent.h5", summary) is None


def test_beam_that_lost_much_is_warned_of_in_status_and_on_the_page(tmp_path):
    config = write_survey(tmp_path, [("P", "01", "beam.fil")])
    dropouts = {"dropouts": [{"start_s": 3.0, "duration_s": 8.0}]}
    spec = {"duration_s": 16.384, "tsamp_s": 1e-3, "nchans": 16, "interference": dropouts}
    roemer.simulate_beam(tmp_path / "beam.fil", **spec)
    run_here(config)
    (warning,) = survey_status(config)["beams"][0]["warnings"]
    missing, lost = warning.split(" In all, ")
    assert missing.startswith("48.8% of the samples are dropped")
    assert lost.startswith("49% of the beam is masked")
    assert write_report(config).page.read_text().count(lost) == 1

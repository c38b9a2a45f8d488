import base64
import io
from dataclasses import replace

import numpy as np
from PIL import Image

from roemer.formats.stores.mask import Mask, write_mask
from roemer.report.masks import summarise_mask


def test_picture_shows_where_a_beam_is_masked_or_noisy(tmp_path):
    weight = np.ones((192, 64), "f4")
    weight[:, 10:12] = weight[:48] = 0
    mask = replace(Mask.of_cells(256, weight, weight, True), warnings=("Much is lost.",))
    mask.relative_weight[144:] *= 0.25
    write_mask(tmp_path / "mask.h5", mask, {})
    summary = summarise_mask(tmp_path / "mask.h5", {"stamp": 0})
    assert summary["warnings"] == ["Much is lost."]
    assert summary["page"]["flagged"] == round(1 - 0.75 * 62 / 64, 4)
    assert summary["page"]["snr_kept"] == round(np.sqrt((0.5 + 0.25 / 4) * 62 / 64), 3)
    png = Image.open(io.BytesIO(base64.b64decode(summary["page"]["mask"])))
    red, _, blue, opacity = np.array(png.convert("RGBA")).transpose(2, 0, 1)
    assert np.array_equal(opacity == 255, weight[::2, ::2].T == 0)
    assert not opacity[6:, 24:72].any()
    assert (red > blue)[:, :24].all()
    assert (blue > red)[6:, 72:].all()
    assert summarise_mask(tmp_path / "absent.h5", summary) is None

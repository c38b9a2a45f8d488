import numpy as np
import pytest
from formats.foreign_files import TSAMP_S, noise, write_sigproc

from roemer.errors import InputError
from roemer.formats.observation.reader import open_observation

DATA = noise((300, 8), 2)


def part(folder, start, stop, **keys):
    keys = {"tstart": 60000.999999 + start * TSAMP_S / 86400} | keys
    return write_sigproc(folder / f"{start}.fil", DATA[start:stop], 2, **keys)


def test_consecutive_files_in_any_order_are_one_beam(tmp_path):
    beam = open_observation([part(tmp_path, *span) for span in ((101, 200), (200, 300), (0, 101))])
    assert beam.header.warnings == ()
    for start, count in [(0, 999), (90, 20), (110, 20), (300, 5)]:
        assert beam.read(start, count).dtype == np.uint8
        assert np.array_equal(beam.read(start, count), DATA[start : start + count])


def test_a_gap_between_files_is_missing_data(tmp_path):
    beam = open_observation([part(tmp_path, 0, 100), part(tmp_path, 137, 300)])
    expected = DATA.astype("f4")
    expected[100:137] = np.nan
    assert np.array_equal(beam.read(0, 999), expected, equal_nan=True)
    assert beam.read(0, 10).dtype == np.float32
    assert beam.header.warnings == ("0.037 s are missing before 137.fil.",)
    assert beam.header.gap_samples == 37


@pytest.mark.parametrize(
    ("start", "keys", "cause"),
    [
        (90, {}, "begins 0.01 s before"),
        (100, {"tstart": None}, "no start time"),
        (100, {"tstart": 60005.0}, "separate pointings"),
        (100, {"fch1": 1400.0}, "in channel frequencies"),
        (100, {"src_dej": -4230.0}, "in position"),
        (100, {"tsamp": 2e-3}, "in sampling time"),
    ],
)
def test_files_that_are_not_one_beam_are_refused(tmp_path, start, keys, cause):
    with pytest.raises(InputError, match=cause):
        open_observation([part(tmp_path, 0, 100), part(tmp_path, start, 300, **keys)])

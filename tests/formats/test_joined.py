import numpy as np
import pytest
from formats.foreign_files import TSAMP_S, noise, write_sigproc

from roemer.config.discovery import discover_beams
from roemer.errors import InputError
from roemer.formats.observation.overrides import HeaderSettings
from roemer.formats.observation.reader import checked_header, open_observation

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


@pytest.mark.parametrize(
    "starts",
    [
        (86399.9 / 86400, 1 + 0.9 / 86400),  # by the clock
        (86399.9 / 86400, 1 + 1.9 / 86400),  # counted on
        (86399.9 / 86401, 1 + 0.9 / 86400),  # by astropy
    ],
)
def test_parts_across_a_leap_second_are_one_beam(tmp_path, starts):
    files = [
        part(tmp_path, *span, tstart=57753 + start, tsamp=0.02)
        for span, start in zip(((0, 100), (100, 300)), starts, strict=True)
    ]
    assert np.array_equal(open_observation(files).read(0, 999), DATA)
    assert len(discover_beams([tmp_path], tmp_path).beams) == 1


@pytest.mark.parametrize("unit", [1e-30, 1e-25, 1e22])
def test_floats_of_any_size_keep_their_digits_and_can_be_squared(tmp_path, unit):
    data = ((64 + noise((300, 8), 32)) * unit).astype("f4")
    path = write_sigproc(tmp_path / "a.fil", data, 32)
    samples = open_observation(path).read(0, 300)
    assert len(np.unique(samples.astype("f8") / data)) == 1 and 1e-5 < samples.var() < 1
    assert checked_header(path).warnings == ()


def test_channels_that_were_shifted_are_pointed_out_and_can_be_shifted_back(tmp_path):
    sky, frequencies_mhz = noise((9000, 1024), 8), 1500.0 - np.arange(1024)
    delays = np.rint(20 / 2.41e-4 * (frequencies_mhz**-2 - 1500.0**-2) / TSAMP_S).astype(int)
    shifted = np.column_stack([np.roll(row, -by) for row, by in zip(sky.T, delays, strict=True)])
    path = write_sigproc(tmp_path / "a.fil", shifted, refdm=20.0)
    (warning,) = open_observation(path).header.warnings
    assert "`refdm` of 20" in warning and "`header.channels_shifted`" in warning
    assert not open_observation(path, HeaderSettings(channels_shifted=False)).header.warnings
    beam, lost = open_observation(path, HeaderSettings(channels_shifted=True)), delays.max()
    assert beam.header.tstart.second == pytest.approx(43200 + lost * TSAMP_S)
    assert np.array_equal(beam.read(0, 9000), sky[lost:])
    assert np.array_equal(beam.read(4000, 200), sky[lost + 4000 :][:200])

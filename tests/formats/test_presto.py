import numpy as np
import pytest
from formats.foreign_files import write_presto
from hypothesis import given
from hypothesis import strategies as st

from roemer.errors import InputError
from roemer.formats.observation.header import Header
from roemer.formats.observation.presto import create_presto
from roemer.formats.observation.reader import open_observation, with_companions
from roemer.orbit.epoch import Mjd


@pytest.fixture
def dat(tmp_path):
    return write_presto(tmp_path / "x_DM10.00_DM33.dat", np.arange(101))


def edit_inf(dat, old, new, encoding="utf-8"):
    inf = dat.with_suffix(".inf")
    inf.write_bytes(inf.read_text().replace(old, new).encode(encoding))


def test_either_file_opens_the_pair_and_the_header_gives_the_dm(dat):
    for path in (dat, dat.with_suffix(".inf")):
        beam = open_observation(path)
        header = beam.header
        assert np.array_equal(beam.read(0, 999), np.arange(101)[:, None])
        assert (header.dm, list(header.frequencies_mhz)) == (42.5, [1499.5])
        assert (header.ra_deg, header.dec_deg) == pytest.approx((271.75, -12.5 / 60))
        assert (str(header.tstart), header.source) == ("60000.123456789012345", "Pulsar = unknown")
        assert set(with_companions([path])) == {dat, dat.with_suffix(".inf")}


def test_an_inf_that_passed_through_windows_reads_the_same(dat):
    edit_inf(dat, "42.5", "42,5")
    edit_inf(dat, "\n", " \r\n", "utf-16")
    assert open_observation(dat).header.dm == 42.5


def test_a_barycentred_series_refers_to_infinite_frequency(dat):
    edit_inf(dat, "0=no)  =  0", "0=no)  =  1")
    header = open_observation(dat).header
    assert (header.barycentric, header.frequencies_mhz, header.band_top_mhz) == (True, None, 1499.5)


def test_padding_is_missing_data(dat):
    beam = open_observation(write_presto(dat, np.arange(20), pairs=[(0, 4), (8, 14), (19, 19)]))
    assert list(np.flatnonzero(np.isnan(beam.read(6, 99))) + 6) == [6, 7, 15, 16, 17, 18]


@pytest.mark.parametrize(
    ("stated", "used", "warning"), [(30, 20, "20 of 30"), (10, 10, "holds 20")]
)
def test_a_length_that_differs_from_the_inf_is_reported(dat, stated, used, warning):
    header = open_observation(write_presto(dat, np.arange(20), stated)).header
    assert header.nsamples == used
    assert warning in header.warnings[0]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.001", "fast", "line 9: it has 'fast', which is not a number"),
        ("Width of each", "Length of each", "no line 'Width of each"),
        (" Any additional notes:\n", "", "line 14: this contradicts line 10"),
    ],
)
def test_a_bad_inf_is_refused_with_its_line(dat, old, new, cause):
    edit_inf(dat, old, new)
    with pytest.raises(InputError, match=cause):
        open_observation(dat)


def test_a_dat_without_its_inf_asks_for_it(dat):
    dat.with_suffix(".inf").unlink()
    with pytest.raises(InputError, match=r"needs x_DM10.00_DM33.inf beside it"):
        open_observation(dat)


@given(st.integers(1, 101), st.floats(-90, 90), st.floats(0, 86399))
def test_a_written_inf_states_the_true_length(tmp_path_factory, length, dec_deg, second):
    path = tmp_path_factory.getbasetemp() / "written.dat"
    header = Header(path, 7, 1, 32, 64e-6, Mjd(60000, second), np.array([1400.0]), -1, 9, dec_deg)
    with create_presto(path, header) as append:
        append(np.arange(length))
    read = open_observation(path).header
    assert (read.nsamples, read.tsamp_s, len(read.warnings)) == (length, 64e-6, 1)
    assert "the telescope is unknown" in read.warnings[0]
    assert (read.ra_deg, read.dec_deg) == pytest.approx((9, dec_deg), abs=1e-8)
    assert abs(read.tstart.seconds_since(header.tstart)) < 1e-9
    assert {line[40] for line in path.with_suffix(".inf").read_text().splitlines()[:20]} == {"="}


def test_peasoups_inf_gives_its_telescope_by_number_and_its_band_as_a_channels_width(tmp_path):
    inf = write_presto(tmp_path / "a.dat", range(9)).with_suffix(".inf")
    band = "=  300\n Total bandwidth (Mhz)                  =  300.000000\n Any"
    inf.write_text(inf.read_text().replace("Parkes", "64").replace("=  1\n Any", band))
    header = open_observation(inf).header
    assert (header.telescope, header.frequencies_mhz[0], header.foff_mhz) == ("MeerKAT", 1499.5, -1)
    assert "as peasoup writes it" in header.warnings[0]


def test_a_series_from_a_big_endian_machine_keeps_its_values(tmp_path):
    samples = np.random.default_rng(1).normal(900, 30, 200).astype("f4")
    beam = open_observation(write_presto(tmp_path / "a.dat", samples.byteswap()))
    assert np.array_equal(beam.read(0, 200)[:, 0], samples)

import numpy as np
import pytest
from astropy.io import fits
from formats.foreign_files import write_sigproc

from roemer.formats.observation.reader import open_observation


def whole(path):
    beam = open_observation(path)
    return beam.header, beam.read(0, beam.header.nsamples)


def strongest_hz(series, tsamp_s, low_hz, high_hz):
    frequencies = np.fft.rfftfreq(len(series), tsamp_s)
    inside = (frequencies > low_hz) & (frequencies < high_hz)
    return frequencies[inside][np.abs(np.fft.rfft(series - series.mean()))[inside].argmax()]


def test_every_flavour_of_time_series_holds_0_to_15(public_data):
    paths = sorted(public_data.glob("formats/fake_*"))
    assert len(paths) == 10
    for path in paths:
        header, block = whole(path)
        assert header.tsamp_s == 64e-6
        assert all("Earth's motion" in warning for warning in header.warnings)
        assert list(block[:, 0] - 128 * ("_int8" in path.name)) == list(range(16))


@pytest.mark.parametrize("nbits", [1, 2, 4])
def test_parkes_data_at_few_bits_follow_the_same_data_at_eight(public_data, nbits):
    fine = whole(public_data / "formats/parkes_8bit_1.fil")[1]
    header, coarse = whole(public_data / f"formats/parkes_{nbits}bit.fil")
    assert coarse.shape == (4096, 832)
    assert (header.telescope, header.frequencies_mhz[-1]) == ("Parkes", 706.0)
    assert np.corrcoef(fine[:500].ravel(), coarse[:500].ravel())[0, 1] > 0.7


def test_the_consecutive_parkes_files_join_and_show_the_mains(public_data):
    header, block = whole(sorted(public_data.glob("formats/parkes_8bit_*.fil"), reverse=True))
    assert (header.nsamples, header.warnings) == (8192, ())
    assert strongest_hz(block.mean(1), header.tsamp_s, 20, 80) == pytest.approx(50, abs=0.25)


def test_real_psrfits_matches_astropy_and_has_its_high_bits_first(public_data):
    path = public_data / "formats/parkes_4bit.sf"
    header, block = whole(path)
    rows = fits.getdata(path, "SUBINT")
    stored = rows["DATA"].reshape(2, -1)
    raw = np.stack([stored >> 4, stored & 15], -1).reshape(2, 2048, 4, 416)
    scales, offsets = (rows[name].reshape(2, 1, 4, 416) for name in ("DAT_SCL", "DAT_OFFS"))
    expected = ((raw - 7.5) * scales + offsets)[:, :, :2].sum(2).reshape(4096, 416)
    assert np.all(np.abs(block - expected) <= 1e-6 * np.abs(expected).max(0))
    assert (header.dm, header.foff_mhz, header.warnings) == (56.712, -8.0, ())
    assert header.tstart.second == pytest.approx(28543.3605, abs=1e-9)


def test_the_gbt_pulsar_is_in_both_of_its_files(public_data):
    (dat, first), (tim, second) = (
        whole(public_data / f"real/GBT_J1807-0847.{x}") for x in ("dat", "tim")
    )
    assert (dat.nsamples, tim.nsamples) == (131072, 131130)
    assert abs(dat.tstart.seconds_since(tim.tstart)) < 1e-6
    for fact in ("ra_deg", "dec_deg", "dm", "frequencies_mhz", "site_itrf_m"):
        assert getattr(dat, fact) == pytest.approx(getattr(tim, fact))
    for block in (first, second):
        assert strongest_hz(block[:, 0], dat.tsamp_s, 2, 9) == pytest.approx(6.1077, abs=0.03)


@pytest.mark.parametrize("key", [None, 1, -1])
@pytest.mark.parametrize("name", ["B1929+10", "B1508+55"])
def test_lovells_signed_bytes_read_right_whatever_the_header_says(public_data, tmp_path, name, key):
    data = np.fromfile(public_data / f"real/lovell_{name}.int8", "i1")[:, None]
    block = whole(write_sigproc(tmp_path / "a.tim", data, signed=key))[1]
    assert np.array_equal(block, data.astype(int) + 128)


def test_the_tutorial_beam_has_no_site_and_no_position(public_data):
    header = open_observation(public_data / "simulated/tutorial.fil").header
    assert (header.nsamples, header.nchans, header.nbits) == (187520, 64, 2)
    assert (header.telescope, header.site_itrf_m, header.ra_deg, header.dec_deg) == (None,) * 4

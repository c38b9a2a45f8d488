import numpy as np
import pytest
from astropy.io import fits
from formats.foreign_files import TSAMP_S, noise, write_psrfits, write_sigproc
from hypothesis import given, settings
from hypothesis import strategies as st

from roemer.errors import InputError
from roemer.formats.observation.overrides import HeaderSettings
from roemer.formats.observation.reader import open_observation
from roemer.formats.observation.telescopes import identify
from roemer.orbit.epoch import Mjd

ROW_S = 16 * TSAMP_S
START = Mjd(60000, 43200.0)


@pytest.fixture
def sf(tmp_path):
    return tmp_path / "beam.sf"


@pytest.mark.parametrize("nbits", [1, 2, 4, 8, 16, 32])
def test_sigproc_and_psrfits_give_the_same_samples_in_either_channel_order(sf, nbits):
    data = noise((64, 1, 12), nbits)
    fil = open_observation(write_sigproc(sf.with_suffix(".fil"), data, nbits))
    for step in (1, -1):
        columns = {"DAT_FREQ": np.tile(fil.header.frequencies_mhz[::step], (4, 1))}
        beam = open_observation(write_psrfits(sf, data[..., ::step].copy(), nbits, columns=columns))
        assert np.array_equal(beam.read(3, 99)[:, ::step], fil.read(3, 99))
        assert np.array_equal(beam.header.frequencies_mhz[::step], fil.header.frequencies_mhz)
        assert beam.header.foff_mhz == -step
        for fact in ("nsamples", "tstart", "ra_deg", "dec_deg", "site_itrf_m", "warnings"):
            assert getattr(beam.header, fact) == getattr(fil.header, fact)


@settings(max_examples=25)
@given(
    nbits=st.sampled_from([1, 2, 4, 8, 16, 32]),
    pols=st.sampled_from([(1, "AA+BB", 1), (2, "AABB", 2), (4, "AABBCRCI", 2), (4, "IQUV", 1)]),
    shared_scales=st.booleans(),
    start=st.integers(0, 50),
    count=st.integers(0, 50),
)
def test_each_row_has_its_own_scales_offsets_and_weights(
    tmp_path_factory, nbits, pols, shared_scales, start, count
):
    (npol, pol_type, summed), rng = pols, np.random.default_rng(2)
    data = noise((48, npol, 5), nbits)
    scales, offsets = rng.uniform(1, 9, (2, 3, 1 if shared_scales else npol, 5)).astype("f4")
    weights = rng.choice([0, 0.5, 1], (3, 5)).astype("f4")
    path = write_psrfits(
        tmp_path_factory.getbasetemp() / "scaled.sf",
        data,
        nbits,
        columns={
            "DAT_SCL": scales.reshape(3, -1),
            "DAT_OFFS": offsets.reshape(3, -1),
            "DAT_WTS": weights,
        },
        subint={"ZERO_OFF": 0.5, "POL_TYPE": pol_type},
    )
    values = (data - 0.5) * scales.repeat(16, 0) + offsets.repeat(16, 0)
    expected = values[:, :summed].sum(1) * np.where(weights, weights, np.nan).repeat(16, 0)
    block = open_observation(path).read(start, count)
    np.testing.assert_allclose(block, expected[start : start + count], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("nbits", "dtype", "form", "flag"),
    [
        (4, "i1", "B", 1),
        (8, "i1", "B", 1),
        (8, "i1", "B", 0),
        (16, "i2", "I", "*"),
        (16, "i2", "B", 1),
        (32, "i4", "J", 1),
        (32, "f4", "B", 0),
    ],
)
def test_signed_samples_keep_their_values(sf, nbits, dtype, form, flag):
    data = np.random.default_rng(3).integers(-8, 8, (32, 1, 8)).astype(dtype)
    beam = open_observation(write_psrfits(sf, data, nbits, subint={"SIGNINT": flag}, form=form))
    assert np.array_equal(beam.read(0, 32), data[:, 0])
    assert bool(beam.header.warnings) == (nbits == 8 and not flag)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("dtype", "mean", "sigma"),
    [("u2", 30000, 2000), ("u2", 100, 9), ("u2", 32768, 9000), ("i2", 0, 40), ("f4", 5e9, 1e8)],
)
def test_wide_samples_in_a_column_of_bytes_have_either_order(sf, dtype, mean, sigma, order):
    data = np.random.default_rng(3).normal(mean, sigma, (64, 1, 8)).astype(dtype)
    cards = {"SIGNINT": int(dtype == "i2")}
    write_psrfits(sf, data, 8 * data.itemsize, subint=cards, form="B", order=order)
    beam = open_observation(sf)
    assert np.array_equal(beam.read(0, 64), data[:, 0]) and not beam.header.warnings


@pytest.mark.parametrize("zero_off", [127.5, -127.5])
def test_the_size_of_zero_off_is_subtracted(sf, zero_off):
    data, scales = noise((32, 1, 4), 8), np.float32([[1] * 4, [2] * 4])
    write_psrfits(sf, data, columns={"DAT_SCL": scales}, subint={"ZERO_OFF": zero_off})
    expected = (data[:, 0] - 127.5) * scales.repeat(16, 0)
    assert np.array_equal(open_observation(sf).read(0, 32), expected)


@pytest.mark.parametrize("pol_type", ["*", "AABBCRCI"])
def test_levels_reveal_stokes_parameters_that_pol_type_does_not_name(sf, pol_type):
    data, offsets = noise((256, 4, 4), 8), np.float32([[900] * 4 + [-128] * 12] * 4)
    write_psrfits(sf, data, 8, 64, {"DAT_OFFS": offsets}, subint={"POL_TYPE": pol_type})
    assert np.array_equal(open_observation(sf).read(0, 256), data[:, 0] + 900.0)


@settings(max_examples=25)
@given(
    places=st.lists(st.integers(3, 12), min_size=2, max_size=6, unique=True),
    offs_sub=st.sampled_from(["dates", "zero", "absent"]),
)
def test_rows_take_the_places_that_offs_sub_or_else_indexval_gives(
    tmp_path_factory, places, offs_sub
):
    data, places = noise((16 * len(places), 1, 4), 8), np.array(places, float)
    times = {"dates": (places + 0.5) * ROW_S, "zero": 0 * places, "absent": None}[offs_sub]
    columns = {"OFFS_SUB": times, "INDEXVAL": 0 * places if offs_sub == "dates" else places + 1}
    path = write_psrfits(tmp_path_factory.getbasetemp() / "rows.sf", data, columns=columns)
    beam, expected = open_observation(path), np.full((int(np.ptp(places)) + 1, 16, 4), np.nan)
    expected[(places - places.min()).astype(int)] = data.reshape(-1, 16, 4)
    assert np.array_equal(beam.read(0, 999), expected.reshape(-1, 4), equal_nan=True)
    assert beam.header.tstart.seconds_since(START) == pytest.approx(places.min() * ROW_S, abs=1e-9)


@pytest.mark.parametrize(
    ("named", "stated", "used"), [("Parkes", "FAST", "FAST"), ("Arecibo", "GBT", "Arecibo")]
)
def test_a_site_far_from_its_telescope_brings_a_warning(sf, named, stated, used):
    cards = dict(zip(("ANT_X", "ANT_Y", "ANT_Z"), identify(stated)[1], strict=True))
    write_psrfits(sf, noise((16, 1, 4), 8), primary={"TELESCOP": named, **cards})
    header = open_observation(sf).header
    assert header.site_itrf_m == pytest.approx(identify(used)[1])
    assert f"km from its telescope, {named}" in header.warnings[0]
    header = open_observation(sf, HeaderSettings(telescope=named)).header
    assert (header.site_itrf_m, header.warnings) == (identify(named)[1], ())


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_gaps_between_rows_are_missing_data(sf, dtype):
    data, places = noise((96, 1, 4), 8), np.array([100, 101, 104, 105, 106.5, 107.5])
    columns = {"OFFS_SUB": ((places + 0.5) * ROW_S).astype(dtype)}
    beam = open_observation(write_psrfits(sf, data, columns=columns))
    expected = np.full((136, 4), np.nan)
    for row, first in enumerate((places - 100) * 16):
        expected[int(first) :][:16] = data[16 * row :, 0][:16]
    assert np.array_equal(beam.read(0, 999), expected, equal_nan=True)
    assert np.array_equal(beam.read(40, 30), expected[40:70], equal_nan=True)
    assert beam.header.tstart.seconds_since(START) == pytest.approx(100 * ROW_S, abs=1e-9)
    assert beam.header.warnings == ("0.04 s are missing between its rows.",)
    assert beam.header.gap_samples == 40


@pytest.mark.parametrize("offs_sub", [None, np.zeros(4), np.full(4, np.nan)])
def test_without_usable_row_times_nsuboffs_dates_the_file(sf, offs_sub):
    write_psrfits(sf, noise((64, 1, 4), 8), columns={"OFFS_SUB": offs_sub}, subint={"NSUBOFFS": 5})
    header = open_observation(sf).header
    assert header.nsamples == 64
    assert header.tstart.seconds_since(START) == pytest.approx(5 * ROW_S, abs=1e-9)
    assert len(header.warnings) == (offs_sub is not None)


def test_files_that_share_a_start_are_joined_by_their_row_times(tmp_path):
    data = noise((64, 1, 4), 2)
    later = {"OFFS_SUB": np.array([2.5, 3.5]) * ROW_S}
    second = write_psrfits(tmp_path / "a.sf", data[32:], 2, columns=later)
    beam = open_observation([second, write_psrfits(tmp_path / "b.sf", data[:32], 2)])
    assert np.array_equal(beam.read(0, 99), data[:, 0])


def test_a_file_cut_inside_a_row_is_read_as_far_as_it_goes(sf):
    data = noise((64, 1, 4), 8)
    with fits.open(write_psrfits(sf, data)) as hdus:
        end = hdus.fileinfo(1)["datLoc"] + 3 * hdus[1].header["NAXIS1"]
    sf.write_bytes(sf.read_bytes()[: end - 9])
    beam = open_observation(sf)
    assert np.array_equal(beam.read(0, 99), data[:45, 0])
    assert "45 of 64" in beam.header.warnings[0]


def test_rows_that_a_crashed_writer_never_counted_are_found(sf):
    data = noise((64, 1, 256), 8)
    card = b"NAXIS2  = %20d"
    sf.write_bytes(write_psrfits(sf, data).read_bytes().replace(card % 4, card % 0))
    beam = open_observation(sf)
    assert np.array_equal(beam.read(0, 99), data[:, 0])
    assert "never counted" in beam.header.warnings[0]


def test_nstot_ends_a_last_row_that_is_not_full(sf):
    header = open_observation(write_psrfits(sf, noise((64, 1, 4), 8), subint={"NSTOT": 59})).header
    assert (header.nsamples, header.warnings) == (59, ())


@pytest.mark.parametrize(
    ("cards", "position"),
    [
        ({}, (271.75, -12.5 / 60)),
        ({"RA": 271.75, "DEC": -0.25}, (271.75, -0.25)),
        ({"RA": "*", "COORD_MD": "J2000", "STT_CRD1": "01:00:00", "STT_CRD2": "+2:30"}, (15, 2.5)),
        ({"RA": "*", "DEC": "*"}, (None, None)),
        ({"EQUINOX": 1950.0}, (None, None)),
    ],
)
def test_positions_are_read_in_each_spelling(sf, cards, position):
    header = open_observation(write_psrfits(sf, noise((16, 1, 4), 8), primary=cards)).header
    assert (header.ra_deg, header.dec_deg) == pytest.approx(position)


def test_an_unknown_telescope_without_a_site_brings_a_warning(sf):
    write_psrfits(sf, noise((16, 1, 4), 8), primary={"TELESCOP": "Dwingeloo", "IBEAM": "M07"})
    header = open_observation(sf).header
    assert "the site of telescope 'Dwingeloo' is unknown" in header.warnings[0]
    assert header.beam_number == 7


def test_an_unknown_telescope_is_placed_by_its_antenna_cards(sf):
    cards = {"TELESCOP": "Dwingeloo", "ANT_X": 3839348.0, "ANT_Y": 430403.0, "ANT_Z": 5057990.0}
    header = open_observation(write_psrfits(sf, noise((16, 1, 4), 8), primary=cards)).header
    assert (header.telescope, header.site_itrf_m) == ("Dwingeloo", (3839348, 430403, 5057990))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"primary": {"OBS_MODE": "PSR"}, "subint": {"NBIN": 1024}}, "folded profiles"),
        ({"subint": {"EXTNAME": "RATE"}}, "no SUBINT table"),
        ({"subint": {"NSBLK": 17}}, "17 samples of 32 bits in rows of 64 bytes"),
        ({"subint": {"TBIN": "*"}}, "no TBIN"),
        ({"columns": {"DAT_SCL": np.ones((1, 3))}}, "3 values of DAT_SCL"),
        ({"columns": {"DAT_FREQ": None}}, "no channel frequencies"),
    ],
)
def test_a_table_that_cannot_be_searched_is_refused_with_its_cause(sf, changes, cause):
    with pytest.raises(InputError, match=cause):
        open_observation(write_psrfits(sf, noise((16, 1, 4), 8), **changes))

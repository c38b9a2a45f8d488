import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from formats.foreign_files import noise, packed, write_sigproc
from hypothesis import given
from hypothesis import strategies as st

from roemer.errors import InputError
from roemer.formats.observation.header import Header
from roemer.formats.observation.packing import pack, unpack
from roemer.formats.observation.reader import open_observation
from roemer.formats.observation.samples import unpack_plain
from roemer.formats.observation.sigproc import create_sigproc
from roemer.orbit.epoch import Mjd

DEPTHS = [1, 2, 4, 8, 16, 32]


@pytest.fixture
def fil(tmp_path):
    return tmp_path / "beam.fil"


@pytest.mark.parametrize("high_first", [False, True])
@pytest.mark.parametrize("nbits", [1, 2, 4])
def test_the_unpacking_kernel_equals_plain_numpy(nbits, high_first):
    data = np.arange(1027).astype(np.uint8)
    samples = unpack(data, nbits, high_first)
    assert np.array_equal(samples, unpack_plain(data, nbits, high_first))
    assert np.array_equal(packed(samples, nbits, high_first), data)
    assert np.array_equal(pack(samples, nbits), packed(samples, nbits, False))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("nchans", [1, 3, 16])
@pytest.mark.parametrize("nbits", DEPTHS)
def test_any_stretch_reads_back_at_any_depth(fil, nbits, nchans, order):
    data = noise((104, nchans), nbits)
    beam = open_observation(write_sigproc(fil, data, nbits, order))
    assert (beam.header.nsamples, beam.header.warnings) == (104, ())
    for start, count in [(0, 104), (3, 7), (101, 50), (104, 1), (500, 5), (9, 0)]:
        block = beam.read(start, count)
        assert block.dtype == (np.uint8 if nbits <= 8 else np.float32)
        assert block.flags.c_contiguous and block.flags.writeable
        assert np.array_equal(block, data[start : start + count])


def test_threads_read_one_beam_at_the_same_time(fil):
    data = noise((4000, 64), 2)
    beam = open_observation(write_sigproc(fil, data, 2))
    with ThreadPoolExecutor(4) as pool:
        blocks = list(pool.map(lambda start: beam.read(start, 37), range(0, 4000, 37)))
    assert np.array_equal(np.concatenate(blocks), data)


@pytest.mark.parametrize("key", [None, 0, 1, -1])
@pytest.mark.parametrize(
    ("dtype", "mean", "sigma"),
    [("i1", 0, 1), ("i1", 10, 20), ("i1", 0, 60), ("u1", 128, 1), ("u1", 96, 20), ("u1", 128, 60)],
)
def test_the_data_tell_signed_from_unsigned_bytes(fil, dtype, mean, sigma, key):
    limits = np.iinfo(dtype)
    drawn = np.random.default_rng(1).normal(mean, sigma, (501, 8))
    data = np.clip(drawn.round(), limits.min, limits.max).astype(dtype)
    beam = open_observation(write_sigproc(fil, data, signed=key))
    assert beam.header.nsamples == 501
    assert np.array_equal(beam.read(0, 501), data.astype(int) - limits.min)
    contradicted = key in (None, 0) if dtype == "i1" else key == -1
    assert bool(beam.header.warnings) == contradicted


def test_bytes_that_only_touch_the_rails_are_unsigned(fil):
    data = noise((500, 8), 1) * np.uint8(255)
    assert np.array_equal(open_observation(write_sigproc(fil, data)).read(0, 500), data)


@pytest.mark.parametrize("key", [None, 1])
@pytest.mark.parametrize("mean", [0.02, 0.04, 0.1, 0.2, 0.4])
@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_powers_that_pile_up_near_zero_are_unsigned(fil, dtype, mean, key):
    top = np.iinfo(dtype).max
    data = np.random.default_rng(4).exponential(mean * top, (2000, 8)).clip(0, top).astype(dtype)
    beam = open_observation(write_sigproc(fil, data, 8 * data.itemsize, signed=key))
    assert np.array_equal(beam.read(0, 2000), data) and not beam.header.warnings


def test_signed_noise_of_under_one_step_is_signed(fil):
    data = np.random.default_rng(4).normal(0, 0.3, (500, 8)).round().astype("i1")
    assert np.array_equal(open_observation(write_sigproc(fil, data)).read(0, 500) - 128.0, data)


@pytest.mark.parametrize("nbits", [16, 32])
def test_samples_in_the_other_byte_order_than_their_header_keep_their_values(fil, nbits):
    data = np.random.default_rng(4).normal(9000, 300, (200, 4)).astype({16: "u2", 32: "f4"}[nbits])
    beam = open_observation(write_sigproc(fil, data.byteswap(), nbits))
    assert np.array_equal(beam.read(0, 200), data) and "byte order" in beam.header.warnings[0]


@pytest.mark.parametrize(
    ("dtype", "levels", "is_stokes"),
    [
        ("f4", (90, 0, 0, 0), True),
        ("f4", (90, -15, 3, 0), True),
        ("f4", (90, 0), True),
        ("u1", (190, 128, 128, 128), True),
        ("u1", (64, 128, 128, 128), True),
        ("u1", (128, 0, 0, 0), True),  # an unsigned I beside signed Q, U and V
        ("i2", (900, 0, 0, 0), True),
        ("f4", (90, 60, 0, 0), False),
        ("u1", (90, 90, 0, 0), False),
        ("f4", (90, 35, 0, 0), False),
        ("u1", (200, 40), False),
        ("u1", (96, 115, 128, 128), False),
    ],
)
def test_the_levels_tell_stokes_parameters_from_powers(fil, dtype, levels, is_stokes):
    drawn = np.random.default_rng(5).normal(np.array(levels)[:, None], 9, (300, len(levels), 8))
    data = drawn.astype(int).astype(dtype)
    beam = open_observation(write_sigproc(fil, data, 8 * data.itemsize))
    assert np.array_equal(beam.read(0, 300), data[:, : 2 - is_stokes].astype("f4").sum(axis=1))
    assert any("Stokes parameters, and I" in text for text in beam.header.warnings) == is_stokes


def test_a_weak_second_receiver_is_not_stokes_q(fil):
    data = (noise((300, 2, 8), 32) + 10) * np.float32([[1], [0.1]])
    assert np.array_equal(open_observation(write_sigproc(fil, data, 32)).read(0, 300), data.sum(1))


@given(
    extra=st.dictionaries(
        st.from_regex(r"x[a-z_0-9]{0,12}", fullmatch=True),
        st.integers(-(2**31), 2**31 - 1)
        | st.floats()
        | st.sampled_from(["", "night", "period", "two words, é", b"", b"\1", b"\0" * 40]),
        min_size=1,
        max_size=3,
    ),
    order=st.sampled_from("<>"),
    is_last=st.booleans(),
)
def test_unknown_keys_are_skipped_and_named(tmp_path_factory, extra, order, is_last):
    path, data = tmp_path_factory.getbasetemp() / "keys.fil", noise((8, 4), 8)
    beam = open_observation(
        write_sigproc(path, data, 8, order, **extra, ibeam=None if is_last else 7)
    )
    assert np.array_equal(beam.read(0, 9), data)
    assert beam.header.beam_number == (None if is_last else 7)
    assert repr(next(iter(extra))) in beam.header.warnings[0]


def test_known_keys_of_another_size_keep_their_values(fil):
    keys = {"npuls": 3, "nbeams": 13.0, "ibeam": (5).to_bytes(8, "little"), "refdm": 30}
    header = open_observation(write_sigproc(fil, noise((8, 4), 8), **keys, a=1, b="c")).header
    assert (header.beam_number, header.dm, header.nsamples) == (5, 30, 8)
    assert "'npuls', 'nbeams', 'ibeam', 'refdm', 'a', 'b'." in header.warnings[0]


@pytest.mark.parametrize("order", "<>")
def test_signed_16_bit_samples_keep_their_values(fil, order):
    data = np.random.default_rng(1).normal(0, 30, (200, 4)).astype("i2")
    assert np.array_equal(open_observation(write_sigproc(fil, data, 16, order)).read(0, 200), data)


@pytest.mark.parametrize("nifs", [2, 4])
@pytest.mark.parametrize("nbits", [2, 8, 32])
def test_the_first_two_polarisations_are_summed(fil, nifs, nbits):
    data = noise((50, nifs, 8), nbits)
    beam = open_observation(write_sigproc(fil, data, nbits))
    assert np.array_equal(beam.read(5, 99), data[5:, 0].astype("f4") + data[5:, 1])
    assert bool(beam.header.warnings) == (nifs == 4)


def test_infinities_count_as_missing(fil):
    data = np.array([[1, np.inf], [np.nan, -np.inf]], "f4")
    block = open_observation(write_sigproc(fil, data, 32)).read(0, 2)
    assert np.array_equal(block, [[1, np.nan], [np.nan, np.nan]], equal_nan=True)


def test_a_channel_table_replaces_fch1_and_foff(fil):
    for table, uneven in (([1400.0, 1402.0, 1404.0, 1406.0], 0), ([1400, 1402, 1404, 1500], 1)):
        write_sigproc(fil, noise((8, 4), 8), table=table, fch1=None, foff=None)
        header = open_observation(fil).header
        assert (list(header.frequencies_mhz), header.foff_mhz) == (table, 2.0)
        assert len(header.warnings) == uneven


def test_a_declination_just_south_of_the_equator_is_negative(fil):
    header = open_observation(write_sigproc(fil, noise((8, 4), 8))).header
    assert (header.ra_deg, header.dec_deg) == pytest.approx((271.75, -12.5 / 60), abs=1e-12)


@pytest.mark.parametrize(
    ("ra", "dec", "warned"),
    [(None, None, 0), (0.0, 0.0, 0), (-1.0, -1.0, 0), (250000.0, 0.0, 1), (129900.0, np.nan, 1)],
)
def test_placeholders_are_not_positions(fil, ra, dec, warned):
    write_sigproc(fil, noise((8, 4), 8), src_raj=ra, src_dej=dec, telescope_id=0, tstart=0.0)
    header = open_observation(fil).header
    assert (header.ra_deg, header.dec_deg, header.site_itrf_m, header.tstart) == (None,) * 4
    assert len(header.warnings) == warned + 1
    assert "the telescope and the position and the start time are unknown" in header.warnings[-1]


def test_a_time_series_that_kept_its_filterbanks_nchans_has_one_channel(tmp_path):
    path = write_sigproc(tmp_path / "a.tim", noise((97, 1), 32), 32, data_type=2, nchans=64)
    header = open_observation(path).header
    assert (header.nsamples, header.nchans, len(header.warnings)) == (97, 1, 1)


def test_a_coherently_dedispersed_filterbank_states_its_dm(fil):
    for refdm, dm in ((56.7, 56.7), (0.0, None)):
        assert open_observation(write_sigproc(fil, noise((8, 4), 8), refdm=refdm)).header.dm == dm


def test_a_file_cut_inside_its_data_is_read_as_far_as_it_goes(fil):
    data = noise((100, 16), 8)
    fil.write_bytes(write_sigproc(fil, data).read_bytes()[:-165])
    beam = open_observation(fil)
    assert np.array_equal(beam.read(0, 100), data[:89])
    assert "cut short" in beam.header.warnings[0]
    assert (
        "100 of 150" in open_observation(write_sigproc(fil, data, nsamples=150)).header.warnings[0]
    )


def test_a_file_that_shrinks_while_it_is_read_is_an_error(fil):
    beam = open_observation(write_sigproc(fil, noise((100, 16), 8)))
    fil.write_bytes(fil.read_bytes()[:-1])
    with pytest.raises(InputError, match="shrunk"):
        beam.read(90, 10)


def test_a_file_cut_anywhere_in_its_header_says_so(fil):
    whole = write_sigproc(fil, noise((0, 4), 8)).read_bytes()
    for length in range(len(whole) + 1):
        fil.write_bytes(whole[:length])
        cause = {0: "is empty", len(whole): "no samples"}.get(length, f"header \\({length} bytes")
        with pytest.raises(InputError, match=cause):
            open_observation(fil)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"nchans": 2**30}, "1,073,741,824 channels"),
        ({"nchans": None}, "no nchans"),
        ({"nifs": 9}, "9 polarisations"),
        ({"tsamp": 0.0}, "sampling time of 0"),
        ({"tsamp": np.nan}, "sampling time of nan"),
        ({"foff": 0.0}, "same frequency"),
        ({"foff": -600.0}, "between -300 and 1500 MHz"),
        ({"fch1": None}, "neither fch1"),
        ({"table": [1400.0]}, "1 frequencies for 4 channels"),
        ({"data_type": 3}, "folded profiles"),
        ({"nbits": 64}, "64 bits"),
    ],
)
def test_a_header_that_cannot_be_right_is_refused_with_its_cause(fil, keys, cause):
    with pytest.raises(InputError, match=cause):
        open_observation(write_sigproc(fil, noise((8, 4), 8), **keys))


@given(
    nbits=st.sampled_from(DEPTHS),
    nchans=st.integers(1, 9),
    cuts=st.lists(st.integers(0, 40), max_size=4),
    ra_deg=st.floats(0.001, 359.999),
    dec_deg=st.floats(-90, 90),
    even=st.booleans(),
)
def test_what_is_written_in_any_blocks_reads_back(
    tmp_path_factory, nbits, nchans, cuts, ra_deg, dec_deg, even
):
    path, data = tmp_path_factory.getbasetemp() / "written.fil", noise((40, nchans), nbits)
    frequencies = 1400.0 + np.arange(nchans) ** (1 if even else 2)
    header = Header(
        path,
        40,
        nchans,
        nbits,
        64e-6,
        Mjd(60000, 21600.0),
        frequencies,
        1.0,
        ra_deg,
        dec_deg,
        "GBT",
    )
    with create_sigproc(path, header) as append:
        for block in np.split(data, sorted(cuts)):
            append(block)
    beam = open_observation(path)
    assert np.array_equal(beam.read(0, 99), data)
    assert np.array_equal(beam.header.frequencies_mhz, frequencies)
    assert (beam.header.ra_deg, beam.header.dec_deg) == pytest.approx((ra_deg, dec_deg), abs=1e-8)
    assert (beam.header.tstart, beam.header.telescope) == (header.tstart, "GBT")


def test_a_write_that_fails_leaves_no_file(fil):
    with pytest.raises(KeyError), create_sigproc(fil, Header(fil, 1, 1, 8, 1e-3)):
        raise KeyError
    assert not list(fil.parent.iterdir())


def test_opening_a_header_imports_nothing_slow(fil):
    code = (
        "import sys, pathlib; from roemer.formats.observation.reader import open_observation; "
        "open_observation(pathlib.Path(sys.argv[1])); "
        "print({'numba', 'astropy', 'scipy', 'h5py'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, write_sigproc(fil, noise((8, 4), 2), 2)]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "set()\n"

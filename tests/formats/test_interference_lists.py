import numpy as np
import pytest
from formats.foreign_files import noise, write_rfifind, write_sigproc
from hypothesis import given
from hypothesis import strategies as st

from roemer.config.file import load_config
from roemer.config.setting_files import check_setting_files
from roemer.errors import InputError
from roemer.formats.ancillary.killfile import read_channel_mask
from roemer.formats.ancillary.zaplist import read_zaplist
from roemer.formats.observation.header import Header
from roemer.formats.observation.reader import open_observation


def header_of(folder, nchans=4, **keys):
    return open_observation(write_sigproc(folder / "a.fil", noise((8, nchans), 8), **keys)).header


def zapped(folder, name, text):
    (folder / name).write_text(text)
    zaps = read_zaplist(folder / name)
    return np.column_stack([zaps.low_hz, zaps.high_hz, zaps.barycentric]).round(9).tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-32"])
@pytest.mark.parametrize(
    "text", ["1\n0\n1\n1\n", "keep\r\n1\r\n0 # GPS\r\n\r\n1.0\r\n1", "1,0,1,1"]
)
def test_a_killfile_keeps_its_ones_in_the_files_order(tmp_path, text, encoding):
    (tmp_path / "kill.mask").write_bytes(text.encode(encoding))
    mask = read_channel_mask(tmp_path / "kill.mask", header_of(tmp_path))
    assert list(mask.keep) == [True, False, True, True]
    assert list(mask.flagged(0, 8)) == [False] * 4


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1\n0\n1\n", "lists 3 channels, and .* has 4"),
        ("", "lists 0 channels"),
        ("0 1\n1 0\n2 1\n3 1", "line 3: 2 is neither 0 nor 1"),
    ],
)
def test_a_killfile_for_another_band_is_refused(tmp_path, text, cause):
    (tmp_path / "kill").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_channel_mask(tmp_path / "kill", header_of(tmp_path))


@given(
    flagged=st.lists(st.sets(st.integers(0, 3)), min_size=2, max_size=6),
    ascending=st.booleans(),
    start=st.integers(0, 700),
    count=st.integers(0, 250),
)
def test_an_rfifind_mask_counts_channels_from_the_lowest(
    tmp_path_factory, flagged, ascending, start, count
):
    folder = tmp_path_factory.getbasetemp()
    header = header_of(folder, **({"fch1": 1497.0, "foff": 1.0} if ascending else {}))
    mask = read_channel_mask(write_rfifind(folder / "m", 4, flagged, [0], [1]), header)
    by_sample = np.zeros((1000, 4), bool)
    for interval, channels in enumerate(flagged):
        by_sample[100 * interval : 100 * interval + 100, list(channels)] = True
    by_sample[100:200] = True
    step = 1 if ascending else -1
    assert list(mask.flagged(start, count)[::step]) == list(by_sample[start:][:count].any(0))
    assert (list(mask.keep[::step]), mask.warnings) == ([False, True, True, True], ())


def test_a_mask_of_other_data_is_refused_or_reported(tmp_path):
    path = write_rfifind(tmp_path / "m.mask", 4, [[1], [2]], mjd=59000.0)
    assert "MJD 59000" in read_channel_mask(path, header_of(tmp_path)).warnings[0]
    assert "1497 MHz" in read_channel_mask(path, header_of(tmp_path, fch1=900.0)).warnings[0]
    with pytest.raises(InputError, match="mask of 4 channels"):
        read_channel_mask(path, header_of(tmp_path, 8))
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="cut short"):
        read_channel_mask(path, header_of(tmp_path))


@pytest.mark.parametrize(
    ("name", "text", "bands"),
    [
        ("a.txt", "50 0.2", [[49.8, 50.2, 0]]),
        ("a.txt", "B1937+21 field\n0.1 0.2\n50 0.2", [[0, 0.3, 0], [49.8, 50.2, 0]]),
        ("a.zaplist", "50 0.2", [[49.9, 50.1, 0]]),
        ("a.txt", "  50 0.2\nB 7.5 1", [[49.9, 50.1, 0], [7, 8, 1]]),
        ("a.zaplist", ";50;0,2\nB;7,5;1", [[49.9, 50.1, 0], [7, 8, 1]]),
        ("a.zaplist", "# zaplist: half-width\n50 0.2", [[49.8, 50.2, 0]]),
        ("a.zap", "49 51", [[49, 51, 0]]),
        ("a.txt", "49 51", [[49, 51, 0]]),
        ("a.BIRDS", "50 0.2\n7 1 2", [[49.9, 50.1, 0], [6.5, 7.5, 0], [13.5, 14.5, 0]]),
        ("a.txt", "#Zaplist: Birds\n7 1 2 1 1", [[6.5, 7.5, 1], [13, 15, 1]]),
        ("a.txt", "# nothing yet", []),
        ("a.txt", "Freq(kHz) Width(mHz)\n0.05 200", [[49.8, 50.2, 0]]),
        ("a.txt", "# Spin freq [kHz] Half width [Hz]\n0.05 0.2 Hz", [[49.8, 50.2, 0]]),
        ("a.txt", "freq_khz,width_khz\n0.05,0.0002", [[49.8, 50.2, 0]]),
        ("a.txt", "f;w\nkHz;Hz\n0.05;0.2", [[49.8, 50.2, 0]]),
        ("a.txt", "# Birdies (Parkes) 2022\n# second pass\n50 0.2 second try", [[49.8, 50.2, 0]]),
        ("a.txt", "freq full_width\n50 0.2", [[49.9, 50.1, 0]]),
        ("a.txt", "f_min f_max\n49 51", [[49, 51, 0]]),
        ("a.txt", "# zaplist: half-width\n9 10\n60 1", [[0, 19, 0], [59, 61, 0]]),
    ],
)
def test_each_form_of_zap_list_gives_its_bands(tmp_path, name, text, bands):
    assert zapped(tmp_path, name, text) == bands


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.txt", "50 0.1\n60", "line 2: expected a frequency and a width"),
        ("a.txt", "50 -0.1", "line 1: 50 and -0.1"),
        ("a.txt", "50 0.1 3", "more than two columns"),
        ("a.txt", "\n# zaplist: wide\n50 1", "line 2: 'wide' is not one of"),
        ("a.txt", "width freq\n0.1 50\n0.2 100", "line 1: width stands in column 1"),
        ("a.txt", "0.1 50\n0.2 100", "Put the frequency first"),
        ("a.txt", "49.9 50.1\n99.8 100.2\n60 0.1", "line 3: this is no rising range"),
        ("a.txt", "49.9 50.1\n100.2 99.8\n199 201", "line 2: this is no rising range"),
        ("a.zaplist", "50 0.1\n0.9 1.1\n60 0.1", "line 2: 0.9 and 1.1 look like the ends"),
        ("a.txt", "50.1 49.9", "line 1: 50.1 and 49.9 look like the ends"),
        ("a.txt", "Period(ms) Width(ms)\n20 0.1", "line 1: Period is in 'ms'"),
        ("a.txt", "# period width\n20 0.1", "line 1: period is no frequency"),
        ("a.txt", "freq (Hz), width (bins)\n20, 3", "line 1: width is in 'bins'"),
        ("a.txt", "# all frequencies are in kHz\n20 0.1", "line 1: it is not clear which column"),
        ("a.txt", "1.2kHz 0.1\n50 0.1", "line 1: '1.2kHz' is not"),
        ("a.txt", "50 Hz 0.1 Hz\n60 0.1", "line 1: 'Hz' is not"),
        ("a.txt", "50 0.1\n60 100 mHz", "line 2: a number is followed by the unit mHz"),
        ("a.zap", "49 51\n61 59", "line 2: the band ends at 59"),
        ("a.birds", "50 0.1 1e12", "line 1: expected a count of harmonics"),
        ("a.birds", "P J0437-4715 50", "line 1: pulsars cannot be zapped by name"),
    ],
)
def test_a_bad_zap_list_is_refused_with_its_line(tmp_path, name, text, cause):
    with pytest.raises(InputError, match=cause):
        zapped(tmp_path, name, text)


@pytest.mark.parametrize(
    ("name", "first_band", "guessed"),
    [
        ("default_zaplist.txt", (49.9, 50.1), False),
        ("47tuc.zaplist", (49.95, 50.05), True),
        ("Lband.birds", (28.71, 28.81), False),
        ("einstein_at_home.zap", (59.9, 60.1), False),
    ],
)
def test_public_zap_lists_are_read_and_a_guess_is_reported(public_data, name, first_band, guessed):
    zaps = read_zaplist(public_data / "lists" / name)
    assert (zaps.low_hz[0], zaps.high_hz[0]) == pytest.approx(first_band)
    assert bool(zaps.warnings) == guessed


def test_a_list_that_takes_much_of_the_band_brings_a_warning(tmp_path):
    (tmp_path / "c.yaml").write_text(
        "manifest: m.csv\nrfi: {zaplist: a.zap}\nsearches: {a: {orbit: isolated}}"
    )
    for text, expected in (("10 50\n20 40", []), ("10 50\n40 90\n990 2000", ["removes 9%"])):
        (tmp_path / "a.zap").write_text(text)
        warnings = check_setting_files(load_config(tmp_path / "c.yaml", False), [])
        assert [warning[6:16] for warning in warnings] == expected


def test_the_public_killfile_is_read(public_data, tmp_path):
    path = public_data / "lists/default_killfile.txt"
    assert np.array_equal(read_channel_mask(path, header_of(tmp_path, 1024)).keep, np.loadtxt(path))


def dropped(folder, text, step_mhz=-1.0):
    """The dropped channels' numbers from the lowest frequency, and the warnings."""
    (folder / "kill.txt").write_text(text)
    frequencies_mhz = 1400 + step_mhz * np.arange(32)
    mask = read_channel_mask(
        folder / "kill.txt", Header(folder, 9, 32, 8, 1, None, frequencies_mhz)
    )
    return sorted(frequencies_mhz[~mask.keep] - frequencies_mhz.min()), mask.warnings


@pytest.mark.parametrize("step_mhz", [-1.0, 1.0])
@pytest.mark.parametrize(
    ("text", "is_warned"),
    [
        ("0:3,17,30:31", False),
        ("# from rfifind\n:3,17,30:\n", False),
        ("0,1,2,3,17,30,31\n", False),
        ("0:2:2,1:3:2,17,30:32", True),
        ("Channels\n0-3\n17\n30 - 31\n", True),
        ("0 1 2 3 17 30 31", True),
    ],
)
def test_listed_channels_count_from_the_lowest_as_in_presto(tmp_path, text, is_warned, step_mhz):
    channels, warnings = dropped(tmp_path, text, step_mhz)
    assert (channels, bool(warnings)) == ([0, 1, 2, 3, 17, 30, 31], is_warned)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0:3,32", "the channels 0 to 31, and no 32"),
        ("0:3\n9:5", "line 2: 9:5 holds no channel"),
        ("0:3,l7", "'l7' is not a channel"),
        ("1\n" * 31 + "7\n", "line 32: 7 is neither 0 nor 1"),
        ("4 7\n20 25\n", "4 is neither 0 nor 1"),
    ],
)
def test_a_list_that_could_drop_the_wrong_channels_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        dropped(tmp_path, text)

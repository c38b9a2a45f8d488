import numpy as np
import pytest
from compare.compared import FAST, MEERKAT, compared, place, row

from roemer.compare.aim import aim_of
from roemer.formats.ancillary.zaplist import read_zaplist
from roemer.formats.angles import separation_deg

RING = np.exp(1j * np.pi / 3 * np.arange(6))
MULTIBEAM = np.r_[0, 29.1 * RING, 50.8j * RING]
TILING = 0.15 * (np.arange(-5, 6) + 1j * np.arange(-5, 6)[:, None]).ravel()


def test_signal_in_beams_far_apart_is_interference_and_feeds_the_zap_list(tmp_path):
    rows = [row("01", 0, snr=50), row("08", 50.8, snr=30), row("02", 29.1, hz=31.0, snr=9)]
    table = compared(tmp_path, rows)
    assert list(zip(table["beam"], table["verdict"], strict=True)) == [
        ("02", "candidate"),
        ("01", "rfi"),
        ("08", "rfi"),
    ]
    assert table["reason"][1] == "in 2 beams, up to 51′ from the brightest"
    zaps = read_zaplist(tmp_path / "birdies.txt")
    assert (zaps.low_hz, zaps.high_hz) == (
        pytest.approx([20 - 2.3e-4]),
        pytest.approx([20 + 2.3e-4]),
    )


def test_bright_pulsar_in_neighbours_and_sidelobes_is_one_source_and_is_kept(tmp_path):
    rows = [
        row("01", 0, snr=400),
        row("02", 29.1, snr=200),
        row("05", -29.1, snr=90),
        row("08", 50.8, snr=11),
    ]
    table = compared(tmp_path, rows)
    assert set(table["verdict"]) == {"candidate"}
    assert set(table["source"]) == {"P50.0000ms_DM100.0"}


@pytest.mark.parametrize(
    "changes", [{"dm": 0.0}, {"false_alarms": 2.0}, {"pointing": "Q"}, {"hz": 20.002}]
)
def test_chance_likeness_in_a_far_beam_does_not_condemn_a_pulsar(tmp_path, changes):
    table = compared(tmp_path, [row("01", snr=12), row("08", 50.8, snr=8, **changes)])
    assert set(table["verdict"]) == {"candidate"}
    assert table["source"][0] != table["source"][1] or "false_alarms" in changes


@pytest.mark.parametrize("beams, verdict", [(3, "candidate"), (7, "rfi")])
def test_without_positions_the_number_of_beams_decides(tmp_path, beams, verdict):
    rows = [row(str(beam), ra_deg=None, dec_deg=None) for beam in range(beams)]
    assert set(compared(tmp_path, rows)["verdict"]) == {verdict}


def test_beams_at_one_place_on_seven_days_are_no_interference(tmp_path):
    table = compared(tmp_path, [row(day, day=day) for day in range(7)])
    assert (set(table["verdict"]), len(set(table["source"]))) == ({"candidate"}, 1)


@pytest.mark.parametrize(
    "band, published_arcmin",
    [
        (("Parkes", 1374), 14.0),
        (("FAST", 1420), 2.9),
        (("GBT", 1400), 9),
        (("Arecibo", 1420), 3.35),
    ],
)
def test_width_follows_the_telescope_and_band(band, published_arcmin):
    assert aim_of(None, *band, None).width_arcmin == pytest.approx(published_arcmin, rel=0.04)


def test_signal_that_is_even_over_five_beams_of_fast_is_interference(tmp_path):
    rows = [row(beam, 5.75 * beam) for beam in range(5)]
    silent = [row(f"s{beam}", 5j + 5.75 * beam) for beam in range(14)]
    assert set(compared(tmp_path, rows, silent=silent, band=FAST)["verdict"]) == {"rfi"}
    assert set(compared(tmp_path, rows, silent=silent)["verdict"]) == {"candidate"}


@pytest.mark.parametrize(
    "places, dm, verdict",
    [([0, 23], 150, "candidate"), ([0, 23], 0, "rfi"), ([0, 23, 11.5 + 20j], 150, "rfi")],
)
def test_two_slow_pulsars_may_share_a_period_in_a_short_pointing(tmp_path, places, dm, verdict):
    slow = {"hz": 1.08, "drift_hz": 1 / 300, "dm": dm, "dm_error": 3}
    rows = [row(beam, at, **slow) for beam, at in enumerate(places)]
    silent = [row(f"s{beam}", 5j + 5.75 * beam) for beam in range(14)]
    table = compared(tmp_path, rows, silent=silent, band=FAST)
    assert set(table["verdict"]) == {verdict}
    assert ("two pulsars" in table["reason"][0]) == (verdict == "candidate")


@pytest.mark.parametrize("widths", [{"tied": 0.15, "all": 60}, {"": 0.15}, {"tied": 0.15}])
def test_pulsar_in_a_tied_beam_and_the_incoherent_one_is_one_source(tmp_path, widths):
    rows = [row("tied", 1.2, snr=46), row("all", snr=12)]
    table = compared(tmp_path, rows, band=MEERKAT, widths=widths)
    assert (set(table["verdict"]), len(set(table["source"]))) == ({"candidate"}, 1)
    assert "all" not in widths or table["source_error_arcmin"][0] < 0.2
    assert not len(read_zaplist(tmp_path / "birdies.txt").low_hz)


@pytest.mark.parametrize("every, verdict", [(1, "rfi"), (9, "candidate")])
def test_signal_that_fills_a_tiling_is_interference_and_a_scattering_is_doubted(
    tmp_path, every, verdict
):
    beams = [row(k, at) for k, at in enumerate(TILING)]
    table = compared(tmp_path, beams[::every], silent=beams, band=MEERKAT, widths={"": 0.15})
    assert set(table["verdict"]) == {verdict}
    assert ("sidelobes" in table["reason"][0]) == (verdict == "candidate")


@pytest.mark.parametrize(
    "dm, error, verdict", [(100.0, 1, "candidate"), (100.0, 80, "candidate"), (0.0, 1, "rfi")]
)
def test_bright_pulsar_outside_a_tiling_shows_in_most_of_it_and_is_kept(
    tmp_path, dm, error, verdict
):
    """Far from a tied beam its dishes add with random phases, to an exponential distribution."""
    snrs = 40 * np.random.default_rng(0).exponential(size=len(TILING))
    beams = [row(k, at, dm=dm, dm_error=error, snr=snrs[k]) for k, at in enumerate(TILING)]
    rows = [
        row("all", dm=dm, dm_error=error, snr=8 * 40),
        *(one for one in beams if one.snr_fold > 8),
    ]
    table = compared(tmp_path, rows, silent=beams, band=MEERKAT, widths={"": 0.15, "all": 60})
    assert set(table["verdict"]) == {verdict}


def sidelobes(rng, arcmin):
    """Of 64 dishes over an octave, in units of one dish's S/N. The beams are 0.15′ wide."""
    dishes = rng.normal(size=(64, 2)) @ [1, 1j] * np.where(np.arange(64) < 44, 5, 25)
    phases = (
        np.linspace(0.7, 1.3, 24)[:, None, None] * np.outer(TILING - arcmin, dishes.conj()).real
    )
    return (np.abs(np.exp(1j * phases).sum(axis=2)) ** 2).mean(axis=0) / 64


@pytest.mark.parametrize("incoherent", [8, 0])
@pytest.mark.parametrize("is_on_sky, verdict", [(True, "candidate"), (False, "rfi")])
def test_smooth_sidelobes_tell_a_pulsar_from_interference_of_the_same_strengths(
    tmp_path, incoherent, is_on_sky, verdict
):
    rng = np.random.default_rng(0)
    snrs = 40 * sidelobes(rng, 2.0)
    assert np.median(snrs) > 0.45 * snrs.max()  # a wide band leaves them even
    snrs = snrs if is_on_sky else rng.permutation(snrs)
    rows = [row(k, at, snr=snrs[k]) for k, at in enumerate(TILING)]
    rows += [row("all", snr=incoherent * 40)] * bool(incoherent)
    table = compared(tmp_path, rows, band=MEERKAT, widths={"": 0.15, "all": 60})
    assert set(table["verdict"]) == {verdict}


@pytest.mark.parametrize("incoherent, verdict", [(8, "candidate"), (2, "rfi")])
def test_in_beams_that_do_not_touch_the_incoherent_one_decides(tmp_path, incoherent, verdict):
    rows = [row("all", snr=incoherent * 20), *(row(k, 3 * at) for k, at in enumerate(TILING))]
    table = compared(tmp_path, rows, band=MEERKAT, widths={"": 0.15, "all": 60})
    assert set(table["verdict"]) == {verdict}


@pytest.mark.parametrize("own", [{"drift_hz": 0.02, "dm": 5.0}, {"dm": 80.0}])
def test_pulsar_that_crosses_interference_is_not_condemned_with_it(tmp_path, own):
    rows = [row(k, at, dm=3.0, dm_error=30.0) for k, at in enumerate(MULTIBEAM)]
    table = compared(tmp_path, [*rows, row(0, snr=25, dm_error=0.3, **own)])
    assert list(table["verdict"]) == ["candidate"] + ["rfi"] * 13


def test_position_is_that_of_the_source_within_an_error_below_the_beams_width(tmp_path):
    truth = 0.21 - 0.04j
    snrs = 60 * np.exp(-4 * np.log(2) * np.abs((TILING - truth) / 0.15) ** 2)
    beams = [row(k, at, snr=snr) for k, (at, snr) in enumerate(zip(TILING, snrs, strict=True))]
    seen = [one for one in beams if one.snr_fold > 8]
    found = compared(tmp_path, seen, silent=beams, band=MEERKAT, widths={"": 0.15}).iloc[-1]
    miss_arcmin = 60 * separation_deg(place(truth), (found.source_ra_deg, found.source_dec_deg))
    assert miss_arcmin < found.source_error_arcmin < 0.07

from dataclasses import replace

import pandas as pd
import pytest

from roemer.compare.stage import compare_beams
from roemer.formats.ancillary.catalogue import KnownPulsar, read_catalogue
from roemer.formats.ancillary.zaplist import read_zaplist
from roemer.formats.tables.candidates import Candidate, write_candidates

RA, DEC = 267.0, -24.8
PULSAR = KnownPulsar("J1748-2448", RA, DEC + 0.05, 20.0, 0.0, None, 100.0, 0.0, 3.0)


def row(beam, north_arcmin=0.0, hz=20.0, dm=100.0, snr=20.0, **changes):
    made = Candidate(
        "P", beam, "plain", 0, 1 / hz, "60000.0", dm, None, None, None, None, None, None, None,
        snr, 1e-20, snr, "candidate", "plot.png", "", "barycentric", snr, 0.05, 1.0, hz, 2.3e-4,
        RA, DEC + north_arcmin / 60,
    )  # fmt: skip
    return replace(made, **changes)


def compared(folder, rows, pulsars=None, more_beams=()):
    write_candidates(folder / "beams.csv", rows)
    positions = {(r.pointing, r.beam): (r.ra_deg, r.dec_deg) for r in rows if r.ra_deg}
    compare_beams([folder / "beams.csv"], positions | dict(more_beams), pulsars, 14.0, folder)
    table = pd.read_csv(folder / "candidates.csv", dtype={"beam": str}, keep_default_na=False)
    assert len(table) == len(rows)
    return table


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
    assert table["source"][0] != table["source"][1] or "pointing" in changes


@pytest.mark.parametrize("beams, verdict", [(3, "candidate"), (7, "rfi")])
def test_without_positions_the_number_of_beams_decides(tmp_path, beams, verdict):
    rows = [row(str(beam), ra_deg=None, dec_deg=None) for beam in range(beams)]
    assert set(compared(tmp_path, rows)["verdict"]) == {verdict}


def test_binary_keeps_its_source_in_another_pointing(tmp_path):
    orbit = {"ecc": 0.0, "omega_deg": 0.0, "t0_mjd": "60000.0", "pb_s": 9000.0, "x_lts": 1.4}
    rows = [
        row("01", snr=30, **orbit),
        row("03", 8, hz=20.02, pointing="Q", **orbit),
        row("04", 300, pointing="R", snr=10),
    ]
    assert list(compared(tmp_path, rows)["source"][:2]) == ["P50.0000ms_DM100.0"] * 2


@pytest.mark.parametrize(
    "changes, verdict",
    [
        ({}, "known"),
        ({"hz": 40.002}, "known"),
        ({"hz": 20 * 2 / 3}, "known"),
        ({"hz": 20.02}, "candidate"),
        ({"dm": 130.0}, "candidate"),
        ({"north_arcmin": 60}, "candidate"),
    ],
)
def test_known_pulsar_needs_its_position_dm_and_spin(tmp_path, changes, verdict):
    table = compared(tmp_path, [row("01", **changes)], [PULSAR])
    assert (table["verdict"][0], table["known_as"][0]) == (
        verdict,
        PULSAR.name * (verdict == "known"),
    )


def test_harmonic_sorts_last_when_its_fundamental_is_listed(tmp_path):
    rows = [row("01", hz=60.0, snr=90), row("01"), row("01", hz=7.77, snr=8)]
    assert list(compared(tmp_path, rows, [PULSAR])["verdict"]) == ["known", "candidate", "harmonic"]


def test_crowded_cluster_does_not_explain_away_a_new_pulsar(tmp_path):
    cluster = [
        replace(PULSAR, name=f"J{n}", frequency_hz=100 + 13.7 * n, speed=3e-4) for n in range(40)
    ]
    rows = [row("01", hz=hz) for hz in (113.7 * 3 / 7, 127.4 * 5 / 3, 141.1 * 1.0002)]
    table = compared(tmp_path, rows, cluster).sort_values("apparent_hz")
    assert list(table["known_as"]) == ["", "J3", ""]


def test_pulsar_in_a_beam_with_no_match_is_listed_as_missed(tmp_path):
    compared(
        tmp_path, [row("01")], [PULSAR], {("Q", "02"): (RA, DEC), ("Q", "03"): (RA, DEC + 0.4)}
    )
    listed = pd.read_csv(tmp_path / "known_pulsars.csv", dtype=str)
    assert listed[["pointing", "beam", "found"]].to_numpy().tolist() == [
        ["Q", "02", "no"],
        ["P", "01", "yes"],
    ]


def test_atnf_catalogue_recognises_the_double_pulsar_anywhere_in_its_orbit(public_data, tmp_path):
    pulsars = read_catalogue(public_data / "lists" / "psr_catalog.txt")
    assert len(pulsars) > 4000
    place = {"ra_deg": 114.46, "dec_deg": -30.66, "dm": 48.9}
    rows = [row("01", hz=44.05407 * (1 + speed), **place) for speed in (-1e-3, 1e-3, 2e-3)]
    table = compared(tmp_path, rows, pulsars).sort_values("apparent_hz")
    assert list(table["known_as"]) == ["J0737-3039A", "J0737-3039A", ""]


def test_folder_of_par_files_is_a_catalogue(public_data):
    pulsars = {pulsar.name: pulsar for pulsar in read_catalogue(public_data / "lists")}
    assert len(pulsars) == 3
    assert pulsars["1748-2446A"].speed == pytest.approx(1.15e-4, rel=0.01)
    assert pulsars["1748-2446A"].dec_deg == pytest.approx(-24.77701, abs=1e-5)

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from compare.compared import DEC, MEERKAT, RA, compared, row

from roemer.compare.known import merged
from roemer.formats.ancillary.catalogue import KnownPulsar, read_catalogue
from roemer.formats.ancillary.par import read_par
from roemer.formats.ancillary.zaplist import read_zaplist

PULSAR = KnownPulsar("J1748-2448", RA, DEC + 0.05, 20.0, 0.0, None, 100.0, 0.0, 3.0)


@pytest.fixture
def atnf(public_data):
    return read_catalogue(public_data / "lists" / "psr_catalog.txt")


@pytest.mark.parametrize(
    "changes, verdict",
    [
        ({}, "known"),
        ({"hz": 40.002}, "known"),
        ({"hz": 20 * 2 / 3}, "known"),
        ({"hz": 20.02}, "candidate"),
        ({"dm": 130.0}, "candidate"),
        ({"arcmin": 60}, "candidate"),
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
    silent = [row("02", pointing="Q"), row("03", 24, pointing="Q")]
    compared(tmp_path, [row("01")], [PULSAR], silent)
    listed = pd.read_csv(tmp_path / "known_pulsars.csv", dtype=str)
    assert listed[["pointing", "beam", "found"]].to_numpy().tolist() == [
        ["Q", "02", "no"],
        ["P", "01", "yes"],
    ]


def test_atnf_catalogue_recognises_the_double_pulsar_anywhere_in_its_orbit(atnf, tmp_path):
    place = {"ra_deg": 114.46, "dec_deg": -30.66, "dm": 48.9}
    rows = [row("01", hz=44.05407 * (1 + speed), **place) for speed in (-1e-3, 1e-3, 2e-3)]
    table = compared(tmp_path, rows, atnf).sort_values("apparent_hz")
    assert list(table["known_as"]) == ["J0737-3039A", "J0737-3039A", ""]


def test_folder_of_par_files_is_a_catalogue(public_data):
    pulsars = {pulsar.name: pulsar for pulsar in read_catalogue(public_data / "lists")}
    assert len(pulsars) == 3
    assert pulsars["1748-2446A"].speed == pytest.approx(1.15e-4, rel=0.01)
    assert pulsars["1748-2446A"].dec_deg == pytest.approx(-24.77701, abs=1e-5)


def test_terzan_5_d_is_known_off_centre_and_a_pulsar_at_another_dm_is_not(atnf, tmp_path):
    aim = {"ra_deg": 267.02, "dec_deg": -24.7792 + 0.7 / 60, "hz": 212.134969, "dm_error": 0.07}
    rows = [row("01", dm=243.65, snr=30, **aim), row("01", dm=234.0, **aim)]
    table = compared(tmp_path, rows, atnf, band=MEERKAT, widths={"": 0.15})
    assert list(table["known_as"]) == ["J1748-2446D", ""]
    assert (table["verdict"][1], table["reason"][1]) == (
        "candidate",
        "resembles J1748-2446D, but its DM is 243.62",
    )
    assert table["source"][0] != table["source"][1]


@pytest.mark.parametrize("error, verdict", [(0.1, "candidate"), (2.0, "known")])
def test_dm_must_agree_within_the_catalogues_error(tmp_path, error, verdict):
    rows = [row("01", dm=104.0, dm_error=0.1)]
    assert compared(tmp_path, rows, [replace(PULSAR, dm_error=error)])["verdict"][0] == verdict


def test_binary_that_sweeps_across_an_isolated_pulsars_spin_is_not_that_pulsar(tmp_path):
    rows = [row("01", acceleration_ms2=50.0, drift_hz=0.007)]
    table = compared(tmp_path, rows, [replace(PULSAR, is_timed=True)])
    assert (table["verdict"][0], PULSAR.name in table["reason"][0]) == ("candidate", True)


def test_known_pulsar_that_fills_its_pointing_is_known_in_every_beam_and_no_birdie(tmp_path):
    table = compared(tmp_path, [row(k, 29.0 * k) for k in range(6)], [PULSAR])
    assert (set(table["verdict"]), len(set(table["source"]))) == ({"known"}, 1)
    assert not len(read_zaplist(tmp_path / "birdies.txt").low_hz)


def test_far_beam_holds_a_known_binary_only_at_the_spin_that_its_own_beam_saw(tmp_path):
    rows = [row("01", hz=20.01, snr=900), row("02", 58, hz=20.01, snr=12), row("03", -58, hz=19.99)]
    table = compared(tmp_path, rows, [replace(PULSAR, speed=1e-3)]).sort_values("beam")
    assert list(table["verdict"]) == ["known", "known", "candidate"]
    assert table["reason"].iloc[2] == "resembles J1748-2448, but it lies 61′ away"


@pytest.mark.parametrize("day", [0, 5, 10])
def test_timing_solution_knows_a_binary_only_where_its_orbit_puts_it(tmp_path, day):
    (path := tmp_path / "a.par").write_text(
        "PSRJ JA\nRAJ 17:48:00\nDECJ -24:48:00\nF0 20.000000000\nPEPOCH 60000\nDM 100\n"
        "BINARY BT\nPB 20\nA1 100\nT0 60000\nOM 0\nECC 0\n"
    )
    # It recedes fastest at the ascending node.
    shifts = 2 * np.pi * 100 / (20 * 86400) * np.cos(2 * np.pi * np.array([day, day + 4]) / 20)
    rows = [row("01", hz=20 * (1 - shift), day=day) for shift in shifts]
    table = compared(tmp_path, rows, read_catalogue(path), solutions={"JA": read_par(path)})
    assert list(table["known_as"]) == ["JA", ""]
    assert table["reason"][1] == "resembles JA, but its orbit gives another period"


def test_timing_solution_replaces_the_catalogues_entry_of_another_name(atnf, public_data):
    pulsars = merged(read_catalogue(public_data / "lists/Ter5A.par"), atnf)
    assert len(pulsars) == len(atnf)
    assert (pulsars[0].name, pulsars[0].s1400_mjy) == ("1748-2446A", 0.61)

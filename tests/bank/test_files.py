import dataclasses
import json
import sys

import bank_oracle
import h5py
import numpy as np
import pytest

from roemer.bank.build import build_bank
from roemer.bank.request import BankRequest
from roemer.cli.app import main
from roemer.errors import InputError, UsageError
from roemer.formats.stores.bank import Bank, describe_bank, read_bank, write_bank
from roemer.orbit import kepler

TIMES = np.linspace(0, 4000, 9)
LIMITS = {"min_spin_period_ms": 300, "orbital_period_h": [6, 12]}


@pytest.fixture(scope="module")
def small():
    return build_bank(BankRequest(orbit="circular", seed=7, **LIMITS), 4295)


def delays(bank):
    return kepler.delay_at_emission_s(bank.motions, TIMES)


def text_bank(tmp_path, text, bank_format=None):
    (tmp_path / "bank.txt").write_text(text)
    return read_bank(tmp_path / "bank.txt", bank_format)


def test_each_text_format_is_read_with_its_own_signs(tmp_path):
    header = "# ANGULAR_VELOCITY (rad/s) ASINI/C (lt-s) ORB_PHASE (rad)\n"
    assert np.allclose(
        delays(text_bank(tmp_path, header + "1e-3 2 0.7")), 2 * np.sin(1e-3 * TIMES - 0.7)
    )
    backwards = -2 * np.sin(1e-3 * TIMES + 0.7)
    assert np.allclose(delays(text_bank(tmp_path, f"{2000 * np.pi} 2 0.7")), backwards)
    assert np.allclose(delays(text_bank(tmp_path, "1e-3 2 0.7", "circular_2022")), backwards)
    eccentric = bank_oracle.roemer_delay(np.array([[1e-3, 2, 0.7, 1.1, 0.3]]), TIMES)
    for line in ("1e-3 2 0.7 1.1 0.3", "1e-3 2 0.7 1.1 0.3 6283.185 0.1114"):
        assert np.allclose(delays(text_bank(tmp_path, line)), eccentric)


def test_only_a_guessed_format_brings_a_warning(tmp_path, caplog):
    text_bank(tmp_path, "1e-3 2 0.7", "peasoup")
    assert not caplog.text
    text_bank(tmp_path, "1e-3 2 0.7")
    assert "circular_2022" in caplog.text


@pytest.mark.parametrize(
    ("name", "templates", "orbit", "hours"),
    [
        ("einstein_at_home.bank", 6662, "circular", (0.18, 0.8)),
        ("htru_2022_circular.txt", 10_524, "circular", (5.99, 12.01)),
        ("peasoup_circular.txt", 7, "circular", (0.99, 5)),
        ("peasoup_elliptical.txt", 2, "elliptical", (0.99, 1.01)),
        ("sample_2022_elliptical.txt", 2000, "elliptical", (5.99, 12.01)),
    ],
)
def test_public_banks_are_recognised(public_data, name, templates, orbit, hours):
    facts = describe_bank(public_data / "banks" / name)
    assert (facts["templates"], facts["orbit"]) == (templates, orbit)
    assert hours[0] < facts["orbital_period_h"][0] <= facts["orbital_period_h"][1] < hours[1]


def test_the_papers_own_bank_is_verified_and_falls_short(public_data):
    path = public_data / "banks" / "htru_2022_circular.txt"
    keys = LIMITS | {"min_spin_period_ms": 15, "bank_format": "circular_2022"}
    bank = build_bank(BankRequest(bank=path, **keys), 4295)
    oracle = bank_oracle.Oracle(bank.motions, 4295, 1000 / 15, "exact")
    found = oracle.coverage(bank_oracle.draw_orbits(5000, (6, 12)))
    assert found < 0.8 and bank.verification.coverage == pytest.approx(found, abs=0.025)


@pytest.mark.parametrize("suffix", [".h5", ".txt", ".bank"])
def test_a_written_bank_reads_back_with_the_same_delays(tmp_path, small, suffix):
    write_bank(path := tmp_path / f"bank{suffix}", small)
    again = read_bank(path)
    assert np.allclose(delays(again), delays(small), 0, 1e-12)
    if suffix != ".bank":
        assert (again.seed, again.duration_s) == (7, 4295)
        assert again.verification.coverage == small.verification.coverage
    if suffix == ".h5":
        assert again.verification == small.verification
    else:  # peasoup stops at a blank line
        lines = path.read_text().splitlines()
        assert all(line.startswith("#") or len(line.split()) == 3 for line in lines)


def test_round_orbits_keep_their_omega_and_isolated_banks_export(tmp_path):
    turned = Bank(kepler.motions(n_rad_s=1e-3, x_lts=2, phi_rad=1, omega_rad=2), "circular")
    for bank in (turned, build_bank(BankRequest(orbit="isolated"), 100)):
        for name in ("a.txt", "a.bank"):
            write_bank(tmp_path / name, bank)
            again = read_bank(tmp_path / name)
            assert again.orbit == bank.orbit and np.allclose(delays(again), delays(bank))


def test_a_verification_is_dropped_once_it_no_longer_applies(tmp_path, small, caplog):
    write_bank(path := tmp_path / "bank.txt", small)
    assert build_bank(BankRequest(bank=path), 4295).verification
    assert build_bank(BankRequest(bank=path), 9000).verification is None
    assert "made for 4295 s" in caplog.text
    path.write_text("\n".join(path.read_text().splitlines()[:-5]))
    assert read_bank(path).verification is None and "its header says" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "no templates"),
        ("1e-3 2 1\n1e-3 2\n", "line 2: 2 columns"),
        ("1e-3 2 1 4\n", "3, 5 or 7"),
        ("1e-3 2 1 0 0\n1e-3 2 1 0 1.2\n", "line 2: the eccentricity"),
        ("1e-3 -2 1\n", "negative"),
        ("0 2 1\n", "not positive"),
        ("1 2 1\n", "outrun light"),
    ],
)
def test_bad_text_banks_name_the_line_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        text_bank(tmp_path, text)


def test_damaged_stores_are_input_errors(tmp_path, small):
    motions = small.motions.copy()
    motions[3, 1] = np.nan
    write_bank(path := tmp_path / "bank.h5", dataclasses.replace(small, motions=motions))
    with pytest.raises(InputError, match="template 4"):
        read_bank(path)
    write_bank(path, small)
    with h5py.File(path, "r+") as store:
        store["motions"][3, 1] = 1
    with pytest.raises(InputError, match="is damaged"):
        read_bank(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="cut short"):
        read_bank(path)


@pytest.mark.parametrize(
    ("name", "orbit"), [("a.csv", "circular"), ("a.txt", "jerk"), ("a.bank", "elliptical")]
)
def test_formats_refuse_what_they_cannot_hold(tmp_path, name, orbit):
    with pytest.raises(UsageError, match=r"\.h5"):
        write_bank(tmp_path / name, Bank(kepler.motions(), orbit))


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    searches = {"round": {"orbit": "circular", **LIMITS}, "given": {"bank": "own.txt"}}
    (tmp_path / "config.yaml").write_text(json.dumps({"manifest": "no.csv", "searches": searches}))
    (tmp_path / "own.txt").write_text("1e-3 2 1 0 0\n")
    monkeypatch.chdir(tmp_path)

    def run(words):
        start = ["roemer", "bank", "config.yaml", "--duration", "4295"]
        monkeypatch.setattr(sys, "argv", start + words.split())
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


def test_command_writes_the_bank_and_its_plots_and_prints_the_verification(command, tmp_path):
    status, out, _ = command("--search round --out b.txt --plot v.png --corner-plot c.png")
    bank = read_bank(tmp_path / "b.txt")
    assert status == 0 and f"{len(bank.motions)} circular templates" in out
    assert f"hard corner  {bank.verification.hard_corner_coverage:.3f}" in out
    assert all((tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in ("v.png", "c.png"))
    assert json.loads(command("--search given --out b.h5 --json")[1])["templates"] == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--search oval --out b.h5", "Choose from round, given"),
        ("--search given --out own.txt", "is an input"),
        ("--search round --out own.txt/b.h5", "cannot be written"),
        ("--search round --out b.h5 --start-mjd today", "Julian date"),
        ("--search given --out b.h5 --plot v.png", "no limits"),
    ],
)
def test_command_refuses_bad_usage_before_any_work(command, tmp_path, words, message):
    status, _, error = command(words)
    assert status == 2 and message in error
    assert sorted(path.name for path in tmp_path.iterdir()) == ["config.yaml", "own.txt"]

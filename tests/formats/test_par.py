import numpy as np
import pytest
from formats.pint_oracle import load_model, orbit_delay_s, spin_turns_and_dm

from roemer.errors import InputError
from roemer.formats.ancillary.par import read_par
from roemer.orbit import kepler
from roemer.orbit.epoch import Mjd

SPIN = """\
PSRJ J1807-0012
RAJ 18:07:00 1 0.001
DECJ -00:12:30.0
F0 300.123456789012 1 2D-12
F1 -4.05D-15
PEPOCH 58000.25
DM 48.9
"""
BT = """\
BINARY BT
PB 0.25 1 1e-6
A1 1.5 1 2e-4
E 0.3 1 0.01
OM 250 0.5
T0 57999.123456789 0 1e-3
"""
ELL1 = "BINARY ELL1\nA1 1.5\nTASC 57999.1 1 1e-6\nEPS1 -3e-5 1 1e-6\nEPS2 -4e-5 1 1e-6\n"


def par_of(folder, text, encoding="utf-8"):
    (folder / "a.par").write_bytes(text.encode(encoding))
    return read_par(folder / "a.par")


@pytest.mark.parametrize("units", ["TDB", "TCB"])
@pytest.mark.parametrize(
    "orbit", [BT, BT.replace("BT", "DD"), ELL1 + "PB 0.25\n", ELL1 + "FB0 4.6D-5\n"], ids=range(4)
)
def test_spin_and_orbit_agree_with_pint(tmp_path, orbit, units):
    text = f"{SPIN}{orbit}UNITS {units}\n"
    par, model = par_of(tmp_path, text), load_model(text)
    ephemeris, origin = par.ephemeris, Mjd(58000, 0.0)
    assert 1 / ephemeris.period_s == pytest.approx(float(model.F0.value), rel=1e-14)
    assert par.f1_hz_s == pytest.approx(float(model.F1.value), rel=1e-12, abs=0)
    assert ephemeris.dm == pytest.approx(float(model.DM.value), rel=1e-12)
    epoch_s = float((model.PEPOCH.value - 58000) * 86400)
    assert ephemeris.epoch.seconds_since(origin) == pytest.approx(epoch_s, abs=1e-8)
    arrival_s = np.linspace(0, 86400, 50)
    delay_s = arrival_s - epoch_s - ephemeris.turns(origin, arrival_s) * ephemeris.period_s
    # ELL1 leaves out a constant.
    assert np.ptp(delay_s - orbit_delay_s(model, origin, arrival_s)) < 1e-6


DD = BT.replace("BT", "DD")


@pytest.mark.parametrize(
    "orbit",
    [
        DD + "OMDOT 3\n",
        DD.replace("E 0.3", "E 0.08") + "OMDOT 16.9\nGAMMA 0.004\n",
        BT + "PBDOT -240\n",
        BT + "PBDOT -2.4e-10\nXDOT 1e-10\nEDOT 100\n",
        ELL1 + "FB0 4.6e-5\nFB1 1e-18\nFB2 -2e-26\n",
        ELL1 + "PB 0.25\nPBDOT 300\nEPS1DOT 3\nEPS2DOT -2\n",
        BT.replace("BT", "DDGR") + "MTOT 2.6\nM2 1.3\n",
    ],
    ids=range(7),
)
def test_an_orbit_three_years_on_agrees_with_pint(tmp_path, orbit):
    par, origin = par_of(tmp_path, SPIN + orbit), Mjd(59100, 0.0)
    arrival_s = np.linspace(0, 7200, 50)
    expected_s = orbit_delay_s(load_model(SPIN + orbit), origin, arrival_s)

    def error_s(solution):
        delay_s = kepler.delay_at_arrival_s(solution.ephemeris.motion(origin), arrival_s)[0]
        return np.ptp(delay_s - expected_s)

    # What is left is the change within these two hours, and DDGR's Shapiro delay.
    assert error_s(par.at(origin.plus(3600))) < 4e-5
    assert error_s(par) > 4e-4


def test_a_solution_with_no_spin_down_needs_no_epoch(tmp_path):
    assert par_of(tmp_path, "F0 4\nDM 3\n").ephemeris.period_s == 0.25


def test_a_mark_of_thousands_is_not_a_decimal_comma(tmp_path):
    par = par_of(tmp_path, SPIN.replace("58000.25", "58,000").replace("48.9", "1,048"))
    assert (par.ephemeris.epoch, par.ephemeris.dm) == (Mjd(58000, 0.0), 1048)


@pytest.mark.parametrize("name", ["1903+0327", "Ter5A", "Ter5N"])
def test_public_solutions_agree_with_pint(public_data, name):
    path = public_data / f"lists/{name}.par"
    par, model = read_par(path), load_model(path.read_text())
    orbit = par.ephemeris.orbit
    ours = (par.ra_deg / 15, par.dec_deg, 1 / par.ephemeris.period_s, orbit.pb_s / 86400)
    ours += (orbit.x_lts, orbit.ecc, orbit.omega_deg, orbit.t0.days)
    keys = ("RAJ", "DECJ", "F0", "PB", "A1", "ECC", "OM", "T0")
    assert ours == pytest.approx([float(model[key].value) for key in keys], rel=1e-14)
    assert par.errors.get("x_lts") == model.A1.uncertainty_value
    assert (par.name, par.warnings) == (model.PSR.value, ())


def test_errors_are_told_from_fit_flags(tmp_path):
    expected = {"pb_s": 0.0864, "x_lts": 2e-4, "ecc": 0.01, "omega_deg": 0.5, "t0_s": 86.4}
    assert par_of(tmp_path, SPIN + BT).errors == pytest.approx(expected)
    errors = par_of(tmp_path, SPIN + ELL1 + "FB0 5e-5 1 1e-12").errors
    expected = {"pb_s": 4e-4, "ecc": 1e-6, "omega_deg": 1.146, "t0_s": 63.66}
    assert errors == pytest.approx(expected, rel=1e-3)


def test_ecliptic_coordinates_agree_with_pint(tmp_path):
    text = "PSR A\nELONG 286.8634\nELAT -32.3214\nF0 10\nPEPOCH 55000\nDM 1\n"
    par, place = par_of(tmp_path, text), load_model(text).coords_as_ICRS()
    assert (par.ra_deg, par.dec_deg) == pytest.approx((place.ra.deg, place.dec.deg), abs=1e-8)


@pytest.mark.parametrize("p1", ["2e-15", "2.0"])
def test_a_period_may_stand_for_the_frequency(tmp_path, p1):
    par = par_of(tmp_path, f"P0 0.5\nP1 {p1}\nPEPOCH 55000\nDM 3")
    assert (par.ephemeris.period_s, par.ephemeris.orbit, par.ra_deg) == (0.5, None, None)
    assert par.f1_hz_s == pytest.approx(-8e-15, abs=0, rel=1e-12)


@pytest.mark.parametrize("spin", ["P0 0.5\nPDOT 2e-15", "F0 2\nP1 2", "P0 0.5\nF1 -8e-15"])
def test_either_spin_down_goes_with_either_spin(tmp_path, spin):
    par = par_of(tmp_path, f"{spin}\nPEPOCH 55000\nDM 3")
    assert (par.f1_hz_s, par.warnings) == (pytest.approx(-8e-15, abs=0), ())


@pytest.mark.parametrize(("tcb", "tdb"), [("5", "2"), ("TEMPO2", "TEMPO1")])
def test_tempo2s_silence_on_units_means_tcb(tmp_path, tcb, tdb):
    lasts = f"EPHVER {tcb}", "UNITS TCB", f"EPHVER {tdb}", ""
    silent, stated, old, plain = (par_of(tmp_path, SPIN + last).ephemeris for last in lasts)
    assert silent == stated != old == plain


def test_glitches_and_higher_derivatives_agree_with_pint(tmp_path):
    text = SPIN + (
        "F2 2e-22\nF3 -3e-29\nDM1 0.2\nDM2 0.01\nDMEPOCH 57000\n"
        "GLEP_1 57000\nGLF0_1 3e-5\nGLEP_2 58900\nGLPH_2 0.3\nGLF0_2 2e-5\nGLF1_2 -1e-13\n"
        "GLF2_2 4e-21\nGLF0D_2 1e-5\nGLTD_2 80\nGLEP_3 59500\nGLF0_3 1e-3\n"
    )
    par, model, middle = par_of(tmp_path, text), load_model(text), Mjd(59000, 0.0)
    ephemeris, since_s = par.during(middle, 2e5, warnings := []), np.linspace(-1e5, 1e5, 9)
    turns, dms = spin_turns_and_dm(model, middle, since_s)
    assert np.ptp(ephemeris.turns(middle, since_s) - turns) < 1e-4
    assert ephemeris.dm == pytest.approx(dms[4]) and ephemeris.dm > 50
    assert not warnings and not par.warnings
    par.during(Mjd(58900, 10.0), 60, warnings)
    assert "GLEP falls within" in warnings[0]


@pytest.mark.parametrize(
    ("more", "named"),
    [
        ("WAVE_OM 0.01\nWAVE1 0 0.2\nWAVE2 0.1 0", "WAVE_OM, WAVE1,"),
        ("SIFUNC 2 0\nIFUNC1 58000 0.1", "SIFUNC, IFUNC1,"),
        ("GLF0_7 1e-5", "GLF0_7,"),
        ("A1_2 3\nOM2DOT 0", "A1_2,"),
        ("M2 10\nSINI 0.99", "M2, SINI,"),
        ("PMRA 9000\nPMDEC 3", "PMRA,"),
        ("F01 -1e-12", "F01,"),
        ("M2 0.2\nSINI 0.9\nJUMP -fe L 0.1\nEPHEM DE440\nC a remark\nP0 0.00333", None),
    ],
)
def test_a_key_that_is_not_applied_is_named_if_it_could_move_the_pulse(tmp_path, more, named):
    warnings = par_of(tmp_path, SPIN + BT + more).warnings
    assert f"without {named} which" in warnings[0] if named else not warnings


@pytest.mark.parametrize(
    "edit", [(" ", "\t"), (" ", ";"), (" ", ","), (".", ","), ("\n", " #\r\n")]
)
def test_a_solution_reads_the_same_however_it_was_saved(tmp_path, edit):
    clean = par_of(tmp_path, SPIN + BT)
    assert (clean.ra_deg, clean.dec_deg) == pytest.approx((271.75, -12.5 / 60))
    edited = "C F0 1\n" + (SPIN + BT.lower()).replace(*edit)
    assert par_of(tmp_path, edited, "utf-16") == clean


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("F0 300.123456789012", "F0 fast", "line 4: F0 has 'fast'"),
        ("F0 300", "F0 -300", "line 4: F0 must be positive"),
        ("PEPOCH 58000.25", "", "has no PEPOCH"),
        ("DM 48.9", "DM 48.9\nDM 12", "lines 7 and 8: DM differs"),
        ("-00:12:30.0", "-00 12 30", "line 3: DECJ is not an angle"),
        ("E 0.3", "E 1.3", "line 11: ECC gives an eccentricity of 1.3"),
        ("OM 250", "# OM", "has no OM"),
        ("T0 57999", "T0 2457999", "line 13: T0 is not an MJD"),
        ("PB 0.25 1 1e-6", "PB 6 h", "line 9: PB is followed by 'h'"),
        ("F0 300.123456789012 1 2D-12", "P0 3.332 ms", "line 4: P0 is followed by 'ms'"),
        ("300.123456789012 1 2D-12", "300.123 456 789", "line 4: F0 is followed by '456 789'"),
        ("300.123456789012 1 2D-12", "300.123 456", "line 4: F0 is followed by '456'"),
        ("-4.05D-15", "-4.05 x 10^-15", "line 5: F1 is followed by"),
        ("-4.05D-15", "-4.05 e-15", "line 5: F1 is followed by"),
        ("18:07:00 1 0.001", "18.1 deg", "line 2: RAJ is followed by 'deg'"),
        ("DM 48.9", "DM 1 048.9", "line 7: DM is followed by"),
        ("DM 48.9", "UNITS UTC", "line 7: UNITS must be TDB or TCB"),
    ],
)
def test_a_bad_solution_is_refused_with_its_line(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        par_of(tmp_path, (SPIN + BT).replace(old, new))

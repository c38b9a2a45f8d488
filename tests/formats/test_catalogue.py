import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable

from roemer.errors import InputError
from roemer.formats.ancillary.catalogue import read_catalogue

# 20 ms at 01:00:00 −00:12:30, which is 15°: a right ascension that could be hours too.
PLACE = SkyCoord("01h00m00s", "-00d12m30s")
ECLIPTIC, GALACTIC = PLACE.barycentricmeanecliptic, PLACE.galactic
PAR = "PSRJ J0100-0012\nRAJ 01:00:00 2\nDECJ -00:12:30\nP0 0.02 3 abc+01\nDM 1030.5\n"
FORMS = {
    "plain": "PSRJ,RAJ,DECJ,P0,DM\nJ0100-0012,01:00,-00:12:30,0.02,1030.5\n",
    "spreadsheet": "My list\n\npsrj; raj; decj; f0; dm\nJ0100-0012;01:00;-00:12:30;50,0;1.030,5\n",
    "row of units": "NAME,RAJ,DECJ,P0,DM\n,(hms),(dms),(ms),(cm^-3 pc)\nA,1:0,-0:12:30,20,1030.5\n",
    "bare units": "NAME,RAJ,DECJ,F0,DM\n,deg,deg,kHz,pc/cc\nA,15,-0.2083333,0.05,1030.5\n",
    "titles": "Name,RA (deg),Dec [deg],Period (µs),DM (pc cm-3)\nA,15,-0.2083333,2e4,1030.5\n",
    "degrees by name": "PSRJ,RAJ,DECJ,P0,DM\nJ0100-0012,15.0,-0.2083333,0.02,1030.5\n",
    "hours by name": "PSRJ,RAJ,DECJ,P0,DM\nJ0100-0012,1.0,-0.2083333,0.02,1030.5\n",
    "degrees by others": "NAME,RAJ,DECJ,P0,DM\nA,15,-0.2083333,0.02,1030.5\nB,200,3,*,*\n",
    "psrqpy": ",JNAME,RAJD,DECJD,F0,P0,DM\n0,A,15.0,-0.2083333,nan,0.02,1030.5\n",
    "from a paper": 'PSR,RA,DEC,P0,DM,S1400\nA,01h00m00s,−00°12′30″,0.020(1),"1,030.5",<0.1\n',
    "galactic": f"NAME,GL,GB,P0,DM\nA,{GALACTIC.l.deg},{GALACTIC.b.deg},0.02,1030.5\n",
    "psrcat": "-----\n#  NAME  RAJ  DECJ  P0  DM\n   (hms) (dms) (s) (cm^-3 pc)\n-----\n"
    "1  A  01:00:00  -00:12:30  0.02  1030.5\n2  B  02:00:00  +01:00  *  *\n-----\n",
    "units in a comment": "#,RAJ,DECJ,P0,DM\n#,hms,dms,ms,pc/cc\n1,1:0,-0:12:30,20,1030.5\n",
    "units after a hash": "RAJ DECJ F0 DM\n# h:m:s d:m:s mHz pc/cm3\n1:0 -0:12:30 5e4 1030.5\n",
    "units in names": "Source,ra_deg,dec_rad,p_us,dm_pc_cm3\nA,15,-0.0036361,2e4,1030.5\n",
    "as in print": "PSR,RA J2000,Dec (J2000),P (ms),DM\nA,01:00:00.0(3),-00:12:30(2),20,1030.5\n",
    "capitals": "RA (HOURS);DEC (D);PERIOD (MSEC);DM (PC CM^-3)\n1;-0.2083333;20;1030.5\n",
    "par": PAR,
    "database": f"#CATALOGUE 2.6\nPSRJ J0000+00\nRAJ 00:00\nDECJ +00\n@-----\n{PAR}@-----\n",
    "ecliptic": f"ELONG {ECLIPTIC.lon.deg}\nELAT {ECLIPTIC.lat.deg}\nF0 50\nDM 1030.5\n@-\n",
}


def read(folder, text, warnings=None):
    (folder / "known.txt").write_text(text, encoding="utf-8")
    return read_catalogue(folder / "known.txt", warnings)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_catalogue_gives_the_same_pulsar(tmp_path, form):
    (pulsar,) = read(tmp_path, FORMS[form], warnings := [])
    assert (pulsar.ra_deg, pulsar.dec_deg, pulsar.frequency_hz, pulsar.dm) == pytest.approx(
        (15, -0.208333, 50, 1030.5), abs=2e-5
    )
    assert not warnings


@pytest.mark.parametrize("epoch", ['"56,029"', "56 029", "56029"])
def test_an_epoch_may_have_its_thousands_marked(tmp_path, epoch):
    text = f"RAJ,DECJ,F0,F1 (10^-12),PEPOCH,PB (h),A1\n1:0,2:0,50,-4,{epoch},2,3\n"
    (pulsar,) = read(tmp_path, text)
    assert pulsar.frequency_at_hz(57029) == pytest.approx(50 - 4e-12 * 864e5, rel=1e-12)
    assert pulsar.speed == pytest.approx(2.618e-3, rel=1e-3)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("B,01:00:0O,+10:00,1.5,12", "line 3: RAJ of B is '01:00:0O'"),
        ("B,01:00,+100:00,1.5,12", "line 3: DECJ of B is '+100:00'"),
        ("B,01:00,+10:00,fast,12", "line 3: P0 of B is 'fast', which is not a number"),
        ("B,01:00,+10:00,-1,12", "line 3: P0 of B is '-1', which is out of range"),
        ("B,01:00,+10:00,1,5,12", "line 3: 6 cells under 5 columns"),
    ],
)
def test_a_bad_row_is_named_and_the_others_are_kept(tmp_path, row, cause):
    assert len(read(tmp_path, f"{FORMS['plain']}{row}\n", warnings := [])) == 1
    assert len(warnings) == 1 and cause in warnings[0]


def test_astropys_tables_keep_their_units(tmp_path):
    names = ["PSR A", "PSR B"]
    dms = np.ma.array([1030.5, 0], mask=[False, True])
    columns = {"NAME": names, "RA": [1, 2] * u.hourangle, "DEC": [30, 60] * u.arcmin, "DM": dms}
    QTable(columns | {"P0": [20, 4] * u.ms}).write(tmp_path / "a.ecsv")
    pulsars = read_catalogue(tmp_path / "a.ecsv")
    assert [(one.name, one.dm) for one in pulsars] == [("PSR A", 1030.5), ("PSR B", None)]
    assert [(one.ra_deg, one.dec_deg, one.frequency_hz) for one in pulsars] == [
        pytest.approx((15, 0.5, 50)),
        pytest.approx((30, 1, 250)),
    ]


def test_an_orbit_is_read_under_its_usual_titles_and_other_columns_are_named(tmp_path):
    text = "Source,RA,DEC,F0,PB_h,x_lts,E,dispersion\nA,1:0,2:0,50,2,3,0.6,12\n"
    (pulsar,) = read(tmp_path, text, warnings := [])
    assert (pulsar.name, pulsar.speed) == ("A", pytest.approx(2 * 2.618e-3, rel=1e-3))
    assert len(warnings) == 1 and "not used: dispersion." in warnings[0]


def test_a_unit_in_a_remark_is_pointed_out(tmp_path):
    read(tmp_path, f"# periods are in milliseconds\n{FORMS['plain']}", warnings := [])
    assert "line 1 speaks of ms" in warnings[0]


@pytest.mark.parametrize(
    ("text", "arcsec", "dm_error", "cluster"),
    [
        ("RA,DEC,F0,DM,GC\n1:00:00.0(4),60:00:00(2),9,30.25(12),M 28\n", 3, 0.12, "M 28"),
        ("RA,DEC,F0,DM\n1:00,60:00,9,30\n", 225, 1, None),
        ("RA,DEC,DEC_ERR (arcmin),F0,DM,e_DM\n1:0:0,6:0:0,2,9,30,0.5\n", 120, 0.5, None),
        ("RAJ;;;DECJ;;;F0;DM;;;\n1:0:0;0;*;+8:10;8.0e+00;a;9;30.25;4;a;\n", 480, 0.04, None),
        ("RAJ 1:0:0.0 1 0.4\nDECJ 60:0:0 1 2\nF0 9\nDM 30 1 0.5\n", 3, 0.5, None),
        ("RAJ 1:0:0.00 2 ab+01\nDECJ 0:0:0.0\nF0 9\nDM 3.0 1\nASSOC GC:M4[x]\n@", 0.3, 0.1, "M4"),
    ],
)
def test_errors_and_the_cluster_are_read(tmp_path, text, arcsec, dm_error, cluster):
    (pulsar,) = read(tmp_path, text)
    assert (3600 * pulsar.position_error_deg, pulsar.dm_error) == pytest.approx((arcsec, dm_error))
    assert (pulsar.cluster, pulsar.is_timed) == (cluster, arcsec != 225)


def test_a_binary_with_no_solved_orbit_may_be_moving(tmp_path):
    pulsars = read(tmp_path, "RAJ;DECJ;F0;BINARY\n1:0;2:0;50;?\n1:0;2:0;60;*\n")
    assert [pulsar.speed for pulsar in pulsars] == [1e-3, 0]


def test_a_right_ascension_that_could_be_degrees_is_hours_with_a_warning(tmp_path):
    assert read(tmp_path, "RA,DEC,F0\n12.5,3,1\n", warnings := [])[0].ra_deg == 187.5
    assert "read as hours" in warnings[0]


def test_a_bad_file_in_a_folder_is_named_and_the_others_are_kept(tmp_path):
    for name, text in {"a.par": PAR, "b.par": "F0 3\n", "c.par": "\0\0\1"}.items():
        (tmp_path / name).write_text(text)
    assert len(read_catalogue(tmp_path, warnings := [])) == 1
    assert "b.par gives no position" in warnings[0] and "c.par holds binary" in warnings[1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("NAME,RAJ,DECJ\n", "line 1: no column is named F0 or P0"),
        ("NAME,RAJ,DECJ,F0\nJ1,1:2,3:4,fast\n", "no usable pulsar.*line 2: F0 of J1 is 'fast'"),
        ("# NAME RAJ DECJ P0\n1 J1 ab+1 1:2 3 ab+1 3:4 5 ab+1 1.5 2 ab+1\n", "psrcat's long form"),
        ("NAME,RAJ,DECJ,P0 (furlongs)\nJ1,1:2,3:4,1\n", "P0 is in 'furlongs'"),
        ("RAJ,DECJ,P0,DM (m^-2 s)\n1:2,3:4,1,1\n", "DM is in"),
        ("RAJ,DECJ,P0,P1 (10^15)\n1:2,3:4,1,1\n", "P1 is in '10.15'"),
        ("RAJ,DECJ,P0,PEPOCH\n,,s,JD\n1:2,3:4,1,1\n", "line 2: PEPOCH is in 'JD'"),
        ("RA (B1950),DEC,P0\n1:2,3:4,1\n", "RAJ is in 'B1950'"),
        ("RA (deg),DEC,P0\n1:2,3:4,1\n", "looks like hours, in a column of deg"),
        (PAR.replace("0.02 3 abc+01", "20 ms"), "line 4: P0 is followed by 'ms'"),
        ("NAME RAJ DECJ P0\n(hms) (dms) (ms)\nJ1 1:2 3:4 1\n", "not clear which column is in ms"),
    ],
)
def test_a_catalogue_of_no_use_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_every_row_of_the_atnf_catalogue_is_understood(public_data):
    pulsars = read_catalogue(public_data / "lists/psr_catalog.txt", warnings := [])
    assert len(pulsars) > 4000 and not warnings
    ter5a = next(pulsar for pulsar in pulsars if pulsar.name == "B1744-24A")
    assert (3600 * ter5a.position_error_deg, ter5a.dm_error) == pytest.approx((0.6, 0.04))
    assert ter5a.frequency_error_hz == pytest.approx(3e-10)
    assert sum(pulsar.cluster == "Terzan5" for pulsar in pulsars) == 49

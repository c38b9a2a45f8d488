import math

import pytest
from astropy.coordinates import Angle
from hypothesis import given
from hypothesis import strategies as st
from pint.observatory import get_observatory

from roemer.formats import angles
from roemer.formats.observation.telescopes import TELESCOPES, identify

PINT_NAMES = {"Ooty": "ort", "Tianma": "shao", "eMerlin": "jodrell", "GB20m": "gb_20m_xyz"}
PINT_NAMES |= {"DSS-43": "dss_43", "LWA-SV": "lwa_sv"}


@pytest.mark.parametrize("telescope", TELESCOPES, ids=lambda telescope: telescope.name)
def test_observatories_stand_where_pint_has_them(telescope):
    name = PINT_NAMES.get(telescope.name, telescope.name)
    site = get_observatory(name).earth_location_itrf()
    assert telescope.itrf_m == pytest.approx([axis.value for axis in site.geocentric], abs=1)


def test_telescopes_are_known_by_any_spelling():
    names = ["NANÇAY", "jodrell-bank", " Fake ", "Chandra"]
    assert [identify(name)[0] for name in names] == ["Nancay", "Jodrell", None, "Chandra"]


def test_sigprocs_numbers_name_telescopes():
    names = [identify(number)[0] for number in ("64", "65", "82", "9", "0", "-1", "77")]
    assert names == ["MeerKAT", "KAT-7", "eMerlin", "ATA", None, None, "77"]
    assert identify("9", mjd=50000)[0] == "GB140"


@pytest.mark.parametrize("text", ["17:57", "17h57m00s", "17.95", "17.95 h", "269.25", "269°15′"])
def test_a_right_ascension_is_in_hours_unless_it_cannot_be(text):
    assert angles.right_ascension_hours(text) == pytest.approx(17.95)


@pytest.mark.parametrize(
    "text",
    ["-0d12m30s", "−00°12′30″", "-00:12:30", "-0:12.5", "−00 12 30.0", "00:-12:30", "-00:12:30,0"],
)
def test_the_sign_belongs_to_the_whole_angle(text):
    assert angles.sexagesimal(text) == pytest.approx(-0.208333333)


@pytest.mark.parametrize("text", ["", "north", "1:75:00", "1:2:3:4", "1::3", "12:-30:00"])
def test_what_is_no_angle_is_nan(text):
    assert math.isnan(angles.sexagesimal(text))


@given(st.floats(-90, 90))
def test_written_angles_mean_the_same_to_astropy(degrees):
    assert Angle(angles.format_sexagesimal(degrees, 6), "deg").deg == pytest.approx(
        degrees, abs=1e-9
    )
    assert angles.from_packed(angles.to_packed(degrees)) == pytest.approx(degrees, abs=1e-9)

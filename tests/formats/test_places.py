import math

import pytest
from astropy.coordinates import Angle
from hypothesis import given
from hypothesis import strategies as st
from pint.observatory import get_observatory

from roemer.formats import angles
from roemer.formats.observation.telescopes import TELESCOPES, identify


@pytest.mark.parametrize("telescope", TELESCOPES, ids=lambda telescope: telescope.name)
def test_observatories_stand_where_pint_has_them(telescope):
    name = {"Ooty": "ort", "Tianma": "shao"}.get(telescope.name, telescope.name)
    site = get_observatory(name).earth_location_itrf()
    assert telescope.itrf_m == pytest.approx([axis.value for axis in site.geocentric], abs=1)


def test_telescopes_are_known_by_any_spelling():
    names = ["NANÇAY", "jodrell-bank", " Fake ", "Chandra"]
    assert [identify(name)[0] for name in names] == ["Nancay", "Jodrell", None, "Chandra"]


@pytest.mark.parametrize(
    "text", ["-00:12:30", "-0:12.5", "−00 12 30.0", "00:-12:30", "-00:12:30,0"]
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

"""Where a beam points, and how wide it is."""

import math
from dataclasses import dataclass

from roemer.formats.observation.header import Header

Position = tuple[float, float]  # right ascension and declination, in degrees

FALLBACK_WIDTH_ARCMIN = 14.0  # Parkes at 1.4 GHz
_ARCMIN_M_MHZ = 1.2 * 299.792458 * 60 * 180 / math.pi  # the width is 1.2 λ/D
# The diameter that is illuminated.
_DISHES_M = {
    "Arecibo": 260, "DSS-43": 70, "Effelsberg": 100, "FAST": 300, "GB140": 43, "GB20m": 20,
    "GBT": 100, "Goldstone": 70, "Hartebeesthoek": 26, "Hobart": 26, "Jodrell": 76, "Nanshan": 26,
    "Parkes": 64, "SRT": 64, "Tianma": 65,
}  # fmt: skip
# Of one dish or station. No header says how much narrower a tied beam is.
_ELEMENTS_M = {
    "ATA": 6.1, "ATCA": 22, "eMerlin": 25, "GMRT": 45, "KAT-7": 12, "LOFAR": 31, "MeerKAT": 13.5,
    "MWA": 4.4, "VLA": 25, "WSRT": 25,
}  # fmt: skip


@dataclass(frozen=True, slots=True)
class Aim:
    position_deg: Position | None
    width_arcmin: float
    """In full, at half power."""
    may_be_tied: bool = False
    """A tied beam has sidelobes all over the field of its dishes."""
    duration_s: float | None = None


def aim_of(
    position_deg: Position | None,
    telescope: str | None,
    centre_mhz: float | None,
    given_arcmin: float | None,
    duration_s: float | None = None,
) -> Aim:
    widest_arcmin = widest_beam_arcmin(telescope, centre_mhz)
    width_arcmin = given_arcmin or widest_arcmin
    is_dish = has_one_width(telescope, centre_mhz) and width_arcmin > widest_arcmin / 2
    return Aim(position_deg, width_arcmin, not is_dish, duration_s)


def has_one_width(telescope: str | None, centre_mhz: float | None) -> bool:
    return telescope in _DISHES_M and bool(centre_mhz)


def widest_beam_arcmin(telescope: str | None, centre_mhz: float | None) -> float:
    return dish_width_arcmin(telescope, centre_mhz) or FALLBACK_WIDTH_ARCMIN


def dish_width_arcmin(telescope: str | None, centre_mhz: float | None) -> float | None:
    """That of one dish, which is also an array's incoherent beam."""
    diameter_m = _DISHES_M.get(telescope or "") or _ELEMENTS_M.get(telescope or "")
    if not (diameter_m and centre_mhz):
        return None
    return float(f"{min(_ARCMIN_M_MHZ / diameter_m / centre_mhz, 10_800):.3g}")


def band_centre_mhz(header: Header) -> float | None:
    """A time series tells only the top of its band."""
    if header.band_top_mhz or header.frequencies_mhz is None:
        return header.band_top_mhz
    return max(float(header.frequencies_mhz.mean()), 0) or None

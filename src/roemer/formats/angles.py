"""Sky positions as headers and ephemerides write them."""

import math
import re

from roemer.formats.numerals import plain_number

Position = tuple[float, float] | tuple[None, None]

# As in 17h57m00s and −18°54′00″. The d of a Fortran exponent has a sign after it.
_UNIT_MARK = re.compile(r"(?<=[0-9.]) ?(deg|d(?![+-])|''|[hms°º′″'\"])")


def sexagesimal(text: str) -> float:
    """The value of ±a[:b[:c]] in the unit of its first field; NaN if it is not one.

    The sign belongs to the whole, so −00:12:30 is negative.
    """
    text = _UNIT_MARK.sub(":", text.strip().replace("\u2212", "-").replace("\u2013", "-"))
    # Some writers print a small negative angle as 00:-12:30.
    sign = -1 if re.match(r"-|\+?(0+[: ]+)+-", text) else 1
    fields = [plain_number(field) for field in re.split(r"\s*:\s*|\s+", text.rstrip(":"))]
    values = [abs(float(field)) for field in fields if field]
    if len(values) != len(fields) or len(values) > 3 or any(value > 60 for value in values[1:]):
        return math.nan
    if sign > 0 and "-" in text.lower().replace("e-", ""):
        return math.nan
    return sign * sum(value / 60**place for place, value in enumerate(values))


def is_bare(text: str) -> bool:
    """Whether an angle is one number, with nothing to tell hours from degrees."""
    return plain_number(text) is not None


def right_ascension_hours(text: str) -> float:
    """Of hours, or of degrees that are marked so or are too many to be hours."""
    value = sexagesimal(text)
    is_degrees = re.search("[d°º]", text) if not is_bare(text) else value > 24
    return value / 15 if is_degrees else value


def from_ecliptic(longitude_deg: float, latitude_deg: float) -> tuple[float, float]:
    """Right ascension and declination in degrees."""
    import erfa

    to_equator = erfa.rx(-erfa.obl06(erfa.DJ00, 0.0), erfa.ir())
    direction = erfa.s2c(math.radians(longitude_deg), math.radians(latitude_deg))
    ra_rad, dec_rad = erfa.c2s(to_equator @ direction)
    return math.degrees(ra_rad) % 360, math.degrees(dec_rad)


def from_galactic(longitude_deg: float, latitude_deg: float) -> tuple[float, float]:
    """Right ascension and declination in degrees."""
    import erfa

    ra_rad, dec_rad = erfa.g2icrs(math.radians(longitude_deg), math.radians(latitude_deg))
    return math.degrees(ra_rad), math.degrees(dec_rad)


def separation_deg(first: tuple[float, float], second: tuple[float, float]) -> float:
    """Between two positions, each a right ascension and a declination in degrees."""
    (ra1, dec1), (ra2, dec2) = map(math.radians, first), map(math.radians, second)
    across = math.cos(dec1) * math.cos(dec2) * math.sin((ra1 - ra2) / 2) ** 2
    return math.degrees(2 * math.asin(min(math.sqrt(math.sin((dec1 - dec2) / 2) ** 2 + across), 1)))


def format_sexagesimal(value: float, decimals: int) -> str:
    """As [−]aa:bb:cc.ccc, with a carry in place of 60 seconds."""
    minutes, ticks = divmod(round(abs(value) * 3600 * 10**decimals), 60 * 10**decimals)
    seconds = f"{ticks / 10**decimals:0{decimals + 3}.{decimals}f}"
    return f"{'-' if value < 0 else ''}{minutes // 60:02d}:{minutes % 60:02d}:{seconds}"


def from_packed(packed: float) -> float:
    """The value of SIGPROC's ±aabbcc.c; NaN if it is not one."""
    if not math.isfinite(packed):
        return math.nan
    whole, rest = divmod(round(abs(packed), 7), 10000)
    minutes, seconds = divmod(rest, 100)
    if minutes > 60 or seconds > 60:
        return math.nan
    return math.copysign(whole + minutes / 60 + seconds / 3600, packed)


def to_packed(value: float) -> float:
    return float(format_sexagesimal(value, 6).replace(":", ""))


def sky_position(ra_hours: float, dec_deg: float, warnings: list[str]) -> Position:
    """Right ascension and declination in degrees. Zero for both is how writers say "unknown"."""
    if ra_hours == 0 and dec_deg == 0:
        return None, None
    if not (0 <= ra_hours <= 24 and abs(dec_deg) <= 90):
        warnings.append("Its coordinates are not a place on the sky, and are ignored.")
        return None, None
    return ra_hours * 15 % 360, dec_deg

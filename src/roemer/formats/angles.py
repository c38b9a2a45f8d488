"""Sky positions as headers and ephemerides write them."""

import math
import re

from roemer.formats.text import plain_number

Position = tuple[float, float] | tuple[None, None]


def sexagesimal(text: str) -> float:
    """The value of ±a[:b[:c]] in the unit of its first field; NaN if it is not one.

    The sign belongs to the whole, so −00:12:30 is negative.
    """
    text = text.strip().replace("\u2212", "-")
    # Some writers print a small negative angle as 00:-12:30.
    sign = -1 if re.match(r"-|\+?(0+[: ]+)+-", text) else 1
    fields = [plain_number(field) for field in re.split(r"\s*:\s*|\s+", text.rstrip(":"))]
    values = [abs(float(field)) for field in fields if field]
    if len(values) != len(fields) or len(values) > 3 or any(value > 60 for value in values[1:]):
        return math.nan
    if sign > 0 and "-" in text.lower().replace("e-", ""):
        return math.nan
    return sign * sum(value / 60**place for place, value in enumerate(values))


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

"""The units that a file states. Every reader converts them here, or refuses them."""

import re
import warnings
from functools import lru_cache

# How astronomers spell what astropy knows by another name. Their letter case does not matter.
_SPELLINGS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec msecs millisec millisecond milliseconds",
    "us": "us usec microsecond microseconds",
    "ns": "ns nsec",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
    "d": "d day days mjd",
    "yr": "yr yrs year years",
    "Hz": "hz hertz",
    "kHz": "khz",
    "deg": "deg degs degree degrees °",
    "rad": "rad rads radian radians",
    "cycle": "cycle cycles turn turns",
    "arcmin": "arcmin",
    "arcsec": "arcsec",
    "mas": "mas",
    "Jy": "jy",
    "mJy": "mjy",
    "uJy": "ujy",
    "lsec": "lsec ls lts ltsec",
    "AU": "au",
    "km": "km",
    "pc/cm3": "pccm cmpc pccc",
}
_WORDS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_LIGHT = re.compile(r"(?:lt|light)[-_. ]*(m?)s(?:ec(?:ond)?s?)?\b", re.IGNORECASE)
_POWER_OF_TEN = re.compile(r"[x×*]? ?(?:10\^?|10\*\*|1[eE])(-[0-9]{1,2})")
_SEXAGESIMAL = re.compile(r"([hd])\1?(:mm?|[: ]?mm?[: ]?ss?(\.s+)?)", re.IGNORECASE)
_SUPERSCRIPTS = str.maketrans("−⁻⁰¹²³⁴⁵⁶⁷⁸⁹µμ", "--0123456789uu", "()[]{}$\"'")
_FRAME = re.compile(r"[ _,(\[]*(J2000(\.0)?|ICRS)[)\],]*", re.IGNORECASE)
_BRACKETED = re.compile(r"(.*?)[ _]*[(\[](.*)[)\]]")


def spelt(text: str) -> str:
    """A unit as astropy writes it; "hms" or "dms" for sexagesimal angles; "" for no unit."""
    text = _FRAME.sub("", text[:100]).translate(_SUPERSCRIPTS).strip(" .")
    if found := _SEXAGESIMAL.fullmatch(text):
        return f"{found[1].lower()}ms"
    if _WORDS.get(re.sub(r"[-\W_3]", "", text).lower()) == "pc/cm3":
        return "pc/cm3"
    text = _LIGHT.sub(lambda found: "1e-3 lsec" if found[1] else "lsec", text)
    text = re.sub("[A-Za-z°]+", lambda word: _WORDS.get(word[0].lower(), word[0]), text)
    return text if text.strip("-*") else ""


def is_unit(word: str) -> bool:
    """Whether a word amid others is plainly a unit, such as `ms`, `(kHz)` or `rad/s`."""
    first = re.match(r"[^/^ ]*", spelt(word))
    return bool(first and first[0] in (*_SPELLINGS, "pc", "mHz", "MHz", "uHz", "hms", "dms"))


def split_title(title: str) -> tuple[str, str]:
    """A column's name and unit, from `P0 (ms)`, `P0 [ms]`, `P0_ms`, `P0/ms` or `P0 in ms`."""
    title = _FRAME.sub("", title[:200]).strip()
    if found := _BRACKETED.fullmatch(title):
        return found[1], found[2].strip(" ([")
    for gap in re.finditer(r" in |[ _/]+", title):
        if is_unit(unit := title[gap.end() :].replace("_", "/")):
            return title[: gap.start()], unit
    return title, ""


@lru_cache(maxsize=256)
def factor(stated: str, *wanted: str) -> float:
    """What turns numbers in the `stated` unit into the first of the `wanted` that it can become.

    The ValueError for any other unit continues a sentence.
    """
    unit, scale = spelt(stated), 1.0
    if power := _POWER_OF_TEN.match(unit):
        unit, scale = unit[power.end() :].strip(), float(f"1e{power[1]}")
    if not unit or unit in wanted:
        return scale
    from astropy import units  # slow to import, and most files have the usual units

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # A bare multiplier such as 10^15 could be what the values were multiplied by.
        for target in wanted if re.search("[A-Za-z]", unit.replace("1e", "")) else ():
            try:
                return scale * float(units.Unit(unit).to(target))
            except (ValueError, TypeError, ArithmeticError):
                continue
    raise ValueError(
        f"is in {stated[:40]!r}, which cannot be converted to {wanted[0] or 'a ratio'}"
    )

"""Which of a .par file's unread keys could move the pulse within an observation."""

import math
import re

from roemer.formats.ancillary.par_entries import ParEntries
from roemer.formats.numerals import plain_number
from roemer.orbit.kepler import SUN_MASS_S

_HARMLESS = re.compile(
    # Comments, names, and what the fit used and reached.
    r"|C+|\W.*|PSR[JB]?|NAME|START|FINISH|NTOA|TRES|CHI2R?|NITS|NPRNT|MODE|INFO|TRACK|DMDATA|DMRES"
    r"|RM|TEMPO1|EPHVER|EPHEM|CLK|CLOCK|TIMEEPH|T2CMETHOD|CORRECT_TROPOSPHERE|PLANET_SHAPIRO|ECL"
    r"|DILATEFREQ|SOLARN0|NE_?SW|SWM|IBOOT|DM_?SERIES|K96|NHARMS?|(POS|DM)EPOCH|DMX|DMX(EP|[FR][12])_.*"
    # Constant phases, and the noise of arrival times.
    r"|TZR.*|PHOFF|GLPH_.*|(DM|FD)?JUMP.*|FD[0-9]+|(T2|TN|DM)?(EF(AC)?|EQ(UAD)?|ECORR)|TN.*|RN(AMP|IDX)"
    # The ATNF catalogue's other facts.
    r"|[SW][0-9]+G?|DIST.*|ASSOC|SURVEY|TYPE|DATE|BINCOMP|NGLT|SPINDX|TAU_SC"
)
# At 500 mas a year, 20 years drift a pulse of 700 Hz by a hundredth of a turn in an hour.
_HARMLESS_BELOW = dict.fromkeys(("PMRA", "PMDEC", "PMELONG", "PMELAT", "PMLAMBDA", "PMBETA"), 500.0)
_HARMLESS_BELOW |= {"PX": 100.0, "DR": 1e-4, "DTH": 1e-4, "DTHETA": 1e-4, "A0": 1e-5, "B0": 1e-5}
# Where the second is read, the first says the same.
_TWINS = {"P0": "F0", "P1": "F1", "P2": "F2", "FB0": "PB", "T0": "TASC", "TASC": "T0"}
_TWINS |= {"ECC": "TASC", "OM": "TASC", "ELONG": "RAJ", "ELAT": "DECJ"}
_SHAPIRO = ("M2", "SINI", "SHAPMAX", "H3", "H4", "STIG", "STIGMA", "VARSIGMA", "KIN", "KOM")
_HARMLESS_TURNS = 0.01


def unused_keys(entries: ParEntries, period_s: float) -> list[str]:
    """In the file's order, with one key standing for a numbered family such as WAVE1, WAVE2, …"""
    is_shapiro_small = _shapiro_s(entries) < _HARMLESS_TURNS * period_s
    families: dict[str, str] = {}
    for key, [(_, words), *_] in entries.lines.items():
        if key in entries.used or _TWINS.get(key) in entries.used or _HARMLESS.fullmatch(key):
            continue
        # A wave has two amplitudes where other keys have one value.
        values = words[: 2 if key.startswith("WAVE") else 1]
        size = max((_size(word) for word in values), default=math.inf)
        if size > _HARMLESS_BELOW.get(key, 0) and not (key in _SHAPIRO and is_shapiro_small):
            families.setdefault(key.rstrip("0123456789"), key)
    return list(families.values())


def _size(word: str) -> float:
    return abs(float(plain_number(word) or math.inf))


def _shapiro_s(entries: ParEntries) -> float:
    """Its range over an orbit, 2r ln((1 + s) / (1 − s)). An unknown s counts as 0.9999."""

    def size(key: str, default: float) -> float:
        words = entries.lines[key][0][1] if key in entries else []
        return _size(words[0]) if words else default

    sine = min(size("SINI", 1.0), 0.9999)
    range_s = max(SUN_MASS_S * size("M2", 0.0), size("H3", 0.0))
    return 2 * range_s * math.log((1 + sine) / (1 - sine))

"""Observatories, by name and by SIGPROC's number. Positions are those of PINT 1.1."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

Site = tuple[float, float, float]


@dataclass(frozen=True)
class Telescope:
    name: str
    sigproc_id: int | None
    itrf_m: Site
    aliases: tuple[str, ...] = ()


TELESCOPES = (
    Telescope("Arecibo", 1, (2390487.08, -5564731.357, 1994720.633), ("AO", "Arecibo 305m")),
    Telescope("Ooty", 2, (1442712.95, 6087044.73, 1251052.35), ("ORT",)),
    Telescope("Nancay", 3, (4324165.81, 165927.11, 4670132.83), ("NRT", "NCY")),
    Telescope("Parkes", 4, (-4554231.5, 2816759.1, -3454036.3), ("PKS", "Murriyang")),
    Telescope("Jodrell", 5, (3822625.769, -154105.255, 5086486.256), ("Lovell", "Jodrell Bank")),
    Telescope("GBT", 6, (882589.289, -4924872.368, 3943729.418), ("Green Bank", "NRAO GBT")),
    Telescope("GMRT", 7, (1657059.36, 5797913.14, 2073026.71), ("uGMRT",)),
    Telescope("Effelsberg", 8, (4033947.146, 486990.898, 4900431.067), ("EFF",)),
    Telescope("ATA", 9, (-2524263.18, -4123529.78, 4147966.36), ("HCRO",)),
    Telescope("SRT", 10, (4865182.766, 791922.689, 4035137.174), ("Sardinia",)),
    Telescope("LOFAR", 11, (3826577.462, 461022.624, 5064892.526)),
    Telescope("VLA", 12, (-1601192.0, -5041981.4, 3554871.4), ("JVLA", "EVLA")),
    Telescope("CHIME", 20, (-2059166.313, -3621302.972, 4814304.113)),
    Telescope("FAST", 21, (-1668557.0, 5506838.0, 2744934.0)),
    Telescope("MWA", 30, (-2559454.08, 5095372.14, -2849057.18)),
    Telescope("MeerKAT", 64, (5109360.133, 2006852.586, -3238948.127)),
    Telescope("KAT-7", 65, (5109943.105, 2003650.736, -3239908.32), ("K7",)),
    Telescope("eMerlin", 82, (3822625.769, -154105.255, 5086486.256)),  # phased to Jodrell Bank
    Telescope("WSRT", None, (3828445.659, 445223.6, 5064921.5677), ("Westerbork",)),
    Telescope("MOST", None, (-4483311.64, 2648815.92, -3671909.31), ("Molonglo", "UTMOST")),
    Telescope("LWA1", None, (-1602196.6, -5042313.47, 3553971.51), ("LWA",)),
    Telescope("NenuFAR", None, (4323980.285, 165608.799, 4670302.65)),
    Telescope("Nanshan", None, (228310.702, 4631922.905, 4367064.059)),
    Telescope("Tianma", None, (-2826711.951, 4679231.627, 3274665.675), ("SHAO", "TMRT")),
    Telescope("GB140", None, (882872.57, -4924552.73, 3944154.92), ("140ft", "GB 140ft", "GB43m")),
    Telescope("GB20m", None, (883772.797, -4924385.598, 3944042.499), ("NRAO20",)),
    Telescope("ATCA", None, (-4752329.7, 2790505.934, -3200483.747), ("Narrabri",)),
    Telescope("Hobart", None, (-3950077.96, 2522377.31, -4311667.52)),
    Telescope("Hartebeesthoek", None, (5085442.78, 2668263.483, -2768697.034), ("HartRAO",)),
    Telescope("DSS-43", None, (-4460892.6, 2682358.9, -3674756.0), ("Tidbinbilla",)),
    Telescope("Goldstone", None, (-2353621.22, -4641341.52, 3677052.352), ("DSS-14",)),
    Telescope("LWA-SV", None, (-1531155.544, -5045324.305, 3579583.895)),
)

_EARTH_RADII_M = (6.35e6, 6.39e6)
_ATA_FIRST_MJD = 54000


def telescope_named(name: str) -> Telescope | None:
    """Letter case, accents and punctuation do not matter. peasoup writes SIGPROC's number."""
    return _BY_NAME.get(_letters(name)) if not name.strip().startswith("-") else None


def identify(name: str, mjd: float | None = None) -> tuple[str | None, Site | None]:
    """The usual name and the site of what a header calls its telescope."""
    if name.strip() == "9" and 0 < (mjd or 0) < _ATA_FIRST_MJD:
        name = "140ft"  # SIGPROC's own meaning of the number that PRESTO gave to the ATA
    if telescope := telescope_named(name):
        return telescope.name, telescope.itrf_m
    placeholder = _letters(name) in ("", "0", "fake", "none", "unknown", "unset")
    return None if placeholder or name.strip() == "-1" else name.strip(), None


def is_on_earth(site_itrf_m: Sequence[float]) -> bool:
    return _EARTH_RADII_M[0] < math.hypot(*site_itrf_m) < _EARTH_RADII_M[1]


def _letters(name: str) -> str:
    return re.sub("[^a-z0-9]", "", unicodedata.normalize("NFKD", name).lower())


_BY_NAME = {
    _letters(str(name)): telescope
    for telescope in TELESCOPES
    for name in (telescope.name, *telescope.aliases, telescope.sigproc_id or telescope.name)
}

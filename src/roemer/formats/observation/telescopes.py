"""Observatories, by name and by SIGPROC's number. Positions are those of PINT 1.1."""

import re
import unicodedata
from dataclasses import dataclass


@dataclass(frozen=True)
class Telescope:
    name: str
    sigproc_id: int | None
    itrf_m: tuple[float, float, float]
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
    Telescope("ATA", 9, (-2524263.18, -4123529.78, 4147966.36)),
    Telescope("SRT", 10, (4865182.766, 791922.689, 4035137.174), ("Sardinia",)),
    Telescope("LOFAR", 11, (3826577.462, 461022.624, 5064892.526)),
    Telescope("VLA", 12, (-1601192.0, -5041981.4, 3554871.4), ("JVLA", "EVLA")),
    Telescope("CHIME", 20, (-2059166.313, -3621302.972, 4814304.113)),
    Telescope("FAST", 21, (-1668557.0, 5506838.0, 2744934.0)),
    Telescope("MWA", 30, (-2559454.08, 5095372.14, -2849057.18)),
    Telescope("MeerKAT", 64, (5109360.133, 2006852.586, -3238948.127)),
    Telescope("WSRT", None, (3828445.659, 445223.6, 5064921.5677), ("Westerbork",)),
    Telescope("MOST", None, (-4483311.64, 2648815.92, -3671909.31), ("Molonglo", "UTMOST")),
    Telescope("LWA1", None, (-1602196.6, -5042313.47, 3553971.51)),
    Telescope("NenuFAR", None, (4323980.285, 165608.799, 4670302.65)),
    Telescope("Nanshan", None, (228310.702, 4631922.905, 4367064.059)),
    Telescope("Tianma", None, (-2826711.951, 4679231.627, 3274665.675), ("SHAO", "TMRT")),
)


def telescope_named(name: str) -> Telescope | None:
    """Letter case, accents and punctuation do not matter."""
    for telescope in TELESCOPES:
        if _letters(name) in map(_letters, (telescope.name, *telescope.aliases)):
            return telescope
    return None


def telescope_numbered(sigproc_id: int) -> Telescope | None:
    return next((known for known in TELESCOPES if known.sigproc_id == sigproc_id), None)


def identify(name: str) -> tuple[str | None, tuple[float, float, float] | None]:
    """The usual name and the site of what a header calls its telescope."""
    if telescope := telescope_named(name):
        return telescope.name, telescope.itrf_m
    placeholder = _letters(name) in ("", "fake", "none", "unknown", "unset")
    return None if placeholder else name.strip(), None


def _letters(name: str) -> str:
    return re.sub("[^a-z0-9]", "", unicodedata.normalize("NFKD", name).lower())

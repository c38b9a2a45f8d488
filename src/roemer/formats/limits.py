"""What an observation's header may claim. Beyond these limits it is damaged, not ambitious."""

import math
from pathlib import Path

import numpy as np

from roemer.arrays import Floats
from roemer.errors import InputError
from roemer.formats.files import file_size
from roemer.orbit.epoch import Mjd

MAX_HEADER_BYTES = 8 * 2**20
MAX_CHANNELS = 2**18
MAX_SAMPLES = 2**36
MAX_POLARISATIONS = 4
BIT_DEPTHS = (1, 2, 4, 8, 16, 32)
TSAMP_RANGE_S = (1e-9, 1e3)
FREQUENCY_RANGE_MHZ = (1.0, 1e6)
MJD_RANGE = (15_000, 100_000)  # the years 1900 to 2132
MAX_GAP_RATIO = 10  # of missing to recorded samples
MAX_EVENTS = 200_000_000
MAX_EVENT_SPAN_S = 1e9
MAX_SCANNED_ROWS = 2**20  # of a PSRFITS table whose rows do not simply follow each other

SWAPPED = "Its samples have the other byte order than its format says, and are read as such."
STOKES = "Only its first polarisation has a level, so they are Stokes parameters, and I is used."


def check_layout(path: Path, nchans: int, npol: int, nbits: int, tsamp_s: float) -> None:
    if not 1 <= nchans <= MAX_CHANNELS:
        raise damaged(path, f"claims {nchans:,} channels, and 1 to {MAX_CHANNELS:,} can be read")
    if not 1 <= npol <= MAX_POLARISATIONS:
        raise damaged(path, f"claims {npol:,} polarisations, and 1 to 4 can be read")
    if nbits not in BIT_DEPTHS:
        raise damaged(path, f"claims {nbits} bits a sample, and 1, 2, 4, 8, 16 or 32 can be read")
    if not TSAMP_RANGE_S[0] <= tsamp_s <= TSAMP_RANGE_S[1]:
        raise damaged(path, f"claims a sampling time of {tsamp_s:g} s")


def check_length(path: Path, nsamples: int) -> None:
    if nsamples < 1:
        raise InputError(f"{path} has a header but no samples. Copy it again, then rerun.")
    if nsamples > MAX_SAMPLES:
        raise InputError(f"{path} has {nsamples:,} samples, and the limit is {MAX_SAMPLES:,}.")


def is_frequency(frequency_mhz: float) -> bool:
    return FREQUENCY_RANGE_MHZ[0] <= frequency_mhz <= FREQUENCY_RANGE_MHZ[1]


def channel_step_mhz(path: Path, frequencies_mhz: Floats, warnings: list[str]) -> float:
    """The usual step between two or more channels, once they are known to make sense."""
    low, high = float(frequencies_mhz.min()), float(frequencies_mhz.max())
    if not (is_frequency(low) and is_frequency(high)):
        raise damaged(path, f"puts its channels between {low:g} and {high:g} MHz")
    steps = np.diff(frequencies_mhz)
    usual = float(np.sort(steps)[len(steps) // 2])
    if usual == 0:
        raise damaged(path, "gives its channels the same frequency")
    # Tables are often kept in single precision.
    if np.abs(steps - usual).max() > 0.01 * abs(usual) + 3e-7 * high:
        warnings.append("Its channels are not evenly spaced; each keeps its stated frequency.")
        return usual
    return float(steps.mean())


def start_time(mjd: float | str | None, warnings: list[str]) -> Mjd | None:
    """None where the date is absent, zero or not a date."""
    if mjd is None or float(mjd) == 0:
        return None
    if not MJD_RANGE[0] <= float(mjd) <= MJD_RANGE[1]:
        warnings.append(f"Its start, {float(mjd):g}, is not an MJD and is ignored.")
        return None
    return Mjd.from_days(mjd)


def removed_dm(path: Path, dm: float | None, is_time_series: bool) -> float | None:
    """In a filterbank, zero or less says that none was removed."""
    if dm is not None and not (math.isfinite(dm) and abs(dm) < 1e6):
        raise damaged(path, f"claims a DM of {dm:g}")
    return dm if dm is not None and (dm > 0 or is_time_series) else None


def cut_short(nsamples: int, tsamp_s: float, stated: int | None = None) -> str:
    """The warning for a file that ends inside its data."""
    of_stated = f" of {stated:,}" if stated else ""
    return (
        f"It is cut short: only the first {nsamples:,}{of_stated} samples "
        f"({nsamples * tsamp_s:.6g} s) are there, and are used."
    )


def ends_in_header(path: Path) -> InputError:
    size = file_size(path)
    return InputError(f"{path} ends inside its header ({size} bytes). Copy it again, then rerun.")


def damaged(path: Path, claim: str) -> InputError:
    return InputError(f"{path}: its header {claim}. Fix the header or copy the file again.")

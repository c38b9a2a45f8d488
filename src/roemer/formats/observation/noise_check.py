"""A net under all readers: samples that do not look like sky noise were probably misread."""

import numpy as np

from roemer.arrays import Bools, Floats
from roemer.formats.observation.header import Header, Observation
from roemer.formats.observation.storage import is_wild, probe_starts

_PLACES = 5
_VALUES = 2**16  # at each place
_SAMPLES = (256, 4096)  # the fewest tell uniform from Gaussian in one channel, 3 sigma apart
_CHANNELS = 64
_FLAT_KURTOSIS = 2.05  # 1.8 if uniform, 3 if Gaussian, and 2.3 if that is clipped at 2 sigma
_TORN_KURTOSIS = 1.5


def noise_warnings(observation: Observation) -> tuple[str, ...]:
    """At most one sentence, from a few stretches across the beam. A short beam is not judged."""
    header = observation.header
    if header.nsamples < _SAMPLES[0]:
        return ()
    count = min(int(np.clip(_VALUES // header.nchans, *_SAMPLES)), header.nsamples)
    # An odd step keeps the patterns that repeat every 2, 4 or 8 channels.
    step = header.nchans // _CHANNELS | 1
    starts = probe_starts(header.nsamples, count, _PLACES)
    stretches = [observation.read(start, count)[:, ::step].copy() for start in starts]
    with np.errstate(all="ignore"):
        fault = _fault(np.stack(stretches, axis=1).astype(np.float64), header)
    return (f"Its samples do not look like sky noise: {fault}.",) if fault else ()


def _fault(samples: Floats, header: Header) -> str | None:
    """`samples` are (time, places, channels). A cell is one channel at one place."""
    if is_wild(samples).mean() > 0.1:
        return (
            "they span many powers of ten. They are probably not 32-bit floats, or the header has "
            "a wrong length"
        )
    is_live = samples.std(axis=0) > 0
    if is_live.mean() < 0.05:
        return (
            f"they are constant or missing in all {samples.shape[1]} places inspected, or nearly. "
            "The recorder may have had no input, or the copy may have failed"
        )
    if header.nbits < 8 and _has_byte_pattern(samples, is_live, 8 // header.nbits):
        return (
            f"their spread repeats every {8 // header.nbits} channels. They probably have more "
            f"bits than the header's {header.nbits}"
        )
    cells = np.sort(samples[:, is_live], axis=0)
    # Data of one or two bits, however they are stored, may fill their few levels evenly.
    is_fine = np.count_nonzero(np.diff(cells, axis=0), axis=0) >= 8
    if is_fine.mean() > 0.2:
        fine = samples[:, is_live][:, is_fine]
        return _packed(fine, header) or _clipped(fine) or _flat(fine, header)
    return None


def _has_byte_pattern(samples: Floats, is_live: Bools, period: int) -> bool:
    """The high bits of a wider sample vary less than its low bits."""
    if samples.shape[2] < 2 * period:
        return False
    variances = samples.var(axis=0)
    groups = [variances[:, first::period][is_live[:, first::period]] for first in range(period)]
    typical = [np.median(group) for group in groups if group.size]
    return bool(max(typical) > 3 * min(typical))


def _packed(cells: Floats, header: Header) -> str | None:
    """Two samples in a byte give its halves the same uneven distribution."""
    if header.nbits != 8 or np.any(cells % 1) or not 0 <= cells.min() <= cells.max() < 256:
        return None
    stored = cells[cells != 0].astype(np.uint8)  # dropped data are zeros
    low, high = (np.bincount(half, minlength=16) / half.size for half in (stored & 15, stored >> 4))
    if np.abs(low - high).sum() < 0.1 and np.abs(low - 1 / 16).sum() > 0.2:
        return "both halves of each byte vary alike. They probably have 2 or 4 bits, and not 8"
    return None


def _clipped(cells: Floats) -> str | None:
    fraction = np.median(np.mean(cells == cells.max(axis=0), axis=0))
    if fraction > 0.15:
        return f"{fraction:.0%} of them have the highest value. The recorder's gain was too high"
    return None


def _flat(cells: Floats, header: Header) -> str | None:
    centred = cells - cells.mean(axis=0)
    squares = centred * centred
    variance = squares.mean(axis=0)
    kurtosis = (squares * squares).mean(axis=0) / variance**2
    # A drift, a step or mains hum flattens the histogram too, but is slow.
    is_white = np.abs((centred[1:] * centred[:-1]).mean(axis=0)) < 0.3 * variance
    is_torn = is_white & (kurtosis < _TORN_KURTOSIS)
    if np.mean(is_white & ~is_torn & (kurtosis < _FLAT_KURTOSIS)) > 0.2:
        other = ", their byte order is wrong" * (header.nbits > 8)
        return (
            f"they are uniform over their whole range. Probably they do not have {header.nbits} "
            f"bits{other}, or they are compressed"
        )
    if is_torn.mean() > 0.2:
        return (
            "they lie in two heaps at the ends of their range. They are probably wrapped round, as "
            "signed samples are when read as unsigned"
        )
    return None

"""What a mask costs a pulsar, in words."""

import numpy as np

from roemer.arrays import Bools, Floats
from roemer.coherent.pulse import gaussian_harmonics
from roemer.formats.observation.header import Header
from roemer.formats.stores.mask import Mask

_WARN_MISSING, _WARN_KEPT = 0.01, 0.9
_PERIODS_S = np.array([0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5])  # few radio pulsars are slower
_DUTY, _HARMONICS = 0.1, 12


def losses(
    mask: Mask, header: Header, missing: float, with_gain: float, followed: Floats, faint: Bools
) -> list[str]:
    """`with_gain` is as `Worth.snr_kept` gives it, `followed` as `fit`, and `faint` as the probe.

    Nothing is said of the gaps that a file declares, of which its reader has warned.
    """
    said, declared = [], header.gap_samples / header.nsamples
    if missing - declared >= _WARN_MISSING:
        said.append(f"{missing:.1%} of the samples are dropped, saturated or otherwise missing.")
    if (kept := mask.snr_kept / np.sqrt(1 - declared)) < _WARN_KEPT:
        said += _masked(mask, with_gain, "In all, " * bool(said))
    slow = _kept_by_level(mask, followed, header.tsamp_s)
    # Two losses that are each too small to tell may add up to one.
    if (is_told := slow * (kept if kept >= _WARN_KEPT else 1) < _WARN_KEPT).any():
        at, slow = is_told.argmax(), slow * mask.snr_kept
        said.append(
            f"The level changes, and is followed. A pulsar of {_DUTY:.0%} duty then keeps about "
            f"{slow[at]:.0%} of its S/N at a period of {_PERIODS_S[at]:g} s"
            + (f", and {slow[-1]:.0%} at {_PERIODS_S[-1]:g} s." if is_told.sum() > 1 else ".")
        )
    share = mask.relative_weight[:, faint].sum() / mask.relative_weight.sum()
    if (kept := np.sqrt(1 - share)) < _WARN_KEPT:
        said.append(
            f"{share:.0%} of the channels in use are far quieter than the rest. If they hold no "
            f"sky, they leave a pulsar {kept:.0%} of its S/N: list them in rfi.killfile."
        )
    if mask.diode:
        said.append(
            f"A square wave of {1e3 * mask.diode.clock[2] * header.tsamp_s:.6g} ms that is not "
            "dispersed, as a noise diode's, is taken out. `rfi.zero_dm: false` keeps it."
        )
    return said


def _masked(mask: Mask, with_gain: float, lead: str) -> list[str]:
    masked = mask.flagged_fraction
    is_uneven = mask.snr_kept < 0.97 * np.sqrt(1 - masked)
    kept = "Its noise is uneven, and a" if is_uneven else "A"
    kept += f" pulsar keeps about {mask.snr_kept:.0%} of its S/N"
    if with_gain > mask.snr_kept + 0.02:
        kept += f" if the sky grew brighter, or {with_gain:.0%} if the gain rose"
    return [f"{lead}{masked:.0%} of the beam is masked."] * (masked >= _WARN_MISSING) + [f"{kept}."]


def _kept_by_level(mask: Mask, followed: Floats, tsamp_s: float) -> Floats:
    """At each period. A curve with n free terms a second takes what is slower than n / 2 Hz."""
    lengths = np.diff(mask.edges)
    rates_hz, groups = np.unique(np.round(followed / (2 * lengths * tsamp_s), 2), False, True)
    worth = np.bincount(groups, lengths * mask.kept.sum(axis=1))
    tones_hz = np.arange(1, _HARMONICS + 1)[:, None] / _PERIODS_S[:, None, None]
    powers = gaussian_harmonics(_DUTY, _HARMONICS) ** 2
    kept = powers @ (1 / (1 + (rates_hz / tones_hz) ** 4)) @ worth
    return np.asarray(kept / (powers.sum() * worth.sum()))

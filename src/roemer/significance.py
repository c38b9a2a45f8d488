"""How unlikely a sum of Fourier powers is in noise.

Each power is exponential with mean 1, so a sum of n is gamma distributed. Chances are carried as
`surprise` = −ln p, which does not underflow for a bright pulsar.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from roemer.arrays import Floats


def surprise_of_power(power: ArrayLike, harmonics: ArrayLike) -> Floats:
    """−ln of the chance that noise sums to this power or more."""
    total, count = np.asarray(power, dtype=np.float64), np.asarray(harmonics, dtype=np.float64)
    chance = special.gammaincc(count, total)
    with np.errstate(divide="ignore", invalid="ignore"):
        far = total - (count - 1) * np.log(total) + special.gammaln(count)
        return np.where(chance > 1e-280, -np.log(chance), far + np.log1p((1 - count) / total))


def power_of_surprise(surprise: ArrayLike, harmonics: ArrayLike) -> Floats:
    """The inverse of `surprise_of_power`, for surprises up to 700."""
    chance = np.exp(-np.asarray(surprise, dtype=np.float64))
    return np.asarray(special.gammainccinv(np.asarray(harmonics, dtype=np.float64), chance))


def sigma_of_surprise(surprise: ArrayLike) -> Floats:
    """The one-sided Gaussian deviation that is as unlikely."""
    return np.asarray(-special.ndtri_exp(-np.asarray(surprise, dtype=np.float64)))


def gaussian_snr(snr: ArrayLike, skewness: ArrayLike) -> Floats:
    """The S/N that is as rare in Gaussian noise as `snr` is in a sum of counts of this skewness.

    The tail is Poisson's, exp(−μ h(r)) with h(r) = (1 + r) ln(1 + r) − r (Bennett 1962).
    """
    excess = np.maximum(np.multiply(snr, skewness), 1e-4)  # r: over the mean μ
    kept = 2 * ((1 + excess) * np.log1p(excess) - excess) / excess**2
    return np.asarray(np.multiply(snr, np.sqrt(kept)))


def skewed_snr(snr: ArrayLike, skewness: ArrayLike) -> Floats:
    """The inverse of `gaussian_snr`, from a little below."""
    raw = wanted = np.asarray(snr, dtype=np.float64)
    for _ in range(5):
        raw = raw * wanted / gaussian_snr(raw, skewness)
    return raw

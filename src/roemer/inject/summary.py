"""What the injected pulsars say of a survey: shares and limits with their errors, and maps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby, product
from pathlib import Path
from typing import TypeVar

import numpy as np
from scipy import special

from roemer.arrays import Floats
from roemer.inject.completeness import Injection

_WIDTHS = np.array([0.06, 0.1, 0.16, 0.25, 0.4])  # of the logistic rise, in the logarithm of S/N
_HALVES = np.linspace(math.log(2), math.log(2000), 700)
_FLUKES = 0.01  # the chance of being found, or missed, whatever the S/N
_WORST_ERROR = 0.4  # of a limit that is given, in the logarithm
_PULSARS_A_CELL = 14

Key = TypeVar("Key", str, tuple[float, float])


@dataclass(frozen=True)
class Tally:
    """Errors are of one sigma. A limit is None where these pulsars do not tell it."""

    injected: int
    recovered: int
    found: float
    """The share, by weight."""
    found_low: float
    found_high: float
    half_found_snr: float | None
    half_found_snr_error: float | None
    half_found_mjy: float | None
    half_found_mjy_error: float | None


def tally(injections: Sequence[Injection], false_alarms: float) -> Tally:
    found = np.array([one.is_found(false_alarms) for one in injections], dtype=np.float64)
    weights = np.array([one.weight for one in injections])
    weights /= weights.sum()
    share, count = float(weights @ found), 1 / float(weights @ weights)
    # Wilson's interval, for the number of equal pulsars that these are worth.
    middle = (count * share + 0.5) / (count + 1)
    reach = math.sqrt(max(count * share * (1 - share), 0) + 0.25) / (count + 1)
    snrs = np.array([one.snr for one in injections]).clip(1e-30)
    limits: list[float | None] = [None] * 4
    if fit := _half_found(np.log(snrs), found, count * weights):
        limits[:2] = math.exp(fit[0]), math.exp(fit[0]) * fit[1]
    if fit and all(one.flux_mjy is not None for one in injections):
        ratios = np.log(np.array([one.flux_mjy for one in injections]).clip(1e-30) / snrs)
        low, usual, high = np.quantile(
            ratios, [0.3, 0.5, 0.7], weights=weights, method="inverted_cdf"
        )
        error = math.hypot(fit[1], 1.25 * (high - low) / math.sqrt(count))  # and that of a median
        limits[2:] = math.exp(fit[0] + usual), math.exp(fit[0] + usual) * error
    rounded = [value and float(f"{value:.3g}") for value in limits]
    shares = (round(abs(value), 4) for value in (share, middle - reach, middle + reach))
    return Tally(len(injections), int(found.sum()), *shares, *rounded)


def _half_found(logs: Floats, found: Floats, weights: Floats) -> tuple[float, float] | None:
    """The logarithm of that S/N and its error, from a logistic rise of any likely width."""
    if found.all() or not found.any():
        return None
    steps, places = np.unique(np.c_[logs.round(2), found], axis=0, return_inverse=True)
    odds = (2 * steps[:, 1] - 1) * (steps[:, 0] - _HALVES[:, None]) / _WIDTHS[:, None, None]
    fits = np.log(_FLUKES + (1 - 2 * _FLUKES) * special.expit(odds)) @ np.bincount(places, weights)
    totals = np.cumsum(np.exp(fits - fits.max()).sum(axis=0))
    low, middle, high = np.interp(np.multiply([0.16, 0.5, 0.84], totals[-1]), totals, _HALVES)
    return (float(middle), float(high - low) / 2) if high - low < 2 * _WORST_ERROR else None


def tallies(
    injections: Sequence[Injection], false_alarms: float, group: Callable[[Injection], Key]
) -> dict[Key, Tally]:
    groups = groupby(sorted(injections, key=group), group)
    return {key: tally(list(own), false_alarms) for key, own in groups}


def draw(
    path: Path, injections: Sequence[Injection], false_alarms: float, catalogue: Path | None
) -> None:
    """The share found and the limit, in cells that hold enough pulsars to tell."""
    from roemer.population.maps import DM, ORBIT, Panel, draw_maps, known_binaries

    has_flux = all(one.flux_mjy is not None for one in injections)
    label = "Half are found at " + ("this flux density (mJy)" if has_flux else "this S/N")
    binaries = [one for one in injections if one.pb_s]
    shares, limits = [], []
    for upward, own in ((ORBIT, binaries), (DM, injections))[not binaries :]:
        ups = np.array([(one.pb_s or 0) / 3600 if upward == ORBIT else one.dm for one in own])
        spins_ms = np.array([1000 * one.period_s for one in own])
        side = int(np.clip(math.sqrt(len(own) / _PULSARS_A_CELL), 1, 7))
        (across, columns), (edges, rows) = _cells(spins_ms, side), _cells(ups, side)
        found, halves = np.full((2, len(edges) - 1, len(across) - 1), np.nan)
        found_texts, half_texts = {}, {}
        for cell in product(range(len(edges) - 1), range(len(across) - 1)):
            if not len(inside := np.flatnonzero((rows == cell[0]) & (columns == cell[1]))):
                continue
            one = tally([own[at] for at in inside.tolist()], false_alarms)
            found[cell], error = one.found, (one.found_high - one.found_low) / 2
            found_texts[cell] = f"{one.found:.0%}\n±{100 * error:.0f}"
            mjy, snr = (
                (one.half_found_mjy, one.half_found_mjy_error),
                (one.half_found_snr, one.half_found_snr_error),
            )
            if (limit := mjy if has_flux else snr)[0]:
                halves[cell], half_texts[cell] = limit[0], "{:.2g}\n±{:.1g}".format(*limit)
        title = f"{len(own):,} {'binaries' if upward == ORBIT else 'pulsars'}"
        place = across, upward, edges
        shares.append(Panel(title, *place, found, "Share found", found_texts, is_share=True))
        limits.append(Panel(title, *place, halves, label, half_texts))
    title = (
        f"Injected pulsars, at {false_alarms:g} false alarms a beam, with errors of 1σ.\n"
        "Grey cells have too few to tell. Dots are known binaries."
    )
    draw_maps(path, title, shares + limits, known_binaries(catalogue))


def _cells(values: Floats, count: int) -> tuple[Floats, Floats]:
    """Their edges, halfway between even in the logarithm and equally full; and each value's."""
    logs, marks = np.log(values.clip(max(values.max() / 1e6, 0.01))), np.linspace(0, 1, count + 1)
    marks = marks if np.ptp(logs) else marks[[0, -1]]
    even = logs.min() - 0.05 + (np.ptp(logs) + 0.1) * marks
    edges = np.r_[even[0], ((np.quantile(logs, marks) + even) / 2)[1:-1], even[-1]]
    return np.exp(edges), np.searchsorted(edges, logs) - 1.0

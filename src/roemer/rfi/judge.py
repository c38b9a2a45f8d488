"""Tell a pulsar's pulses from faults."""

from functools import cache

import numpy as np
from scipy import ndimage, special

from roemer.arrays import Bools, Floats, Floats32
from roemer.rfi.bursts import BURST_SIGMA, Burst, above_flanks, find_bursts
from roemer.rfi.robust import MAD_TO_SIGMA
from roemer.rfi.settings import RfiSettings

_SLOW_S, _SLOW_BINS = 0.25, 64
_LOCAL_DM, _NEARBY_DM = 1.0, 5.0
_LEAK = 0.005  # the chance that any fault of S/N 30 passes for a pulse; brighter ones get less
_MAX_TIMED_PULSES, _WIDEST_PULSE_S = 200, 0.7  # a wider one that is kept must recur, or sweep


class Judge:
    """Pulses are dispersed, or may be so and recur."""

    def __init__(
        self,
        rows: Floats,
        weights: Floats,
        bin_s: float,
        bins_per_dm: Floats,
        settings: RfiSettings,
    ) -> None:
        self._rows, self._weights, self._settings = rows, weights, settings
        self._bin_s, self._bins_per_dm = bin_s, bins_per_dm
        self._known = np.asarray(weights.any(axis=0))

    def find_saturating(
        self, saturated: Floats32, band: Floats, weights: Floats, pulses: Bools
    ) -> None:
        """Mark a train of dispersed pulses whose tops were taken for gaps."""
        lit, longest_s = saturated.sum(axis=0), self._settings.longest_period_s
        weights = np.where(lit > 0, np.maximum(weights, np.median(weights)), weights)
        if np.max(lit * np.sqrt(weights)) < BURST_SIGMA:
            return
        train = [
            one for one in find_bursts(band + lit, weights, self._bin_s, longest_s) if one.recurs
        ]
        rows, known = self._rows + saturated, self._known | (lit > 0)
        if _is_dispersed(*_pooled([self._timing(one, rows, known)[1] for one in _some(train)])):
            for burst in train:
                pulses[:, max(0, burst.first - burst.width) : burst.last + burst.width] = True

    def sort(
        self,
        bursts: list[Burst],
        subband: int | None,
        faults: Bools,
        pulses: Bools,
        restless: list[tuple[int, int]],
    ) -> None:
        """Mark the bursts of one sub-band, or of the whole band."""
        is_band = len(self._rows) > 1
        train = [burst for burst in bursts if burst.recurs and burst.sigma > 0]
        timing = cache(lambda burst: self._timing(burst, self._rows, self._known))
        timings = [timing(one)[1] for one in _some(train) if is_band]
        dm, error = _pooled([one for one in timings if not _is_dispersed(*one)])
        is_local = dm < 1.5 * _LOCAL_DM and dm + 3 * error < _NEARBY_DM
        if timings and not (is_local or _is_dispersed(*_pooled(timings))):
            dark = self._dark_share(_some(train))
            is_local = dark > 0.7 or (dark >= 0.5 and dm + 3 * error < 4 * _NEARBY_DM)
        is_pulse = np.zeros(len(bursts), dtype=bool)
        timed: dict[int, tuple[Floats, tuple[float, float]]] = {}
        for at, burst in enumerate(bursts):
            is_pulse[at] = burst.recurs and (not is_band or (burst.sigma > 0 and not is_local))
            is_pulse[at] |= is_band and burst.sigma > 0 and not self._settings.zero_dm
            if is_band and not is_pulse[at]:
                timed[at] = timing(burst)
        is_pulse[list(timed)] = _dispersed([bursts[at] for at in timed], list(timed.values()))
        for at, burst in enumerate(bursts):
            lit: Bools | slice | int = slice(None) if subband is None else subband
            if subband is None and at in timed and not is_pulse[at]:
                sigmas = timed[at][0]
                lit = (sigmas > 3) | (sigmas > sigmas.max() / 5) | (sigmas.max() < BURST_SIGMA)
            first, last, width = burst.first, burst.last, burst.width
            if is_pulse[at]:
                pulses[lit, max(0, first - width // 2 - 1) : last + width // 2 + 1] = True
            elif width >= max(_SLOW_BINS, _SLOW_S / self._bin_s):
                restless.append((max(0, first - width), min(last + width, faults.shape[1])))
            else:
                faults[lit, first:last] |= ~pulses[lit, first:last]

    def _timing(
        self, burst: Burst, rows: Floats, known: Bools
    ) -> tuple[Floats, tuple[float, float]]:
        """How far a burst stands out of each sub-band; the DM of their lags, and its error."""
        margin = burst.width // 2 + 2
        first, last = max(0, burst.first - margin), min(burst.last + margin, rows.shape[1])
        excess = np.sign(burst.sigma) * above_flanks(rows, known, first, last)
        weight = self._weights[:, max(0, 2 * first - last) : 2 * last - first].max(axis=1)
        inside = excess[:, burst.first - first : burst.last - first]
        sigmas = inside.sum(axis=1) * np.sqrt(weight / inside.shape[1])
        if burst.width * self._bin_s > _WIDEST_PULSE_S:
            return sigmas, (0.0, np.inf)
        blur = max(0.7, burst.width * min(0.3, 6 / abs(burst.sigma)))
        shape = ndimage.gaussian_filter1d(excess.sum(axis=0), blur, mode="constant")
        slope = np.gradient(shape)
        heights = (excess @ shape / (shape @ shape + 1e-30)).clip(0) * (sigmas > 2)
        worth = heights**2 * weight
        delays = self._bins_per_dm - worth @ self._bins_per_dm / (worth.sum() + 1e-30)
        # A sub-band that comes later by δ holds −δ × height × slope more.
        information = worth @ delays**2 * (slope @ slope)
        if not (information > 1e-12 and self._lines_up(inside, weight, sigmas > 5)):
            return sigmas, (0.0, np.inf)
        dm = -(heights * weight * delays) @ (excess @ slope) / information
        # A fault may be noisier than the rest. So may a bright pulse seem, but not without limit.
        rest = excess - heights[:, None] * (shape - dm * delays[:, None] * slope)
        steps = np.abs(np.diff(rest[:, burst.first - first : burst.last - first]))
        steps *= np.sqrt(weight[:, None] / 2)
        noisier = np.clip(MAD_TO_SIGMA * np.median(steps[worth > 0]), 1, 3) if steps.size else 1
        # Small lags that are not in proportion come from something else in one sub-band.
        if (lit := worth > 0).sum() > 3 and np.abs(dm * delays).max() < burst.width / 4:
            misfits = (rest @ slope)[lit] ** 2 * weight[lit] / (slope @ slope)
            noisier = max(noisier, np.sqrt(misfits.sum() / (lit.sum() + 2)))
        return sigmas, (float(dm), float(noisier / information**0.5))

    def _dark_share(self, train: list[Burst]) -> float:
        """Of the sub-bands, if a train ends sharply at one of them, as a transmitter's does.

        A dispersed pulse would show in the next sub-band within its own length.
        """
        sums, variances = np.zeros((2, len(self._rows), 5))
        for burst in train:
            span = burst.last - burst.first
            first, last = burst.first - 2 * span, burst.last + 2 * span
            if first >= 0 and last <= self._rows.shape[1]:
                weight = self._weights[:, first:last].max(axis=1, keepdims=True)
                excess = above_flanks(self._rows, self._known, first, last) * weight
                sums += excess.reshape(-1, 5, span).sum(axis=2)
                variances += span * weight
        sigmas = sums / np.sqrt(variances)  # NaN in a dead sub-band, which is neither lit nor dark
        peak = np.nan_to_num(sigmas[:, 2]).max()
        lit, dark = sigmas[:, 2] > max(peak / 3, 30), np.abs(sigmas).max(axis=1) < 3.5 + peak / 50
        is_sharp = (lit[1:] & dark[:-1]).any() or (lit[:-1] & dark[1:]).any()
        return float(dark.sum() / np.count_nonzero(variances[:, 0])) if is_sharp else 0.0

    def _lines_up(self, excess: Floats, weight: Floats, lit: Bools) -> bool:
        """False if the lags are plainly not in proportion, as when two faults overlap."""
        if lit.sum() < 3:
            return True
        excess, delays, bins = excess[lit], self._bins_per_dm[lit], np.arange(excess.shape[1])
        fluxes = excess.sum(axis=1)
        times, worth = excess @ bins / fluxes, fluxes**2 * weight[lit] / (len(bins) ** 3 / 12)
        times, delays = (part - worth @ part / worth.sum() for part in (times, delays))
        explained = (worth @ (times * delays)) ** 2 / (worth @ delays**2)
        return bool(worth @ times**2 < 1.1 * explained + 4 * lit.sum())


def _some(train: list[Burst]) -> list[Burst]:
    return train[:: len(train) // _MAX_TIMED_PULSES + 1]


def _dispersed(bursts: list[Burst], timed: list[tuple[Floats, tuple[float, float]]]) -> Bools:
    """Which of these bursts are: each on its own, or all that agree on a DM together.

    The more there are and the brighter, the clearer their lags must be.
    """
    timings = [timing for _, timing in timed]
    dms, errors = np.reshape(timings, (-1, 2)).T
    sigmas = np.array([np.linalg.norm(lit) for lit, _ in timed])
    chance = _LEAK / len(bursts or [0]) / np.maximum(sigmas / 30, 1) ** 2
    needed = np.where([one.recurs or one.sigma < 0 for one in bursts], 6, -special.ndtri(chance))
    found = dms > np.maximum(needed * errors, _LOCAL_DM)
    single = (needed < 6) & (errors < np.inf)
    single &= dms + 3 * errors > _NEARBY_DM  # the others are plainly local
    dm, error = _pooled([timings[at] for at in np.flatnonzero(single)])
    if _is_dispersed(dm, error) and dm > _NEARBY_DM:
        found |= single & (np.abs(dms - dm) < np.minimum(3 * errors, np.abs(dms) + errors))
    return np.asarray(found)


def _pooled(timings: list[tuple[float, float]]) -> tuple[float, float]:
    dms, errors = np.reshape(timings, (-1, 2)).T
    total = float(np.sum(errors**-2.0))
    return (float(dms @ errors**-2.0) / total, total**-0.5) if total else (0.0, np.inf)


def _is_dispersed(dm: float, error: float) -> bool:
    return dm > max(3 * error, _LOCAL_DM)

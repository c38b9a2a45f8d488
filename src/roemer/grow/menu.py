"""For one band of spins: the cells that could be grown, and the best order in which to buy them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from roemer.arrays import Bools, Complexes, Floats, Ints
from roemer.coherent.pulse import gaussian_harmonics, rms_harmonic, scattering_harmonics
from roemer.grow.cell import FEWEST_CHUNKS, MOST_CHUNKS, Cell, make_cell
from roemer.grow.chance import scoring_snr, surviving_snr
from roemer.grow.limits import Orbits
from roemer.grow.schedule import COSTS, spend, table_s
from roemer.grow.table import Template
from roemer.grow.verdict import band_hz
from roemer.jit import kernel
from roemer.population.profiles import SLOW_PERIOD_S, draw_components, harmonics_of
from roemer.population.pulsars import Population, share_above

DUTIES = (0.14, 0.075, 0.04)  # of the tables
ECCENTRICITIES = (0.0, 0.12, 0.45, 0.7, 0.9)

_SIZE_STEP, _PERIOD_OCTAVES = 2.0, 0.5  # between cells
_LONG_RATIO, _LONG_EXPONENT = 64, 4 / 3  # of a range that begins above half the duration
_SHORT_RATIO, _SHORT_EXPONENT = 4, 2 / 3
_LONGEST = 8  # durations: the last range begins below this
_HARMLESS_TURNS = 0.02  # r.m.s.
_RARE = 0.0015  # of a band's weight, below which a cell is not offered
_BUDGETS = 2.0 ** np.arange(-10, 1)  # times the most that a cell may have
_PROFILES, _HARMONICS = 12, 128
_SCORE = 12.5  # at which a pulsar is sure in a survey's beam
_ISOLATED_SNR = 7.5
_SOFTNESS = 10  # the power by which two needs of S/N add
_MOST_STEPS, _LEAST_GAIN = 160, 1e-7


class Band(NamedTuple):
    """A range of spins, and how the data show a pulse there."""

    spin_hz: tuple[float, float]
    duration_s: float
    tsamp_s: float
    smearing_s: float  # within a channel
    scattering_s: float


class Step(NamedTuple):
    """A choice of cells for a band, at a cost for each DM trial."""

    seconds: float
    found: float  # of the whole population, with the isolated search
    budgets_s: dict[Cell, float]
    credits: dict[Cell, float]  # what each finds best


def needed_turns(orbits: Orbits, pulsars: Population, duration_s: float) -> Floats:
    """The size that would hold each pulsar; infinite where its period or its e lies outside."""
    turns, longer = pulsars.x_lts / pulsars.period_s, pulsars.pb_s / orbits.period_s[0]
    # A short arc hides the orbit's second harmonic, which has e/2 of its size.
    shown = np.minimum(1e-3 * (2 * np.pi * duration_s / pulsars.pb_s) ** 4.5, 0.7)
    excess = turns * (pulsars.ecc - orbits.max_ecc) / 2 * shown / (1 - pulsars.ecc) ** 2
    is_long = orbits.exponent == _LONG_EXPONENT
    fits = (longer >= 1 - 1e-9) & (is_long | (pulsars.pb_s <= orbits.period_s[1]))
    needed = turns / longer**orbits.exponent * (1 + (pulsars.ecc - orbits.max_ecc).clip(0))
    return np.where(fits & (excess < _HARMLESS_TURNS), needed, np.inf)


@dataclass(frozen=True)
class Shapes:
    """Typical profiles in a band, as the data show them. Each had a power of 1 before smearing."""

    band: Band
    duty: float = math.nan

    @cached_property
    def harmonics(self) -> Complexes:
        hz, numbers = sum(self.band.spin_hz) / 2, np.arange(1, _HARMONICS + 1)
        if math.isnan(self.duty):
            drawn = _typical_shapes(1 / hz > SLOW_PERIOD_S).copy()
        else:
            drawn = gaussian_harmonics(np.full(_PROFILES, self.duty), _HARMONICS).astype(complex)
        drawn *= np.sinc(numbers * hz * self.band.tsamp_s)
        drawn /= np.linalg.norm(drawn, axis=1, keepdims=True)
        smeared = np.sinc(numbers * hz * self.band.smearing_s)
        return drawn * smeared * scattering_harmonics(hz * self.band.scattering_s, _HARMONICS)

    @cached_property
    def left(self) -> Floats:
        """Of each one's S/N."""
        return np.asarray(np.linalg.norm(self.harmonics, axis=1))

    @cached_property
    def in_verdict(self) -> Floats:
        hz = sum(self.band.spin_hz) / 2
        count = max(int(min(band_hz(self.band.spin_hz[1]), 0.75 / self.band.tsamp_s) / hz), 1)
        # A sharp pulse has more trials, and one with several peaks is charged for them.
        sharpness = rms_harmonic(np.abs(self.harmonics[:, :count]) ** 2)
        kept = np.linalg.norm(self.harmonics[:, :count], axis=1)
        return np.asarray(0.97 * kept / (sharpness / 2.8).clip(1) ** 0.07)

    def in_table(self, template: Template) -> Floats:
        amplitudes = template.amplitudes
        matched = np.pad(self.harmonics[:, : len(amplitudes)] * amplitudes, ((0, 0), (1, 0)))
        return np.asarray(0.96 * fft.irfft(matched, 256, norm="forward").max(axis=1) / 2)


@lru_cache
def _typical_shapes(is_slow: bool) -> Complexes:
    rng, period_s = np.random.default_rng(0), SLOW_PERIOD_S * (2 if is_slow else 0.5)
    shapes = [harmonics_of(draw_components(rng, period_s), _HARMONICS) for _ in range(60)]
    shapes.sort(key=lambda shape: float(rms_harmonic(np.abs(shape) ** 2)))
    return np.array(shapes[2 :: len(shapes) // _PROFILES])


def needed_snr(surviving: Floats, threshold: float, table: Floats, verdict: Floats) -> Floats:
    """At which half are found: (budgets, profiles)."""
    powers = (surviving[:, None] / table) ** _SOFTNESS + (threshold / verdict) ** _SOFTNESS
    return np.asarray(powers ** (1 / _SOFTNESS))


def isolated_snr(pulsars: Population, shapes: Shapes) -> Floats:
    """What the isolated search needs, where an orbit smears the pulse: (pulsars, profiles)."""
    half_rad = np.pi * shapes.band.duration_s / pulsars.pb_s
    turns = pulsars.x_lts / pulsars.period_s * np.minimum(0.105 * half_rad**2, 0.7)
    smear_rad = 2 * np.pi * np.outer(turns, rms_harmonic(np.abs(shapes.harmonics) ** 2))
    return np.asarray(_ISOLATED_SNR / shapes.left * (1 + smear_rad**2) ** 0.25)


def frontier(
    band: Band, pulsars: Population, shortest_s: float, most_s: float, setup_s: float
) -> list[Step]:
    """Ever dearer choices. Each adds the most pulsars for a second, up to `most_s` for a cell."""
    has_duty = np.isfinite(pulsars.duty)
    is_stated = pulsars.weight @ has_duty > pulsars.weight.sum() / 2
    duty = float(np.median(pulsars.duty[has_duty])) if is_stated else math.nan
    shapes, cells, held = Shapes(band, duty), [], []
    for orbits, inside in _spaces(pulsars, band.duration_s, shortest_s):
        top_hz = min(band_hz(band.spin_hz[1]), 0.5 / band.tsamp_s)
        for own in DUTIES:
            cell = make_cell(orbits, band.spin_hz, own, band.duration_s, top_hz)
            if cell.needed_chunks <= MOST_CHUNKS and table_s(cell) < most_s and cell.is_sown:
                cells.append(cell)
                held.append(inside)
    best = share_above(isolated_snr(pulsars, shapes))
    steps = [Step(0.0, float(pulsars.weight @ best.mean(axis=1)), {}, {})]
    if not cells:
        return steps
    kept = {one: shapes.in_table(one) for one in {cell.template for cell in cells}}
    budgets_s, seconds, surviving, thresholds = zip(
        *(_prices(cell, most_s) for cell in cells), strict=True
    )
    shares = [
        share_above(needed_snr(own, least, kept[cell.template], shapes.in_verdict))
        for cell, own, least in zip(cells, surviving, thresholds, strict=True)
    ]
    tables = np.unique([cell.chunks + cell.duty for cell in cells], return_inverse=True)[1]
    spectra = np.unique([cell.chunks for cell in cells], return_inverse=True)[1]
    # Spectra of the fewest chunks serve every band, and the others about two.
    spectra_s = [
        COSTS.transform * c.band_hz * c.duration_s * (c.chunks > FEWEST_CHUNKS) for c in cells
    ]
    shared = np.c_[tables, len(cells) + spectra], np.c_[list(map(table_s, cells)), spectra_s]
    given = np.array(held), pulsars.weight, np.array(shares), np.array(seconds) + setup_s, *shared
    for levels, credits, total_s, found in zip(*_buy(best, *given), strict=True):
        bought = [(cells[at], at) for at in np.flatnonzero(levels >= 0)]
        own_s = {cell: float(budgets_s[at][levels[at]]) for cell, at in bought}
        steps.append(Step(total_s, found, own_s, {cell: credits[at] for cell, at in bought}))
    return steps


def _spaces(
    pulsars: Population, duration_s: float, shortest_s: float
) -> list[tuple[Orbits, Bools]]:
    """Those that hold enough pulsars which the next smaller, longer or rounder ones do not."""
    spaces, rare = [], _RARE * pulsars.weight.sum()
    octaves = max(math.floor(math.log2(_LONGEST * duration_s / shortest_s)), 0)
    longer = [np.full(len(pulsars), np.inf)] * len(ECCENTRICITIES)
    for period_s in (shortest_s * 2.0 ** np.arange(octaves, -0.1, -_PERIOD_OCTAVES)).tolist():
        is_long, rounder = period_s >= duration_s / 2, np.full(len(pulsars), np.inf)
        ends_s = period_s, period_s * (_LONG_RATIO if is_long else _SHORT_RATIO)
        for place, ecc in enumerate(ECCENTRICITIES):
            unit = Orbits(ends_s, 1.0, _LONG_EXPONENT if is_long else _SHORT_EXPONENT, ecc)
            needed = needed_turns(unit, pulsars, duration_s)
            is_own = np.isfinite(needed) & np.isinf(longer[place]) & np.isinf(rounder)
            is_own &= needed * min((duration_s / period_s) ** 2, 0.7) > _HARMLESS_TURNS
            sizes = np.ceil(np.log(needed[is_own]) / math.log(_SIZE_STEP))
            for size in np.unique(sizes).tolist():
                if pulsars.weight[is_own][sizes == size].sum() > rare:
                    orbits = replace(unit, turns=_SIZE_STEP**size)
                    spaces.append((orbits, needed <= orbits.turns))
            longer[place] = rounder = needed
    return spaces


@lru_cache(maxsize=8192)
def _prices(cell: Cell, most_s: float) -> tuple[Floats, Floats, Floats, float]:
    """Budgets, the seconds that they use, the S/N that survives them, and the threshold."""
    spending = spend(cell, budgets_s := _BUDGETS * most_s)
    return budgets_s, spending.seconds, surviving_snr(cell, spending), scoring_snr(cell, _SCORE)


@kernel
def _buy(
    first: Floats,
    held: Bools,
    weights: Floats,
    shares: Floats,
    seconds: Floats,
    shared: Ints,
    shared_s: Floats,
) -> tuple[Ints, Floats, Floats, Floats]:
    """After each step: every cell's level or −1, what each finds best, the cost, and all found.

    `first` is (pulsars, profiles), and `shares` (cells, levels, profiles). A cell also needs its
    two `shared` things, which are paid for once.
    """
    cells, levels, profiles = shares.shape
    chosen, credits = np.full((_MOST_STEPS + 1, cells), -1), np.zeros((_MOST_STEPS + 1, cells))
    costs, found = np.zeros(_MOST_STEPS + 1), np.zeros(_MOST_STEPS + 1)
    best, paid, gains = first.copy(), np.zeros(2 * cells, dtype=np.bool_), np.empty((cells, levels))
    owners, stale = np.full(first.shape, -1), np.zeros(cells, dtype=np.bool_)
    gains[:], stale[:], step = np.inf, True, 0
    while step < _MOST_STEPS:
        top, pick, own = 0.0, -1, -1
        for cell in range(cells):
            extra_s = -seconds[cell, chosen[step, cell]] if chosen[step, cell] >= 0 else 0.0
            for thing in range(2):
                extra_s += shared_s[cell, thing] * (not paid[shared[cell, thing]])
            for level in range(chosen[step, cell] + 1, levels):
                worth = gains[cell, level] / max(seconds[cell, level] + extra_s, 1e-4)
                if worth > top and gains[cell, level] > _LEAST_GAIN:
                    top, pick, own = worth, cell, level
        if pick < 0:
            break
        # A gain only falls as other cells are bought, so it is renewed only when it leads.
        if stale[pick]:
            gains[pick], stale[pick] = 0, False
            for inside in np.flatnonzero(held[pick]):
                for level in range(levels):
                    total = 0.0
                    for profile in range(profiles):
                        total += max(shares[pick, level, profile] - best[inside, profile], 0)
                    gains[pick, level] += weights[inside] * total
            continue
        step += 1
        for cell in range(cells):
            chosen[step, cell] = own if cell == pick else chosen[step - 1, cell]
        for pulsar in range(len(best)):
            for profile in range(profiles):
                if held[pick, pulsar] and shares[pick, own, profile] > best[pulsar, profile]:
                    best[pulsar, profile] = shares[pick, own, profile]
                    owners[pulsar, profile] = pick
                found[step] += weights[pulsar] * best[pulsar, profile] / profiles
                if owners[pulsar, profile] >= 0:
                    gain = best[pulsar, profile] - first[pulsar, profile]
                    credits[step, owners[pulsar, profile]] += weights[pulsar] * gain / profiles
        paid[:], stale[:] = False, True
        for cell in range(cells):
            if credits[step, cell] == 0:  # others have taken all its pulsars
                chosen[step, cell] = -1
            if chosen[step, cell] >= 0:
                costs[step] += seconds[cell, chosen[step, cell]]
                for thing in range(2):
                    costs[step] += shared_s[cell, thing] * (not paid[shared[cell, thing]])
                    paid[shared[cell, thing]] = True
    return chosen[1 : step + 1], credits[1 : step + 1], costs[1 : step + 1], found[1 : step + 1]

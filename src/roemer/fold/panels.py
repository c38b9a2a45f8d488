"""The panels of a fold's plot. Each is built once, and then shows one fold after another."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from roemer.arrays import Bools, Complexes, Floats
from roemer.coherent.pulse import phasors
from roemer.fold.caption import time_unit
from roemer.fold.measure import Fold
from roemer.fold.noise import typical
from roemer.fold.profile import best_snrs
from roemer.formats.observation.header import Header
from roemer.orbit.kepler import LIGHT_M_S, delay_at_emission_s

INK, ACCENT, MISSING = "black", "tab:red", "#b5d3ee"
_GREYS = colormaps["Greys"].with_extremes(bad=MISSING)
_NOISE_GREY = "0.88"
_MIN_HARMONICS, _CLEAR_POWER, _MOST_ROWS = 32, 15.0, 128
_PALE_SIGMA, _DARK_SIGMA, _TOP_SIGMA = -1.5, 3.5, 6.0
_TOP_SNR = 10.0  # at least, so that what noise reaches fills no panel
_ZOOM_WIDTHS = 16  # on either side of a narrow pulse
_ZOOM_DUTY = 0.02
_LITTLE_DATA = 0.05  # of the typical row's weight

Box = tuple[float, float, float, float]  # left, bottom, width, height


def add_axes(figure: Figure, box: Box, xlabel: str = "", ylabel: str = "") -> Axes:
    axes = figure.add_axes(box, xlabel=xlabel, ylabel=ylabel)
    axes.tick_params(labelsize=9)
    # Labels at fixed places stay on the page, and spare Matplotlib measuring every tick.
    width, height = figure.get_size_inches() * box[2:]
    axes.xaxis.set_label_coords(0.5, -0.27 / height)
    axes.yaxis.set_label_coords(-0.55 / width, 0.5)
    axes.set_title("", y=1)
    for axis, inches in ((axes.xaxis, width / 1.3), (axes.yaxis, height)):
        axis.set_major_locator(MaxNLocator(int(np.clip(2 * inches, 2, 5)), steps=[1, 2, 5, 10]))
    return axes


def is_zoomed(fold: Fold) -> bool:
    return fold.pulse.duty < _ZOOM_DUTY and fold.pulse.components == 1 and not fold.has_interpulse


def has_gaps(fold: Fold) -> bool:
    return bool(_missing(fold.exposures).any() or _missing(fold.band_exposures).any())


def _missing(exposures: Floats) -> Bools:
    return np.asarray(exposures < _LITTLE_DATA * typical(exposures))


def phase_range(fold: Fold) -> tuple[float, float]:
    """Two turns, or the surroundings of a pulse that would be lost in them."""
    reach = _ZOOM_WIDTHS * fold.pulse.duty
    return (0.5 - reach, 0.5 + reach) if is_zoomed(fold) else (0.0, 2.0)


def _bins(fold: Fold) -> int:
    """As many as the pulse needs, and as the sampling gives. Their number is odd."""
    is_clear = np.abs(fold.by_time.sum(axis=0)) ** 2 > _CLEAR_POWER * fold.noise
    wanted = max(
        _MIN_HARMONICS, 1.5 / fold.pulse.duty, 1.2 * np.flatnonzero(is_clear).max(initial=0)
    )
    return 2 * min(round(wanted), len(fold.noise)) + 1


def _binned(
    parts: Complexes, fold: Fold, limits: tuple[float, float], bins: int
) -> tuple[Floats, Floats]:
    """The edges of the bins, and each part's profile in units of a bin's noise.

    Nothing is smoothed, so white noise is independent from bin to bin. The pulse is at phase 0.5.
    """
    count = min(bins // 2, parts.shape[1])
    spectra = parts[:, :count] * phasors(2 * np.pi * fold.pulse.phase, count)
    profiles = np.fft.irfft(np.pad(spectra, ((0, 0), (1, 0))), bins, norm="forward")
    profiles /= np.sqrt(2 * fold.noise[:count].sum())
    if fold.pulse.duty < 0.2:  # most of the turn is then off the pulse
        profiles -= np.median(profiles, axis=1, keepdims=True)
    first, last = (round((limit - 0.5) * bins) for limit in limits)
    edges = 0.5 + (np.arange(first, last + 2) - 0.5) / bins
    return edges, profiles[:, np.arange(first, last + 1) % bins]


def _profile(fold: Fold, limits: tuple[float, float], bins: int) -> tuple[Floats, Floats]:
    """The corners of its steps."""
    edges, (profile,) = _binned(fold.by_time.sum(axis=0)[None], fold, limits, bins)
    return np.repeat(edges, 2)[1:-1], np.repeat(profile, 2)


class Curve:
    """A line. One of S/N is `marked` at the value that was chosen, and has a scale from 0."""

    def __init__(self, axes: Axes, marked: bool = False) -> None:
        self.axes = axes
        (self._line,) = axes.plot([], [], color=INK, linewidth=1)
        self._mark = axes.axvline(0, color=ACCENT, linewidth=0.8) if marked else None

    def draw(self, x: Floats, y: Floats, mark: float = 0.0) -> None:
        self._line.set_data(x, y)
        margin = 0.06 * float(np.ptp(y)) or 1.0
        low, high = y.min() - margin, y.max() + margin
        if self._mark:
            self._mark.set_xdata([mark, mark])
            low, high = 0, max(high, _TOP_SNR)
        self.axes.set(xlim=(x[0], x[-1]), ylim=(low, high))


class Waterfall:
    """Pulse phase against time or frequency. Rows without data have a colour of their own."""

    def __init__(self, axes: Axes) -> None:
        self.axes = axes
        self._image = axes.imshow(
            [[0]], aspect="auto", origin="lower", cmap=_GREYS, interpolation="nearest"
        )

    def draw(
        self, fold: Fold, parts: Complexes, exposures: Floats, ends: tuple[float, float],
        limits: tuple[float, float],
    ) -> None:  # fmt: skip
        # What is finer than a pixel is averaged, or the pulse might be dropped from the picture.
        starts = np.linspace(0, len(parts), min(len(parts), _MOST_ROWS), endpoint=False).astype(int)
        parts, exposures = np.add.reduceat(parts, starts), np.add.reduceat(exposures, starts)
        missing, levelled = _missing(exposures), parts / np.sqrt(exposures.clip(1e-12))[:, None]
        edges, rows = _binned(levelled, fold, limits, _bins(fold))
        # The scale is that of the noise, which so looks the same in every plot.
        darkest = max(_DARK_SIGMA, float(np.percentile(rows[~missing], 99.8)))
        rows[missing] = np.nan
        self._image.set(data=rows, clim=(_PALE_SIGMA, darkest), extent=(*edges[[0, -1]], *ends))
        is_fine = rows.shape[1] > self.axes.bbox.width
        self._image.set_interpolation("hanning" if is_fine else "nearest")
        self.axes.set(xlim=limits, ylim=sorted(ends))


class TimeColumn:
    """The profile, over phase against time, and beside that the S/N as it builds up."""

    def __init__(self, figure: Figure, left: float, width: float, side: float, top: float) -> None:
        self._profile = Curve(
            add_axes(figure, (left, 0.71, width, top - 0.71), "", "Intensity (σ)")
        )
        self._profile.axes.set_xticks([])
        self._profile.axes.axhspan(-1, 1, color=_NOISE_GREY, linewidth=0)
        (self._error_bar,) = self._profile.axes.plot([], [], "_-", color=ACCENT, linewidth=1)
        self._time = Waterfall(add_axes(figure, (left, 0.08, width, 0.62), "Pulse phase"))
        self._growth = add_axes(figure, (left + width + 0.006, 0.08, side, 0.62), "S/N so far")
        self._growth.set_yticks([])
        self._growth.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10], prune="lower"))
        (self._growth_line,) = self._growth.plot([], [], color=INK, linewidth=1)

    def draw(self, fold: Fold, title: str = "", like: Fold | None = None) -> None:
        """`like` sets the scales, so that two folds can be compared."""
        like, (seconds, unit) = like or fold, time_unit(fold.edges_s[-1])
        limits, edges = phase_range(like), fold.edges_s / seconds
        (phases, profile), (_, other) = (_profile(one, limits, _bins(like)) for one in (fold, like))
        self._profile.draw(phases, profile)
        low, high = min(profile.min(), other.min(), -3), max(profile.max(), other.max(), _TOP_SIGMA)
        margin, across = 0.06 * (high - low), limits[0] + 0.025 * np.ptp(limits)
        self._profile.axes.set(xlim=limits, ylim=(low - margin, high + margin))
        self._error_bar.set_data([across, across], [high - 2, high])
        self._profile.axes.set_title(title, y=1, size=11)
        self._time.draw(fold, fold.by_time, fold.exposures, (edges[0], edges[-1]), limits)
        self._time.axes.set_ylabel(f"Time in the beam ({unit})")
        template = fold.pulse.harmonics(len(fold.noise)).conj() / fold.noise
        so_far = np.cumsum((fold.by_time @ template).real) / np.sqrt(
            np.cumsum(fold.exposures).clip(1e-3)
        )
        so_far /= np.sqrt(np.sum(np.abs(template) ** 2 * fold.noise) / 2)
        self._growth_line.set_data(np.append(0, so_far), edges)
        most = max(1.1 * so_far.max(), 1.1 * like.pulse.snr, _TOP_SNR)
        self._growth.set(xlim=(0, most), ylim=(edges[0], edges[-1]))


def draw_bands(panel: Waterfall, fold: Fold, header: Header) -> None:
    mhz = header.frequencies_mhz
    assert mhz is not None
    half = (mhz[1] - mhz[0]) / 2
    ends = mhz[0] - half, mhz[-1] + half
    panel.draw(fold, fold.by_band, fold.band_exposures, ends, phase_range(fold))


def draw_dms(panel: Curve, fold: Fold) -> None:
    panel.axes.set(xlabel="DM (pc cm⁻³)", ylabel="S/N")
    # DM 0 and that of the nearest pulsars are always measured, however far off they are.
    steps = np.diff(fold.dms)
    first = int(np.flatnonzero(steps[:2] > 2 * np.median(steps)).max(initial=-1)) + 1
    panel.draw(fold.dms[first:], fold.dm_snrs[first:], fold.ephemeris.dm)


def draw_periods(panel: Curve, fold: Fold) -> None:
    duty, period_s, duration_s = fold.pulse.duty, fold.ephemeris.period_s, fold.signal.duration_s
    count = len(template := fold.pulse.template(len(fold.noise), 0.1))
    drifts = np.linspace(-1, 1, 61) * min(16 * duty, len(fold.by_time) / 8)  # turns, over the whole
    lags_rad = 2 * np.pi * np.outer(drifts, fold.times_s - fold.times_s.mean()) / duration_s
    profiles = np.einsum("th,dth->dh", fold.by_time[:, :count], phasors(lags_rad, count))
    snrs = best_snrs(profiles, fold.noise, template)
    offsets_s = drifts * period_s**2 / duration_s
    units = ((1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))
    size, unit = next((u for u in units if offsets_s[-1] >= u[0]), (1e-12, "ps"))
    panel.axes.set(xlabel=f"Change of period ({unit})", ylabel="S/N")
    panel.draw(offsets_s / size, snrs * fold.pulse.snr / (snrs[len(snrs) // 2] or 1.0))


def draw_whole_turn(panel: Curve, fold: Fold) -> None:
    panel.axes.set(xlabel="Pulse phase, whole turn", ylabel="Intensity (σ)")
    panel.draw(*_profile(fold, (0, 1), _bins(fold)))


def velocities_kms(motions: Floats, times_s: Floats) -> Floats:
    return np.asarray(
        np.gradient(delay_at_emission_s(motions, times_s), times_s, axis=1) * LIGHT_M_S / 1e3
    )


def draw_motion(panel: Curve, fold: Fold) -> None:
    """Only the time that was seen: the data say little of the rest of an orbit."""
    ephemeris, seen_s = fold.ephemeris, fold.signal.duration_s
    times_s, (seconds, unit) = np.linspace(-seen_s / 2, seen_s / 2, 200), time_unit(seen_s)
    speeds = velocities_kms(ephemeris.motion(ephemeris.epoch), times_s)[0]
    panel.axes.set(xlabel=f"Time from epoch ({unit})", ylabel="Δv (km/s)")
    panel.draw(times_s / seconds, speeds - speeds.mean())

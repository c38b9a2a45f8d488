"""The diagnostic plot of a fold, in the arrangement that readers of prepfold's plots know."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from roemer.arrays import Floats
from roemer.fold.cube import BINS
from roemer.fold.measure import Fold
from roemer.fold.profile import Complexes, gaussian_harmonics
from roemer.formats.atomic import atomic_path
from roemer.formats.observation.header import Header
from roemer.orbit.kepler import LIGHT_M_S, delay_at_emission_s

_INK, _ACCENT = "black", "tab:red"


class FoldPlotter:
    """Draws the folds of one beam. Building a figure costs more than filling it, so it is kept."""

    def __init__(self, header: Header) -> None:
        self._figure = figure = Figure(figsize=(11, 7), dpi=90)
        FigureCanvasAgg(figure)
        self._profile = self._panel((0.07, 0.70, 0.33, 0.26), "", "Intensity (σ)")
        self._time = self._panel((0.07, 0.08, 0.33, 0.62), "Pulse phase", "Time in the beam (s)")
        self._band = self._panel((0.48, 0.34, 0.24, 0.36), "Pulse phase", "Frequency (MHz)")
        self._dm = self._panel((0.48, 0.08, 0.24, 0.18), "DM (pc cm⁻³)", "S/N")
        self._motion = self._panel(
            (0.80, 0.34, 0.18, 0.36), "Time from epoch (h)", "Velocity (km/s)"
        )
        self._profile.set(xlim=(0, 2), xticks=[])
        (self._profile_line,) = self._profile.plot([], [], color=_INK, linewidth=1)
        (self._dm_line,) = self._dm.plot([], [], color=_INK, linewidth=1)
        self._dm_mark = self._dm.axvline(0, color=_ACCENT, linewidth=0.8)
        (self._orbit_line,) = self._motion.plot([], [], color="0.6", linewidth=1)
        (self._seen_line,) = self._motion.plot([], [], color=_ACCENT, linewidth=2.5)
        self._time_image, self._band_image = (
            axes.imshow([[0]], aspect="auto", origin="lower", cmap="Greys", interpolation="nearest")
            for axes in (self._time, self._band)
        )
        self._band.set_visible(not header.is_time_series)
        self._dm.set_visible(not header.is_time_series)
        if (mhz := header.frequencies_mhz) is not None and not header.is_time_series:
            half = (mhz[1] - mhz[0]) / 2
            self._band_image.set_extent((0, 2, mhz[0] - half, mhz[-1] + half))
            self._band.yaxis.set_inverted(False)
        self._texts = [
            figure.text(left, top, "", va="top", family="monospace", size=9, parse_math=False)
            for left, top in ((0.44, 0.96), (0.76, 0.24))
        ]

    def save(self, path: Path, fold: Fold, title: str, verdict: str) -> None:
        signal = fold.signal
        profile = _two_turns(fold.by_time.sum(axis=0, keepdims=True), fold, 0.3)[0]
        self._profile_line.set_data(np.linspace(0, 2, len(profile), endpoint=False), profile)
        by_time = fold.by_time / fold.time_shares.clip(0.5 / len(fold.by_time))[:, None]
        for image, parts in ((self._time_image, by_time), (self._band_image, fold.by_band)):
            # Smoothing to the pulse's width lets the eye find it in single rows.
            rows = _two_turns(parts, fold, 0.6)
            image.set_data(rows)
            image.set_clim(np.percentile(rows, 15), np.percentile(rows, 99.8) + 1e-9)
        self._time_image.set_extent((0, 2, signal.start_s, signal.start_s + signal.duration_s))
        shown = slice(1 if len(fold.dms) > 2 and fold.dms[1] > fold.dms[-1] / 50 else 0, None)
        self._dm_line.set_data(fold.dms[shown], fold.dm_snrs[shown])
        self._dm_mark.set_xdata([fold.ephemeris.dm] * 2)
        self._draw_motion(fold)
        for axes in (self._profile, self._dm, self._motion):
            axes.relim()
            axes.autoscale_view(scalex=axes is not self._profile)
        self._texts[0].set_text(_describe_signal(fold, title, verdict))
        self._texts[1].set_text(_describe_motion(fold))
        with atomic_path(path) as partial:
            self._figure.savefig(partial, format="png", pil_kwargs={"compress_level": 3})

    def _panel(self, box: tuple[float, float, float, float], xlabel: str, ylabel: str) -> Axes:
        axes = self._figure.add_axes(box, xlabel=xlabel, ylabel=ylabel)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(4))
        return axes

    def _draw_motion(self, fold: Fold) -> None:
        ephemeris, seen_s = fold.ephemeris, fold.signal.duration_s
        self._motion.set_visible(bool(ephemeris.orbit or ephemeris.acceleration_ms2 is not None))
        whole_s = max(seen_s, ephemeris.orbit.pb_s if ephemeris.orbit else 0)
        for line, span_s in ((self._orbit_line, whole_s), (self._seen_line, seen_s)):
            times_s = np.linspace(-span_s / 2, span_s / 2, 400)
            delays_s = delay_at_emission_s(ephemeris.motion(ephemeris.epoch), times_s)[0]
            line.set_data(times_s / 3600, np.gradient(delays_s, times_s) * LIGHT_M_S / 1e3)


def _two_turns(parts: Complexes, fold: Fold, smoothing: float) -> Floats:
    """Profiles with the pulse at phase 0.5, smoothed by a share of its width."""
    count = parts.shape[1]
    shape = gaussian_harmonics(smoothing * fold.pulse.duty, count)
    centred = (
        parts * shape * np.exp(2j * np.pi * np.arange(1, count + 1) * (fold.pulse.phase - 0.5))
    )
    profiles = np.fft.irfft(np.pad(centred, ((0, 0), (1, 0))), BINS, norm="forward")
    return np.tile(profiles / np.sqrt(2 * np.sum(shape**2)), 2)


def _describe_signal(fold: Fold, title: str, verdict: str) -> str:
    signal, ephemeris = fold.signal, fold.ephemeris
    frame = "barycentric" if fold.barycentric else "topocentric"
    significance = f"{fold.chance.sigma:.1f}σ, {fold.chance.false_alarms:.2g} false alarms"
    return "\n".join(
        [
            title[:70],
            f"Search        {signal.search[:40]}, segment {signal.segment}",
            f"Period        {ephemeris.period_s * 1e3:.8f} ms",
            f"Epoch         MJD {ephemeris.epoch.days:.8f}, {frame}",
            f"DM            {ephemeris.dm:.2f} pc cm⁻³",
            f"Folded S/N    {fold.pulse.snr:.1f}, duty cycle {fold.pulse.duty:.1%}",
            f"Significance  {'not searched' if np.isnan(signal.sigma) else significance}",
            f"Verdict       {verdict}",
        ]
    )


def _describe_motion(fold: Fold) -> str:
    ephemeris = fold.ephemeris
    if orbit := ephemeris.orbit:
        return (
            f"Pb  {orbit.pb_s / 3600:.5f} h\nx   {orbit.x_lts:.5f} lt-s\ne   {orbit.ecc:.4f}\n"
            f"ω   {orbit.omega_deg:.2f}°\nT0  MJD {orbit.t0.days:.7f}"
        )
    terms = (("a", ephemeris.acceleration_ms2, "m/s²"), ("j", ephemeris.jerk_ms3, "m/s³"))
    return "\n".join(f"{name}  {value:.5g} {unit}" for name, value, unit in terms if value)

"""A signal that has been measured, and what it can explain."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from roemer.arrays import Floats, Floats32
from roemer.formats.stores.peaks import SearchResult
from roemer.formats.stores.series import Series
from roemer.formats.stores.sifted import Signal
from roemer.sift.dm_response import DmResponse, measure_dm_response
from roemer.sift.footprint import Footprint, unclaimed
from roemer.sift.gaps import is_at_rate_of_gaps, is_sidelobe, window_powers
from roemer.sift.gated import Gate, GatedSeries, find_gate, fold_profile
from roemer.sift.pool import Pick
from roemer.sift.spectrum import Probe, Spectrum

_MIN_GATED_SIGMA = 12.0
_MIN_GATED_GROWN_SIGMA = 25.0  # what it causes shares its orbit, and so needs as high an S/N
_MAX_GATED_FRACTION = 0.8
_KEPT_AMPLITUDE = 0.7  # of what an unrelated signal would keep through the gate
_GATE_SIGMA = 3.5
_FADED = 0.25  # of its power, where a signal counts as being at another DM
_RAISED_NOISE, _MAX_CUT_TO_SEARCH = 1.0, 0.4
_MOST_GAPS = 500
_TRIALS_TO_SEARCH = 8  # on either side


class Source:
    """`peak` is the one of `result` that `signal` was found from, in `series`."""

    def __init__(
        self,
        signal: Signal,
        footprint: Footprint,
        result: SearchResult,
        peak: np.void,
        series: Series,
        probe: Probe,
    ) -> None:
        self.signal, self.footprint, self._result = signal, footprint, result
        self._peak, self._series, self._probe = peak, series, probe
        self._response: DmResponse | None = None
        self._gated_powers: dict[tuple[SearchResult, int], Floats32] = {}
        self.is_at_own_spin = True  # until its row moves to a fraction
        least = _MIN_GATED_GROWN_SIGMA if signal.is_grown else _MIN_GATED_SIGMA
        self.can_gate = signal.sigma >= least

    def dm_response(self) -> DmResponse:
        """It takes some transforms, so it is measured only where a peak at another DM needs it."""

        def spectrum_at(dm_index: int) -> Spectrum:
            peak = self._peak.copy()
            peak["dm_index"] = dm_index
            return self._probe(self._result, peak, self._series)

        if self._response is None:
            plan, own = self._series.plan, int(self._peak["dm_index"])
            self._response = measure_dm_response(self.footprint, plan, own, spectrum_at)
        return self._response

    def has_faded_at(self, peak: np.void) -> bool:
        """Whether the peak's DM is known to tell it from this signal."""
        top_hz = np.array([peak["frequency_hz"] * peak["harmonics"]])
        dm = self._series.plan.dms[peak["dm_index"]]
        return self._response is not None and bool(self._response.at(dm, top_hz)[0] < _FADED)

    def blank(self, spectrum: Spectrum, peak: np.void) -> None:
        """Take this signal's harmonics out of a spectrum at the peak's DM."""
        lobes = self.footprint.strong_lobes()
        claims = np.full(len(lobes), np.inf)
        if self.has_faded_at(peak):
            dm = self._series.plan.dms[peak["dm_index"]]
            claims = lobes[:, 2] * self.dm_response().at(dm, lobes[:, 0])
        for (low_hz, high_hz, _), claim in zip(lobes, claims, strict=True):
            lobe = spectrum.lobe(low_hz, high_hz)
            lobe[:] = unclaimed(lobe, claim)

    @cached_property
    def _window(self) -> Floats:
        return window_powers(self._series, self.signal, int(self._peak["dm_index"]))

    def follows_gaps(self) -> bool:
        """As a background does that changes with a satellite's orbit."""
        cycles = self.footprint.frequency_hz * self.signal.duration_s
        return cycles < _MOST_GAPS and is_at_rate_of_gaps(cycles, self._window)

    def has_sidelobe(self, other: "Source") -> bool:
        """Whether the gaps in its segment make that signal of this one."""
        own, theirs = self.signal, other.signal
        if (own.start_s, own.duration_s) != (theirs.start_s, theirs.duration_s):
            return False
        return is_sidelobe(theirs, other.footprint.frequency_hz, own, self.footprint, self._window)

    @cached_property
    def _gate(self) -> Gate:
        return find_gate(self._series, self.signal, int(self._peak["dm_index"]))

    @cached_property
    def gated(self) -> GatedSeries:
        return GatedSeries(self._series, self._gate)

    def gated_neighbourhood(self) -> tuple[GatedSeries, float] | None:
        """The nearest trials without this signal, if its pulses raise their noise, and the fraction
        of the time that is cut."""
        signal, own = self.signal, int(self._peak["dm_index"])
        if not self.can_gate:
            return None
        cut = float(self._gate.window.mean())
        # Pulses that vary spread about their whole power over a band of 1 / width.
        raised = self._gate.snr**2 * cut * signal.ephemeris.period_s / signal.duration_s
        if raised < _RAISED_NOISE or cut > _MAX_CUT_TO_SEARCH:
            return None
        trials = slice(max(0, own - _TRIALS_TO_SEARCH), own + _TRIALS_TO_SEARCH + 1)
        return GatedSeries(self._series, self._gate, trials), cut

    def causes(self, result: SearchResult, pick: Pick, start_s: float, duration_s: float) -> bool:
        """Whether a peak of that search and segment goes once this signal's pulses are cut out."""
        peak = pick.peak
        cut = self._cut(int(peak["dm_index"]), start_s, duration_s)
        # Large claims hide what a peak would keep. So the part that they leave is also set against
        # all that passes the gate.
        bare = replace(pick, leaks=np.zeros_like(pick.leaks))
        for judged, powers in (pick, peak["powers"]), (bare, unclaimed(peak["powers"], pick.leaks)):
            # An unrelated signal keeps the power of the time that is left.
            kept = judged.surprise_with(1 + (powers[: peak["harmonics"]] - 1) * (1 - cut))
            limit = _limit(np.sqrt(2 * min(pick.surprise * (1 - cut), kept)), cut)
            if limit > 0:
                left = judged.surprise_with(self._powers_when_gated(result, peak))
                if np.sqrt(2 * left) < limit:
                    return True
        return False

    def causes_train(self, train: Signal, pulse: np.void) -> bool:
        """The same for a train that was found in phase, whose powers may be too weak to tell."""
        dm_index = int(pulse["dm_index"])
        cut = self._cut(dm_index, train.start_s, train.duration_s)
        limit = _limit(train.sigma * np.sqrt(1 - cut), cut)
        if limit <= 0:
            return False
        profiles = np.array(
            [fold_profile(view, train, dm_index)[0] for view in (self._series, self.gated)]
        )
        sigma = max(0.5, float(pulse["duty"]) * profiles.shape[1] / 2.355)
        whole, left = ndimage.gaussian_filter1d(
            profiles, sigma, mode="wrap"
        ) - ndimage.gaussian_filter1d(profiles, 4 * sigma, mode="wrap")
        # A pulse's height falls with the time that is left, and its S/N only with the root.
        return bool(train.sigma * left[whole.argmax()] < limit * np.sqrt(1 - cut) * whole.max())

    def _cut(self, dm_index: int, start_s: float, duration_s: float) -> float:
        """The fraction of that stretch that the gate cuts out, or 1 where it can tell nothing."""
        signal, slack_s = self.signal, 1e-3 * duration_s
        if (
            not self.can_gate
            or start_s < signal.start_s - slack_s
            or start_s + duration_s > signal.start_s + signal.duration_s + slack_s
        ):
            return 1.0
        cut = float(self.gated.window(dm_index).mean())
        return cut if 0 < cut <= _MAX_GATED_FRACTION else 1.0

    def _powers_when_gated(self, result: SearchResult, peak: np.void) -> Floats32:
        """One transform serves all the peaks of a trial and template, and need not be kept."""
        if (key := (result, int(peak["cell"]))) not in self._gated_powers:
            spectrum, peaks = self._probe(result, peak, self.gated), result.peaks
            for field in "segment", "dm_index", "template":
                peaks = peaks[peaks[field] == peak[field]]
            for alike in peaks:
                self._gated_powers[result, int(alike["cell"])] = spectrum.harmonics_of(alike)
        return self._gated_powers[key]

    def reason_for(self, frequency_hz: float, duration_s: float) -> str:
        """Why a signal that this one causes is no pulsar of its own."""
        own_hz = self.footprint.frequency_hz
        number = round(frequency_hz / own_hz)
        offset_hz = frequency_hz - number * own_hz
        place = f"{number} × its frequency"
        if not number:
            place = f"{frequency_hz / own_hz:.3g} × its frequency"
        elif abs(offset_hz) > 1 / duration_s:
            place += f" {'+' if offset_hz > 0 else '−'} {abs(offset_hz):.3g} Hz"
        period_ms = 1e3 * self.signal.ephemeris.period_s
        return f"only within the pulses of the {period_ms:.6g} ms signal, at {place}"


def _limit(expected_snr: float, cut: float) -> float:
    """A signal that keeps less than this S/N through a gate belongs to the gated one."""
    return float(min(_KEPT_AMPLITUDE * expected_snr, expected_snr - _GATE_SIGMA * np.sqrt(cut)))

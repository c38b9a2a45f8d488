"""Faint signals at the rates at which an observatory's own machines run.

A pulsar may spin at such a rate, so one coincidence marks nothing. Several in one beam do.
"""

from dataclasses import replace

import numpy as np

from roemer.formats.stores.sifted import Signal
from roemer.orbit.barycentre import Clock

# Rates in Hz, and by what fraction they may be off.
_MACHINES = {
    "the mains": (np.array([50.0, 60.0, 100.0, 120.0]), 1.5e-3),
    "a cryostat's cold head": (np.array([1.0, 1.2, 2.0, 2.4]), 1.5e-3),
    "a digital clock": (1000 / np.r_[1, 2, 4, 5, 8, 10:101:10], 0.0),
}
_ERROR_BINS, _DIODE_BINS = 0.4, 1.0
_LEAST_SIGNALS, _LEAST_MACHINES = 3, 2
_MOST_FALSE_ALARMS = 1.0
_MOST_SIGMA = 20.0  # a brighter signal shows in its own fold what it is


def mark_machinery(signals: list[Signal], clock: Clock) -> list[Signal]:
    """The same signals, with `machine_reason` where the beam holds several at such rates."""
    matches = [_machine(signal, clock) for signal in signals]
    machines = [match[0] for match in matches if match]
    if len(machines) < _LEAST_SIGNALS or len(set(machines)) < _LEAST_MACHINES:
        return signals
    marked = list(signals)
    for index, match in enumerate(matches):
        if match and signals[index].sigma < _MOST_SIGMA:
            reason = (
                f"at the {match[1]:g} Hz of {match[0]}, in a beam with {len(machines)} such rates"
            )
            marked[index] = replace(signals[index], machine_reason=reason)
    return marked


def mark_diode(signals: list[Signal], clock: Clock, diode_hz: float) -> list[Signal]:
    """With `machine_reason` for what the mask has left of a noise diode that switches so often."""
    marked = list(signals)
    for index, signal in enumerate(signals):
        apparent_hz = _apparent_hz(signal, clock)
        number = max(round(apparent_hz / diode_hz), 1)
        if abs(apparent_hz - number * diode_hz) * signal.duration_s < _DIODE_BINS:
            reason = f"at {number} × the {diode_hz:.6g} Hz of a noise diode"
            marked[index] = replace(signal, machine_reason=reason)
    return marked


def _apparent_hz(signal: Signal, clock: Clock) -> float:
    ends_s = clock.arrival_s(signal.start_s + np.array([0, signal.duration_s]))
    return float(np.ptp(signal.ephemeris.turns(clock.origin, ends_s))) / signal.duration_s


def _machine(signal: Signal, clock: Clock) -> tuple[str, float] | None:
    if signal.false_alarms > _MOST_FALSE_ALARMS:
        return None
    apparent_hz = _apparent_hz(signal, clock)
    for name, (rates_hz, drift) in _MACHINES.items():
        rate_hz = float(rates_hz[np.abs(rates_hz - apparent_hz).argmin()])
        if abs(rate_hz - apparent_hz) < drift * rate_hz + _ERROR_BINS / signal.duration_s:
            return name, rate_hz
    return None

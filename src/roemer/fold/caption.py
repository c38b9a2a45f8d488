"""The words and numbers of a plot, with no more digits than the data fix."""

import math

import erfa
import numpy as np

from roemer.fold.errors import spin_errors
from roemer.fold.measure import Fold
from roemer.fold.orbits import OrbitSamples
from roemer.formats.angles import format_sexagesimal
from roemer.formats.observation.header import Header
from roemer.formats.tables.candidates import KNOWN_SEARCH
from roemer.orbit.kepler import LIGHT_M_S, delay_at_emission_s

_LABEL_WIDTH, _NAME_CHARACTERS = 14, 54


def with_error(value: float, error: float) -> str:
    """As 87.30012(14), where the brackets hold the error in the last digits."""
    if not 0 < error < math.inf:
        return f"{value:.4g}"
    places = -math.floor(math.log10(error / 2))
    if places <= 0:
        return f"{round(value, places):.0f}({round(error, places):.0f})"
    digits = f"{error:.1f}" if error >= 1 else round(error * 10**places)
    return f"{value:.{places}f}({digits})"


def range_places(low: float, high: float, digits: int) -> int:
    """The decimal places that give so many digits of its width, and of its lower end."""
    return digits - 1 - math.floor(math.log10(max(min(high - low, low), 1e-12 * high)))


def as_range(low: float, high: float) -> str:
    if high > 10 * low:
        return f"{float(f'{low:.2g}'):g} to {float(f'{high:.2g}'):g}"
    places = range_places(low, high, 2)
    return " to ".join(f"{round(end, places):.{max(places, 0)}f}" for end in (low, high))


def time_unit(duration_s: float) -> tuple[float, str]:
    """The seconds in a unit that suits this duration, and its name."""
    return (
        (1.0, "s") if duration_s < 1000 else (60.0, "min") if duration_s < 7200 else (3600.0, "h")
    )


def describe_beam(header: Header) -> list[str]:
    name, half = header.path.name, _NAME_CHARACTERS // 2
    name = name if len(name) <= 2 * half else f"{name[: half - 1]}…{name[-half:]}"
    observed = [(header.telescope or "unknown")[:20], f"{header.duration_s:.5g} s"]
    if not header.is_time_series and (mhz := header.frequencies_mhz) is not None:
        observed.append(f"{mhz.min():.0f} to {mhz.max():.0f} MHz")
    rows = {"File": name, "Telescope": ", ".join(observed), "Position": "unknown"}
    if position := header.position_deg:
        l_deg, b_deg = np.degrees(erfa.icrs2g(*np.radians(position)))
        ra, dec = format_sexagesimal(position[0] % 360 / 15, 1), format_sexagesimal(position[1], 1)
        rows["Position"] = f"{ra} {dec}, l {l_deg:.2f}°, b {b_deg:.2f}°"
    return [line(label, text) for label, text in rows.items()]


def describe(fold: Fold, dm_error: float | None, orbits: OrbitSamples | None) -> list[str]:
    signal, ephemeris, pulse = fold.signal, fold.ephemeris, fold.pulse
    period_error_s, *motion_errors = spin_errors(fold, orbits)
    scale, unit = (1.0, "s") if (period_s := ephemeris.period_s) >= 1 else (1e3, "ms")
    searched = not math.isnan(signal.sigma)
    dm = with_error(ephemeris.dm, dm_error) if dm_error and searched else f"{ephemeris.dm:.5g}"
    interpulse = ", with an interpulse" * fold.has_interpulse
    false_alarms = fold.chance.false_alarms
    chance = f"{false_alarms:.2g}" if false_alarms > 1e-99 else "under 1e-99"
    frame = "barycentric" if fold.barycentric else "topocentric"
    rows = {
        "Search": searched and f"{signal.search[:36]}, segment {signal.segment}",
        "Period": f"{with_error(period_s * scale, period_error_s * scale)} {unit}{interpulse}",
        "Epoch": f"MJD {ephemeris.epoch.days:.5f}, {frame}",
        "DM": f"{dm} pc cm⁻³",
        "Folded S/N": f"{pulse.snr:.1f}, duty cycle {100 * pulse.duty:.2g}%",
        "Shines": not fold.lit.all() and f"{fold.lit_fraction:.0%} of the time",
        "Significance": searched and f"{fold.chance.sigma:.1f}σ, {chance} false alarms",
    }
    if ephemeris.orbit:
        delays_s = delay_at_emission_s(ephemeris.motion(ephemeris.epoch), np.arange(-1.0, 2))
        at_epoch = float(np.diff(delays_s[0], 2)[0]) * LIGHT_M_S
        rows["Acceleration"] = f"{float(f'{at_epoch:.3g}'):g} m/s² at the epoch"
    elif value := ephemeris.acceleration_ms2:
        rows["Acceleration"] = f"{with_error(value, motion_errors[0])} m/s²"
    else:
        rows["Acceleration"] = "none"
    if value := ephemeris.jerk_ms3:
        rows["Jerk"] = f"{with_error(value, motion_errors[1])} m/s³"
    if orbits:
        rows |= describe_orbits(orbits)
    elif orbit := ephemeris.orbit:
        rows["Orbit"] = f"Pb {orbit.pb_s / 3600:.3g} h, x {orbit.x_lts:.3g} lt-s, e {orbit.ecc:.2f}"
        rows[""] = searched and signal.search != KNOWN_SEARCH and "(others may fit as well)"
    return [line(label, text) for label, text in rows.items() if text]


def describe_orbits(orbits: OrbitSamples) -> dict[str, str]:
    return {
        "Pb (90%)": f"{as_range(*orbits.range_of(orbits.pb_s / 3600))} h",
        "x (90%)": f"{as_range(*orbits.range_of(orbits.x_lts))} lt-s",
        "f(m) (90%)": f"{as_range(*orbits.range_of(orbits.mass_function_msun))} M☉",
    }


def line(label: str, text: str) -> str:
    return f"{label:{_LABEL_WIDTH}}{text}"

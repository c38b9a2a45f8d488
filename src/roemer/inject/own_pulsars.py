"""The pulsars that a search is meant for."""

from collections.abc import Sequence

import numpy as np

from roemer.arrays import Floats
from roemer.bank.limits import orbit_space, polynomial_limits
from roemer.bank.request import BankRequest
from roemer.errors import UsageError
from roemer.orbit import kepler
from roemer.orbit.ephemeris import Ephemeris
from roemer.orbit.epoch import Mjd
from roemer.simulate.spec import Pulsar


def draw_motions(
    request: BankRequest,
    count: int,
    duration_s: float,
    segments: int,
    origin: Mjd,
    rng: np.random.Generator,
) -> Floats:
    """Whole orbits wherever the search names them, even if its templates only approximate them."""
    if request.orbit == "isolated":
        return np.zeros((count, len(kepler.COLUMNS)))
    if request.has_orbit_limits:
        space = orbit_space(request, duration_s / segments, origin)
        return space.motions(space.draw(space.whole, count, rng))
    if request.orbit is None:
        raise UsageError(
            "A search with a `bank` file needs `orbital_period_h` or `par` as well, to say which "
            "orbits to inject."
        )
    acceleration, jerk = rng.uniform(-1, 1, (2, count)) * np.c_[polynomial_limits(request, None)].T
    return kepler.motions(acceleration_ms2=acceleration, jerk_ms3=jerk, reference_s=duration_s / 2)


def draw_pulsars(
    motions: Floats,
    kinds: Sequence[tuple[float, float]],
    period_range_s: tuple[float, float],
    dm: float,
    duration_s: float,
    origin: Mjd,
    rng: np.random.Generator,
) -> list[Pulsar]:
    """One for each motion and (S/N, duty cycle). Each has its own slot of periods."""
    count, (shortest_s, longest_s) = len(motions), period_range_s
    slots = (rng.permutation(count) + rng.uniform(0.25, 0.75, count)) / count
    pulsars = []
    for motion, (snr, duty), slot in zip(motions, kinds, slots, strict=True):
        period_s = shortest_s * (longest_s / shortest_s) ** float(slot)
        dated = Ephemeris.from_motion(motion, period_s, dm, origin, duration_s)
        pulsars.append(
            Pulsar(period_s, dm, snr, duty, dated.orbit, dated.acceleration_ms2, dated.jerk_ms3)
        )
    return pulsars

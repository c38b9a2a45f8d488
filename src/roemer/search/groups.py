"""Which templates are near enough to one another to share a transform.

The groups follow from the bank and the trial's shape alone, so a template gets the same bits in
whichever chunk or thread it falls.
"""

import threading
from collections.abc import Iterator

import numpy as np

from roemer.arrays import Floats, Ints
from roemer.orbit import kepler
from roemer.orbit.barycentre import Clock
from roemer.orbit.demodulation import emission_line
from roemer.orbit.epoch import Mjd
from roemer.search.layout import Trial
from roemer.search.settings import MIN_SHARING_TEMPLATES, SearchSettings
from roemer.search.sharing import KEPT, MARGIN

ALONE = -1

_MAX_DRIFT_BINS = 0.85 * MARGIN  # the rest of the margin holds the tails
_MAX_PHASE_RAD = 0.2  # the error at the edge of a block, at the worst time
_GROUPED_TOGETHER = 1 << 18  # templates. A chunk of a huge bank then groups only its own part.
_ROWS_AT_ONCE = 1 << 13
_STEP_S = 0.01
_UNCORRECTED = Clock.uncorrected(Mjd(0, 0.0), True)  # the Earth moves all templates alike


class Groups:
    """Of one bank."""

    def __init__(self, motions: Floats, settings: SearchSettings | None = None) -> None:
        self.motions, self._settings = motions, settings or SearchSettings()
        self._lock = threading.Lock()
        self._centres: dict[tuple[int, int, float], Ints] = {}

    def of(self, trial: Trial, templates: range) -> Iterator[tuple[int, Ints]]:
        """Each centre, or ALONE, with its members among these templates."""
        size = _GROUPED_TOGETHER
        for first in range(templates.start // size * size, templates.stop, size):
            own = np.arange(max(first, templates.start), min(first + size, templates.stop))
            centres = self._centres_from(first, trial)[own - first]
            order = np.argsort(centres, kind="stable")
            found, starts = np.unique(centres[order], return_index=True)
            yield from zip(found.tolist(), np.split(own[order], starts[1:]), strict=True)

    def _centres_from(self, first: int, trial: Trial) -> Ints:
        with self._lock:
            if (key := (first, trial.length, trial.span_s)) not in self._centres:
                motions = self.motions[first : first + _GROUPED_TOGETHER]
                centres = np.full(len(motions), ALONE)
                if self._settings.may_share(trial.length, len(motions)):
                    centres = _gather(_coordinates(motions, trial))
                self._centres[key] = np.where(centres == ALONE, ALONE, centres + first)
            return self._centres[key]


def _coordinates(motions: Floats, trial: Trial) -> Floats:
    """Two templates can share a transform if none of these differs by more than 1."""
    ecc = motions[:, kepler.ECC]
    fastest_rad = np.max(motions[:, kepler.N] / (1 - ecc) ** 1.5) * trial.duration_s
    # Closer together towards the ends, where templates differ most.
    angles = np.linspace(0, np.pi, int(min(9 + 2 * fastest_rad, 129)))
    times_s, parts = (1 - np.cos(angles)) * trial.duration_s / 2, []
    for rows in np.split(motions, range(_ROWS_AT_ONCE, len(motions), _ROWS_AT_ONCE)):
        start_s, stretch = emission_line(rows, _UNCORRECTED, trial.duration_s)
        emitted_s = start_s[:, None] + stretch[:, None] * times_s
        delay_s, later_s = (kepler.delay_at_emission_s(rows, emitted_s + s) for s in (0, _STEP_S))
        speed = stretch[:, None] * (1 + (later_s - delay_s) / _STEP_S) - 1
        lag = (emitted_s + delay_s - times_s)[:, ::2] / trial.span_s
        drift_bins, phase_rad = speed * trial.length / 2, np.pi * KEPT * lag
        parts.append(np.hstack([drift_bins / _MAX_DRIFT_BINS, phase_rad / _MAX_PHASE_RAD]))
    return np.concatenate(parts).round(4)  # the same on every node, whatever its last bits


def _gather(points: Floats) -> Ints:
    """Each point's centre. Sweeping along the longest side leaves few gaps between groups."""
    from scipy.spatial import KDTree

    tree, centres = KDTree(points), np.full(len(points), ALONE)
    free = np.ones(len(points), dtype=bool)

    def free_near(index: int) -> Ints:
        near = np.array(tree.query_ball_point(points[index], 1.0, p=np.inf, return_sorted=True))
        return np.asarray(near[free[near]])

    side = points[:, np.ptp(points, axis=0).argmax()]
    for edge in np.argsort(side, kind="stable"):
        if free[edge]:
            # The centre is far ahead, but still reaches this point.
            near = free_near(edge)
            target = 2 * points[near].mean(axis=0) - points[edge]
            centre = near[np.square(points[near] - target).sum(axis=1).argmin()]
            members = free_near(centre)
            free[members] = False
            if len(members) >= MIN_SHARING_TEMPLATES:
                centres[members] = centre
    return centres

"""What one point on the sky would give in the beams of a pointing.

Distances are in units of a beam's full width at half power.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from roemer.arrays import Complexes, Floats, Ints
from roemer.compare.aim import Aim, Position
from roemer.compare.detection import Aims

_GAUSSIAN = 4 * math.log(2)
# A real beam is elliptical and changes across the band, and its feed may be a poor one.
_WIDEST, _NARROWEST, _LEAST_SENSITIVITY = 1.5, 0.65, 0.5
_SIDELOBE, _SIDELOBE_WIDTHS = 0.05, 1.6  # at most, and falling as the cube from there on
_OTHER_KIND = 2.0  # a step in width between beams whose sensitivities cannot be compared
_MOST_BEAMS = 40
_MOST_NEIGHBOURS, _FEWEST_PAIRS = 1000, 40  # some sixty beams that touch make so many pairs
_SURELY_LISTED_SNR = 10.0
_CREDIBLE = 0.9

_RINGS = np.r_[0:1.5:0.125, 1.5:3.1:0.25][:, None] * np.exp(2j * np.pi * np.arange(24) / 24)
_STEP = 0.1
_AXIS = _STEP * np.arange(-20, 21)
_SQUARE = (_AXIS + 1j * _AXIS[:, None]).ravel()


def unit_vectors(positions_deg: Sequence[Position]) -> Floats:
    ra, dec = np.radians(np.reshape(positions_deg, (-1, 2))).T
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=1)


def chord(arcmin: float) -> float:
    """The distance between unit vectors that lie so far apart."""
    return 2 * math.sin(min(math.radians(arcmin / 60), math.pi) / 2)


def within(vectors: Floats, centre: Position, arcmin: float) -> Ints:
    """Which of these unit vectors lie so near to it."""
    return np.flatnonzero(vectors @ unit_vectors([centre])[0] >= 1 - chord(arcmin) ** 2 / 2)


class Feed:
    """The beams of one pointing that have a position and about one width."""

    def __init__(self, aims: Mapping[str, Aim]) -> None:
        self.places = {name: place for place, name in enumerate(aims)}
        self.may_be_tied = any(aim.may_be_tied for aim in aims.values())
        self._widths = np.array([aim.width_arcmin for aim in aims.values()])
        positions = [aim.position_deg for aim in aims.values() if aim.position_deg]
        ra, dec = positions[0]
        # A plane that touches the sky at the first beam: arcminutes east + i north.
        self._axes = unit_vectors([(ra, dec), (ra + 90, 0), (ra, dec + 90)])
        ahead, east, north = self._axes @ unit_vectors(positions).T
        arcmin = 60 * np.degrees(np.arctan2(np.hypot(east, north), ahead))
        self._centres = arcmin * np.exp(1j * np.arctan2(north, east))

    def span_arcmin(self, names: Sequence[str]) -> float:
        """From the first of these beams to the farthest."""
        centres = self._centres[[self.places[name] for name in names]]
        return float(np.abs(centres - centres[0]).max())

    def beside(self, names: Sequence[str]) -> set[str]:
        """Those of these beams that are nearer to the first than to the farthest from it."""
        centres = self._centres[[self.places[name] for name in names]]
        away = np.abs(centres - centres[0])
        is_nearer = away <= np.abs(centres - centres[away.argmax()])
        return {name for name, nearer in zip(names, is_nearer, strict=True) if nearer}

    def needed_gain(self, snrs: Mapping[str, float]) -> float:
        """How much brighter than in its best beam, the first, a source must be on axis.

        It is infinite if no point will do. Only detections count, since a search can miss a signal.
        """
        at, seen = self._places_of(snrs)
        first = self._centres[at[0]]
        if len(at) > _MOST_BEAMS:  # the far ones tell most
            kept = np.r_[0, np.argsort(np.abs(self._centres[at] - first))[-_MOST_BEAMS:]]
            at, seen = at[kept], seen[kept]
        points = first + self._widths[at[0]] * _RINGS.ravel()
        away = np.abs(points - self._centres[at, None]) / self._widths[at, None]
        fall = _SIDELOBE_WIDTHS / np.maximum(away, _SIDELOBE_WIDTHS)
        lobe = -_GAUSSIAN * np.minimum(away * away, 25)
        most = np.maximum(np.exp(lobe / _WIDEST**2), _SIDELOBE * fall * fall * fall)
        least = _LEAST_SENSITIVITY * np.exp(lobe / _NARROWEST**2)
        on_axis = ((seen[:, None] - 2) / most).max(axis=0)
        fits = (on_axis * least <= seen[:, None] + 2).all(axis=0)
        return float(on_axis[fits].min(initial=math.inf) / seen[0])

    def likeness(self, snrs: Mapping[str, float]) -> float | None:
        """By how many σ neighbours agree in S/N more than any two beams do, as in Moran's I.

        The sky seen through a beam cannot change faster than the beam's own shape, in its
        sidelobes no more than in its main lobe. None if too few of these beams are neighbours,
        or if they differ only by their noise, which beams that overlap also share.
        """
        names = sorted(snrs, key=self.places.__getitem__)[:_MOST_NEIGHBOURS]
        at, seen = self._places_of({name: snrs[name] for name in names})
        apart = np.abs(self._centres[at] - self._centres[at, None]) / self._widths[at]
        weights = np.exp(-np.minimum(apart * apart, 50)) - np.eye(len(at))
        if (pairs := np.sum(weights * weights)) < _FEWEST_PAIRS or seen.std() < 2:
            return None
        logs = np.log(seen) - np.log(seen).mean()
        alike = logs @ weights @ logs / logs.var() + weights.sum() / (len(at) - 1)
        return float(alike / math.sqrt(2 * pairs))

    def locate(self, snrs: Mapping[str, float]) -> tuple[Position, float]:
        """The mean position, and the radius in arcminutes that holds the source 9 times in 10."""
        at, seen = self._places_of(snrs)
        at, seen = at[:_MOST_BEAMS], seen[:_MOST_BEAMS, None]
        first, width = self._centres[at[0]], self._widths[at[0]]
        points = first + width * _SQUARE
        apart = np.abs(self._centres - first) / width
        near = np.argsort(apart)[:_MOST_BEAMS]
        silent = [k for k in near[apart[near] < 3].tolist() if k not in set(at.tolist())]

        gains, variances = self._log_gains(points, at)
        weights = 1 / (variances + seen**-2)
        total = weights.sum(axis=0)
        on_axis = (weights * (np.log(seen) - gains)).sum(axis=0) / total
        squares = weights * (np.log(seen) - gains - on_axis) ** 2
        # Student's t with four degrees of freedom, and source counts that fall as 1 / flux.
        cost = (2.5 * np.log1p(squares / 4) - np.log(weights) / 2).sum(axis=0)
        cost += np.log(total) / 2 + on_axis
        gains, variances = self._log_gains(points, silent)
        excess = (on_axis + gains - math.log(_SURELY_LISTED_SNR)) / np.sqrt(variances + 1 / total)
        cost -= np.log(0.05 + 1 / (1 + np.exp(np.minimum(1.7 * excess, 50)))).sum(axis=0)

        chances = np.exp(cost.min() - cost)
        chances /= chances.sum()
        mean = complex(chances @ points)
        order = np.argsort(distances := np.abs(points - mean))
        radius = distances[order[np.searchsorted(np.cumsum(chances[order]), _CREDIBLE)]]
        return self._position(mean), math.hypot(radius, _STEP * width / 2)

    def _places_of(self, snrs: Mapping[str, float]) -> tuple[Ints, Floats]:
        at = np.array([self.places[name] for name in snrs])
        return at, np.maximum(list(snrs.values()), 3.0)

    def _log_gains(self, points: Complexes, at: Ints | list[int]) -> tuple[Floats, Floats]:
        """The usual ones, with their variances."""
        squares = (np.abs(points - self._centres[at, None]) / self._widths[at, None]) ** 2
        sidelobes = 0.02 if self.may_be_tied else 0.02 / (1 + squares * squares / 6)
        gains = np.log(np.exp(-_GAUSSIAN * np.minimum(squares, 25)) + sidelobes)
        shape = 0.3 if self.may_be_tied else 0.15  # the error of the squared width
        return gains, 0.15**2 + np.minimum(shape * _GAUSSIAN * squares, 1) ** 2

    def _position(self, point: complex) -> Position:
        angle = math.radians(abs(point) / 60)
        across = math.sin(angle) * point / (abs(point) or 1)
        x, y, z = np.array([math.cos(angle), across.real, across.imag]) @ self._axes
        return math.degrees(math.atan2(y, x)) % 360, math.degrees(math.atan2(z, math.hypot(x, y)))


def _feeds_of(aims: Mapping[str, Aim]) -> list[Feed]:
    """A pointing's beams by kind, narrowest first: tied beams, say, and the incoherent one."""
    kinds: list[dict[str, Aim]] = []
    last_arcmin = 0.0
    for name, aim in sorted(aims.items(), key=lambda item: item[1].width_arcmin):
        if aim.position_deg:
            if aim.width_arcmin > _OTHER_KIND * last_arcmin:
                kinds.append({})
            kinds[-1][name], last_arcmin = aim, aim.width_arcmin
    return [Feed(kind) for kind in kinds]


class Pointings:
    """The beams of each pointing. Few pointings need their geometry, so that waits for its use."""

    def __init__(self, aims: Aims) -> None:
        self.aims = aims
        self._beams: dict[str, dict[str, Aim]] = {}
        for (pointing, beam), aim in aims.items():
            self._beams.setdefault(pointing, {})[beam] = aim
        self._feeds: dict[str, list[Feed]] = {}

    def feeds(self, pointing: str) -> list[Feed]:
        """Empty if the headers do not tell its beams apart."""
        if pointing not in self._feeds:
            beams = self._beams[pointing]
            are_apart = len({aim.position_deg for aim in beams.values()} - {None}) > 1
            self._feeds[pointing] = _feeds_of(beams) if are_apart else []
        return self._feeds[pointing]

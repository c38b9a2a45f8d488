"""Flat coordinates of one space of orbits, along its principal axes, in radians of spin phase.

Each orbit has two images. The exact one projects the delay as a function of arrival time, as our
search applies it. The first-order one projects Δ(t), as other codes do. They differ by terms in
x²n/2, which can exceed a template's radius, and a bank has to cover the space in both.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import brentq

from roemer.arrays import Floats
from roemer.bank.space import OrbitSpace
from roemer.orbit.flat import legendre_basis
from roemer.orbit.projection import projected_delays_s

FIRST_ORDER, EXACT = range(2)

_NODES = (6, 8, 10, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384)
_NEGLIGIBLE = 0.004  # of the squared radius
_MOST_AXES = 64


def covering_radius_rad(mismatch: float) -> float:
    """The r.m.s. phase error that loses this share of the power.

    It exceeds √mismatch, because the loss levels off. The error is taken to be a parabola, the
    commonest shape and nearly the most harmful.
    """
    positions, weights = legendre.leggauss(32)
    parabola = legendre_basis(positions, 1)[:, 0]

    def excess(radius: float) -> float:
        return float(1 - abs(weights @ np.exp(1j * radius * parabola) / 2) ** 2 - mismatch)

    return float(brentq(excess, 0, 1.5))


@dataclass(frozen=True, eq=False)
class Chart:
    """Distance between images is the r.m.s. difference in phase, with its trend removed."""

    space: OrbitSpace
    mismatch: float
    radius_rad: float
    times_s: Floats
    projector: Floats  # (times, axes), widest axis first
    weights: Floats  # of a mean over the segment
    shapes: Floats  # the phase along each axis: (axes, weights)

    @classmethod
    def of(cls, space: OrbitSpace, frequency_hz: float, mismatch: float) -> "Chart":
        """Take as many Legendre degrees, and then as many axes, as the space needs."""
        radius_rad = covering_radius_rad(mismatch)
        negligible = _NEGLIGIBLE * radius_rad**2
        rng = np.random.default_rng(0)
        regions = (space.whole, space.hard_corner)
        rows = space.motions(np.vstack([space.draw(r, 1000, rng, steep=True) for r in regions]))
        for nodes in _NODES:
            positions, weights = legendre.leggauss(nodes)
            times_s = (positions + 1) * space.duration_s / 2
            projector = legendre_basis(positions, nodes - 2) * weights[:, None] * np.pi
            projector *= frequency_hz
            images = projected_delays_s(rows, times_s, projector)
            points = np.vstack(images - images.mean(axis=1, keepdims=True))
            if points[:, -max(1, nodes // 4) :].var(axis=0).sum() < negligible:
                break
        variances, axes = np.linalg.eigh(np.einsum("pi,pj->ij", points, points) / len(points))
        kept = int(np.clip(np.sum(np.cumsum(variances) > negligible), 1, _MOST_AXES))
        axes = axes[:, : -kept - 1 : -1]
        # Rounded and signed, so that the linear algebra library leaves no mark on the bank.
        axes = np.round(axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(kept)]), 7)
        projector = np.einsum("td,da->ta", projector, axes)
        positions, weights = legendre.leggauss(max(12, nodes))
        shapes = np.einsum("td,da->at", legendre_basis(positions, nodes - 2), axes)
        return cls(space, mismatch, radius_rad, times_s, projector, weights / 2, shapes)

    def images(self, parameters: Floats) -> Floats:
        """Both images of each row of the space's parameters: (2, rows, axes)."""
        return self.images_of_motions(self.space.motions(parameters))

    def images_of_motions(self, rows: Floats) -> Floats:
        return projected_delays_s(rows, self.times_s, self.projector)

    def extents(self) -> Floats:
        """Very roughly, how many templates each region of the space spans."""
        space, rng = self.space, np.random.default_rng(0)
        signals = [space.draw(region, 100, rng, steep=True) for region in space.regions()]
        spreads = self.images(np.vstack(signals))[EXACT].reshape(len(signals), 100, -1).std(axis=1)
        widest = np.sort(spreads, axis=1)[:, ::-1][:, : max(1, space.free.sum())]
        return np.asarray(np.prod(np.maximum(1, 2 * widest / self.radius_rad), axis=1))

    def radii(self, offsets: Floats) -> Floats:
        """The length of offsets of about one radius, on a scale where 1 loses just `mismatch`.

        Most shapes of phase error cost less than a parabola of the same r.m.s.
        """
        phase = np.einsum("oa,at->ot", offsets, self.shapes).astype(np.float32)
        power = sum(
            np.einsum("ot,t->o", part(phase), self.weights) ** 2 for part in (np.sin, np.cos)
        )
        return np.asarray(np.sqrt(np.log(power) / np.log1p(-self.mismatch)))

"""The lattices on which polynomial paths are sown and extended. All paths of a span share them.

Phases are in bins. A lattice's spacing is the r.m.s. phase between neighbouring paths.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Floats, Floats32
from roemer.grow.limits import Orbits, ellipsoid, polynomials
from roemer.grow.table import Template, Words
from roemer.grow.vectors import BINS, BLOCKS, TAG_BITS, TERMS
from roemer.simd import LANES

# In widths of the template.
SEED_SPACING = 1.1
_CHILD_SPACING = 0.77
_MARGIN = 0.66  # of the noise in a path's terms, beyond the orbits' own

_CHILD_SIGMAS = 4.0
_FREE = 1e4  # the prior of phase and frequency


class Span(NamedTuple):
    """So many chunks."""

    chunks: int
    width: float  # the template's
    basis: Floats32  # as `vectors` describes it
    shrink: Floats32  # pulls the terms that noise would swamp towards what orbits give
    bounds: Floats32  # takes the paths that orbits can give into the unit ball
    prior: Floats  # the covariance of the terms
    precision: float  # of a term, from a pulsar that is just strong enough


class Children(NamedTuple):
    """How a path may go on, for each place that its old span can have within the new one."""

    extend: Floats32  # gives the same path in the longer span's terms
    offsets: Floats32  # (places, children, TERMS)
    shifts: NDArray[np.int8]  # (places, children, BLOCKS)
    rows: Words  # where each value of the least certain offset begins; padded with 0
    edges: Words  # of the blocks


def make_span(orbits: Orbits, template: Template, chunk_s: float, chunks: int, snr: float) -> Span:
    """`snr` is that of a threshold pulsar in this span."""
    values, slopes = polynomials(chunks)
    both = np.stack([values, slopes * template.rows_per_turn / BINS])
    padded = np.pad(both, ((0, 0), (0, -chunks % LANES), (0, 0)))
    basis = padded.reshape(2, -1, LANES, TERMS).transpose(1, 0, 3, 2)
    width, margin = template.width, _MARGIN * template.width
    shape = ellipsoid(orbits.terms(chunks * chunk_s) * BINS, margin)
    precision, unit = (snr / width) ** 2, np.eye(TERMS - 2)
    shrink, bounds, prior = np.eye(TERMS), np.zeros((TERMS, TERMS)), np.eye(TERMS) * _FREE
    prior[2:, 2:] = shape / 3
    shrink[2:, 2:] = np.linalg.solve(prior[2:, 2:] + unit / precision, prior[2:, 2:])
    bounds[2:, 2:] = np.linalg.cholesky(np.linalg.inv(1.05 * shape + margin**2 * unit))
    return Span(chunks, width, _single(basis), _single(shrink), _single(bounds), prior, precision)


def seed_frequencies(chunks: Floats, width: float) -> Floats:
    """How many lie in one turn per chunk."""
    return np.asarray(np.ceil(BINS * np.sqrt((chunks**2 - 1) / 12) / (SEED_SPACING * width)))


def seed_paths(span: Span) -> Floats32:
    """Every motion, at each frequency from 0 to 1 turn per chunk: (paths, TERMS)."""
    variances, directions = np.linalg.eigh(3 * span.prior[2:, 2:])
    directions, spacing = np.pad(directions.T[::-1], ((0, 0), (2, 0))), SEED_SPACING * span.width
    points = _lattice(np.sqrt(variances.clip(0))[::-1] + spacing / 4, spacing)
    count = int(seed_frequencies(np.array(span.chunks), span.width))
    # Neighbouring motions take staggered frequencies, which covers better than a cubic lattice.
    stagger = np.rint(points / spacing).sum(axis=1) % 2 / 2
    turns = (np.arange(count)[:, None] + stagger) / count
    paths = points @ directions + turns[..., None] * one_turn(span.chunks)
    return _single(paths.reshape(-1, TERMS))


def one_turn(chunks: int) -> Floats:
    """The terms of one turn per chunk, whose phase is whole at every chunk."""
    terms = np.arange(chunks) @ polynomials(chunks)[0] * BINS / chunks
    return np.where(np.arange(TERMS) < 2, terms, 0)


def make_children(old: Span, new: Span, starts: Sequence[int]) -> Children:
    """The old span begins so many chunks into the new one."""
    stacks = []
    for parts in zip(*(_children(old, new, start) for start in starts), strict=True):
        stack = np.zeros(
            (len(parts), max(map(len, parts)) + 1, *parts[0].shape[1:]), parts[0].dtype
        )
        for row, part in zip(stack, parts, strict=True):
            row[: len(part)] = part
        stacks.append(stack)
    return Children(*stacks)


def _children(old: Span, new: Span, start: int) -> Children:
    values = polynomials(new.chunks)[0]
    restrict = polynomials(old.chunks)[0].T @ values[start:][: old.chunks] / old.chunks
    restrict = np.triu(restrict)
    # What the old span leaves open about the new one's terms.
    seen = restrict @ new.prior
    doubt = seen @ restrict.T + np.eye(TERMS) / old.precision
    covariance = new.prior - seen.T @ np.linalg.solve(doubt, seen)
    variances, directions = np.linalg.eigh(covariance[1:, 1:])
    variances, directions = variances[::-1].clip(1e-9), directions[:, ::-1]
    directions = np.vstack([covariance[0, 1:] @ directions / variances, directions])
    radii, spacing = _CHILD_SIGMAS * np.sqrt(variances), _CHILD_SPACING * new.width
    while len(points := _lattice(radii, spacing)) > (1 << TAG_BITS) // LANES:
        spacing *= 1.2
    offsets = points @ directions.T
    # Blocks are short where the children part quickly.
    parting = np.abs(np.gradient(values @ directions * radii, axis=0)).sum(axis=1) ** (2 / 3)
    total = np.append(0, np.cumsum(parting + 0.2 * parting.mean()))
    edges = np.searchsorted(total, np.linspace(0, total[-1], BLOCKS + 1)[:-1] - total[1] / 2)
    edges = np.append(edges.clip(0, new.chunks - 1), new.chunks)
    means = np.add.reduceat(values, edges[:-1]) / np.maximum(np.diff(edges), 1)[:, None]
    # A block's first bin is the one before the path's, and eight phases are tried.
    shifts = (np.rint(offsets @ means.T) + 1 - LANES // 2) % BINS
    offsets[:, 0] -= LANES // 2
    rows = np.append(np.unique(points[:, 0], return_index=True)[1], len(points))
    extend = _single(np.triu(np.linalg.inv(restrict)).T)
    return Children(
        extend,
        _single(offsets),
        shifts.astype(np.int8),
        *(a.astype(np.int32) for a in (rows, edges)),
    )


def _lattice(radii: Floats, spacing: float) -> Floats:
    """The points of a cubic lattice within an ellipsoid, in order of the first axis."""
    points, room = np.zeros((1, len(radii))), np.ones(1)
    for axis in np.flatnonzero(radii >= spacing):
        steps = np.arange(-(radii[axis] // spacing), radii[axis] // spacing + 1) * spacing
        left = room[:, None] - (steps / radii[axis]) ** 2
        parent, step = np.nonzero(left >= 0)
        points, room = points[parent], left[parent, step]
        points[:, axis] = steps[step]
    return points


def _single(values: Floats) -> Floats32:
    return np.ascontiguousarray(values, dtype=np.float32)

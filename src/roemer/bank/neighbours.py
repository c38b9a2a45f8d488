"""Nearest neighbours among points of a chart."""

import numpy as np
from scipy.spatial import KDTree

from roemer.arrays import Floats, Ints
from roemer.jit import kernel


class Neighbours:
    """A fixed set of points, to be searched from any thread."""

    def __init__(self, points: Floats) -> None:
        self._tree = KDTree(points, balanced_tree=False)

    def nearest(self, queries: Floats, count: int, reach: float) -> tuple[Floats, Ints]:
        """Distances and indices, nearest first: (queries, count). Beyond reach they are inf, −1."""
        order = np.argsort(queries[:, 0])  # in order, queries find the tree in the cache
        distances = np.empty((len(queries), count))
        indices = np.empty((len(queries), count), dtype=np.int64)
        distances[order], indices[order] = self._tree.query(
            queries[order], list(range(1, count + 1)), distance_upper_bound=reach
        )
        return distances, np.where(np.isfinite(distances), indices, -1)


def thin(points: Floats, spacing: float) -> Ints:
    """The points that stay if each in turn is dropped when within `spacing` of one that stayed."""
    kept = np.arange(min(1, len(points)))
    start = 1
    while start < len(points):
        # A batch no larger than what is kept has few close pairs within itself.
        batch = np.arange(start, min(len(points), start + max(256, len(kept), start // 2)))
        start += len(batch)
        batch = batch[Neighbours(points[kept]).nearest(points[batch], 1, spacing)[1][:, 0] < 0]
        pairs = KDTree(points[batch]).query_pairs(spacing, output_type="ndarray").astype(np.int64)
        stays = np.ones(len(batch), dtype=np.int64)
        _drop_later(pairs[np.argsort(pairs[:, 0])], stays)
        kept = np.concatenate([kept, batch[stays > 0]])
    return kept


@kernel
def _drop_later(pairs: Ints, stays: Ints) -> None:
    for index in range(len(pairs)):
        if stays[pairs[index, 0]]:
            stays[pairs[index, 1]] = 0


def centroids(points: Floats, groups: Ints, fallback: Floats) -> Floats:
    """The mean of each group's points, or its row of `fallback` if it has none. −1 is no group."""
    size = len(fallback) + 1
    counts = np.bincount(groups + 1, minlength=size)[1:, None]
    sums = np.column_stack([np.bincount(groups + 1, axis, size)[1:] for axis in points.T])
    return np.where(counts > 0, sums / np.maximum(counts, 1), fallback)

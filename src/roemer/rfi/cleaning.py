"""Read a beam through its mask."""

from collections.abc import Iterator

import numpy as np

from roemer import simd
from roemer.arrays import Bools, Bytes, Floats, Floats32, Ints, aligned
from roemer.formats.observation.header import Observation
from roemer.formats.stores.mask import Mask
from roemer.jit import kernel, kernel_using
from roemer.parallel import ordered_map
from roemer.rfi import byte_tiles, gaps
from roemer.rfi.byte_tiles import MIN_CHANNELS, WORD_BYTES, clean_tile, transpose_square
from roemer.rfi.gaps import with_nans
from roemer.rfi.robust import MAD_TO_SIGMA
from roemer.rfi.square_wave import without_diode
from roemer.simd import LANES

_READ_CELLS = 1 << 22
_TILE_CELLS, _MIN_TILE = 1 << 16, 16  # samples are transposed in tiles that fit the L2 cache
_BYTE_ROWS, _ADDED_ROWS = 2048, 512  # of a tile of bytes, and of one of their sums
_BURST_SIGMA = 6.0
_MIN_BURST_BINS = 16  # fewer give no usable scatter


class CleanBeam:
    """A beam that is flagged, levelled, weighted and free of undispersed bursts.

    The sum of its channels has zero mean, and unit variance where the noise is typical.
    """

    in_order = False

    def __init__(self, observation: Observation, mask: Mask, threads: int = 1) -> None:
        self.header = observation.header
        self._observation, self._mask, self._threads = observation, mask, threads
        self._live = mask.weight.any(axis=0)

    def blocks(
        self, downsample: int, length: int, clip: bool = True, stretch: range | None = None
    ) -> Iterator[Floats32]:
        """As `Beam` says. `downsample` is at most 256."""
        return ordered_map(
            lambda start: self.block(start, downsample, length, clip),
            (stretch or range(self.header.nsamples))[:: length * downsample],
            1 if stretch else self._threads,
        )

    def block(self, start: int, downsample: int, length: int, clip: bool = True) -> Floats32:
        """One of `blocks`, from sample `start` of the file. Threads may call it together."""
        mask, channels = self._mask, self.header.nchans
        length = min(length, -((start - self.header.nsamples) // downsample))
        block = aligned(channels * length, np.float32, np.empty).reshape(channels, length)
        zero_dm = aligned(length, np.float32, np.empty)
        step = max(_MIN_TILE, _READ_CELLS // (channels * downsample) // _MIN_TILE * _MIN_TILE)
        for column in range(0, length, step):
            first, count = start + column * downsample, min(step, length - column)
            samples = self._observation.read(first, count * downsample)
            if mask.diode:
                samples = without_diode(samples, first, mask.diode)
            missing = mask.gaps.between(first, first + len(samples), channels)
            missing = np.zeros((0, channels), dtype=bool) if missing is None else missing
            model = mask.edges, mask.level, mask.weight
            _clean(samples, missing, first, downsample, *model, block, column, zero_dm)
        if mask.wander is not None:
            count = min(length * downsample, self.header.nsamples - start)
            wander = _wander(mask, mask.wander, start, count, downsample).astype(np.float32)
            block[self._live] += wander
            zero_dm += wander * np.count_nonzero(self._live)
        if clip and mask.clip_samples >= downsample:
            spans = (mask.bursts - start + np.array([0, downsample - 1])) // downsample
            calm = bridge(zero_dm, spans)
            quiet = clipped(calm, mask.clip_samples // downsample)
            if np.array_equal(zero_dm, calm) and np.array_equal(calm, quiet):
                return block
            cells = mask.cells_at(start + np.arange(length) * downsample)
            excess = zero_dm - np.where(mask.pulsed[cells], calm, quiet)
            for cell in np.unique(cells[excess != 0]):
                live = np.flatnonzero(mask.weight[cell])
                hit = np.flatnonzero((cells == cell) & (excess != 0))
                block[np.ix_(live, hit)] -= excess[hit] / max(len(live), 1)
        return block


def _wander(mask: Mask, wander: Floats32, first: int, count: int, downsample: int) -> Floats:
    times = first + np.arange(count)
    cells = mask.cells_at(times)
    along = (times + 0.5 - mask.edges[cells]) / (mask.edges[cells + 1] - mask.edges[cells])
    sums = np.add.reduceat(
        wander[0, cells] + wander[1, cells] * (along - 0.5), np.arange(0, count, downsample)
    )
    return np.asarray(sums / np.sqrt(mask.weight.shape[1] * downsample))


def bridge(zero_dm: Floats32, spans: Ints) -> Floats32:
    """The sum over channels, with a line from the level before each span to that after it."""
    result, count = zero_dm.copy(), len(zero_dm)
    for first, last in spans[(spans[:, 1] > 0) & (spans[:, 0] < count)].clip(0, count):
        reach = max(last - first, _MIN_BURST_BINS)
        sides = zero_dm[max(0, first - reach) : first], zero_dm[last : last + reach]
        levels = [float(np.median(side)) for side in sides if len(side)] or [0.0]
        result[first:last] = np.linspace(levels[0], levels[-1], last - first)
    return result


def clipped(zero_dm: Floats32, widest: int) -> Floats32:
    """The sum over channels, such that no stretch of up to `widest` samples stands out by 6σ.

    Subtracting all of that sum, as the classic zero-DM filter does, erases pulsars of low DM.
    Clipping leaves them whole, or at least at 6σ in every single pulse.
    """
    result, width = zero_dm.copy(), 1
    while width <= min(widest, len(result) / _MIN_BURST_BINS):
        bins = result[: len(result) // width * width].reshape(-1, width)
        if _reach(bins) > _BURST_SIGMA * width**-0.5:
            means = bins.mean(axis=1)
            present = means[means != 0]
            centre = np.median(present)
            sigma = max(MAD_TO_SIGMA * np.median(np.abs(present - centre)), width**-0.5)
            limit = _BURST_SIGMA * sigma
            bins -= (means - np.clip(means, centre - limit, centre + limit))[:, None]
        width *= 4
    return result


@kernel
def _reach(bins: Floats32) -> float:
    """How far a row's mean may be from their median, which lies within their r.m.s. of zero.

    So most blocks need no median. Flagged rows say nothing of the noise, and too few give 0.
    """
    largest, squares, present = 0.0, 0.0, 0
    for row in range(len(bins)):
        total = 0.0
        for index in range(bins.shape[1]):
            total += bins[row, index]
        largest = max(largest, abs(total))
        squares += total**2
        present += total != 0
    if present < _MIN_BURST_BINS:
        return 0.0
    return float((largest + (squares / present) ** 0.5) / bins.shape[1])


@kernel_using(simd, gaps, byte_tiles)
def _clean(
    samples: Bytes | Floats32,
    missing: Bools,
    first: int,
    downsample: int,
    edges: Ints,
    level: Floats32,
    weight: Floats32,
    block: Floats32,
    column: int,
    total: Floats32,
) -> None:
    """Put `samples` into `block` from `column` on. `missing` has their shape, or no rows."""
    channels = len(block)
    height = max(1, _TILE_CELLS // (channels * _MIN_TILE)) * _MIN_TILE
    # Padding keeps a column of the tile out of a single set of the cache.
    tile = np.empty((height, channels + 16 * (channels >= 64)), dtype=np.float32)
    has_words = samples.itemsize == 1 and channels >= MIN_CHANNELS and not channels % WORD_BYTES
    row, square = 0, LANES * downsample
    tallest = _BYTE_ROWS if downsample == 1 else _ADDED_ROWS * downsample
    while row < len(samples):
        start, at = first + row, column + row // downsample
        cell = np.searchsorted(edges[1:-1], start, side="right")
        part, lost = samples[row:][: height * downsample], missing[row:][: height * downsample]
        most = len(part) if len(missing) else min(len(samples) - row, tallest)
        whole = min(most, edges[cell + 1] - start) // square * square
        if np.count_nonzero(lost):
            _level(with_nans(part, lost), start, downsample, edges, level, weight, tile)
        elif has_words and whole > 0:
            per_sample = 1 / (edges[cell + 1] - edges[cell])
            place = downsample, (start - edges[cell]) * per_sample - 0.5, per_sample
            model = level[:, cell].copy(), weight[cell]
            clean_tile(samples[row : row + whole].view(np.uint8), *place, *model, block, at, total)
            row += whole
            continue
        else:
            _level(part, start, downsample, edges, level, weight, tile)
        _transpose(tile, -(-len(part) // downsample), block, at, total)
        row += len(part)


@kernel
def _level(
    samples: Bytes | Floats32,
    first: int,
    downsample: int,
    edges: Ints,
    level: Floats32,
    weight: Floats32,
    levelled: Floats32,
) -> None:
    """Level, weight and downsample `samples`, which begin at sample `first` of the beam."""
    rows, channels = samples.shape
    scale, zero = np.float32(1 / np.sqrt(channels * downsample)), np.float32(0)
    whole = np.empty(channels, dtype=np.uint16)
    cell = np.searchsorted(edges[1:-1], first, side="right")
    start = out = filled = 0
    while start < rows:
        mean, rise, bend, gain = level[0, cell], level[1, cell], level[2, cell], weight[cell]
        end = rows if cell + 2 == len(edges) else min(rows, edges[cell + 1] - first)
        middle = (edges[cell] + edges[cell + 1]) / 2 - first
        per_sample = 1 / (edges[cell + 1] - edges[cell])
        while start < end:
            # Bytes add quickly and are never missing, so they are levelled after they are added.
            count = min(downsample - filled, end - start) if samples.itemsize == 1 else 1
            along = np.float32((start + count / 2 - middle) * per_sample)
            curve = np.float32((1 - (count * count - 1) * per_sample**2) / 12) - along * along
            if channels == 1 and count == 1:
                here = mean[0] + along * rise[0] + curve * bend[0]
                value = (np.float32(samples[start, 0]) - here) * gain[0] * scale
                value = value if abs(value) < np.float32(1e18) else zero
                levelled[out, 0] = value + (levelled[out, 0] if filled else zero)
            elif samples.itemsize == 1:
                for channel in range(channels):
                    whole[channel] = samples[start, channel]
                for row in range(start + 1, start + count):
                    for channel in range(channels):
                        whole[channel] += np.uint16(samples[row, channel])
                for channel in range(channels):
                    here = mean[channel] + along * rise[channel] + curve * bend[channel]
                    value = (np.float32(whole[channel]) - np.float32(count) * here) * gain[channel]
                    before = levelled[out, channel] if filled else zero
                    levelled[out, channel] = before + value * scale
            else:
                for channel in range(channels):
                    here = mean[channel] + along * rise[channel] + curve * bend[channel]
                    value = (np.float32(samples[start, channel]) - here) * gain[channel] * scale
                    value = value if abs(value) < np.float32(1e18) else zero
                    levelled[out, channel] = value + (levelled[out, channel] if filled else zero)
            start, filled = start + count, filled + count
            if filled == downsample:
                out, filled = out + 1, 0
        cell += 1


@kernel_using(simd, byte_tiles)
def _transpose(
    levelled: Floats32, count: int, block: Floats32, column: int, total: Floats32
) -> None:
    """Put `count` samples into `block` from `column` on, and their sums into `total`."""
    channels, at = len(block), np.uint64(column)
    for index in range(count):
        across = np.float32(0)
        for channel in range(channels):
            across += levelled[index, channel]
        total[column + index] = across
    step, stride = levelled.shape[1], block.shape[1]
    in_squares, whole_rows = channels // LANES * LANES, count // LANES * LANES
    for channel in range(0, in_squares, LANES):
        for row in range(0, whole_rows, LANES):
            target = channel * stride + column + row
            transpose_square(levelled, row * step + channel, step, block, target, stride)
    for channel in range(channels):
        for index in range(np.uint64(whole_rows * (channel < in_squares)), np.uint64(count)):
            block[channel, at + index] = levelled[index, channel]

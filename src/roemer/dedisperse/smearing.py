"""The steps of a plan of DM trials, and how much they leave a pulse smeared."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from roemer.formats.observation.beam import channel_smearing_s
from roemer.formats.observation.header import Header
from roemer.formats.stores.series import DmPlan


@dataclass(frozen=True)
class DmRange:
    """The trials of one sampling time. Each smearing is the worst in the range."""

    low_dm: float
    high_dm: float
    trials: int
    least_step: float
    most_step: float
    downsample: int
    tsamp_ms: float
    channel_smearing_ms: float
    step_smearing_ms: float
    """Across the band, for a pulsar half a step from the nearest trial."""
    smearing_ms: float
    """Those three, added in quadrature."""


def dm_ranges(header: Header, plan: DmPlan, indices: Sequence[int] | None = None) -> list[DmRange]:
    """Of all the plan's trials, or of those that one search takes."""
    if header.is_time_series:
        return []
    chosen = slice(None) if indices is None else np.array(indices)
    dms, downsamples = plan.dms[chosen], plan.downsamples[chosen]
    # Each trial's step leads to the next. The last is cut short by the end of the range.
    steps = np.diff(dms)
    if plan.step_per_s and len(steps) > 1:
        steps[-1] = max(steps[-2:])
    steps = np.append(steps, steps[-1] if len(steps) else 0)
    ranges = []
    for own in np.split(np.arange(len(dms)), np.flatnonzero(np.diff(downsamples)) + 1):
        low, high, downsample = float(dms[own[0]]), float(dms[own[-1]]), int(downsamples[own[0]])
        least, most = float(steps[own].min()), float(steps[own].max())
        in_channel_s = max(channel_smearing_s(header, dm) for dm in (low, high))
        widths = [
            1e3 * s for s in (plan.tsamp_s * downsample, in_channel_s, plan.sweep_s * most / 2)
        ]
        sample_ms, channel_ms, step_ms = widths
        ranges.append(
            DmRange(
                low, high, len(own), least, most, downsample, sample_ms, channel_ms, step_ms,
                math.hypot(*widths),
            )
        )  # fmt: skip
    return ranges

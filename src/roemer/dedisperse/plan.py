"""Which DMs to try, and how finely to sample each."""

import math

import numpy as np

from roemer.dedisperse.settings import DmSettings
from roemer.errors import InputError
from roemer.formats.observation.beam import channel_smearing_s, channel_sweep_s, top_delay_s
from roemer.formats.observation.header import Header
from roemer.formats.stores.series import DmPlan

MAX_TRIALS = 50_000
_MAX_DOWNSAMPLE = 256
_MIN_SAMPLES = 4096  # downsampling stops here


def plan_trials(header: Header, settings: DmSettings) -> DmPlan:
    """Space the trials in proportion to the narrowest pulse that the data can show.

    That width w is the sample time and the smearing in a channel, added in quadrature. The typical
    DM error, a quarter step, adds its own sweep, and may bring the width to `tolerance` × w.
    """
    sweep_s = float(channel_sweep_s(header).max())
    step_per_s = 0.0
    if header.is_time_series:
        dms = [header.dm or 0.0]
    elif sweep_s == 0:
        raise InputError(f"{header.path}: all channels have the same frequency. Check foff.")
    elif settings.values is not None:
        dms = sorted(set(settings.values))
    else:
        step_per_s = 4 * math.sqrt(settings.tolerance**2 - 1) / sweep_s
        dms = [settings.min]
    highest = settings.max if step_per_s else dms[-1]
    if highest * sweep_s > header.duration_s / 2:
        raise InputError(
            f"{header.path} lasts {header.duration_s:.4g} s, and DM {highest:g} sweeps across its "
            f"band in {highest * sweep_s:.4g} s. Keep the DM below "
            f"{header.duration_s / 2 / sweep_s:.4g}."
        )
    smearing_s = channel_smearing_s(header, (header.dm or 0.0) + 1)

    def downsample(dm: float) -> int:
        wanted_s = max(
            smearing_s * abs(dm - (header.dm or 0.0)), (settings.resolution_us or 0) / 1e6
        )
        factor = min(wanted_s / header.tsamp_s, _MAX_DOWNSAMPLE, header.nsamples / _MIN_SAMPLES)
        return 1 << math.floor(math.log2(max(factor, 1)) + 1e-6)

    while dms[-1] < highest:
        dm = dms[-1]
        width_s = math.hypot(
            downsample(dm) * header.tsamp_s, smearing_s * (dm - (header.dm or 0.0))
        )
        dms.append(min(dm + step_per_s * width_s, highest))
        if len(dms) > MAX_TRIALS:
            raise InputError(
                f"{header.path} needs more than {MAX_TRIALS:,} DM trials. Narrow the DM range, or "
                "raise dm.tolerance or dm.resolution_us."
            )
    return DmPlan(
        np.array(dms, dtype=np.float64),
        np.array([downsample(dm) for dm in dms], dtype=np.int64),
        header.nsamples,
        header.tsamp_s,
        sweep_s,
        top_delay_s(header),
        step_per_s,
    )

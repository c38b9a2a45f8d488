"""How much work and memory each stage takes, in the units that `rates` prices."""

import math

from roemer.config.model import Config, SearchConfig
from roemer.cost.rates import Units
from roemer.formats.observation.header import Header
from roemer.jobs.stages import BeamSize
from roemer.search.gpu.host import trials_at_once

# The cost of a sample grows as the FFT outgrows the caches. It is measured at these powers of two.
FFT_POWERS = (14, 18, 22)

STREAMING_MB = 1500  # mask, dedisperse and fold, whatever the size of the beam

_BYTES_A_SAMPLE = 2


def bank_units(search: SearchConfig, templates: int) -> Units:
    is_placed = search.orbit in ("circular", "elliptical")
    is_verified = search.orbit not in (None, "isolated") or search.has_orbit_limits
    return {
        "start_bank": 1,
        "bank_verified": int(is_verified),
        "bank_template": is_placed * templates,
    }


def mask_units(header: Header) -> Units:
    return {"start_mask": 1, "mask_value": header.nsamples * header.nchans}


def dedisperse_units(header: Header, size: BeamSize) -> Units:
    return {
        "start_dedisperse": 1,
        "dedisperse_value": header.nsamples * header.nchans,
        "dedisperse_byte": size.series_bytes,
    }


def search_units(size: BeamSize, config: Config, search: str, templates: int, chunks: int) -> Units:
    """Of one chunk."""
    part = size.searches[search]
    share = part.total_samples / chunks
    # Each DM's series is whitened at the rate at which it is stored, and then cut to the band.
    stored = part.total_samples * part.stored_samples / part.samples
    stored = min(stored, size.series_bytes / _BYTES_A_SAMPLE * part.dm_trials / size.dm_trials)
    units = {"start_search": 1, "prepare_sample": max(stored / chunks, part.stored_samples)}
    if config.backend == "gpu":
        return units | {"gpu_template_sample": share * templates}
    if config.searches[search].may_share(part.samples, templates):
        return units | {"shared_template_sample": share * templates}
    power = min(max(math.log2(part.samples), FFT_POWERS[0]), FFT_POWERS[-1])
    for measured in FFT_POWERS:
        if (weight := 1 - abs(power - measured) / (FFT_POWERS[1] - FFT_POWERS[0])) > 0:
            units[f"template_sample_{measured}"] = weight * share * templates
    return units


def sift_units(size: BeamSize, config: Config) -> Units:
    candidates = _candidates(config)
    samples = candidates * longest_fft(size)
    return {"start_sift": 1, "sift_candidate": candidates, "sift_sample": samples}


def fold_units(header: Header, config: Config) -> Units:
    return {
        "start_fold": 1,
        "fold_value": header.nsamples * header.nchans,
        "fold_candidate": _candidates(config),
        "fold_sample": _candidates(config) * header.nsamples * min(header.nchans, 32) / 32,
    }


def threaded(units: Units) -> Units:
    """The part of a job that more cores would share."""
    serial = ("start_", "sift_", "fold_candidate")
    return {unit: amount for unit, amount in units.items() if not unit.startswith(serial)}


def scratch_bytes(size: BeamSize) -> int:
    """The series as HDF5 stores it: indexed, and with each row's last piece filled out."""
    return math.ceil(1.01 * size.series_bytes) + min(size.series_bytes, 2**27) + 2**16


def longest_fft(size: BeamSize) -> int:
    return max(part.stored_samples for part in size.searches.values())


def search_mb(samples: int, threads: int, templates: int = 0) -> int:
    """With a quarter to spare, and room for the two Snakemake processes around a SLURM job."""
    return math.ceil(1.25 * ((30 + 12 * threads) * samples + 200 * templates) / 1e6) + 800


def gpu_search_mb(samples: int, threads: int, templates: int = 0) -> int:
    """On the host, where each thread whitens a trial of its own, beside CUDA's libraries."""
    return search_mb(trials_at_once(samples, threads) * samples, 1, templates) + 1000


def bank_mb(templates: int) -> int:
    return 1500 + templates // 200


def _candidates(config: Config) -> float:
    """What noise alone gives. Finished jobs correct this for the survey's interference."""
    return min(config.fold.max_candidates, config.sift.max_false_alarms)

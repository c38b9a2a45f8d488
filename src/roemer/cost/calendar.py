"""How long planned work takes on some hardware, and what holds it up."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from roemer.jobs.step import Step

STORAGE = "storage"


@dataclass(frozen=True)
class Hardware:
    gpus: int
    cores: int
    queue_places: int | None
    """None on one machine."""
    storage_bytes_s: float
    beams_at_once: int
    """That fit in scratch."""


@dataclass(frozen=True)
class Load:
    """The steps that are left for each of so many beams, without those that beams share."""

    steps: Sequence[Step]
    beams: int
    moved_bytes: float
    """Read and written, for each."""


def bounds_s(loads: Sequence[Load], hardware: Hardware) -> dict[str, float]:
    """The least time that each scarce thing allows, by its name in the plan."""
    card_s = core_s = queue_s = moved_bytes = scratch_s = chain_s = off_cards_s = 0.0
    for load in loads:
        for step in load.steps:
            jobs = load.beams * len(step.outputs)
            card_s += jobs * step.wall_s * step.on_gpu
            core_s += jobs * _core_s(step, hardware)
            queue_s += jobs * step.wall_s
        moved_bytes += load.beams * load.moved_bytes
        own_s = alone_s(load.steps, hardware)
        scratch_s += load.beams * own_s
        chain_s = max(chain_s, own_s)
        # Cards wait for the first beam to reach them, and for the last to be finished.
        ends = [step for step in load.steps if not step.search]
        off_cards_s = max(off_cards_s, alone_s(ends, hardware))
    return {
        "one beam's chain of jobs": chain_s,
        "GPUs": card_s and card_s / hardware.gpus + off_cards_s,
        "cores": core_s / hardware.cores,
        "cluster.max_jobs": queue_s / hardware.queue_places if hardware.queue_places else 0.0,
        "scratch_gb": scratch_s / hardware.beams_at_once,
        STORAGE: moved_bytes / hardware.storage_bytes_s,
    }


def _core_s(step: Step, hardware: Hardware) -> float:
    """A job holds its cores even while it uses one, unless others may run beside it."""
    if step.on_gpu:  # a cluster's cards have cores of their own
        return 0.0 if hardware.queue_places else step.wall_s * step.threads
    return step.wall_s * step.threads if hardware.queue_places or step.search else step.seconds


def alone_s(steps: Sequence[Step], hardware: Hardware) -> float:
    """Of a beam that has the hardware to itself. Its stages follow one another."""
    stages: dict[str, list[Step]] = defaultdict(list)
    for step in steps:
        stages[step.stage.name].append(step)
    return sum(
        max(
            *(step.wall_s for step in own),
            sum(len(step.outputs) * step.wall_s * step.on_gpu for step in own) / hardware.gpus,
            sum(len(step.outputs) * _core_s(step, hardware) for step in own) / hardware.cores,
        )
        for own in stages.values()
    )

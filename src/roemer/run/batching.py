"""Turning a beam's steps into the jobs of a slice."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from roemer.cost.steps import Step, Work
from roemer.jobs.batch import Batch, Job
from roemer.survey.keys import Products
from roemer.survey.state import Finished, Reading, Survey


def empty_slice(survey: Survey) -> Batch:
    return Batch(survey.layout.work, survey.config.model_dump(mode="json"), survey.keys.files)


def add_beam(jobs: Batch, reading: Reading, finished: Finished, work: Work) -> None:
    beam, products = reading.beam, reading.products
    counts = {search: count for search, count, _ in finished.chunks}
    counts |= {step.search: step.chunks for step in work.steps if step.stage == "search"}
    jobs.beams[beam.id] = {
        "pointing": beam.pointing,
        "name": beam.name,
        "files": [str(path) for path in reading.files],
        "data": reading.data,
        "products": asdict(products),
    }
    for step in work.steps:
        for output, inputs, arguments in _files_of(step, products, counts):
            jobs.jobs[output] = Job(
                stage=step.stage,
                beam=None if step.stage == "bank" else beam.id,
                needs=[name for name in dict.fromkeys(inputs) if name in jobs.jobs],
                arguments=arguments,
                units=dict(step.units),
                seconds=step.seconds,
                threads=step.threads,
                mem_mb=step.mem_mb,
                minutes=step.minutes,
                on_gpu=step.on_gpu,
            )


def _files_of(
    step: Step, products: Products, counts: dict[str, int]
) -> Iterator[tuple[str, list[str], dict[str, Any]]]:
    """The output, inputs and further arguments of each job."""
    mask = [products.mask] if products.mask else []
    match step.stage:
        case "bank":
            yield step.banks[0].output, [], asdict(step.banks[0])
        case "mask":
            yield mask[0], [], {}
        case "dedisperse":
            yield products.series, mask, {}
        case "search":
            banks = [order.output for order in step.banks]
            for part in step.parts:
                yield (
                    products.chunk(step.search, part, step.chunks),
                    [products.series, *banks],
                    {"search": step.search, "banks": banks, "chunk": part, "chunks": step.chunks},
                )
        case "sift":
            peaks = {
                search: [products.chunk(search, i, counts[search]) for i in range(counts[search])]
                for search in products.peaks
            }
            chunks = [chunk for files in peaks.values() for chunk in files]
            yield products.sifted, [products.series, *chunks], {"peaks": peaks}
        case "fold":
            yield products.receipt, [products.sifted, *mask], {}

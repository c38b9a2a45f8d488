"""Leaving few files for a finished beam, but all that it takes to sift it again."""

import shutil
from contextlib import suppress

from roemer.errors import InputError
from roemer.jobs import STAGES
from roemer.survey.keys import Products
from roemer.survey.layout import Layout


def tidy(layout: Layout, products: Products) -> None:
    """What searches made with other settings stays: it is small, and dear to make again."""
    work, beam, names = layout.work, products.beam_id, products.names.values()
    patterns = [s.output.format(beam=beam, key="*") for s in STAGES if not s.per_search]
    patterns += [f"beams/{beam}/.{kind}-*" for kind in ("partial", "checkpoint")]
    for pattern in patterns:
        for file in work.glob(pattern):
            if str(file.relative_to(work)) not in names:
                file.unlink()
    for logs in ("beams", "scratch"):
        shutil.rmtree(work / "logs" / logs / beam, ignore_errors=True)
    _join_chunks(layout, products)


def _join_chunks(layout: Layout, products: Products) -> None:
    """Each search is left as if it had been one job."""
    stages = {stage.name: stage for stage in STAGES}
    for (stage, _), name in products.names.items():
        files = set(layout.work.glob(name.format(chunk="*of*"))) if "{chunk}" in name else set()
        joined = layout.work / name.format(chunk="0of1")
        for count in {int(file.stem.rpartition("of")[2]) for file in files} - {1}:
            chunks = [layout.work / name.format(chunk=f"{n}of{count}") for n in range(count)]
            if files.issuperset(chunks):
                with suppress(InputError, OSError):  # the chunks serve as well
                    stages[stage].join(chunks, joined)
                    for file in files - {joined}:
                        file.unlink(missing_ok=True)

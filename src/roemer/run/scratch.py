"""The account of scratch space. A beam gets all that it needs before its first job starts."""

import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from roemer.config.model import Config
from roemer.formats.files import writing_in
from roemer.survey.keys import Products
from roemer.survey.layout import Layout


class Scratch:
    def __init__(self, config: Config, layout: Layout) -> None:
        self.limit_bytes = int(config.scratch_gb * 1e9)
        self.held: dict[str, int] = {}
        """Bytes, by beam."""
        self._layout = layout
        self._shared = config.scratch
        # Each Snakemake ends by removing empty folders, and their parents as far as they are empty.
        self._keeper = layout.scratch / ".in-use"

    def prepare(self, wanted: Iterable[Products]) -> None:
        """Make the folder, and clear it but for the products of the beams to be run."""
        link = self._layout.scratch
        folder = self._layout.scratch_within(self._shared) if self._shared else link
        with writing_in(folder, "Name another `scratch` folder."):
            if link.is_symlink() and link.readlink() != folder:
                link.unlink()
            elif folder != link and not link.is_symlink():
                shutil.rmtree(link, ignore_errors=True)
            folder.mkdir(parents=True, exist_ok=True)
            if not link.exists():
                link.symlink_to(folder)
            self._keeper.touch()
        names = {name for products in wanted for name in products.names.values()}
        for file in link.glob("*/*"):
            if str(file.relative_to(self._layout.work)) in names:
                beam = file.parent.name
                self.held[beam] = self.held.get(beam, 0) + file.stat().st_size
            else:
                file.unlink()
        for beam_folder in link.iterdir():
            if beam_folder.name not in self.held:
                self.release(beam_folder.name)

    def room_bytes(self) -> int:
        """What may yet be promised, within the limit and within what the disk has free."""
        promised = sum(self.held.values())
        written = sum(_size(file) for file in self._layout.scratch.glob("*/*"))
        free = shutil.disk_usage(self._layout.scratch).free
        return min(self.limit_bytes - promised, free - max(promised - written, 0))

    def capacity_bytes(self) -> int:
        """The limit, or less where the disk has less."""
        return self.room_bytes() + sum(self.held.values())

    def shortage(self, need_bytes: int) -> str:
        """Why a beam does not fit although nothing else is running."""
        need = f"The dedispersed beam needs {need_bytes / 1e9:.3g} GB of scratch"
        if need_bytes > self.limit_bytes:
            return (
                f"{need}, and scratch_gb is {self.limit_bytes / 1e9:g}. "
                "Raise it, narrow the DM range or set dm.resolution_us."
            )
        folder = self._layout.scratch.resolve()
        free_gb = shutil.disk_usage(folder).free / 1e9
        return f"{need}, and {folder} has {free_gb:.3g} GB free. Free some space, then rerun."

    def release(self, beam_id: str) -> None:
        shutil.rmtree(self._layout.scratch / beam_id, ignore_errors=True)
        self.held.pop(beam_id, None)

    def close(self) -> None:
        with suppress(OSError):
            self._keeper.unlink()


def _size(file: Path) -> int:
    try:
        return file.stat().st_size
    except FileNotFoundError:  # a job renamed it meanwhile
        return 0

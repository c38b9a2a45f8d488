"""How long `roemer init` takes to group 15,990 files: python benchmarks/init_scale.py.

The files are small and in the page cache, so this leaves out a cluster's file system.
"""

import struct
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from roemer.config.init import add_to_survey, create_survey

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from formats.foreign_files import TSAMP_S, noise, write_psrfits, write_sigproc

FILES = 15_990
SAMPLES = 1000


def sigproc_tree(folder: Path) -> tuple[int, int]:
    """As HTRU: 1,230 pointings of 13 beams. Returns how many pointings and beams there are."""
    first = write_sigproc(folder / "first", noise((SAMPLES, 4), 8), ibeam=7777).read_bytes()
    for index in range(FILES):
        pointing, beam = divmod(index, 13)
        data = first.replace(struct.pack("<d", 60000.5), struct.pack("<d", 55000 + pointing / 10))
        path = folder / f"p{pointing}/{beam + 1:02}/p{pointing}.fil"
        path.parent.mkdir(parents=True)
        path.write_bytes(data.replace(struct.pack("<i", 7777), struct.pack("<i", beam + 1)))
    return FILES // 13, FILES


def psrfits_folder(folder: Path) -> tuple[int, int]:
    """In one folder: 41 pointings of 39 beams that only their names tell apart, in 10 parts."""
    data = noise((SAMPLES, 1, 4), 2)
    first = write_psrfits(folder / "first", data, 2, nsblk=SAMPLES // 2).read_bytes()
    card = b"STT_SMJD= %20d"
    for pointing, beam, part in np.ndindex(41, 39, 10):
        second = 100 * pointing + round(part * SAMPLES * TSAMP_S)
        path = folder / f"field{pointing}-M{beam:02}_{part:04}.sf"
        path.write_bytes(first.replace(card % 43200, card % second))
    return 41, 41 * 39


def main() -> None:
    for write in (sigproc_tree, psrfits_folder):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            expected, started = write(folder), time.process_time()
            beams = create_survey(folder, "htru-slow", [folder]).beams
            seconds = time.process_time() - started
            assert (len({beam.pointing for beam in beams}), len(beams)) == expected
            write_sigproc(folder / "new.fil", noise((SAMPLES, 4), 8))
            started = time.process_time()
            assert len(add_to_survey(folder, [folder])[1].beams) == 1
            adding = time.process_time() - started
            print(
                f"{write.__name__:16}init {seconds:.1f} CPU s, --add {adding:.1f} CPU s", flush=True
            )


if __name__ == "__main__":
    main()

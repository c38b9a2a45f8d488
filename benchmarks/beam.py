"""Time and peak memory of every job, on beams of HTRU's shape that hide a binary.

    python benchmarks/beam.py FOLDER [--gigabytes 1.6 16]

Each size is simulated into FOLDER, unless it is there, and taken through `roemer run`. 16 GB is
the full 72 minutes. The bank is reduced: it knows the orbit, but not its phase.
"""

import argparse
import csv
import re
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

from common import htru_beam

BYTES_PER_S = 1024 * 2 / 8 / 64e-6
CONFIG = """\
manifest: beams.csv
dm: {min: 147, max: 151}
searches:
  plain: {orbit: isolated}
  tight:
    orbit: elliptical
    min_spin_period_ms: 22
    orbital_period_h: 2.454027778
    projected_radius_lts: [1.41, 1.42]
    omega_deg: [85, 89]
    min_eccentricity: 0.087
    max_eccentricity: 0.089
"""
JOBS = {"mask": "mask", "series": "dedisperse", "peaks": "search", "sifted": "sift", "done": "fold"}


def run(folder, gigabytes):
    """Each stage's CPU seconds and largest megabytes, from the jobs' logs, and the best row."""
    folder.mkdir(parents=True, exist_ok=True)
    htru_beam(folder / "beam.fil", gigabytes * 2**30 / BYTES_PER_S)
    (folder / "beams.csv").write_text("pointing,beam,path\nhtru,01,beam.fil\n")
    (folder / "config.yaml").write_text(CONFIG)
    shutil.rmtree(folder / "results", ignore_errors=True)
    subprocess.run([sys.executable, "-m", "roemer", "run", folder / "config.yaml"], check=True)
    usage = defaultdict(lambda: (0.0, 0))
    (log,) = (folder / "results" / "work" / "beams").glob("*/log.txt")
    jobs = re.findall(
        r"making \S+/([a-z]+)-.*?done: (\S+) CPU s, \S+ s, (\d+) MB", log.read_text(), re.S
    )
    for product, cpu_s, megabytes in jobs:
        stage = JOBS[product]
        usage[stage] = usage[stage][0] + float(cpu_s), max(usage[stage][1], int(megabytes))
    with (folder / "results" / "candidates.csv").open() as table:
        return dict(usage), next(csv.DictReader(table))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--gigabytes", type=float, nargs="+", default=[1.6, 16])
    arguments = parser.parse_args()
    runs = {size: run(arguments.folder / f"{size:g}GB", size) for size in arguments.gigabytes}
    print("| Job |" + "".join(f" {size:g} GB: CPU s | MB |" for size in runs))
    print("| --- " * (1 + 2 * len(runs)) + "|")
    for stage in JOBS.values():
        cells = "".join(f" {used[stage][0]:.1f} | {used[stage][1]} |" for used, _ in runs.values())
        print(f"| {stage} |{cells}")
    for size, (_, row) in runs.items():
        print(f"{size:g} GB: {row['period_s'][:8]} s, DM {row['dm']}, S/N {row['snr_fold']} of 30")


if __name__ == "__main__":
    main()

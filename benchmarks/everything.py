"""Every benchmark of speed and sensitivity, one after another.

    python benchmarks/everything.py FOLDER

It takes about two hours of an idle machine, and 20 GB in FOLDER. PRESTO is timed too if it is on
the PATH. Each benchmark also runs alone.
"""

import os
import subprocess
import sys
from pathlib import Path

from roemer.run.job import ONE_THREAD

WITH_A_FOLDER = (
    "speed", "stages", "beam", "interference", "false_alarms", "completeness", "population",
    "double_pulsar", "census", "growth", "forecast", "presto_jerk", "folding",
    "dedispersion", "review_page", "scaling",
)  # fmt: skip
OTHERS = (
    "banks",
    "prices",
    "survey_plan",
    "survey_scale",
    "init_scale",
    "narrow_pulses",
    "cluster_faults",
    "refinement",
    "orbit_ranges",
    "verdicts",
    "solving",
    "spoiled",
)


def main():
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    for name in WITH_A_FOLDER + OTHERS:
        print(f"\n## {name}\n", flush=True)
        command = [sys.executable, Path(__file__).with_name(f"{name}.py")]
        command += sys.argv[1:] * (name in WITH_A_FOLDER)
        subprocess.run(command, env=os.environ | ONE_THREAD, check=True)


if __name__ == "__main__":
    main()

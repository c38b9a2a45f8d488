"""Every benchmark of speed and sensitivity, one after another.

    python benchmarks/everything.py FOLDER

It takes some hours of an idle machine, and 20 GB in FOLDER. PRESTO is timed too if it is on
the PATH. Each benchmark also runs alone.
"""

import os
import subprocess
import sys
from pathlib import Path

from roemer.run.job import ONE_THREAD

SCRIPTS = sorted(Path(__file__).parent.glob("*.py"))
LEFT_OUT = ("common", "everything", "candidate_plot")  # the last draws a picture for the manual
WITH_A_FOLDER = (
    "beam", "completeness", "dedispersion", "false_alarms", "folding", "forecast",
    "interference", "population", "presto_jerk", "review_page", "scaling", "speed", "stages",
)  # fmt: skip


def main():
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    for script in (one for one in SCRIPTS if one.stem not in LEFT_OUT):
        print(f"\n## {script.stem}\n", flush=True)
        command = [sys.executable, script, *sys.argv[1:] * (script.stem in WITH_A_FOLDER)]
        subprocess.run(command, env=os.environ | ONE_THREAD, check=True)


if __name__ == "__main__":
    main()

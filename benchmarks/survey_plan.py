"""What `plan` predicts, beside what local runs use: python benchmarks/survey_plan.py

Rates come from `roemer doctor` alone, and none of these surveys is among those that it times.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from tiny_survey import change_config, command, write_survey

from roemer.cost.plan import plan_survey
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Pulsar

PULSAR = Pulsar(0.0312, dm=40, snr=25)
PLAIN = {"plain": {"orbit": "isolated"}}
TIGHT = {"orbit": "circular", "min_spin_period_ms": 10, "max_companion_mass": 1.6}

# For each: the beam, how many of it, and the config.
SURVEYS = {
    "mostly templates": (
        BeamSpec(300, 256e-6, 64, foff_mhz=-5, pulsars=(PULSAR,)),
        1,
        {
            "dm": {"min": 20, "max": 60},
            "searches": PLAIN | {"tight": TIGHT | {"orbital_period_h": [0.4, 1]}},
        },
    ),
    "mostly channels and DMs": (
        BeamSpec(100, 64e-6, 512, foff_mhz=-0.75, nbits=2, pulsars=(PULSAR,)),
        1,
        {"dm": {"max": 150}, "searches": PLAIN},
    ),
    "4 small beams": (BeamSpec(20, 1e-3, 32, foff_mhz=-10), 4, {"dm": {"max": 100}}),
    "12 small beams": (BeamSpec(20, 1e-3, 32, foff_mhz=-10), 12, {"dm": {"max": 100}}),
}


def run(config: Path) -> tuple[float, int]:
    """The CPU seconds of the driver and all beneath it, and the most bytes seen in scratch."""
    before, peak = resource.getrusage(resource.RUSAGE_CHILDREN), 0
    with subprocess.Popen(command("run", config), stderr=subprocess.DEVNULL) as driver:
        while driver.poll() is None:
            with suppress(FileNotFoundError):
                files = config.parent.glob("results/work/scratch/*/*")
                peak = max(peak, sum(file.stat().st_size for file in files))
            time.sleep(0.2)
    assert driver.returncode == 0
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, peak


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CONFIG_HOME"] = folder
        subprocess.run(command("doctor"), check=True)
        print(f"\n{'':26}{'planned':>9}{'used':>9}{'ratio':>7}{'scratch limit':>15}{'peak':>11}")
        for name, (spec, beams, settings) in SURVEYS.items():
            beam = Path(folder, name, "beam.fil")
            simulate_beam(beam, spec)
            rows = [("p", str(number), beam.name) for number in range(beams)]
            config = write_survey(beam.parent, rows, fold={}, **settings)
            limit_gb = 2.5 * plan_survey(config)["scratch_gb"] / beams
            change_config(config, scratch_gb=limit_gb)
            planned_s = 3600 * plan_survey(config)["cpu_hours"]
            used_s, peak = run(config)
            print(
                f"{name:26}{planned_s:7.0f} s{used_s:7.0f} s{planned_s / used_s:7.2f}"
                f"{1e3 * limit_gb:12.2f} MB{peak / 1e6:8.2f} MB",
                flush=True,
            )


if __name__ == "__main__":
    main()

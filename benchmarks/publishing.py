"""CPU time of commands on a finished survey with one signal in every pointing.

    python benchmarks/publishing.py [POINTINGS...]

Each pointing has one beam, whose table holds that signal and two rows of noise. The pointings are
spread over the sky, as for interference, or all on one binary, as for a cluster that is monitored.
"""

import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

from roemer.formats.tables.candidates import Candidate, write_candidates
from roemer.jobs import STAGES
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec
from roemer.survey.receipt import write_receipt
from roemer.survey.state import Survey

CONFIG = "manifest: beams.csv\nbeam_width_arcmin: 14\nsearches: {plain: {orbit: isolated}}\n"
COMMANDS = {"publishing": "run", "idle run": "run", "status": "status", "plan": "plan"}


def rows_of(beam, day, place, is_binary, rng):
    orbit = (8834.5, 1.415, 0.088, 87.0, "55000.1") if is_binary else (None,) * 5
    signals = [(0.0227 * (1 + 1e-7 * rng.normal()), 48.9, orbit, 1e-9)]
    signals += [(10 ** rng.uniform(-3, 0), rng.uniform(0, 500), (None,) * 5, 2.0) for _ in "ab"]
    return [
        Candidate(
            beam.pointing, beam.name, "plain", 0, period_s, f"{55000 + day}.5", dm, *orbit, None,
            None, 9.0, false_alarms, 10.0, "candidate", "", "", "barycentric",
            ra_deg=place["ra_deg"], dec_deg=place["dec_deg"], apparent_hz=1 / period_s, drift_hz=0,
        )
        for period_s, dm, orbit, false_alarms in signals
    ]  # fmt: skip


@mock.patch("os.fsync", int)
def finished_survey(folder, pointings, is_one_place):
    simulate_beam(folder / "a.fil", BeamSpec(16, 1e-3, 16))
    lines = "".join(f"p{number},01,a.fil\n" for number in range(pointings))
    (folder / "beams.csv").write_text("pointing,beam,path\n" + lines)
    (folder / "config.yaml").write_text(CONFIG)
    survey, rng = Survey.open(folder / "config.yaml"), np.random.default_rng(0)
    reading, layout = survey.read(survey.beams[0]), survey.layout
    revisions = {stage.name: stage.revision for stage in STAGES}
    for day, beam in enumerate(survey.beams):
        ra_deg, dec_deg = (267.0, -24.8) if is_one_place else rng.uniform((0, -60), (360, 10))
        place = {"ra_deg": float(ra_deg), "dec_deg": float(dec_deg)}
        products = survey.keys.products(beam.id, reading.products.parts.data, is_time_series=False)
        header = replace(reading.header, **place)
        survey.note_start(replace(reading, beam=beam, header=header, products=products))
        write_candidates(layout.table(beam.id), rows_of(beam, day, place, is_one_place, rng))
        write_receipt(layout, beam.id, layout.work / products.receipt, products.searches, revisions)


def cpu_s(verb, folder):
    line = [sys.executable, "-m", "roemer", verb, folder]
    process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    said = process.stderr.read()
    _, status, used = os.wait4(process.pid, 0)
    assert not status and (verb != "run" or "Nothing to do" in said), said
    return used.ru_utime + used.ru_stime


def main():
    print(f"| Sky | Pointings | {' | '.join(COMMANDS)} |\n{'| --- ' * (2 + len(COMMANDS))}|")
    for sky, is_one_place in (("spread", False), ("one place", True)):
        for pointings in map(int, sys.argv[1:] or (1000, 2000, 4000)):
            with tempfile.TemporaryDirectory() as folder:
                finished_survey(Path(folder), pointings, is_one_place)
                times = " | ".join(f"{cpu_s(verb, folder):.1f}" for verb in COMMANDS.values())
            print(f"| {sky} | {pointings:,} | {times} |", flush=True)


if __name__ == "__main__":
    main()

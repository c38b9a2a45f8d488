"""The commands on 15,990 HTRU beams, beside the same on 13: python benchmarks/survey_scale.py

The beams are 17 GB of holes behind a real header. Submission is timed on the tests' SLURM cluster,
with its partitions down so that nothing runs, and is left out where that cannot start.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from unittest import mock

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from slurm_cluster import Cluster, why_not_available
from tiny_survey import change_config, command, wait_for

from roemer.config.init import create_survey
from roemer.cost.steps import Planner
from roemer.formats.stores.bank import Bank, write_bank
from roemer.formats.tables.candidates import Candidate, write_candidates
from roemer.installation import bundled
from roemer.jobs import STAGES
from roemer.jobs.bank import BANK
from roemer.orbit import kepler
from roemer.run.batch import BATCH_VARIABLE, Batch
from roemer.run.snakemake_process import JOB_ENVIRONMENT
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec
from roemer.survey.receipt import write_receipt
from roemer.survey.state import Survey

ROWS_A_BEAM = 10
KEPT_BATCH = "results/work/logs/largest.json"
CLUSTER = {"cpu_partition": "cpus", "cores_per_job": 2, "max_jobs": 600}
SHORT_CHUNKS = CLUSTER | {"chunk_minutes": 0.4}


def make_survey(folder: Path, pointings: int) -> Path:
    folder.mkdir()
    first = folder / "first.fil"
    simulate_beam(first, BeamSpec(0.064, 64e-6, 1024, 1581.8046875, -0.390625, nbits=2))
    os.truncate(first, first.stat().st_size + 256 * (2**26 - 1000))
    for pointing in range(pointings):
        utc = time.strftime("%Y-%m-%d-%H:%M:%S", time.gmtime(1.25e9 + 5000 * pointing))
        for beam in range(1, 14):
            path = folder / f"htru/{utc}/{beam:02}/{utc}.fil"
            path.parent.mkdir(parents=True)
            path.hardlink_to(first)
    create_survey(folder, "htru-msp", [folder / "htru"])
    change_config(folder / "config.yaml", backend="cpu", cluster=CLUSTER)
    return folder / "config.yaml"


def stand_in_banks(survey: Survey) -> None:
    """With its banks built, the driver starts all its batches at once and is at its largest."""
    planner, reading = Planner(survey.layout, 2), survey.read(survey.beams[0])
    work = planner.work(reading.header, reading.products, {})
    for step in work.steps:
        if step.stage is BANK:
            motions = kepler.motions().repeat(BANK.templates(work.beam, step.search), axis=0)
            write_bank(survey.layout.work / step.outputs[0], Bank(motions, "isolated"))


@mock.patch("os.fsync", int)
def stand_in_results(survey: Survey) -> None:
    reading, layout = survey.read(survey.beams[0]), survey.layout
    revisions = {stage.name: stage.revision for stage in STAGES}
    for beam in survey.beams:
        products = survey.keys.products(beam.id, reading.products.parts.data, is_time_series=False)
        survey.note_start(replace(reading, beam=beam, products=products))
        numbers = 0.123456789012, "55000.123456789012345", 12.345, *[1.23456789012] * 4, "55000.1"
        plot = f"plots/{beam.id}/0001.png"
        rest = None, None, 6.5, 1.5, 7.0, "candidate", plot, "", "barycentric"
        row = Candidate(beam.pointing, beam.name, "whole", 0, *numbers, *rest)
        write_candidates(layout.table(beam.id), [row] * ROWS_A_BEAM)
        write_receipt(layout, beam.id, layout.work / products.receipt, products.searches, revisions)


def timed(line: list[str], memory: bool = False) -> str:
    started = time.monotonic()
    process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    said = process.stderr.read()
    _, status, used = os.wait4(process.pid, 0)
    assert status == 0, said
    wall_s, cpu_s = time.monotonic() - started, used.ru_utime + used.ru_stime
    return f"{wall_s:.1f} s, {cpu_s:.1f} CPU s" + f", {used.ru_maxrss / 1e3:.0f} MB" * memory


def resident_mb(pid: int) -> float:
    """Of a process and its children, with the pages that they share counted once."""
    with suppress(OSError):
        own = re.search(r"^Pss:\s+(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text(), re.M)
        listing = subprocess.run(["ps", "-o", "pid=", "--ppid", str(pid)], capture_output=True)
        return (int(own[1]) / 1e3 if own else 0) + sum(
            resident_mb(int(c)) for c in listing.stdout.split()
        )
    return 0.0


def submission(config: Path, cluster: Cluster) -> dict[str, str]:
    # Few DMs and short chunks fill every batch to its limit, whatever this disk has free.
    preset = config.read_text()
    change_config(config, dm={"values": [0, 100], "resolution_us": 1024}, cluster=SHORT_CHUNKS)
    stand_in_banks(Survey.open(config))
    environment = os.environ | cluster.environment
    queue_lengths, sizes_mb = [0], []

    def has_settled() -> bool:
        queue_lengths.append(len(cluster.ask("squeue", "--noheader").splitlines()))
        sizes_mb.append(resident_mb(driver.pid))
        assert driver.poll() is None
        return len(queue_lengths) > 150 and queue_lengths[-1] == queue_lengths[-150]

    started = time.monotonic()
    with subprocess.Popen(command("run", config, "--profile", "slurm"), env=environment) as driver:
        try:
            wait_for(lambda: cluster.ask("squeue", "--noheader"), "the first job")
            first_s = time.monotonic() - started
            wait_for(has_settled, "the queue to fill")
        finally:
            driver.kill()
    cluster.drain()
    config.write_text(preset)
    batches = config.parent.glob("results/work/batches/*.json")
    max(batches, key=lambda path: path.stat().st_size).rename(config.parent / KEPT_BATCH)
    (config.parent / "results/work/driver.json").unlink()
    return {
        "first job submitted": f"{first_s:.1f} s",
        "driver with its Snakemakes": f"{max(sizes_mb):.0f} MB, {max(queue_lengths)} jobs queued",
    }


def start_ups(folders: list[Path]) -> list[str]:
    """Snakemake finding one job of the largest batch, as on a node: the best of five, in turn."""
    times: dict[Path, list[float]] = {folder: [] for folder in folders}
    for folder in folders * 5:
        kept = folder / KEPT_BATCH
        jobs = Batch.load(kept)
        first = next(iter(jobs.jobs))
        line = [sys.executable, "-m", "snakemake", "-s", bundled("Snakefile"), "-n", first]
        line += ["--max-inventory-time", "0"]  # as Snakemake gives it to every SLURM job
        environment = os.environ | JOB_ENVIRONMENT
        environment |= {BATCH_VARIABLE: str(kept), "SLURM_CONF": os.devnull}
        started = time.monotonic()
        subprocess.run(line, cwd=jobs.work, env=environment, capture_output=True, check=True)
        times[folder].append(time.monotonic() - started)
    return [f"{min(seconds):.2f} s" for seconds in times.values()]


def measure(folder: Path, pointings: int, cluster: Cluster | None) -> dict[str, str]:
    config = make_survey(folder / str(pointings), pointings)
    figures = {f"{verb}, new": timed(command(verb, config)) for verb in ("plan", "status")}
    if cluster:
        figures |= submission(config, cluster)
    stand_in_banks(Survey.open(config))
    stand_in_results(Survey.open(config))
    figures["run, listing all candidates"] = timed(command("run", config), memory=True)
    figures |= {f"{verb}, finished": timed(command(verb, config)) for verb in ("plan", "status")}
    change_config(config, fold={"max_candidates": 5})
    return figures | {"plan, after a change": timed(command("plan", config))}


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cluster = None if why_not_available() else Cluster()
        try:
            if cluster:
                cluster.start()
                cluster.ask("scontrol", "update", "PartitionName=cpus", "State=DOWN")
            small, large = (measure(folder, pointings, cluster) for pointings in (1, 1230))
            if cluster:
                row = "a job's start-up"
                small[row], large[row] = start_ups([folder / "1", folder / "1230"])
        finally:
            if cluster:
                cluster.stop()
    print(f"{'':30}{'13 beams':32}15,990 beams")
    for name in small:
        print(f"{name:30}{small[name]:32}{large[name]}")


if __name__ == "__main__":
    main()

"""Take one beam through every stage in this process, without Snakemake."""

from functools import cache

import pandas as pd

from roemer.bank.build import build_bank
from roemer.config.model import Config
from roemer.formats.observation.reader import open_observation
from roemer.formats.stores.bank import write_bank
from roemer.formats.stores.sifted import read_signals
from roemer.jobs.bank import BANK, segment_s
from roemer.jobs.dedisperse import DEDISPERSE
from roemer.jobs.fold import FOLD
from roemer.jobs.mask import MASK
from roemer.jobs.search import SEARCH
from roemer.jobs.sift import SIFT
from roemer.jobs.stage import Task
from roemer.orbit.ephemeris import Orbit
from roemer.orbit.epoch import Mjd

ISOLATED = {"plain": {"orbit": "isolated"}}
# For beams of 131 s, which then hold up to 0.3 of an orbit.
TIGHT = {
    "orbit": "elliptical",
    "min_spin_period_ms": 20,
    "orbital_period_h": [0.12, 0.4],
    "max_companion_mass": 5,
}

_build_bank = cache(build_bank)


def tight_orbit(ecc=0.1):
    return Orbit(500.0, 0.4, ecc, 200.0, Mjd(60000, 21370.0))


def run_stage(stage, beam, config, inputs, output, threads=1, search="", **arguments):
    """As its job does. `inputs` are by stage and search, and gain `output`."""
    task = Task(config, open_observation(beam), threads, search, inputs, arguments)
    with task.files:
        stage.run(task, output)
    inputs.setdefault(stage.name, {}).setdefault(search, []).append(output)


def sift_beam(beam, folder, searches=ISOLATED, chunks=1, threads=1, **sections):
    """Return the sifted signals. The stages' files stay in `folder`."""
    config = Config(manifest="unused", searches=searches, **sections)
    header, inputs = open_observation(beam).header, {BANK.name: {}}
    given = beam, config, inputs
    run_stage(MASK, *given, folder / "mask.h5", threads)
    run_stage(DEDISPERSE, *given, folder / "series.h5", threads)
    for name, search in config.searches.items():
        inputs[BANK.name][name] = [bank := folder / f"{name}.bank.h5"]
        build = build_bank if search.bank else _build_bank
        write_bank(bank, build(search, segment_s(header, search)))
        for chunk in range(chunks):
            peaks = folder / f"{name}.{chunk}.h5"
            run_stage(SEARCH, *given, peaks, threads, name, chunk=chunk, chunks=chunks)
    run_stage(SIFT, *given, folder / "sifted.h5")
    return read_signals(folder / "sifted.h5")


def search_beam(beam, folder, searches=ISOLATED, threads=1, **sections):
    """Return the beam's candidates. Few come from noise unless asked for, to save on plots."""
    sections = {"sift": {"max_false_alarms": 0.1}} | sections
    sift_beam(beam, folder, searches, threads=threads, **sections)
    config = Config(manifest="unused", searches=searches, **sections)
    inputs = {MASK.name: {"": [folder / "mask.h5"]}, SIFT.name: {"": [folder / "sifted.h5"]}}
    table = folder / "candidates.csv"
    places = {"results": folder, "plots": folder / "plots", "table": table}
    task = Task(config, open_observation(beam), threads, inputs=inputs)
    task.arguments = {"pointing": "P", "beam": "01", **places}
    FOLD.run(task, None)
    return pd.read_csv(table, dtype={"beam": str, "epoch_mjd": str, "t0_mjd": str})

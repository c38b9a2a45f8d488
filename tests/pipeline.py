"""Take one beam through every stage in this process, without Snakemake."""

from functools import cache

import pandas as pd

from roemer.bank.build import build_bank
from roemer.config.model import Config
from roemer.formats.observation.reader import open_observation
from roemer.formats.stores.bank import write_bank
from roemer.formats.stores.sifted import read_signals
from roemer.jobs import stages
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


def _files(beam):
    return beam if isinstance(beam, list) else [beam]


def tight_orbit(ecc=0.1):
    return Orbit(500.0, 0.4, ecc, 200.0, Mjd(60000, 21370.0))


def sift_beam(beam, folder, searches=ISOLATED, chunks=1, threads=1, **sections):
    """Return the sifted signals. The stages' files stay in `folder`."""
    config = Config(manifest="unused", searches=searches, **sections)
    mask, series, sifted = (folder / f"{name}.h5" for name in ("mask", "series", "sifted"))
    duration_s = open_observation(beam).header.duration_s
    stages.make_mask(_files(beam), config.rfi, mask, threads=threads)
    stages.dedisperse_beam(_files(beam), mask, config.dm, series, threads=threads)
    peaks = {}
    for name, search in config.searches.items():
        bank = folder / f"{name}.bank.h5"
        build = build_bank if search.bank else _build_bank
        write_bank(bank, build(search, duration_s / search.segments))
        peaks[name] = [folder / f"{name}.{chunk}.h5" for chunk in range(chunks)]
        for chunk, out in enumerate(peaks[name]):
            settings = search, config.rfi, config.sift
            stages.search_chunk(series, [bank], *settings, chunk, chunks, out, threads=threads)
    stages.sift_beam(series, peaks, config.searches, config.rfi, config.sift, config.fold, sifted)
    return read_signals(sifted)


def search_beam(beam, folder, searches=ISOLATED, threads=1, **sections):
    """Return the beam's candidates. Few come from noise unless asked for, to save on plots."""
    sift_beam(
        beam, folder, searches, threads=threads, **{"sift": {"max_false_alarms": 0.1}} | sections
    )
    table = folder / "candidates.csv"
    files = folder / "mask.h5", folder / "sifted.h5"
    stages.fold_beam(
        _files(beam), *files, "P", "01", folder, folder / "plots", table, threads=threads
    )
    return pd.read_csv(table, dtype={"beam": str, "epoch_mjd": str, "t0_mjd": str})

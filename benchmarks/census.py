"""How many known or predicted binaries `orbit: any` finds, through `roemer run`.

About 21 pulsars share each series of white noise, 4,295 s long at 128 µs. One is found if a
candidate has under 0.1 / 1,288 false alarms, and its ephemeris keeps 0.7 of the S/N.
"""

import argparse
import json
import resource
import struct
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import census_pulsars as sky
import numpy as np
import pandas as pd
import yaml

SAMPLES, TSAMP_S, START_MJD, DM = 1 << 25, 128e-6, 60000, 50.0
DURATION_S = SAMPLES * TSAMP_S
SURE, KEPT = 0.1 / 1288, 0.7
IN_A_SERIES = 21
SETS = ("known", "predicted", "far-peaks", "eclipsed", "brief")


def drawn(name, snr, rng):
    profiles = {"far peaks": sky.far_peaks} if name == "far-peaks" else sky.measured_profiles()
    pulsars = sky.predicted(rng, 8) if name == "predicted" else sky.known(rng)
    pulsars = [sky.dressed(rng, one, snr, profiles) for one in pulsars]
    if name == "eclipsed":  # those that shine for half of the series at least
        pulsars = [one._replace(eclipse=1 / 3) for one in pulsars]
        return [one for one in pulsars if sky.course(one, DURATION_S, 256)[2].mean() > 0.5]
    if name == "brief":
        starts = rng.uniform(0, 0.75, len(pulsars))
        return [p._replace(shines=(at, at + 0.25)) for p, at in zip(pulsars, starts, strict=True)]
    return pulsars


def series_of(pulsars, rng):
    samples = rng.standard_normal(SAMPLES, dtype=np.float32)
    for pulsar in pulsars:
        sky.add(samples, TSAMP_S, pulsar)
    return samples


def write_series(path, samples):
    """In SIGPROC's format, at the barycentre."""

    def text(word):
        return struct.pack("<i", len(word)) + word.encode()

    whole = {"data_type": 2, "nchans": 1, "nbits": 32, "nifs": 1, "barycentric": 1}
    real = {"tstart": START_MJD, "tsamp": TSAMP_S, "refdm": DM, "fch1": 1400.0}
    keys = [text(key) + struct.pack("<i", value) for key, value in whole.items()]
    keys += [text(key) + struct.pack("<d", value) for key, value in real.items()]
    path.write_bytes(text("HEADER_START") + b"".join(keys) + text("HEADER_END") + samples.tobytes())


def row_turns(row):
    """Of a row of the table, as a function of the time since the start."""

    def seconds(mjd):
        return float((np.longdouble(mjd) - START_MJD) * 86400)

    def turns(times_s):
        if np.isfinite(row.pb_s):
            orbit = row.pb_s, row.x_lts, row.ecc, np.radians(row.omega_deg), seconds(row.t0_mjd)
            return sky.emitted(sky.Pulsar("", 1, *orbit), times_s)[0] / row.period_s
        since_s = emitted_s = times_s - seconds(row.epoch_mjd)
        acceleration, jerk = np.nan_to_num([row.acceleration_ms2, row.jerk_ms3]) / 299792458
        for _ in range(4):
            emitted_s = since_s - emitted_s**2 * (acceleration / 2 + jerk * emitted_s / 6)
        return emitted_s / row.period_s

    return turns


def judged(pulsars, table):
    """Prints each miss. Returns those that are found, and how many sure rows are spare."""
    found, rows = [], table[table.verdict == "candidate"]
    spare = set(rows.index[rows.false_alarms < SURE])
    for pulsar in pulsars:
        ratios = pulsar.period_s / rows.period_s
        near = rows[(np.abs(ratios - 1) < 0.01) | (np.abs(ratios - 2) < 0.02)].itertuples()
        own = [(row, sky.kept_snr(pulsar, DURATION_S, TSAMP_S, row_turns(row))) for row in near]
        row, kept = max(own, key=lambda pair: pair[1], default=(None, 0))
        spare.discard(row.Index if kept > 0.25 else None)
        if kept > KEPT and row.false_alarms < SURE:
            found.append(pulsar)
            continue
        cause = (
            f"{row.false_alarms:.1g} false alarms, keeps {kept:.2f}" if kept > 0.25 else "no row"
        )
        print(
            f"  missed {pulsar.name}: {1000 * pulsar.period_s:.3g} ms, {pulsar.pb_s / 3600:.3g} h, "
            f"{pulsar.x_lts:.2g} lt-s, e {pulsar.ecc:.2f}, {pulsar.profile}: {cause}"
        )
    return found, len(spare)


def roemer(*words):
    given = [sys.executable, "-m", "roemer", *map(str, words)]
    return subprocess.run(given, check=True, capture_output=True, text=True).stdout


def census(folder, groups, cpu_hours, rng, cores):
    for number, group in enumerate(groups):
        write_series(folder / f"{number}.tim", series_of(group, rng))
    beams = [f"P{number},1,{number}.tim" for number in range(len(groups))]
    (folder / "beams.csv").write_text("\n".join(["pointing,beam,path", *beams]))
    search = {"orbit": "any", "cpu_hours": cpu_hours}
    config = folder / "config.yaml"
    config.write_text(yaml.safe_dump({"manifest": "beams.csv", "searches": {"all": search}}))
    planned_s = 3600 * json.loads(roemer("plan", config, "--json"))["cpu_hours"]
    before_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    roemer("run", config, "--cores", cores)
    used_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before_s
    print(f"All stages took {used_s:.0f} CPU s, where the plan gave {planned_s:.0f}.")
    dates = {"epoch_mjd": str, "t0_mjd": str}
    table = pd.read_csv(folder / "results/candidates.csv", dtype=dates)
    return [table[table.pointing == f"P{number}"] for number in range(len(groups))]


def report(name, groups, tables):
    found, spare = zip(*map(judged, groups, tables), strict=True)
    found = [pulsar for some in found for pulsar in some]
    print(f"{name}: {len(found)} of {sum(map(len, groups))} found; {sum(spare)} further sure rows")
    if name.startswith("predicted"):
        print(dict(Counter(pulsar.name for pulsar in found)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=SETS, nargs="?", default="known")
    parser.add_argument("--snr", type=float, help="14 for the predicted ones, and otherwise 12")
    parser.add_argument("--cpu-hours", type=float, default=0.0125)
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--series", type=int, help="only the first so many")
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a folder for the survey")
    given = parser.parse_args()
    snr = given.snr or (14 if given.set == "predicted" else 12)
    rng = np.random.default_rng([given.seed, SETS.index(given.set), round(snr)])
    groups = sky.in_series(drawn(given.set, snr, rng), IN_A_SERIES)[: given.series]
    with tempfile.TemporaryDirectory() as temporary:
        (folder := given.keep or Path(temporary)).mkdir(exist_ok=True)
        tables = census(folder, groups, given.cpu_hours, rng, given.cores)
    report(f"{given.set}, S/N {snr:g}", groups, tables)


if __name__ == "__main__":
    main()

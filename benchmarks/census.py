"""How many known or predicted binaries `orbit: any` finds, through `roemer run`.

About 21 pulsars share each series of white noise, 4,295 s long at 128 µs. One is found if a
candidate has under 0.1 / 1,288 false alarms, and its ephemeris keeps 0.7 of the S/N.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
from collections import Counter
from itertools import chain
from pathlib import Path

import common as sky
import numpy as np
import pandas as pd
import yaml
from common import START_MJD, half_found_snr, write_series

SAMPLES, TSAMP_S, DM = 1 << 25, 128e-6, 50.0
DURATION_S = SAMPLES * TSAMP_S
SURE, KEPT = 0.1 / 1288, 0.7
IN_A_SERIES = 21
DATES = {"epoch_mjd": str, "t0_mjd": str}
SETS = ("known", "predicted", "far-peaks", "eclipsed", "brief", "isolated")


def drawn(name, snr, rng):
    profiles = {"far peaks": sky.far_peaks} if name == "far-peaks" else sky.measured_profiles()
    pulsars = sky.predicted(rng, 8) if name == "predicted" else sky.known(rng)
    pulsars = [sky.dressed(rng, one, snr, profiles) for one in pulsars]
    if name == "eclipsed":  # those that shine for half of the series at least
        pulsars = [one._replace(eclipse=1 / 3) for one in pulsars]
        return [one for one in pulsars if sky.course(one, DURATION_S, 256)[2].mean() > 0.5]
    if name == "isolated":  # near the threshold, and a third of them slow and narrow
        periods_s = np.geomspace(1.5e-3, 2, 120) * rng.uniform(1, 1.05, 120)
        still = [sky.Pulsar("isolated", period_s, 1e9, 0.0, 0.0) for period_s in periods_s]
        return [sky.dressed(rng, one, snr * rng.uniform(0.75, 1.25), profiles) for one in still]
    if name == "brief":
        starts = rng.uniform(0, 0.75, len(pulsars))
        return [p._replace(shines=(at, at + 0.25)) for p, at in zip(pulsars, starts, strict=True)]
    return pulsars


def series_of(pulsars, rng, tsamp_s=TSAMP_S):
    samples = rng.standard_normal(round(DURATION_S / tsamp_s), dtype=np.float32)
    for pulsar in pulsars:
        sky.add(samples, tsamp_s, pulsar)
    return samples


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


def judged(pulsars, table, sure):
    """Prints each miss. Returns those that are found, and how many sure rows are spare."""
    found, rows = [], table[table.verdict == "candidate"]
    spare = set(rows.index[rows.false_alarms < sure])
    for pulsar in pulsars:
        ratios = pulsar.period_s / rows.period_s
        near = rows[(np.abs(ratios - 1) < 0.01) | (np.abs(ratios - 2) < 0.02)].itertuples()
        own = [(row, sky.kept_snr(pulsar, DURATION_S, TSAMP_S, row_turns(row))) for row in near]
        row, kept = max(own, key=lambda pair: pair[1], default=(None, 0))
        spare.discard(row.Index if kept > 0.25 else None)
        if kept > KEPT and row.false_alarms < sure:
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


def planned(folder, groups, search):
    """Writes the config. The plan knows the pulsars' orbits, but not their profiles."""
    config, given = folder / "config.yaml", []
    config.write_text(yaml.safe_dump({"manifest": "beams.csv", "searches": {"all": search}}))
    if search["orbit"] == "any":
        rows = [
            (1e3 * p.period_s, DM, p.snr, p.pb_s / 3600, p.x_lts, p.ecc) for p in chain(*groups)
        ]
        columns = "period_ms", "dm", "snr", "pb_h", "x_lts", "ecc"
        pd.DataFrame(rows, columns=columns).to_csv(folder / "pulsars.csv", index=False)
        given = ["--population", folder / "pulsars.csv", "--false-alarms", SURE]
    return json.loads(roemer("plan", config, "--json", *given))


def census(folder, groups, search, rng, cores):
    for number, group in enumerate(groups):
        if not (path := folder / f"{number}.tim").exists():
            write_series(path, series_of(group, rng), TSAMP_S, DM)
    beams = [f"P{number},1,{number}.tim" for number in range(len(groups))]
    (folder / "beams.csv").write_text("\n".join(["pointing,beam,path", *beams]))
    plan, config = planned(folder, groups, search), folder / "config.yaml"
    planned_s = 3600 * plan["cpu_hours"]
    if search["orbit"] == "any":
        print(f"The plan expects {plan['population']['expected_found']:.1f} to be found.")
    before_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    roemer("run", config, "--cores", cores)
    used_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before_s
    print(f"All stages took {used_s:.0f} CPU s, where the plan gave {planned_s:.0f}.")
    table = pd.read_csv(folder / "results/candidates.csv", dtype=DATES)
    return [table[table.pointing == f"P{number}"] for number in range(len(groups))]


def as_in_htru(folder, groups, dm, rng):
    """One trial of the preset's own layout, with the thresholds of its whole beam.

    S/N is that at the true DM, after smearing and scattering. Each pulsar then loses what it would
    in the nearest trial of its own spins. The chance that the next trial gives it is left out.
    Only the strips of spin that hold a pulsar are grown.
    """
    from roemer.config.expected import expected_header
    from roemer.config.file import load_config
    from roemer.dedisperse.plan import plan_trials
    from roemer.formats.observation.reader import open_observation
    from roemer.jobs.fold import FOLD
    from roemer.jobs.growth_plan import lay_out
    from roemer.jobs.stage import Focus, Task

    config = load_config(Path(__file__).parents[1] / "config/presets/htru.yaml", need_data=False)
    config = config.model_copy(update={"sift": type(config.sift)(max_false_alarms=1)})
    header = expected_header(config.expect)
    layout = lay_out(plan := plan_trials(header, config.dm), config.searches["all"], None)
    near = [piece for piece in layout.pieces if 0.82 < plan.dms[piece.dm_index] / dm < 1.06]
    piece = max(near, key=lambda one: (one.seconds, -abs(plan.dms[one.dm_index] - dm)))
    tsamp_s = plan.tsamp_s * plan.downsamples[piece.dm_index]
    mean_s = sum(one.seconds for one in near) / (near[-1].dm_index - near[0].dm_index + 1)
    print(f"Growth has {mean_s:.1f} s in the mean trial near DM {plan.dms[piece.dm_index]:.0f}.")
    smearing_s = 8.3e-6 * 0.390625 * dm / 1.382**3
    tail_s = 10 ** np.polyval([1.07, 0.154, -9.46], np.log10(dm)) * 1.382**-3.86  # Bhat et al. 2004

    def smeared(pulsar):
        tones_hz, step = np.arange(1, sky.HARMONICS + 1) / pulsar.period_s, 0.0
        for one in piece.workload.schedules:
            if one.cell.spin_hz[0] <= 1 / pulsar.period_s < one.cell.spin_hz[1]:
                dms = plan.dms[layout.dm_indices[one]]
                step = np.diff(dms)[np.abs(dms[1:] - dm).argmin()] if len(dms) > 1 else 0.5 * dm
        shape = pulsar.harmonics * np.sinc(tones_hz * smearing_s)
        pulsar = pulsar._replace(harmonics=shape / (1 + 2j * np.pi * tones_hz * tail_s))
        kept = np.sinc(tones_hz * plan.sweep_s * step * rng.uniform(0, 0.5))
        snr = pulsar.snr * np.linalg.norm(sky.sampled(pulsar, tsamp_s) * kept)
        return pulsar._replace(harmonics=pulsar.harmonics * kept, snr=snr)

    places = {"results": folder, "plots": folder / "plots", "table": folder / "rows.csv"}
    for group in groups:
        group[:] = map(smeared, group)
        samples = series_of(group, rng, tsamp_s)
        write_series(folder / "a.tim", samples, tsamp_s, plan.dms[piece.dm_index])
        spins = {piece.dm_index: [(0.997 / p.period_s, 1.003 / p.period_s) for p in group]}
        focus = Focus(
            plan, [piece.dm_index], {(stage, "all"): spins for stage in ("search", "grow")}
        )
        task = Task(config, open_observation(folder / "a.tim"), focus=focus)
        task.arguments = {"pointing": "P", "beam": "1", **places}
        with task.files:
            FOLD.run(task, None)
        yield pd.read_csv(places["table"], dtype=DATES)


def report(name, groups, tables, sure):
    outcomes = [judged(group, table, sure) for group, table in zip(groups, tables, strict=True)]
    found, spare = [one for some, _ in outcomes for one in some], sum(n for _, n in outcomes)
    print(f"{name}: {len(found)} of {sum(map(len, groups))} found; {spare} further sure rows")
    if name.startswith("predicted"):
        print(dict(Counter(pulsar.name for pulsar in found)))
    if name.startswith("isolated"):
        periods_s, everyone = {one.period_s for one in found}, [p for own in groups for p in own]
        outcomes = [one.period_s in periods_s for one in everyone]
        snr = half_found_snr(np.array([one.snr for one in everyone]), outcomes)
        print(f"Half are found at S/N {snr:.2f}")
    return len(found)


def draw_curve(folder, groups, rng, cores, path):
    """The share found against `cpu_hours`, beside the plan's model."""
    import matplotlib.pyplot as plt

    total, measured_h = sum(map(len, groups)), np.array([0.001, 0.003, 0.0125])
    found = []
    for hours in measured_h.tolist():
        tables = census(folder, groups, {"orbit": "any", "cpu_hours": hours}, rng, cores)
        found.append(report(f"{hours} h", groups, tables, SURE) / total)
    model_h, found = np.geomspace(0.001, 0.1, 6), np.array(found)
    plans = (planned(folder, groups, {"orbit": "any", "cpu_hours": h}) for h in model_h.tolist())
    figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
    model = [100 * plan["population"]["expected_found"] / total for plan in plans]
    axes.semilogx(model_h, model, label="roemer plan")
    errors = 100 * np.sqrt(found * (1 - found) / total)
    axes.errorbar(measured_h, 100 * found, errors, fmt="o", label=f"measured, on {total} pulsars")
    axes.set(xlabel="cpu_hours, for one series of 72 minutes", ylabel="Found (%)", ylim=(0, 100))
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=SETS, nargs="?", default="known")
    parser.add_argument("--snr", type=float, help="12; 14 if predicted, and 8 if isolated")
    parser.add_argument("--cpu-hours", type=float, default=0.0125)
    parser.add_argument("--isolated", action="store_true", help="search without orbits")
    parser.add_argument("--htru-dm", type=float, help="search as the preset htru does at this DM")
    parser.add_argument("--curve", type=Path, help="draw the share found against cpu_hours")
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--series", type=int, help="only the first so many")
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a new folder for the survey")
    given = parser.parse_args()
    snr = given.snr or {"predicted": 14, "isolated": 8}.get(given.set, 12)
    rng = np.random.default_rng([given.seed, SETS.index(given.set), round(snr)])
    size = 2 * IN_A_SERIES if given.set == "isolated" else IN_A_SERIES
    groups = sky.in_series(drawn(given.set, snr, rng), size)[: given.series]
    search = {"orbit": "any", "cpu_hours": given.cpu_hours}
    with tempfile.TemporaryDirectory() as temporary:
        (folder := given.keep or Path(temporary)).mkdir(exist_ok=not given.keep)
        if given.curve:
            return draw_curve(folder, groups, rng, given.cores, given.curve)
        if given.htru_dm:
            tables = list(as_in_htru(folder, groups, given.htru_dm, rng))
        else:
            search = {"orbit": "isolated"} if given.isolated else search
            tables = census(folder, groups, search, rng, given.cores)
    return report(f"{given.set}, S/N {snr:g}", groups, tables, 0.1 if given.htru_dm else SURE)


if __name__ == "__main__":
    main()

"""Which search suits which spin and orbit, by the costs and sensitivities that `roemer plan` gives.

    python benchmarks/which_search.py FOLDER

Nothing is searched: both figures are the plan's models, for one beam of the preset htru-fast. Each
kind of search is planned with 1, 2, 4... segments. Of the plans within the budget, a cell shows the
cheapest whose S/N is near the lowest. FOLDER gets which_search.png, and the plans, which a second
run takes from there. A table of what single keys save and lose is printed last.
"""

import json
import sys
import tempfile
from pathlib import Path

import yaml
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from roemer import RoemerError, plan_survey
from roemer.config.model import SearchConfig
from roemer.installation import bundled
from roemer.jobs.parts import rough_templates

SPINS_MS = (3, 10, 30, 100)
SHORTEST_H = (1, 2, 4, 8, 16)  # each cell reaches twice that
COMPANION_MSUN, BUDGET_CPU_H, NEAR, TIE = 1.6, 100, 1.1, 1.02
SEGMENTS = (1, 2, 4, 8, 16, 32)
HOPELESS_TEMPLATES = 2e6
COLOURS = {"acceleration": "#e4e4e4", "jerk": "#fbe3b0", "circular": "#b9d9f0", "growth": "#bfe5c6"}
PRESET = yaml.safe_load(bundled("config/presets/htru-fast.yaml").read_text())
BASE = {"orbit": "circular", "min_spin_period_ms": 10, "orbital_period_h": [4, 12]}
BASE |= {"max_companion_mass": COMPANION_MSUN}
CHANGES = {
    "min_spin_period_ms": [20], "orbital_period_h": [[8, 12]], "segments": [2],
    "grow_from_segments": ["auto"], "mismatch": [0.3], "harmonics": [16], "band_limit": [2, 8],
}  # fmt: skip


def plan(search):
    """The S/N and the CPU hours of searching and growing, or None if `run` would refuse it."""
    config = PRESET | {"searches": {"s": search}, "expect": PRESET["expect"] | {"beams": 1}}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "config.yaml")
        path.write_text(yaml.safe_dump(config))
        try:
            report = plan_survey(path)
        except RoemerError:
            return None
    if any("will refuse" in note for note in report["notes"]):
        return None
    hours = sum(report["stages"][stage]["cpu_hours"] for stage in ("search", "grow"))
    return {"snr": report["searches"]["s"]["half_found_snr"], "cpu_h": hours}


def plans_of_kind(kind, limits):
    """Those within the budget, until more segments only lose S/N."""
    keys = {"orbit": "circular", "grow_from_segments": "auto"}
    search = limits | (keys if kind == "growth" else {"orbit": kind})
    plans = []
    for segments in SEGMENTS:
        segment_s = PRESET["expect"]["duration_s"] / segments
        is_bank = kind == "circular"
        if is_bank and rough_templates(SearchConfig(**search), segment_s) > HOPELESS_TEMPLATES:
            continue
        one = plan(search | {"segments": segments})
        if not one or not one["snr"] or one["cpu_h"] > BUDGET_CPU_H:
            continue
        plans.append(one | {"kind": kind, "segments": segments})
        is_worse = len(plans) > 1 and one["snr"] > plans[-2]["snr"]
        if is_bank or is_worse or one["snr"] < 10 * segments**0.5:
            break
    return plans


def cell_plans(spin_ms, shortest_h, folder):
    path = folder / f"which_search_{spin_ms}ms_{shortest_h}h.json"
    if not path.exists():
        limits = {"min_spin_period_ms": spin_ms, "max_companion_mass": COMPANION_MSUN}
        limits["orbital_period_h"] = [shortest_h, 2 * shortest_h]
        path.write_text(json.dumps([p for kind in COLOURS for p in plans_of_kind(kind, limits)]))
    return json.loads(path.read_text())


def chosen(plans):
    lowest = min(one["snr"] for one in plans)
    near = [one for one in plans if one["snr"] <= NEAR * lowest]
    cheapest = min(one["cpu_h"] for one in near)
    return next(one for one in near if one["cpu_h"] <= TIE * cheapest)  # the simplest kind


def draw_cell(axes, column, row, plans):
    best = chosen(plans)
    axes.add_patch(Rectangle((column, row), 1, 1, fc=COLOURS[best["kind"]], ec="white", lw=3))
    name = best["kind"] + f", {best['segments']} segments" * (best["segments"] > 1)
    hours = float(f"{best['cpu_h']:.2g}")
    lines = [(0.72, name, {"weight": "bold"}), (0.5, f"S/N {best['snr']:.1f}, {hours:g} h", {})]
    if best["kind"] != "acceleration":
        plain = [one["snr"] for one in plans if one["kind"] == "acceleration"]
        text = f"acceleration: S/N {min(plain):.0f}" if plain else "acceleration: none"
        lines.append((0.24, text, {"color": "#555555", "size": 9}))
    for height, text, style in lines:
        axes.text(column + 0.5, row + height, text, ha="center", va="center", **style)


def print_changes():
    base = plan(BASE)
    print(f"\n{BASE}: {base['cpu_h']:.0f} CPU hours, S/N {base['snr']}\n")
    for key, values in CHANGES.items():
        for value in values:
            one = plan(BASE | {key: value})
            print(f"| `{key}: {value}` | {one['cpu_h'] / base['cpu_h']:.2g} | {one['snr']} |")


def main():
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(10.5, 4.8), dpi=90, layout="constrained")
    axes = figure.subplots()
    for row, spin_ms in enumerate(SPINS_MS):
        for column, shortest_h in enumerate(SHORTEST_H):
            plans = cell_plans(spin_ms, shortest_h, folder)
            print(f"{spin_ms} ms, from {shortest_h} h: {chosen(plans)}", flush=True)
            draw_cell(axes, column, row, plans)
    axes.set(xlim=(0, len(SHORTEST_H)), ylim=(0, len(SPINS_MS)), frame_on=False)
    axes.set(xlabel="Orbital period (h)", ylabel="Spin period (ms)")
    axes.set_xticks(range(len(SHORTEST_H) + 1), [*SHORTEST_H, 2 * SHORTEST_H[-1]])
    axes.set_yticks([row + 0.5 for row in range(len(SPINS_MS))], SPINS_MS)
    axes.set_title("Modelled: the S/N at which half are found, and CPU hours for a 72-minute beam")
    figure.savefig(folder / "which_search.png")
    print_changes()


if __name__ == "__main__":
    main()

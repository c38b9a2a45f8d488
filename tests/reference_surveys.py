"""The surveys whose candidates are pinned in tests/reference.

A refactoring must reproduce them. After a change that is meant to alter results, raise the stage's
revision and write them again, with `make reference` or `make reference SURVEYS=cen_x3`.
"""

import json
import sys
import tempfile
from pathlib import Path

from places import PUBLIC_DATA
from tiny_survey import candidates, run_here, write_survey

import roemer
from roemer.jobs import STAGES

FOLDER = Path(__file__).with_name("reference")
TEXT = ("pointing", "search", "segment", "verdict")
NUMBERS = ("apparent_hz", "dm", "sigma", "search_sigma", "snr_fold")
MAX_FALSE_ALARMS = 1e-4  # weaker rows may be noise, whose order the last bits decide

BAND = {"nchans": 16, "fch1_mhz": 1500.0, "foff_mhz": -8.0, "tsamp_s": 1e-3, "duration_s": 131.072}
ORBIT = {"pb_s": 900.0, "x_lts": 0.5, "t0_mjd": 60000.002}
BEAMS = {
    "binary.fil": BAND | {"pulsars": [{"period_s": 0.0313, "dm": 40, "snr": 30, "orbit": ORBIT}]},
    "mains.fil": BAND | {
        "pulsars": [{"period_s": 0.7145, "dm": 70, "snr": 25, "duty": 0.04}],
        "interference": {"dead_channels": [3], "tones": [{"frequency_hz": 50.0}]},
    },
    "series.tim": BAND | {
        "pulsars": [{"period_s": 0.0117, "dm": 20, "snr": 25, "acceleration_ms2": 900.0}]
    },
}  # fmt: skip
SEARCHES = {
    "plain": {"orbit": "isolated"},
    "halves": {
        "orbit": "acceleration", "min_spin_period_ms": 10, "max_acceleration_ms2": 1500,
        "segments": 2,
    },
    "tight": {
        "orbit": "circular", "min_spin_period_ms": 15, "orbital_period_h": [0.2, 0.4],
        "max_companion_mass": 1.6,
    },
}  # fmt: skip
CEN_X3 = {
    "orbit": "circular", "min_spin_period_ms": 4000, "orbital_period_h": [36, 72],
    "max_companion_mass": 30,
}  # fmt: skip


def simulated(folder):
    rows = [(name, "01", name) for name in BEAMS]
    settings = {"dm": {"values": [20, 40, 70]}, "fold": {"max_candidates": 3}}
    config = write_survey(
        folder, rows, searches=SEARCHES, sift={"max_false_alarms": 0.01}, **settings
    )
    for seed, (name, spec) in enumerate(BEAMS.items()):
        roemer.simulate_beam(folder / name, seed=seed, **spec)
    return config


def cen_x3(folder):
    rows = [("Cen X-3", "01", PUBLIC_DATA / "real/IXPE_CenX-3.dat")]
    return write_survey(folder, rows, searches={"orbit": CEN_X3}, fold={"max_candidates": 3})


def summary(config):
    rows = [
        {name: row[name] for name in TEXT} | {name: float(row[name]) for name in NUMBERS}
        for row in candidates(config)
        if float(row["false_alarms"]) < MAX_FALSE_ALARMS
    ]
    rows.sort(key=lambda row: (row["pointing"], row["apparent_hz"]))
    return {"revisions": {stage.name: stage.revision for stage in STAGES}, "candidates": rows}


if __name__ == "__main__":
    for survey in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as scratch:
            run_here(path := {"simulated": simulated, "cen_x3": cen_x3}[survey](Path(scratch)))
            (FOLDER / f"{survey}.json").write_text(json.dumps(summary(path), indent=1) + "\n")

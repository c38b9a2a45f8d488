"""A survey that is only its table of candidates."""

import csv

from tiny_survey import write_survey

from roemer.formats.tables.labels import Label

ROW = {
    "pointing": "P", "beam": "01", "search": "plain", "segment": 0, "period_s": 0.1,
    "epoch_mjd": 60000.5, "dm": 50.0, "pb_s": "", "x_lts": "", "ecc": "", "omega_deg": "",
    "t0_mjd": "", "snr_fold": 10, "verdict": "candidate", "plot": "plots/1.png",
}  # fmt: skip


def list_survey(folder, rows):
    """Write it, or rewrite its table as a rerun would. Returns its config."""
    config = write_survey(folder, [("P", "01", "absent.fil")])
    (folder / "results").mkdir(exist_ok=True)
    with (folder / "results/candidates.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(ROW | (rows[0] if rows else {})))
        writer.writeheader()
        writer.writerows(ROW | row for row in rows)
    return config


def label(period_s=0.1, name="pulsar", day=1, pointing="P", beam="01", dm=50.0, note="", **more):
    time = f"2026-01-{day:02d}T00:00:00.000Z"
    return Label(pointing, beam, period_s, period_s, dm, name, note, time, **more)

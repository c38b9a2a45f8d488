"""Rows of a made-up survey, and its table once they have been compared."""

from dataclasses import replace

import numpy as np
import pandas as pd

from roemer.compare.aim import aim_of
from roemer.compare.known import Known
from roemer.compare.stage import compare_beams
from roemer.formats.tables.candidates import Candidate, write_candidates

RA, DEC = 267.0, -24.8
DURATION_S = 4300.0
PARKES, FAST, MEERKAT = ("Parkes", 1374), ("FAST", 1250), ("MeerKAT", 1284)


def place(arcmin):
    """Of a number of arcminutes north, or north + i east."""
    return RA + arcmin.imag / 60 / np.cos(np.radians(DEC)), DEC + arcmin.real / 60


def row(beam, arcmin=0.0, hz=20.0, dm=100.0, snr=20.0, day=0, **changes):
    made = Candidate(
        "P", str(beam), "plain", 0, 1 / hz, f"{60000 + day}", dm, None, None, None, None, None,
        None, None, snr, 1e-20, snr, "candidate", "plot.png", "", "barycentric", snr, 0.05, 1.0,
        hz, 2.3e-4, *map(float, place(arcmin)),
    )  # fmt: skip
    return replace(made, **changes)


def compared(folder, rows, pulsars=None, silent=(), band=PARKES, widths=None, solutions=None):
    """`silent` stand for beams with no rows, and `widths` are by beam, or under "" for all."""
    write_candidates(folder / "beams.csv", rows)
    widths = widths or {}
    aims = {
        (r.pointing, r.beam): aim_of(
            r.position_deg, *band, widths.get(r.beam, widths.get("")), DURATION_S
        )
        for r in [*rows, *silent]
    }
    known = pulsars and Known(pulsars, solutions or {}, {})
    compare_beams([folder / "beams.csv"], aims, known, folder)
    table = pd.read_csv(folder / "candidates.csv", dtype={"beam": str}, keep_default_na=False)
    assert len(table) == len(rows)
    return table

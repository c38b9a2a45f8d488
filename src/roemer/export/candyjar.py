"""A folder for the CandyJar viewer: candidates.csv, plots, and a map of each pointing's beams.

CandyJar splits its table at every comma and knows no quotes, so names are made plain.
"""

import json
import math
import re
import shutil
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from urllib.parse import quote

import erfa

from roemer.export.recorded import Recorded
from roemer.formats.angles import format_sexagesimal
from roemer.formats.observation.header import Header
from roemer.orbit.epoch import Mjd


@dataclass(frozen=True)
class Entry:
    candidate: Recorded
    header: Header
    duration_s: float
    width_arcmin: float
    name: str  # of plain characters
    plot: Path


def write_candyjar(folder: Path, entries: Sequence[Entry]) -> None:
    """Fill a new folder."""
    pointings: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        pointings[entry.candidate.row.pointing].append(entry)
    (folder / "plots").mkdir()
    (folder / "metafiles").mkdir()
    rows: list[dict[str, object]] = []
    beam_ids: dict[tuple[str, str], int] = {}
    for number, (pointing, members) in enumerate(pointings.items(), 1):
        headers = {entry.candidate.row.beam: entry.header for entry in members}
        names = {beam: _plain(beam) for beam in headers}
        if len(set(names.values())) < len(names):
            names = {beam: f"{name}-{index}" for index, (beam, name) in enumerate(names.items())}
        meta = f"metafiles/{number}-{_plain(pointing)}.meta"
        beams = {names[beam]: header for beam, header in headers.items()}
        radius_deg = min(entry.width_arcmin for entry in members) / 120
        (folder / meta).write_text(json.dumps(_meta(_plain(pointing), beams, radius_deg), indent=1))
        for entry in members:
            beam = entry.candidate.row.beam
            shutil.copyfile(entry.plot, folder / "plots" / f"{entry.name}.png")
            where = {
                "pointing_id": number,
                "beam_id": beam_ids.setdefault((pointing, beam), len(beam_ids) + 1),
                "beam_name": names[beam],
                "source_name": _plain(pointing),
            }
            # The viewer offers one start time at a time, so a pointing's beams share theirs.
            rows.append(where | _measured(entry, _start(members[0].header), meta))
    rows.sort(key=lambda row: int(str(row["rank"])))
    lines = [",".join(rows[0]), *(",".join(map(str, row.values())) for row in rows), ""]
    (folder / "candidates.csv").write_text("\n".join(lines), encoding="ascii")


def _plain(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9+.]+", "-", name).strip("+-.")[:64] or "x"


def _start(header: Header) -> datetime:
    start = header.tstart or Mjd(0, 0.0)
    return Mjd(start.day, round(start.second)).date


def _position(header: Header) -> tuple[str, str]:
    ra_hours, dec_deg = (header.ra_deg or 0) / 15, header.dec_deg or 0
    return format_sexagesimal(ra_hours, 2), format_sexagesimal(dec_deg, 1)


def _measured(entry: Entry, start: datetime, meta: str) -> dict[str, object]:
    candidate, header, row = entry.candidate, entry.header, entry.candidate.row
    ra, dec = _position(header)
    gl, gb = erfa.icrs2g(math.radians(header.ra_deg or 0), math.radians(header.dec_deg or 0))
    cells: dict[str, object] = {
        "ra": ra,
        "dec": dec,
        "gl": round(math.degrees(gl), 5),
        "gb": round(math.degrees(gb), 5),
        "mjd_start": header.tstart or 0,
        "utc_start": start.isoformat(),
    }
    values = candidate.f0_hz, candidate.f1_hz_s, candidate.acceleration_ms2, row.ephemeris.dm
    for name, value in zip(("f0", "f1", "acc", "dm"), values, strict=True):
        cells |= {f"{name}_user": value, f"{name}_opt": value, f"{name}_opt_err": 0}
    # The viewer takes any line with one of these words for a header.
    path = re.sub("(?<=utc)_(?=start)|(?<=pointing)_(?=id)", "%5F", _quoted(header.path))
    return cells | {
        "sn_fft": row.sigma or 0,
        "sn_fold": row.snr_fold or 0,
        "pepoch": candidate.epoch,
        "maxdm_ymw16": 0,
        "dist_ymw16": 0,
        "png_path": f"plots/{entry.name}.png",
        "metafile_path": meta,
        "filterbank_path": path,
        "candidate_tarball_path": "none",
        "tobs": entry.duration_s,
        "rank": row.rank,
    }


def _quoted(path: Path) -> str:
    return quote(bytes(path.absolute()), safe="/:+")


def _meta(pointing: str, beams: dict[str, Header], radius_deg: float) -> dict[str, object]:
    """In the form of MeerKAT's APSUSE, where the beam's shape is JSON within a string."""
    header = next(iter(beams.values()))
    mhz = header.frequencies_mhz
    shape = {"x": radius_deg, "y": radius_deg, "angle": 0.0}
    targets = {name: ",".join([pointing, "radec", *_position(h)]) for name, h in beams.items()}
    return {
        "bandwidth": abs(header.foff_mhz or 0) * header.nchans * 1e6,
        "centre_frequency": 0.0 if mhz is None else float(mhz.mean()) * 1e6,
        "utc_start": f"{_start(header):%Y/%m/%d %H:%M:%S}",
        "project_name": "roemer",
        "sb_id": pointing,
        "output_dir": ".",
        "coherent_tsamp": header.tsamp_s,
        "coherent_nchans": header.nchans,
        "incoherent_tsamp": header.tsamp_s,
        "incoherent_nchans": header.nchans,
        "beamshape": json.dumps(shape),
        "boresight": next(iter(targets.values())),
        "beams": targets,
    }

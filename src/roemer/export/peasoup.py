"""peasoup's overview.xml. Its readers find sections by position, so all of them are written."""

import math
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

from roemer import __version__
from roemer.export.recorded import Recorded
from roemer.formats.angles import to_packed
from roemer.formats.atomic import atomic_path
from roemer.formats.observation.header import Header
from roemer.formats.observation.telescopes import telescope_named
from roemer.orbit.epoch import DAY_S, Mjd

_NOT_XML = re.compile("[\0-\x1f\ud800-\udfff\ufffe\uffff]")


def write_overview(
    path: Path, candidates: Sequence[Recorded], header: Header, fractions: tuple[float, float]
) -> None:
    """The candidates share an epoch, and the stretch of the beam between these fractions."""
    first, last = (round(fraction * header.nsamples) for fraction in fractions)
    start = (header.tstart or Mjd(0, 0.0)).plus(first * header.tsamp_s)
    now = datetime.now(UTC)
    root = Element("peasoup_search")
    times = {"local_datetime": now.astimezone(), "utc_datetime": now}
    misc = {name: f"{time:%Y-%m-%d-%H:%M}" for name, time in times.items()}
    _section(root, "misc_info", misc | {"written_by": f"roemer {__version__}"})
    _section(root, "header_parameters", _header(header))
    search = {"infilename": header.path.absolute(), "size": last - first, "cdm": header.dm or 0}
    _section(root, "search_parameters", search)
    segment = {"segment_start_sample": first, "segment_nsamples": last - first}
    _section(root, "segment_parameters", segment | {"segment_pepoch": candidates[0].epoch})
    SubElement(root, "dedispersion_trials", count="0")
    SubElement(root, "acceleration_trials", DM="0", count="0")
    SubElement(root, "cuda_device_parameters")
    listed = SubElement(root, "candidates")
    for number, candidate in enumerate(candidates):
        _section(listed, "candidate", _candidate(candidate, start)).set("id", str(number))
    SubElement(root, "execution_times")
    indent(root)
    with atomic_path(path) as partial:
        ElementTree(root).write(partial, encoding="ISO-8859-1", xml_declaration=True)


def _section(parent: Element, name: str, values: Mapping[str, object]) -> Element:
    section = SubElement(parent, name)
    for key, value in values.items():
        SubElement(section, key).text = _NOT_XML.sub("?", str(value))
    return section


def _header(header: Header) -> dict[str, object]:
    telescope = telescope_named(header.telescope or "")
    return {
        "source_name": header.source or "unknown",
        "rawdatafile": "",
        "az_start": 0,
        "za_start": 0,
        "src_raj": to_packed((header.ra_deg or 0) / 15),
        "src_dej": to_packed(header.dec_deg or 0),
        "tstart": header.tstart or 0,
        "tsamp": header.tsamp_s,
        "period": 0,
        "fch1": 0 if header.frequencies_mhz is None else header.frequencies_mhz[0],
        "foff": header.foff_mhz or 0,
        "nchans": header.nchans,
        "telescope_id": (telescope and telescope.sigproc_id) or 0,
        "machine_id": 0,
        "data_type": 2 if header.is_time_series else 1,
        "ibeam": 0,
        "nbeams": 0,
        "nbits": header.nbits,
        "barycentric": int(header.barycentric),
        "pulsarcentric": 0,
        "nbins": 0,
        "nsamples": header.nsamples,
        "nifs": 1,
        "npuls": 0,
        "refdm": header.dm or 0,
        "signed": 0,
    }


def _candidate(candidate: Recorded, start: Mjd) -> dict[str, object]:
    row = candidate.row
    kepler: dict[str, object] = dict.fromkeys(("pb", "a1", "phi", "t0", "omega", "ecc"), 0)
    if orbit := candidate.orbit:
        since_s = orbit.t0.seconds_since(start) % orbit.pb_s
        kepler = {
            "pb": orbit.pb_s / DAY_S,
            "a1": orbit.x_lts,
            "phi": 360 * since_s / orbit.pb_s,
            "t0": start.plus(since_s),
            "omega": orbit.omega_deg,
            "ecc": orbit.ecc,
        }
    # peasoup sums 2^nh harmonics, and a pulse has about 1 / (2 × duty cycle) of them.
    doublings = round(-math.log2(2 * row.duty_cycle)) if row.duty_cycle else 0
    return {
        "period": 1 / candidate.f0_hz,
        "opt_period": 1 / candidate.f0_hz,
        "dm": row.ephemeris.dm,
        "acc": candidate.acceleration_ms2,
        "jerk": candidate.jerk_ms3,
        **kepler,
        "nh": min(max(doublings, 0), 5),
        "snr": row.sigma or 0,
        "folded_snr": row.snr_fold or 0,
        "is_adjacent": 1,
        "is_physical": int(not row.is_judged),
        "ddm_count_ratio": 1,
        "ddm_snr_ratio": 1,
        "nassoc": 0,
    }

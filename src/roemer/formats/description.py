"""What `roemer info` says of a file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from roemer.formats.files import first_bytes
from roemer.formats.observation.header import Header
from roemer.formats.observation.overrides import HeaderSettings
from roemer.formats.observation.reader import checked_header, is_observation
from roemer.formats.stores.checksums import is_store
from roemer.formats.text import looks_like_text


def describe(paths: Sequence[Path], settings: HeaderSettings | None = None) -> dict[str, Any]:
    """A bank, or an observation in one file or several, ready for JSON."""
    if len(paths) == 1 and _is_bank(paths[0]):
        from roemer.formats.stores.bank import describe_bank  # h5py and numba are slow to import

        return {"kind": "bank", **describe_bank(paths[0])}
    return {"kind": "observation", **describe_header(checked_header(paths, settings))}


def describe_header(header: Header) -> dict[str, Any]:
    frequencies = header.frequencies_mhz
    return {
        "format": header.format,
        "source": header.source,
        "nsamples": header.nsamples,
        "nchans": header.nchans,
        "nbits": header.nbits,
        "tsamp_s": header.tsamp_s,
        "duration_s": header.duration_s,
        "tstart_mjd": header.tstart and header.tstart.days,
        "barycentric": header.barycentric,
        "fch1_mhz": header.band_top_mhz if frequencies is None else float(frequencies[0]),
        "foff_mhz": header.foff_mhz,
        "dm": header.dm,
        "beam_number": header.beam_number,
        "ra_deg": header.ra_deg,
        "dec_deg": header.dec_deg,
        "telescope": header.telescope,
        "site_itrf_m": header.site_itrf_m,
        "warnings": list(header.warnings),
    }


def _is_bank(path: Path) -> bool:
    return is_store(path) or (not is_observation(path) and looks_like_text(first_bytes(path, 4096)))

"""A template bank, and the files that hold one."""

import dataclasses
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from roemer.arrays import Floats
from roemer.errors import InputError, UsageError
from roemer.formats.ancillary import bank_text
from roemer.formats.stores.checksums import is_store
from roemer.formats.stores.store import create_store, open_store, stored_settings
from roemer.orbit import kepler

FORMAT_VERSION = 1
ORBITS = ("isolated", "acceleration", "jerk", "circular", "elliptical")
_TEXT_FORMATS = {".txt": "peasoup", ".bank": "einstein"}
_SCALARS = ("orbit", "duration_s", "design_frequency_hz", "method", "seed", "start_mjd")


@dataclass(frozen=True)
class Verification:
    """What injected signals lost to their best templates, by true overlap."""

    injections: int
    mismatch: float  # the loss up to which a signal counts as covered
    coverage: float
    hard_corner_coverage: float
    median_mismatch: float
    # Of the orbits that set the limits of an acceleration or jerk bank.
    orbit_coverage: float | None = None
    # Injections in equal bins of mismatch from 0 to 1.
    histogram: list[int] = field(default_factory=list)
    # For each part of the space: a [low, high] for each axis, `injections` and `coverage`.
    cells: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Bank:
    """Trial motions, as rows of `kepler.COLUMNS`, with what is known of their making."""

    motions: Floats
    orbit: str
    duration_s: float | None = None
    design_frequency_hz: float | None = None
    verification: Verification | None = None
    seed: int | None = None
    method: str | None = None
    start_mjd: str | None = None  # set if the orbital phases hold for this start only
    settings: dict[str, Any] = field(default_factory=dict)


def read_bank(path: Path, bank_format: str | None = None) -> Bank:
    """Read our HDF5, or one of `bank_text.FORMATS`, which is recognised unless named."""
    if path.suffix.lower() == ".h5" or is_store(path):
        return _read_store(path)
    motions, notes = bank_text.read_templates(path, bank_format)
    moving = motions[motions[:, kepler.X] > 0]
    orbit = "elliptical" if moving[:, kepler.ECC].any() else "circular"
    return _from_header(Bank(motions, orbit if len(moving) else "isolated"), notes)


def write_bank(path: Path, bank: Bank) -> None:
    """Write ours (.h5), peasoup's (.txt) or Einstein@Home's (.bank) format."""
    check_writable(path, bank.orbit)
    if text_format := _TEXT_FORMATS.get(path.suffix.lower()):
        bank_text.write_templates(path, bank.motions, text_format, _header(bank))
        return
    with create_store(path, "bank", FORMAT_VERSION, bank.settings) as store:
        store.create_dataset("motions", data=bank.motions).attrs["columns"] = kepler.COLUMNS
        store.attrs["bank"] = json.dumps({name: getattr(bank, name) for name in _SCALARS})
        if bank.verification:
            store["verification"] = json.dumps(dataclasses.asdict(bank.verification))


def check_writable(path: Path, orbit: str) -> None:
    """Refuse a file name whose format cannot hold this kind of bank."""
    suffix = path.suffix.lower()
    if suffix != ".h5" and suffix not in _TEXT_FORMATS:
        raise UsageError(
            f"{path}: end the name in .h5 (roemer), .txt (peasoup) or .bank (Einstein@Home)."
        )
    if suffix != ".h5" and orbit in ("acceleration", "jerk"):
        raise UsageError(f"{path}: this format holds orbits only. Write {orbit} banks as .h5.")
    if suffix == ".bank" and orbit == "elliptical":
        raise UsageError(f"{path}: Einstein@Home's banks are circular. Write .txt or .h5.")


def describe_bank(path: Path) -> dict[str, Any]:
    """What `roemer info` says of a bank file: its summary, less the histogram and the map."""
    facts = summarise_bank(read_bank(path))
    if checked := facts["verification"]:
        del checked["histogram"]
        coverages = [cell["coverage"] for cell in checked.pop("cells")]
        checked["worst_cell_coverage"] = min(coverages, default=None)
    return facts


def summarise_bank(bank: Bank) -> dict[str, Any]:
    """A bank's size, extent and verification, ready for JSON."""
    moving = bank.motions[bank.motions[:, kepler.X] > 0]
    columns = {
        "orbital_period_h": 2 * np.pi / moving[:, kepler.N] / 3600,
        "x_lts": moving[:, kepler.X],
        "ecc": moving[:, kepler.ECC],
        "acceleration_ms2": bank.motions[:, kepler.ACCELERATION],
        "jerk_ms3": bank.motions[:, kepler.JERK],
    }
    return {
        "templates": len(bank.motions),
        **{name: getattr(bank, name) for name in _SCALARS},
        **{
            name: [float(values.min()), float(values.max())] if values.any() else None
            for name, values in columns.items()
        },
        "verification": bank.verification and dataclasses.asdict(bank.verification),
    }


def _read_store(path: Path) -> Bank:
    try:
        with open_store(path, "bank", FORMAT_VERSION) as store:
            checked = store.get("verification")
            bank = Bank(
                np.asarray(store["motions"], dtype=np.float64),
                verification=checked and Verification(**json.loads(checked[()])),
                settings=stored_settings(store),
                **json.loads(store.attrs["bank"]),
            )
    except (KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error}). Build or copy it again.") from error
    rows = bank.motions
    if bank.orbit not in ORBITS or rows.shape[1:] != (len(kepler.COLUMNS),) or not len(rows):
        raise InputError(f"{path} holds no table of templates. Build or copy it again.")
    if fault := bank_text.first_fault(rows):
        raise InputError(f"{path}, template {fault[0] + 1}: {fault[1]}. Build or copy it again.")
    return bank


# The header keys of a verification. Those of peasoup's own banks state what was asked.
_MEASURED = {
    "injections": "INJECTIONS",
    "mismatch": "MISMATCH",
    "coverage": "MEASURED COVERAGE",
    "hard_corner_coverage": "MEASURED HARD CORNER COVERAGE",
    "median_mismatch": "MEASURED MEDIAN MISMATCH",
}


def _header(bank: Bank) -> dict[str, Any]:
    frequency_hz = bank.design_frequency_hz
    notes = {
        "TEMPLATE BANK TECHNIQUE": bank.method and bank.method.upper(),
        "TOBS (h)": bank.duration_s and bank.duration_s / 3600,
        "SPIN PERIOD (ms)": frequency_hz and 1000 / frequency_hz,
        "COVERAGE": bank.settings.get("coverage"),
        "SEED": bank.seed,
        "START (MJD)": bank.start_mjd,
    }
    if bank.verification:
        notes |= {key: getattr(bank.verification, name) for name, key in _MEASURED.items()}
    return {key: value for key, value in notes.items() if value is not None}


def _from_header(bank: Bank, notes: dict[str, str]) -> Bank:
    """Add what the comments of a text bank say. They are free text, so none is required."""
    numbers = {}
    for key, text in notes.items():
        try:
            if 0 <= (number := float(text)) < np.inf:
                numbers[key] = number
        except ValueError:
            continue
    verification = None
    # A result holds only for the templates that it was measured on.
    if numbers.keys() >= {*_MEASURED.values()} and numbers.get("NTEMPLATES") == len(bank.motions):
        measured: dict[str, Any] = {name: numbers[key] for name, key in _MEASURED.items()}
        measured["injections"] = int(measured["injections"])
        verification = Verification(**measured)
    hours, spin_ms = numbers.get("TOBS (h)"), numbers.get("SPIN PERIOD (ms)")
    return dataclasses.replace(
        bank,
        duration_s=round(hours * 3600, 9) if hours else None,
        design_frequency_hz=1000 / spin_ms if spin_ms else None,
        verification=verification,
        seed=int(notes["SEED"]) if notes.get("SEED", "").isdecimal() else None,
        method=notes.get("TEMPLATE BANK TECHNIQUE", "").lower() or None,
        start_mjd=notes.get("START (MJD)"),
    )

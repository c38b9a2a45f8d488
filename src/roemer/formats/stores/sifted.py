"""Our store of a beam's sifted signals, which wait to be folded."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from roemer.formats.stores.store import create_store, open_store
from roemer.orbit.ephemeris import Ephemeris

_KIND, _VERSION = "sifted", 1


@dataclass(frozen=True)
class Signal:
    """One signal, as the search that saw it best describes it."""

    search: str
    segment: int
    start_s: float
    duration_s: float
    ephemeris: Ephemeris
    harmonics: int  # how many of them hold its power
    sigma: float
    false_alarms: float
    dm_range: tuple[float, float]  # that the search covered
    envelope: tuple[float, ...]  # the largest size of each of `kepler.COLUMNS` in its bank
    # Judged with all harmonics in phase and its motion refined: `sigma` and `false_alarms` are
    # final, and folding adds nothing to them.
    in_phase: bool = False
    harmonic_reason: str = ""  # how a brighter signal causes this one; empty if none does
    machine_reason: str = ""  # why it is taken for a machine's, unless its DM rules that out
    is_grown: bool = False  # its orbit is a free fit, and no template of a bank


_SIGNALS = TypeAdapter(list[Signal])


def write_signals(path: Path, signals: list[Signal], settings: Mapping[str, Any]) -> None:
    with create_store(path, _KIND, _VERSION, settings) as store:
        store["signals"] = _SIGNALS.dump_json(signals)


def read_signals(path: Path) -> list[Signal]:
    with open_store(path, _KIND, _VERSION) as store:
        return _SIGNALS.validate_json(store["signals"][()])

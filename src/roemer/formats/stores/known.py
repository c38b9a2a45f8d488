"""Our store of what a beam showed of the pulsars in `known_pars`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from roemer.formats.stores.sifted import Signal
from roemer.formats.stores.store import create_store, open_store

_KIND, _VERSION = "known", 1


@dataclass(frozen=True)
class BrightPulsar:
    """One that is taken out of the beam."""

    signal: Signal
    rates_hz: tuple[float, ...]
    """How quickly its profile is followed, at even phases: a power of two of them."""


@dataclass(frozen=True)
class KnownFolds:
    snrs: dict[str, float] = field(default_factory=dict)
    """By name, with each solution as it was given."""
    bright: tuple[BrightPulsar, ...] = ()
    warnings: tuple[str, ...] = ()


_FOLDS = TypeAdapter(KnownFolds)


def write_known(path: Path, folds: KnownFolds, settings: Mapping[str, Any]) -> None:
    with create_store(path, _KIND, _VERSION, settings) as store:
        store["folds"] = _FOLDS.dump_json(folds)


def read_known(path: Path) -> KnownFolds:
    with open_store(path, _KIND, _VERSION) as store:
        return _FOLDS.validate_json(store["folds"][()])

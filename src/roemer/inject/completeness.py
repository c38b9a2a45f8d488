"""Inject many pulsars into a survey's beams, and record what became of each."""

import logging
from collections.abc import Collection, Iterator, Sequence
from dataclasses import astuple, dataclass, fields, replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from roemer.config.manifest import Beam
from roemer.config.model import Config
from roemer.errors import InputError, UsageError
from roemer.fold.measure import Fold
from roemer.fold.verdict import judge
from roemer.formats.observation.reader import open_observation
from roemer.formats.tables.cells import write_table
from roemer.inject.beam import HeaderRecording, InjectedBeam
from roemer.inject.recovery import Recovery, folds_of
from roemer.jobs import STAGES
from roemer.jobs.stage import Task
from roemer.simulate.pulses import PulseTrain
from roemer.simulate.spec import Pulsar

_KEPT_BEAMS = 8  # in a larger survey, a beam's mask is made again if its turn comes again
_FAINTEST_SNR = 2.0

_log = logging.getLogger(__name__)


class Trial(NamedTuple):
    pulsar: Pulsar
    kind: str | None = None
    flux_mjy: float | None = None
    weight: float = 1.0


class Source(Protocol):
    """Of the pulsars to inject."""

    def __len__(self) -> int:
        """Those that are left."""

    def take(self, recovery: Recovery) -> list[Trial]:
        """As many as fit in one pass over this beam, at one DM."""


@dataclass(frozen=True)
class Injection:
    """One row of the table. What is measured is None if nothing was listed at its frequency."""

    pointing: str
    beam: str
    snr: float
    duty_cycle: float
    period_s: float
    dm: float
    pb_s: float | None
    x_lts: float | None
    ecc: float | None
    acceleration_ms2: float | None
    jerk_ms3: float | None
    search_sigma: float | None = None
    search_false_alarms: float | None = None
    false_alarms: float | None = None
    sigma: float | None = None
    snr_fold: float | None = None
    verdict: str | None = None
    format_version: int = 1
    search: str | None = None
    kind: str | None = None
    flux_mjy: float | None = None
    weight: float = 1.0
    smeared_away: bool = False

    def is_found(self, max_false_alarms: float) -> bool:
        return self.verdict == "candidate" and (self.false_alarms or 0) <= max_false_alarms


def inject(
    config: Config,
    beams: Sequence[Beam],
    source: Source,
    searches: Collection[str] = (),
    threads: int = 1,
    seed: int = 0,
) -> Iterator[list[Injection]]:
    """Yield the injections of each pass. The beams take turns, and one that fails drops out."""
    turns = [beams[index] for index in np.random.default_rng(seed).permutation(len(beams))]
    memo, opened = dict[object, Any](), dict[str, Recovery]()
    while len(source):
        beam = turns.pop(0)
        try:
            if not (recovery := opened.get(beam.id)):
                observation = open_observation(beam.files(), config.header)
                recovery = Recovery(Task(config, observation, threads, memo=memo), searches)
            *_, (clean, mask) = filter(None, (stage.cleaned(recovery.task) for stage in STAGES))
        except InputError as error:
            if not turns:
                raise
            _log.warning("%s That beam is left out.", error)
            continue
        turns.append(beam)
        if len(turns) <= _KEPT_BEAMS:
            opened[beam.id] = recovery
        trials, recording = source.take(recovery), HeaderRecording(recovery.header)
        smeared = [_is_smeared_away(recording, trial.pulsar) for trial in trials]
        shown = [trial.pulsar for trial, lost in zip(trials, smeared, strict=True) if not lost]
        is_worth = any(pulsar.snr > _FAINTEST_SNR for pulsar in shown)
        folds = recovery.folds(InjectedBeam(clean, mask, shown), shown) if is_worth else []
        yield [
            _row(beam, trial, None if lost else folds_of(trial.pulsar, folds, recovery.header))
            for trial, lost in zip(trials, smeared, strict=True)
        ]


def _is_smeared_away(recording: HeaderRecording, pulsar: Pulsar) -> bool:
    try:
        PulseTrain(recording, pulsar)
    except UsageError:
        return True
    return False


def _row(beam: Beam, trial: Trial, folds: list[Fold] | None) -> Injection:
    pulsar, orbit = trial.pulsar, trial.pulsar.orbit
    pb_s, x_lts, ecc = (orbit.pb_s, orbit.x_lts, orbit.ecc) if orbit else (None, None, None)
    injected = Injection(
        beam.pointing, beam.name, pulsar.snr, pulsar.duty, pulsar.period_s, pulsar.dm,
        pb_s, x_lts, ecc, pulsar.acceleration_ms2, pulsar.jerk_ms3,
        kind=trial.kind, flux_mjy=trial.flux_mjy, weight=trial.weight, smeared_away=folds is None,
    )  # fmt: skip
    if not folds:
        return injected
    # A harmonic of the pulsar's own may have the higher sigma, and growth has more trials.
    best = min(
        folds,
        key=lambda one: (
            bool(one.signal.harmonic_reason),
            one.chance.false_alarms,
            -one.chance.sigma,
        ),
    )
    return replace(
        injected,
        search=best.signal.search,
        search_sigma=round(best.signal.sigma, 2),
        search_false_alarms=float(f"{best.signal.false_alarms:.3g}"),
        false_alarms=float(f"{best.chance.false_alarms:.3g}"),
        sigma=round(best.chance.sigma, 2),
        snr_fold=round(best.pulse.snr, 2),
        verdict=judge(best).verdict,
    )


def write_injections(path: Path, injections: Sequence[Injection]) -> None:
    write_table(path, [field.name for field in fields(Injection)], map(astuple, injections))

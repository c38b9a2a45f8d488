"""The public Python interface. It takes and returns plain values, arrays, tables and figures.

Every job imports this module, so each function loads what it needs only when it is called.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from roemer.errors import UsageError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    from roemer.arrays import Floats, Floats32
    from roemer.fold.measure import Fold
    from roemer.formats.observation.header import Header
    from roemer.formats.tables.candidates import Candidate

PathLike = str | os.PathLike[str]


def describe_file(files: PathLike | Sequence[PathLike]) -> dict[str, Any]:
    """What `roemer info --json` prints, for an observation or a bank."""
    from roemer.formats.description import describe

    return describe(_paths(files))


def read_samples(files: PathLike | Sequence[PathLike], start: int, count: int) -> Floats32:
    """Total intensity as (samples, channels), in the file's order. NaN marks missing data."""
    from roemer.formats.observation.reader import open_observation

    if start < 0 or count < 0:
        raise UsageError(f"`start` and `count` cannot be negative, as in {start} and {count}.")
    return open_observation(_paths(files)).read(start, count).astype("float32", copy=False)


def simulate_beam(path: PathLike, **spec: Any) -> None:
    """Write a new test beam. The keywords are the keys of `roemer simulate --spec`."""
    from roemer.simulate import beam
    from roemer.simulate.spec import BeamSpec

    if os.path.lexists(path):
        raise UsageError(f"{path} exists, and is never overwritten. Choose another name.")
    with _checking_keys():
        checked = BeamSpec(**spec)
    beam.simulate_beam(Path(path), checked)


def bank_templates(duration_s: float, **search: Any) -> pd.DataFrame:
    """Build and verify a bank. The keywords are those of a search in the config."""
    import pandas as pd

    from roemer.bank.build import build_bank
    from roemer.config.model import SearchConfig
    from roemer.formats.stores.bank import summarise_bank
    from roemer.orbit.kepler import COLUMNS

    with _checking_keys():
        request = SearchConfig(**search)
    bank = build_bank(request, duration_s)
    table = pd.DataFrame(bank.motions, columns=COLUMNS)
    table.attrs = dict(summarise_bank(bank).items())
    return table


def search_series(
    samples: ArrayLike,
    tsamp_s: float,
    *,
    tstart_mjd: float | str | None = None,
    dm: float = 0.0,
    max_false_alarms: float = 1.0,
    cores: int | None = None,
    **search: Any,
) -> SeriesResult:
    """Search one time series in memory. The other keywords are those of a search in the config."""
    from roemer.config.model import Config, SearchConfig
    from roemer.formats.observation.array import ArrayObservation
    from roemer.installation import machine_cores
    from roemer.jobs import STAGES
    from roemer.jobs.stage import Task
    from roemer.sift.settings import SiftSettings

    with _checking_keys():
        request = SearchConfig(**search if "bank" in search else {"orbit": "isolated"} | search)
        sift = SiftSettings(max_false_alarms=max_false_alarms)
    config = Config(manifest=Path(), searches={request.orbit or "bank": request}, sift=sift)
    series = ArrayObservation(samples, tsamp_s, tstart_mjd, dm)
    task = Task(config, series, _positive("cores", cores) or machine_cores())
    with task.files:
        return SeriesResult(task.result(STAGES[-1]), series.header)


class SeriesResult:
    """What `search_series` found."""

    def __init__(self, folds: Sequence[Fold], header: Header) -> None:
        from roemer.fold.stage import candidate_row
        from roemer.formats.tables.candidates import best_first

        rows = [candidate_row(fold, header, "", "") for fold in folds]
        by_row, rows = dict(zip(map(id, rows), folds, strict=True)), best_first(rows)
        self._folds, self._header = [by_row[id(row)] for row in rows], header
        self.candidates = _frame(rows)
        """With the columns of candidates.csv, best first."""

    def plot(self, index: int = 0) -> Figure:
        """The diagnostic plot of the candidate with this index in `candidates`."""
        from roemer.fold.plot import fold_figure

        if not 0 <= index < len(self._folds):
            raise UsageError(f"There is no candidate {index}: {len(self._folds)} were found.")
        return fold_figure(self._folds[index], self._header, f"Candidate {index}")


def plan_survey(
    config: PathLike,
    *,
    gpus: int | None = None,
    cores: int | None = None,
    outdated: bool = False,
    population: PathLike | None = None,
    false_alarms: float = 0.1,
) -> dict[str, Any]:
    """What `roemer plan --json` prints."""
    from roemer.cost import plan

    hardware = _positive("gpus", gpus), _positive("cores", cores)
    counted = Path(population) if population else None
    return plan.plan_survey(
        Path(config), *hardware, outdated=outdated, population=counted, false_alarms=false_alarms
    )


def run_survey(
    config: PathLike, *, cores: int | None = None, profile: str = "local", outdated: bool = False
) -> bool:
    """As `roemer run`. Returns whether every beam is done."""
    from roemer.run import driver

    cores = _positive("cores", cores)
    return driver.run_survey(Path(config), cores, profile=profile, outdated=outdated) == 0


def survey_status(config: PathLike) -> dict[str, Any]:
    """What `roemer status --json` prints."""
    from roemer.survey import status

    return status.survey_status(Path(config))


def read_candidates(path: PathLike) -> pd.DataFrame:
    """A candidates.csv. Names stay text, and so do dates, which have more digits than a float."""
    from roemer.formats.tables import candidates

    if not Path(path).is_file():
        raise UsageError(f"{path} is no file. A run writes candidates.csv in its results folder.")
    return _frame(list(candidates.read_candidates(Path(path))))


def spin_phase(candidate: Mapping[str, Any] | pd.Series[Any], seconds: ArrayLike) -> Floats:
    """Turns since `epoch_mjd`, of pulses that arrive so long after it in the row's `time_frame`."""
    import numpy as np

    from roemer.formats.tables.candidates import candidate_parser, checked

    cells = {str(name): "" if value != value else str(value) for name, value in candidate.items()}
    try:
        ephemeris = checked(candidate_parser(*cells)(list(cells.values()), 0)).ephemeris
    except ValueError as error:
        raise UsageError(f"This is no row of a table of candidates: {error}.") from error
    times_s = np.asarray(seconds, dtype=np.float64)
    return ephemeris.turns(ephemeris.epoch, times_s.ravel()).reshape(times_s.shape)


def _frame(rows: Sequence[Candidate]) -> pd.DataFrame:
    """An empty cell is NaN among numbers, and "" in text."""
    import pandas as pd

    from roemer.formats.tables.candidates import COLUMNS

    table = {}
    for name, kind in COLUMNS.items():
        values = [getattr(row, name) for row in rows]
        dtype = float if kind is int and None in values else kind
        table[name] = pd.Series([v or "" for v in values] if kind is str else values, dtype=dtype)
    for name in (rows[0].others if rows else None) or ():
        table[name] = pd.Series([(row.others or {})[name] for row in rows], dtype=str)
    return pd.DataFrame(table)


def _paths(files: PathLike | Sequence[PathLike]) -> list[Path]:
    return [Path(files)] if isinstance(files, str | os.PathLike) else list(map(Path, files))


def _positive(name: str, count: int | None) -> int | None:
    if count is not None and count < 1:
        raise UsageError(f"`{name}` must be at least 1, not {count}.")
    return count


@contextmanager
def _checking_keys() -> Iterator[None]:
    from pydantic import ValidationError

    try:
        yield
    except ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(map(str, fault["loc"]))
        cause = fault["msg"].removeprefix("Value error, ")
        raise UsageError(f"{where}: {cause}." if where else f"{cause}.") from error

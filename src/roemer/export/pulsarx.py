"""The candidate file of PulsarX's psrfold_fil2."""

import math
import re
import shlex
from collections.abc import Sequence
from pathlib import Path

from roemer.export.recorded_candidate import Recorded
from roemer.formats.atomic import atomic_path
from roemer.orbit.epoch import DAY_S


def write_candfile(
    path: Path,
    candidates: Sequence[Recorded],
    files: Sequence[Path],
    is_psrfits: bool,
    fractions: tuple[float, float],
) -> None:
    """The candidates share an epoch and a stretch of the beam, which only a command can state."""
    words = ["psrfold_fil2", "--candfile", path.name, "--pepoch", str(candidates[0].epoch)]
    words += ["--frac", *(f"{fraction:.9g}" for fraction in fractions)]
    words += [*(["--psrfits"] if is_psrfits else []), "-f", *map(str, files)]
    command = re.sub("[\n\r]", "?", shlex.join(words))
    lines = [
        f"# {command} --template TEMPLATE",
        "# id dm acc F0 F1 F2 S/N",
        "# id dm acc F0 F1 F2 Pb A1 T0 OM ECC S/N",
    ]
    # Once PulsarX has read an orbit, it folds every later row without one at that orbit too.
    lines += map(_line, sorted(candidates, key=lambda candidate: candidate.orbit is not None))
    with atomic_path(path) as partial:
        partial.write_text("\n".join([*lines, ""]), "utf-8", "surrogateescape")


def _line(candidate: Recorded) -> str:
    row = candidate.row
    # The acceleration is only another way to give F1.
    values: list[object] = [row.rank, row.ephemeris.dm, 0]
    values += [candidate.f0_hz, candidate.f1_hz_s, candidate.f2_hz_s2]
    if orbit := candidate.orbit:
        omega_rad = math.radians(orbit.omega_deg)
        values += [orbit.pb_s / DAY_S, orbit.x_lts, orbit.t0, omega_rad, orbit.ecc]
    return " ".join(map(str, [*values, row.snr_fold or 0]))

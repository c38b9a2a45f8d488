"""A small survey with known contents, searched as a real one would be."""

from dataclasses import dataclass
from pathlib import Path

from roemer.config.manifest import Beam, write_manifest
from roemer.formats.files import unused_path
from roemer.formats.tables.candidates import Candidate, read_candidates
from roemer.orbit.ephemeris import Orbit
from roemer.orbit.epoch import Mjd
from roemer.run.driver import run_survey
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Interference, Pulsar, RedNoise
from roemer.terminal import say

# Four minutes of an 18-minute orbit pose the problem of HTRU's 72 minutes of a 5-hour one.
_DURATION_S, _CHANNELS = 262.144, 64
_ORBIT = Orbit(pb_s=1100.0, x_lts=0.42, ecc=0.2, omega_deg=70.0, t0=Mjd(60000, -40.0))
# Two neutron stars in a 16-minute orbit, far tighter than any that is known.
_TIGHTEST = Orbit(pb_s=950.0, x_lts=0.3, ecc=0.0, omega_deg=0.0, t0=Mjd(60000, -100.0))
INJECTED = {
    "01": Pulsar(period_s=0.0227, dm=48.9, snr=17, orbit=_ORBIT),
    "02": Pulsar(period_s=0.15731, dm=26.4, snr=25, duty=0.05),
    "03": None,
    "04": Pulsar(period_s=0.01671, dm=11.2, snr=18, orbit=_TIGHTEST),
}

_CONFIG = """\
manifest: beams.csv
dm: {{min: 0, max: 55}}
sift: {{max_false_alarms: 1}}
searches:
  all:
    orbit: {orbit}
"""
_STEPS = {
    "isolated": "Searching for isolated pulsars. A first run also compiles the kernels.",
    "any": "Searching again with the default, `orbit: any`.",
}
_CONVINCING_FALSE_ALARMS = 1e-3


@dataclass(frozen=True)
class Outcome:
    """One beam's most convincing candidate, in an isolated search and in the default one."""

    beam: str
    injected: Pulsar | None
    isolated_only: Candidate | None
    final: Candidate | None

    @property
    def is_right(self) -> bool:
        if self.injected is None or self.final is None:
            return self.injected is None and self.final is None
        return abs(self.final.period_s / self.injected.period_s - 1) < 0.005


def new_folder(parent: Path) -> Path:
    folder = unused_path(parent, "roemer-demo")
    folder.mkdir()
    return folder


def run_demo(folder: Path, cores: int | None) -> tuple[int, list[Outcome]]:
    """Return the exit status of the survey, and what it found."""
    say(f"Simulating {len(INJECTED)} beams in {folder}")
    for seed, (beam, pulsar) in enumerate(INJECTED.items()):
        simulate_beam(folder / f"{beam}.fil", _spec(pulsar, seed))
    write_manifest(folder / "beams.csv", (Beam("demo", b, f"{b}.fil", folder) for b in INJECTED))

    config, found = folder / "config.yaml", []
    for orbit, step in _STEPS.items():
        say(f"\n{step}")
        config.write_text(_CONFIG.format(orbit=orbit), encoding="utf-8")
        if status := run_survey(config, cores):
            return status, []
        found.append(_convincing(folder / "results" / "candidates.csv"))
    return 0, [
        Outcome(beam, INJECTED[beam], *(best.get(beam) for best in found)) for beam in INJECTED
    ]


def _spec(pulsar: Pulsar | None, seed: int) -> BeamSpec:
    return BeamSpec(
        duration_s=_DURATION_S,
        tsamp_s=500e-6,
        nchans=_CHANNELS,
        fch1_mhz=1578.875,
        foff_mhz=-6.25,
        nbits=4,
        seed=seed,
        pulsars=(pulsar,) if pulsar else (),
        red_noise=RedNoise(knee_hz=0.5),
        interference=Interference.typical(_DURATION_S, _CHANNELS) if seed == 1 else Interference(),
    )


def _convincing(table: Path) -> dict[str, Candidate]:
    rows = [row for row in read_candidates(table) if row.verdict != "rfi"]
    return {r.beam: r for r in reversed(rows) if (r.false_alarms or 0) < _CONVINCING_FALSE_ALARMS}

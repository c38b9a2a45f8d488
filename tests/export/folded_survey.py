"""A finished survey whose beams are folded at what was injected, with no search."""

import sys
from functools import cache

import pytest
from tiny_survey import run_here, write_survey

from roemer.cli import app
from roemer.formats.stores.sifted import Signal, write_signals
from roemer.jobs.sift import SIFT
from roemer.orbit.ephemeris import Orbit
from roemer.orbit.epoch import Mjd
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Interference, Pulsar
from roemer.survey.state import Survey

SCRIPT = '</script><script>document.title="run"</script>'
BAND = {"nchans": 16, "fch1_mhz": 1500.0, "foff_mhz": -4.0, "tsamp_s": 2.5e-4, "duration_s": 65.536}

BINARY = Pulsar(0.0113, 30, 40, orbit=Orbit(300.0, 0.6, 0.2, 200.0, Mjd(60000, 100.0)))
JERKED = Pulsar(0.0171, 45, 35, acceleration_ms2=9000.0, jerk_ms3=-400.0)
LOCAL = Pulsar(0.1234, 120, 30)
BEAMS = {
    (SCRIPT, "01"): BeamSpec(**BAND, tstart_mjd=60000.1, pulsars=(BINARY, JERKED)),
    ("=1+1", "a; rm b"): BeamSpec(
        **BAND, seed=1, telescope=None, ra_deg=None, dec_deg=None, pulsars=(LOCAL,),
        interference=Interference(dead_channels=(3, 4)),
    ),
}  # fmt: skip


@cache
def _folded_survey(base):
    folder = base / "it's; a survey"
    rows = [(*names, f"beam, {number}.fil") for number, names in enumerate(BEAMS)]
    config = write_survey(folder, [*rows, ("later", "01", "absent.fil")])
    survey = Survey.open(config)
    for beam, spec in zip(survey.beams, BEAMS.values(), strict=False):
        simulate_beam(beam.files()[0], spec)
        sifted = survey.layout.work / survey.read(beam).products.name(SIFT)
        write_signals(sifted, [_signal(spec, pulsar) for pulsar in spec.pulsars], {})
    run_here(config)
    return config


def folded_survey(tmp_path_factory):
    """Its config. The beams hold BINARY, JERKED and LOCAL; a third beam has yet to run."""
    return _folded_survey(tmp_path_factory.getbasetemp())


def _signal(spec, pulsar):
    ephemeris = spec.ephemeris(pulsar)
    envelope = tuple(abs(ephemeris.motion(ephemeris.epoch)))
    stretch = 0, 0.0, spec.duration_s
    return Signal("plain", *stretch, ephemeris, 8, pulsar.snr, 0.0, (0, 200), envelope)


def run_command(monkeypatch, capsys, *arguments):
    """Run `roemer` in this process. Returns its status, output and messages."""
    monkeypatch.setattr(sys, "argv", ["roemer", *map(str, arguments)])
    with pytest.raises(SystemExit) as stop:
        app.main()
    return stop.value.code, *capsys.readouterr()

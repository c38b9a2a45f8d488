import re
from pathlib import Path

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from roemer.cli.simulate import simulate
from roemer.errors import UsageError
from roemer.formats.observation.reader import open_observation
from roemer.orbit.ephemeris import Orbit
from roemer.orbit.epoch import Mjd
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Pulsar


def run(out, flags, *more):
    app = typer.Typer()
    app.command()(simulate)
    arguments = [str(out), *flags.split(), *map(str, more)]
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


def test_what_is_printed_makes_the_same_beam_again(tmp_path):
    flags = "--duration-s 2 --period-s 0.02 --dm 30 --snr 500 --pb-s 7200 --x-lts 2 --ecc 0.1"
    t0 = Mjd.from_days(re.search(r"t0_mjd (\S+)", run(tmp_path / "a.tim", flags))[1])
    pulsar = Pulsar(0.02, 30, 500, orbit=Orbit(7200, 2, 0.1, 0, t0))
    simulate_beam(tmp_path / "b.tim", BeamSpec(2, pulsars=[pulsar]))
    first, second = (open_observation(tmp_path / name).read(0, 9999) for name in ("a.tim", "b.tim"))
    np.testing.assert_allclose(first, second, atol=1e-3)


@pytest.mark.parametrize("name", ["a.fil", "a.dat"])
def test_red_noise_and_interference_are_listed(tmp_path, name):
    printed = run(tmp_path / name, "--duration-s 1 --red-noise --interference")
    assert all(words in printed for words in ("no pulsar", "red noise", "tone: 50 Hz", "bursts"))
    assert ("dead channels: 16" in printed) == (name == "a.fil")


def test_the_manuals_spec_runs_and_flags_override_it(tmp_path):
    manual = (Path(__file__).parents[2] / "docs/simulate.md").read_text("utf-8")
    (tmp_path / "spec.yaml").write_text(re.search(r"```yaml\n(.*?)```", manual, re.S)[1])
    flags = "--duration-s 1 --nchans 512 --period-s 1 --spec"
    assert run(tmp_path / "a.fil", flags, tmp_path / "spec.yaml").count("pulsar:") == 3
    header = open_observation(tmp_path / "a.fil").header
    assert (header.nsamples, header.nchans, header.nbits) == (15625, 512, 2)
    assert header.frequencies_mhz[[0, -1]] - header.foff_mhz * np.array(
        [0.5, -0.5]
    ) == pytest.approx([1582, 1182])


@pytest.mark.parametrize(("there", "asked"), [("a.fil", "a.fil"), ("a.inf", "a.dat")])
def test_no_file_is_overwritten(tmp_path, there, asked):
    (tmp_path / there).write_text("mine")
    with pytest.raises(UsageError, match=f"{there} exists"):
        run(tmp_path / asked, "")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--nbits 3", "--nbits: should be 1, 2, 4"),
        ("--nchans 0", "--nchans: should be greater"),
        ("--duration-s nan", "--duration-s: should be"),
        ("--dm 30", "--period-s: .*required"),
        ("--period-s 1 --pb-s 100", "--x-lts: .*required"),
        ("--period-s 1 --pb-s 100 --x-lts 50", "speed of light"),
        ("--period-s 1 --pb-s nan --x-lts 1", "--pb-s: should be"),
        ("--duration-s 1e6 --tsamp-s 1e-7", "10,000,000,000,000 samples"),
    ],
)
def test_bad_flags_are_named(tmp_path, flags, cause):
    with pytest.raises(UsageError, match=cause):
        run(tmp_path / "a.fil", flags)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("seed: 1\nnchan: 4", "line 2: nchan: unknown key"),
        ("pulsars:\n- period_s: 1\n  duty: 7", "line 3: duty: should be less"),
        ("pulsars:\n- period_s: 1\n  orbit: {pb_s: 1e4, x_lts: 1}", "line 3: orbit: t0_mjd is req"),
        ("telescope: Hubble", "'Hubble' is not one of Arecibo"),
        ("interference: {dead_channels: [128]}", "the last is 127"),
        ("- 1", "no `key: value` lines"),
    ],
)
def test_a_bad_spec_is_refused_with_its_line(tmp_path, text, cause):
    (tmp_path / "spec.yaml").write_text(text)
    with pytest.raises(UsageError, match=cause):
        run(tmp_path / "a.fil", "--spec", tmp_path / "spec.yaml")


def test_shapes_and_eclipses_have_flags_and_a_spec_finds_its_profile(tmp_path):
    (tmp_path / "shape.txt").write_text("0\n" * 12 + "1\n3\n2\n1\n")
    (tmp_path / "spec.yaml").write_text("pulsars: [{period_s: 0.1, profile: shape.txt}]")
    flags = "--duration-s 2 --period-s 0.02 --component 0:0.05 --component -0.3:0.1:0.5 "
    flags += "--scattering-s 1e-3 --shines-s 0 1.5 --pb-s 2 --x-lts 1e-4 --eclipse 0.2 --spec"
    printed = run(tmp_path / "a.tim", flags, tmp_path / "spec.yaml")
    assert "profile of 16 bins" in printed
    assert "components 2, scattering_s 0.001, eclipse 0.2, shines_s 0 to 1.5" in printed

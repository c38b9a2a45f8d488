"""PINT and TEMPO2 fit the .par and .tim files as they are written."""

import os
import re
import shutil
import subprocess
import warnings
from functools import cache
from unittest import mock

import astropy.units as u
import numpy as np
import pytest
from astropy.utils import data, iers
from formats.pint_oracle import load_model
from pint.fitter import WLSFitter
from pint.observatory.topo_obs import TopoObs
from pint.toa import get_TOAs
from solve import sky

from roemer.solve.site import moved
from roemer.solve.solution import solution_of
from roemer.solve.tempo import par_lines, tim_lines

pytestmark = pytest.mark.slow

NARROW = tuple(sky.gaussians([(1, 0.03, 0)], 32))
BINARIES = {
    "J1757-1854": sky.Binary(0.0215, 15857.7, 2.2378, 0.6058, 4.9, 900, 2.733),
    "off centre": sky.Binary(0.005, 30000, 0.4, t0_s=50, position=(267.12, -24.8), shape=NARROW),
    "black hole": sky.Binary(0.1, 4000, 5.0, 0.8, 1.0, 700, 22.0, -8e-9, shape=NARROW),
}


@cache
def solved(name):
    source = sky.source_of(BINARIES[name], (0.8, 3.87, 11.76, 20.9), np.random.default_rng(2), 30)
    answer = source.solve()
    assert answer.verdict == "unique"
    solution = solution_of(source.arrivals(), answer, answer.aliases[0])
    position = moved(sky.BEAM, solution.values.east_rad, solution.values.north_rad)
    par = par_lines(solution, source.epoch, sky.BEAM, 0.0, ["a note"], source)
    return solution, "\n".join([*par, ""]), "\n".join([*tim_lines(source, position), ""])


def assert_same(solution, pb_d, x_lts, before, after, count):
    """`before` and `after` are χ² of so many arrival times."""
    assert after < before + 0.1 < count + 4 * np.sqrt(2 * count)
    assert pb_d * 86400 == pytest.approx(solution.values.pb_s, abs=solution.errors.pb_s / 2)
    assert x_lts == pytest.approx(solution.values.x_lts, abs=solution.errors.x_lts / 2)


@pytest.mark.parametrize("name", BINARIES)
def test_pint_fits_the_files_unedited(name, tmp_path):
    """With ERFA's ephemeris and a perfect clock at the site, since PINT would download both."""
    solution, par, tim = solved(name)
    (tmp_path / "a.tim").write_text(tim)
    with (
        warnings.catch_warnings(action="ignore"),
        data.conf.set_temp("allow_internet", False),
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        mock.patch.object(TopoObs, "clock_corrections", lambda _, t, **__: np.zeros(len(t)) * u.s),
    ):
        model = load_model(par)
        fitter = WLSFitter(get_TOAs(tmp_path / "a.tim", "builtin", model=model), model)
        fitter.model.EPHEM.value = "builtin"
        before, after = fitter.resids.chi2, fitter.fit_toas(3)
    pb_d, x_lts = float(fitter.model.PB.value), fitter.model.A1.value
    assert_same(solution, pb_d, x_lts, before, after, fitter.toas.ntoas)


@pytest.mark.parametrize("name", BINARIES)
def test_tempo2_fits_the_files_unedited(name, tmp_path):
    if not (shutil.which("tempo2") and os.environ.get("TEMPO2")):
        stop = pytest.fail if os.environ.get("ROEMER_REQUIRE_TOOLS") else pytest.skip
        stop("tempo2 is not on the PATH, or TEMPO2 is not set")
    solution, par, tim = solved(name)
    (tmp_path / "a.par").write_text(par)
    (tmp_path / "a.tim").write_text(tim)
    command = "tempo2", "-npsr", "1", "-nobs", "200", "-f", "a.par", "a.tim", "-outpar", "b.par"
    said = subprocess.check_output(command, cwd=tmp_path, text=True, errors="replace")
    fitted = dict(re.findall(r"(?m)^(\w+) +(\S+)", (tmp_path / "b.par").read_text()))
    before_us, after_us = map(float, re.findall(r"RMS \w+-fit residual = (\S+)", said))
    chi2 = float(re.search(r"Fit Chisq = (\S+)", said)[1])
    chi2s = chi2 * (before_us / after_us) ** 2, chi2
    assert_same(solution, float(fitted["PB"]), float(fitted["A1"]), *chi2s, int(fitted["NTOA"]))

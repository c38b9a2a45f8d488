"""A pulsar of the folded survey, and its beam as plain NumPy sees it."""

import csv
from copy import copy
from dataclasses import replace

import numpy as np
import pytest
from export.folded_survey import BEAMS, BINARY, JERKED, LOCAL
from oracles import DM_CONSTANT, PARKES_M, barycentre_s, folded_snr
from tiny_survey import candidates, change_config, copy_survey

from roemer.export.command import Choice, export_candidates
from roemer.formats.observation.presto import create_presto
from roemer.formats.observation.reader import open_observation
from roemer.formats.observation.sigproc import create_sigproc
from roemer.orbit.epoch import Mjd

each_pulsar = pytest.mark.parametrize(
    "pulsar", [BINARY, JERKED, LOCAL], ids=["binary", "jerk", "topocentric"]
)


class Found:
    """A pulsar's row, and its beam dedispersed in plain NumPy."""

    def __init__(self, config, pulsar):
        self.rank, self.row = next(
            (rank, row)
            for rank, row in enumerate(candidates(config), 1)
            if float(row["period_s"]) == pytest.approx(pulsar.period_s, rel=0.02)
        )
        number, self.spec = next(
            (number, spec) for number, spec in enumerate(BEAMS.values()) if pulsar in spec.pulsars
        )
        self.config, self.path = config, config.parent / f"beam, {number}.fil"
        raw = open_observation(self.path).read(0, self.spec.nsamples).astype(float)
        delays_s = DM_CONSTANT * float(self.row["dm"]) / self.spec.frequencies_mhz**2
        shifts = np.rint((delays_s - delays_s.min()) / self.spec.tsamp_s).astype(int)
        self.samples = sum(np.roll(raw[:, k], -shift) for k, shift in enumerate(shifts))
        self.times_s = np.arange(len(raw)) * self.spec.tsamp_s
        self.days = np.longdouble(self.spec.tstart_mjd) + np.longdouble(self.times_s) / 86400

    def in_other_file(self, folder, name, barycentric=False):
        """The same row in a copy of the survey whose beam is a time series of odd length."""
        other = copy(self)
        other.config, other.path = copy_survey(self.config, folder), folder / name
        spec, header = self.spec, open_observation(self.path).header
        other.samples = self.samples[:-1]
        header = replace(
            header, nchans=1, nbits=32, frequencies_mhz=np.array([spec.fch1_mhz]),
            dm=float(self.row["dm"]),
        )  # fmt: skip
        if barycentric:
            knots_s = np.linspace(0, spec.duration_s, 10)
            seconds = header.tstart.second + knots_s
            arrival_s = barycentre_s(60000, seconds, PARKES_M, spec.ra_deg, spec.dec_deg)
            arrival_s -= DM_CONSTANT * header.dm / spec.fch1_mhz**2
            recorded_s = np.interp(self.times_s[:-1], arrival_s - arrival_s[0], knots_s)
            nearest = np.rint(recorded_s / spec.tsamp_s).astype(int)
            other.samples = self.samples[nearest.clip(max=spec.nsamples - 1)]
            header = replace(header, tstart=Mjd(60000, arrival_s[0]), barycentric=True)
        create = create_presto if name.endswith(".dat") else create_sigproc
        with create(other.path, header) as append:
            append(other.samples[:, None])
        manifest = folder / "beams.csv"
        manifest.write_text(manifest.read_text().replace(self.path.name, name))
        return other

    def as_second_half(self, folder):
        """The same row in a copy of the survey, as if a search of halves had found it."""
        other = copy(self)
        other.config = copy_survey(self.config, folder)
        other.samples = self.samples[len(self.samples) // 2 :]
        change_config(other.config, searches={"plain": {"orbit": "isolated", "segments": 2}})
        rows = [row | {"segment": 1} for row in candidates(other.config)]
        with (folder / "results/candidates.csv").open("w", newline="") as file:
            csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
        return other

    def export(self, form, folder):
        export_candidates(self.config, form, Choice(ranks=[self.rank]), folder)
        return sorted(path for path in folder.rglob("*") if path.is_file())

    def fraction_of_snr(self, turns, samples=None):
        samples = self.samples if samples is None else samples
        return folded_snr(samples, np.asarray(turns, float), 0.11) / float(self.row["snr_fold"])

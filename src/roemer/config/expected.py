"""The header of a beam that has not been observed or copied yet."""

from pathlib import Path

import numpy as np

from roemer.config.model import ExpectedData
from roemer.formats.observation.header import Header
from roemer.orbit.epoch import Mjd


def expected_header(expect: ExpectedData) -> Header:
    tsamp_s = expect.tsamp_us * 1e-6
    return Header(
        path=Path("the `expect` section"),
        nsamples=round(expect.duration_s / tsamp_s),
        nchans=expect.nchans,
        nbits=expect.nbits,
        tsamp_s=tsamp_s,
        tstart=Mjd(60000, 0.0),
        frequencies_mhz=expect.fch1_mhz + expect.foff_mhz * np.arange(expect.nchans),
        foff_mhz=expect.foff_mhz,
        dm=expect.dm,
    )

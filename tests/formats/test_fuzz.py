"""Damaged files are read, or refused with an InputError. Nothing else may happen."""

import json
import os
import random
import re

import numpy as np
import pytest
from formats.foreign_files import (
    noise,
    write_events,
    write_presto,
    write_psrfits,
    write_rfifind,
    write_sigproc,
)

from roemer.errors import InputError
from roemer.formats.ancillary.catalogue import read_catalogue
from roemer.formats.ancillary.killfile import read_channel_mask
from roemer.formats.ancillary.par import read_par
from roemer.formats.ancillary.zaplist import read_zaplist
from roemer.formats.description import describe_header
from roemer.formats.observation.header import Header
from roemer.formats.observation.reader import checked_header, open_observation
from roemer.formats.tables.labels import read_labels
from roemer.orbit.epoch import Mjd

ROUNDS = int(os.environ.get("ROEMER_FUZZ_ROUNDS", "100"))
WORDS = [b"0", b"-1", b"2", b"1e308", b"1e-308", b"nan", b"9" * 19, b"", b"*", b"1,2", b'"', b"\n"]
BYTES = [b"\0" * 4, b"\xff" * 8, b"\xff\xff\xff\x7f", b"\0\0\0\0\0\0\xf0\x7f", b"\xe0\x7f", b"\1"]
PAR = """\
PSR A\nRAJ 1:2:3\nDECJ -4:5:6\nF0 10.5 1 0.1\nF1 -1e-15\nPEPOCH 55000\nDM 3\nUNITS TCB
BINARY ELL1\nFB0 1e-4 1 1e-9\nA1 2\nTASC 55000.5\nEPS1 0.01 1 0.001\nEPS2 0.02
FB1 1e-19\nXDOT 2\nOMDOT 3\nEPS1DOT 1\nGAMMA 0.001\n"""
LABELS = """pointing, beam, period_s, dm, label, labelled_utc, format_version, by
P, 1, 0.1, 50, pulsar, 2026-01-31T12:00:00Z, 1, me\n"""


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        numbers = list(re.finditer(rb"(?<=[ \n])-?[0-9][0-9.eE+-]*", bytes(data)))
        at, kind = rng.randrange(len(data) + 1), rng.random()
        if kind < 0.5 and numbers:
            start, stop = rng.choice(numbers).span()
            word = rng.choice(WORDS)
            if data.startswith(b"SIMPLE"):  # cards must keep their length
                start, word = stop - 20, word.rjust(20)
            data[start:stop] = word
        elif kind < 0.9:
            new = rng.choice([*BYTES, rng.randbytes(1), rng.randbytes(2)])
            data[at : at + len(new)] = new
        else:
            del data[at : rng.choice([at + 1, len(data)])]
    return data


def read_beam(path):
    beam = open_observation(path)
    header = checked_header(path)
    json.dumps(describe_header(header), allow_nan=False)
    for start in (0, header.nsamples - 1):
        block = beam.read(start, 40)
        assert block.shape == (min(40, header.nsamples - start), header.nchans)
        assert not np.isinf(block).any()


def read_mask(path):
    mask = read_channel_mask(path, Header(path, 999, 4, 8, 1e-3, None, np.arange(4.0), 1.0))
    assert mask.keep.shape == mask.flagged(50, 200).shape == (4,)


def read_zaps(path):
    zaps = read_zaplist(path)
    assert np.all((zaps.low_hz >= 0) & (zaps.low_hz <= zaps.high_hz) & np.isfinite(zaps.high_hz))


def read_solution(path):
    par = read_par(path).at(Mjd(56000, 0.0))
    assert np.isfinite(par.ephemeris.motion(par.ephemeris.epoch)).all()
    assert np.isfinite([par.ephemeris.period_s, par.f1_hz_s, *par.errors.values()]).all()


def read_pulsars(path):
    for pulsar in read_catalogue(path):
        assert 0 <= pulsar.ra_deg <= 360 and abs(pulsar.dec_deg) <= 90 and pulsar.frequency_hz > 0
        assert np.isfinite([pulsar.frequency_at_hz(60000), pulsar.speed, pulsar.dm or 0]).all()


def counted_rows(path):
    columns = {"OFFS_SUB": np.zeros(4), "INDEXVAL": np.array([2.0, 1, 3, 6])}
    data = noise((256, 4, 4), 16)
    write_psrfits(path, data, 16, 64, columns, {"IBEAM": 3}, {"ZERO_OFF": -2.5}, form="B")


def text(content):
    return lambda path: path.write_text(content)


CASES = {
    "bytes.fil": (lambda path: write_sigproc(path, noise((8, 4), 8), signed=1), read_beam),
    "table.fil": (lambda path: write_sigproc(path, noise((4, 2), 32), 32, table=[9, 8]), read_beam),
    "a.tim": (lambda path: write_sigproc(path, noise((8, 1), 2), 2, refdm=3.0), read_beam),
    "a.sf": (lambda path: write_psrfits(path, noise((64, 2, 16), 8)), read_beam),
    "a.evt": (
        lambda path: write_events(path, np.arange(9.0), {"GTI": [(0, 3), (4, 9)]}),
        read_beam,
    ),
    "a.inf": (
        lambda path: write_presto(path.with_suffix(".dat"), range(9), 9, [(0, 4)]),
        read_beam,
    ),
    "a.mask": (lambda path: write_rfifind(path, 4, [[1], [0, 2], range(4)], [3], [0]), read_mask),
    "kill.txt": (text("# keep\n1\n0\n1\n1\n"), read_mask),
    "a.birds": (text("#Freq Width\n28.76 0.1 2 0 0\n60.0 0.05 2 1 0\n"), read_zaps),
    "a.zaplist": (text("f; w\n 50,0; 0,1\nB 7; 0,5\n"), read_zaps),
    "a.par": (text(PAR), read_solution),
    "keys.fil": (
        lambda path: write_sigproc(path, noise((2, 4, 2), 16), 16, npuls=1, x="y", z=1.5),
        read_beam,
    ),
    "long.fil": (lambda path: write_sigproc(path, noise((256, 1), 32), 32), read_beam),
    "rows.sf": (counted_rows, read_beam),
    "ranges.txt": (text("# drop\n 0:1, 3 1:3:2\n"), read_mask),
    "a.db": (
        text(f"{PAR}@-\nPSRJ B\nELONG 3\nELAT 4\nP0 0.5\nP1 2\nPB 3\nA1 1\n@-\n"),
        read_pulsars,
    ),
    "a.csv": (
        text("NAME, RAJ, DECJ, P0, PB, A1\n,(deg),,(ms),(h),\nJ1, 99.5, -3, 20, 2, 1\n"),
        read_pulsars,
    ),
    "labels.csv": (text(LABELS), read_labels),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CASES)
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, name):
    (write, read), path, rng = CASES[name], tmp_path / name, random.Random(name)
    write(path)
    read(path)
    clean, refused = path.read_bytes(), 0
    for _ in range(ROUNDS):
        path.write_bytes(damaged(clean, rng))
        try:
            read(path)
        except InputError as error:
            assert path.stem in str(error).replace(str(tmp_path), "") or "The solution" in str(
                error
            )
            refused += 1
    assert 0 < refused < ROUNDS

"""Files as other programs write them. Nothing here uses roemer."""

import struct

import numpy as np
from astropy.io import fits

TSAMP_S = 1e-3


def packed(values, nbits, high_first):
    bits = (values.astype(np.uint8).reshape(-1, 1) >> np.arange(nbits, dtype=np.uint8)) & 1
    if high_first:
        return np.packbits(bits[:, ::-1].ravel(), bitorder="big")
    return np.packbits(bits.ravel(), bitorder="little")


def noise(shape, nbits, seed=0):
    """Gaussian samples in the middle of their range."""
    values = np.random.default_rng(seed).normal(size=shape)
    if nbits == 32:
        return values.astype("f4")
    levels = np.clip(2 ** (nbits - 1) + values * max(2**nbits / 12, 1), 0, 2**nbits - 1)
    return levels.astype("u2" if nbits == 16 else "u1")


def write_sigproc(path, data, nbits=8, order="<", table=None, **keys):
    """`data` is (samples, channels) or (samples, polarisations, channels). None drops a key."""

    def string(text):
        return struct.pack(order + "i", len(text.encode())) + text.encode()

    keys = {
        "source_name": "test",
        "telescope_id": 4,
        "data_type": 1,
        "src_raj": 180700.0,
        "src_dej": -1230.0,
        "fch1": 1500.0,
        "foff": -1.0,
        "nchans": data.shape[-1],
        "nifs": data.shape[1] if data.ndim == 3 else 1,
        "nbits": nbits,
        "tstart": 60000.5,
        "tsamp": TSAMP_S,
    } | keys
    header = string("HEADER_START")
    for key, value in keys.items():
        if isinstance(value, str):
            header += string(key) + string(value)
        elif isinstance(value, bytes):
            header += string(key) + value
        elif value is not None:
            code = "b" if key == "signed" else "i" if isinstance(value, int) else "d"
            header += string(key) + struct.pack(order + code, value)
    if table is not None:
        entries = b"".join(string("fchannel") + struct.pack(order + "d", mhz) for mhz in table)
        header += string("FREQUENCY_START") + entries + string("FREQUENCY_END")
    stored = (
        packed(data, nbits, False) if nbits < 8 else data.astype(data.dtype.newbyteorder(order))
    )
    path.write_bytes(header + string("HEADER_END") + stored.tobytes())
    return path


def write_psrfits(
    path, data, nbits=8, nsblk=16, columns=(), primary=(), subint=(), form=None, order="<"
):
    """`data` is (samples, polarisations, channels). None drops a column."""
    rows, (_, npol, nchans) = len(data) // nsblk, data.shape
    cells = {
        "OFFS_SUB": (np.arange(rows) + 0.5) * nsblk * TSAMP_S,
        "DAT_FREQ": np.tile(1500.0 - np.arange(nchans), (rows, 1)),
        "DAT_WTS": np.ones((rows, nchans), "f4"),
        "DAT_OFFS": np.zeros((rows, npol * nchans), "f4"),
        "DAT_SCL": np.ones((rows, npol * nchans), "f4"),
    } | dict(columns)
    table = [
        fits.Column(name, f"{cell.size // rows}{'E' if cell.dtype == 'f4' else 'D'}", array=cell)
        for name, cell in cells.items()
        if cell is not None
    ]
    form = form or {16: "I", 32: "E"}.get(nbits, "B")
    stored = packed(data, nbits, True) if nbits < 8 else data
    if form == "B":
        stored = stored.astype(stored.dtype.newbyteorder(order)).view("u1")
    stored = stored.view("i2") if form == "I" else stored
    table.append(
        fits.Column("DATA", f"{stored.size // rows}{form}", array=stored.reshape(rows, -1))
    )
    hdu = fits.BinTableHDU.from_columns(table, name="SUBINT")
    hdu.header.update(NCHAN=nchans, NPOL=npol, NBITS=nbits, NSBLK=nsblk, TBIN=TSAMP_S, NBIN=1)
    hdu.header.update(POL_TYPE={1: "AA+BB", 2: "AABB", 4: "AABBCRCI"}[npol], SIGNINT=0)
    hdu.header.update(dict(subint))
    first = fits.PrimaryHDU()
    first.header.update(OBS_MODE="SEARCH", TELESCOP="PARKES", RA="18:07", DEC="-00:12:30")
    first.header.update(STT_IMJD=60000, STT_SMJD=43200, STT_OFFS=0.0)
    first.header.update(dict(primary))
    fits.HDUList([first, hdu]).writeto(path, overwrite=True)
    return path


INF = """\
 Data file name without suffix          =  x
 Telescope used                         =  Parkes
 Object being observed                  =  Pulsar = unknown
 J2000 Right Ascension (hh:mm:ss.ssss)  =  18:07
 J2000 Declination     (dd:mm:ss.ssss)  =  -00:12:30.0000
 Epoch of observation (MJD)             =  60000.123456789012345
 Barycentered?           (1=yes, 0=no)  =  0
 Number of bins in the time series      =  {count}
 Width of each time series bin (sec)    =  0.001
{breaks} Dispersion measure (cm-3 pc)           =  42.5
 Central freq of low channel (Mhz)      =  1200.5
 Number of channels                     =  300
 Channel bandwidth (Mhz)                =  1
 Any additional notes:
    Dispersion measure = 99 was tried too.
"""


def write_presto(path, samples, count=None, pairs=()):
    breaks = "".join(f" On/Off bin pair #  1  =  {on}    , {off}\n" for on, off in pairs)
    path.with_suffix(".inf").write_text(INF.format(count=count or len(samples), breaks=breaks))
    np.asarray(samples, "<f4").tofile(path)
    return path


def write_rfifind(path, nchans, flagged, channels=(), intervals=(), length=100, mjd=60000.5):
    """`flagged` lists each interval's channels."""
    head = (10.0, 4.0, mjd, length * TSAMP_S, 1501.0 - nchans, 1.0, nchans, len(flagged), length)
    words = [len(channels), *channels, len(intervals), *intervals, *map(len, flagged)]
    words += [channel for row in flagged if len(row) < nchans for channel in row]
    path.write_bytes(struct.pack("<6d3i", *head) + np.array(words, "<i4").tobytes())
    return path


def write_events(path, times, intervals, columns=None, unit="s", **cards):
    """As NICER's, after barycorr. `intervals` are by table, and a card of None is left out."""
    cards = {
        "TELESCOP": "NICER", "INSTRUME": "XTI", "TIMESYS": "TDB", "TIMEREF": "SOLARSYSTEM",
        "MJDREFI": 56658, "MJDREFF": 7.77592592592593e-4, "TIMEZERO": 0.0, "TIMEDEL": 4e-8,
        "RA_OBJ": 272.115, "DEC_OBJ": -36.979,
    } | cards  # fmt: skip
    extra = [fits.Column(name, "I", array=values) for name, values in (columns or {}).items()]
    tables = {"EVENTS": [*extra, fits.Column("TIME", "D", unit, array=times)]}
    for name, pairs in intervals.items():
        ends = zip(("START", "STOP"), np.reshape(pairs, (-1, 2)).T, strict=True)
        tables[name] = [fits.Column(title, "D", unit, array=values) for title, values in ends]
    extensions = [fits.BinTableHDU.from_columns(own, name=name) for name, own in tables.items()]
    extensions[0].header.update({key: value for key, value in cards.items() if value is not None})
    fits.HDUList([fits.PrimaryHDU(), *extensions]).writeto(path, overwrite=True)
    return path

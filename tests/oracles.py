"""Timing and folding by PINT, astropy and plain NumPy. None of it calls roemer's orbit code."""

import astropy.units as u
import numpy as np
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from formats.pint_oracle import load_model, orbit_delay_s

from roemer.orbit.epoch import Mjd

PARKES_M = (-4554231.5, 2816759.1, -3454036.3)
DM_CONSTANT = 4149.378


def bt_model(pb_s, x_lts, ecc, omega_deg, t0_mjd):
    return load_model(
        f"PSR J0000\nRAJ 0:0:1\nDECJ 0:0:1\nF0 1\nPEPOCH 60000\nUNITS TDB\nBINARY BT\n"
        f"PB {pb_s / 86400:.17g}\nA1 {x_lts:.17g}\nECC {ecc:.17g}\n"
        f"OM {omega_deg:.17g}\nT0 {t0_mjd}\n"
    )


def barycentre_s(day, second, site_m, ra_deg, dec_deg):
    """Barycentric TDB, in seconds after the start of `day`, of these UTC seconds of it."""
    site = EarthLocation.from_geocentric(*site_m, unit="m")
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        times = Time(day, second / 86400, format="mjd", scale="utc", location=site)
        arrival = times.tdb + times.light_travel_time(SkyCoord(ra_deg * u.deg, dec_deg * u.deg))
    return ((arrival.jd1 - 2400000.5 - day) + arrival.jd2) * 86400


def row_turns(row, day, arrival_s):
    """Rotations by a row of candidates.csv, at barycentric seconds after the start of `day`."""
    since_s = arrival_s - float((np.longdouble(row["epoch_mjd"]) - day) * 86400)
    if np.isfinite(row["pb_s"]):
        model = bt_model(*(row[name] for name in ("pb_s", "x_lts", "ecc", "omega_deg", "t0_mjd")))
        since_s = since_s - orbit_delay_s(model, Mjd(day, 0.0), arrival_s)
    acceleration, jerk = np.nan_to_num([row["acceleration_ms2"], row["jerk_ms3"]])
    emitted_s = since_s
    for _ in range(4):
        emitted_s = since_s - emitted_s**2 * (acceleration / 2 + jerk * emitted_s / 6) / 299792458
    return emitted_s / row["period_s"]


def folded_snr(samples, turns, duty, bins=128):
    """The matched-filter S/N of a Gaussian pulse in white noise."""
    index = (turns % 1 * bins).astype(int)
    profile = np.bincount(index, (samples - samples.mean()) / samples.std(), bins)
    offset = (np.arange(bins) / bins + 0.5) % 1 - 0.5
    shape = np.exp(-4 * np.log(2) * (offset / duty) ** 2)
    shape -= shape.mean()
    best = max(profile @ np.roll(shape, shift) for shift in range(bins))
    return best / np.sqrt(len(samples) * np.mean(shape**2))

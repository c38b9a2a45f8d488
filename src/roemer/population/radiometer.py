"""From S/N to flux density."""

import math

from roemer.formats.observation.header import Header
from roemer.population.settings import ReceiverSettings

# PsrPopPy's gain, band and 23 K for HTRU at low latitudes. The 7 K of sky are our assumption.
_PARKES = ReceiverSettings(gain_k_jy=0.6, temperature_k=30, bandwidth_mhz=340)
_PARKES_MHZ = (1200, 1600)
_DEGRADATIONS = {1: 1.253, 2: 1.064, 4: 1.006}  # by bits, with the best levels for Gaussian noise


def centre_mhz(header: Header) -> float | None:
    """A time series tells only the top of its band, if that."""
    known = header.frequencies_mhz
    return header.band_top_mhz or (None if known is None else max(float(known.mean()), 0) or None)


def noise_mjy(receiver: ReceiverSettings, header: Header) -> float | None:
    """The radiometer equation, β T / (G √(n B t)). None if the receiver is not known.

    A pulsar's S/N is its mean flux density over this, times its profile's r.m.s. over its mean.
    """
    low, high = _PARKES_MHZ
    is_parkes = header.telescope == "Parkes" and low < (centre_mhz(header) or 0) < high
    usual = _PARKES if is_parkes else ReceiverSettings()
    recorded_mhz = None if header.is_time_series else header.nchans * abs(header.foff_mhz or 0)
    usual_mhz = min(filter(None, (recorded_mhz, usual.bandwidth_mhz)), default=None)
    gain_k_jy, band_mhz = receiver.gain_k_jy or usual.gain_k_jy, receiver.bandwidth_mhz or usual_mhz
    if not (gain_k_jy and band_mhz and (kelvin := receiver.temperature_k or usual.temperature_k)):
        return None
    degradation = receiver.degradation or _DEGRADATIONS.get(header.nbits, 1.0)
    duration_s = (header.nsamples - header.gap_samples) * header.tsamp_s
    samples = receiver.polarisations * 1e6 * band_mhz * duration_s
    return 1000 * degradation * kelvin / gain_k_jy / math.sqrt(samples)

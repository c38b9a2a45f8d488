import numpy as np
import pytest
from formats.pint_oracle import load_model, orbit_delay_s

from roemer.errors import UsageError
from roemer.formats.observation.reader import open_observation
from roemer.orbit.ephemeris import Orbit
from roemer.orbit.epoch import Mjd
from roemer.simulate.beam import simulate_beam
from roemer.simulate.pulses import add_profiles
from roemer.simulate.spec import BeamSpec, Pulsar

NOWHERE = {"telescope": None, "ra_deg": None, "dec_deg": None}
BAND = {"nchans": 16, "fch1_mhz": 1500.0, "foff_mhz": -10.0}


def simulated(path, **spec):
    simulate_beam(path, BeamSpec(**spec))
    beam = open_observation(path)
    return beam.header, beam.read(0, beam.header.nsamples).astype(float)


def dedispersed_times_s(header, dm):
    times_s = np.arange(header.nsamples) * header.tsamp_s
    return times_s[:, None] - 4149.378 * dm / header.frequencies_mhz**2


def lag_s(data, turns, period_s, pieces):
    """How late the pulses are in each piece of the beam, by their fundamental."""
    waves = data * np.exp(2j * np.pi * turns)
    return np.angle(waves.reshape(pieces, -1).sum(1)) / (2 * np.pi) * period_s


def folded_snr(data, turns, nbins=128):
    """The norm of the folded profile in units of its noise, less what noise adds."""
    bins = (turns % 1 * nbins).astype(int).ravel()
    sums, counts = np.bincount(bins, (data - data.mean()).ravel()), np.bincount(bins)
    noise = np.var(data.ravel() - (sums / counts)[bins])
    return np.sqrt(np.sum(sums**2 / counts) / noise - (nbins - 1))


@pytest.mark.parametrize("name", ["a.fil", "a.tim", "a.dat"])
@pytest.mark.parametrize(("dm", "duty"), [(10, 0.1), (60, 0.03)])
def test_the_folded_pulse_has_the_snr_asked_for(tmp_path, name, dm, duty):
    pulsar = Pulsar(0.01234, dm, snr=100, duty=duty)
    header, data = simulated(tmp_path / name, **BAND, **NOWHERE, nbits=32, pulsars=[pulsar])
    turns = dedispersed_times_s(header, dm) / pulsar.period_s
    assert folded_snr(data, turns) == pytest.approx(100, abs=3)


@pytest.mark.parametrize(("nbits", "kept"), [(1, 0.798), (2, 0.939), (4, 0.994), (8, 1), (16, 1)])
def test_quantising_costs_what_theory_says(tmp_path, nbits, kept):
    pulsar = Pulsar(0.01234, 10, snr=150, duty=0.2)
    header, data = simulated(tmp_path / "a.fil", **BAND, **NOWHERE, nbits=nbits, pulsars=[pulsar])
    turns = dedispersed_times_s(header, 10) / pulsar.period_s
    assert folded_snr(data, turns) == pytest.approx(150 * kept, abs=3)


@pytest.mark.parametrize("name", ["a.fil", "a.dat"])
def test_eccentric_pulses_arrive_when_pints_bt_model_says(tmp_path, name):
    orbit = Orbit(3000.0, 0.1, 0.4, 250.0, Mjd.from_days("60000.001"))
    pulsar = Pulsar(0.0213, 30, snr=1e5, duty=0.2, orbit=orbit)
    band = BAND | {"nchans": 2, "foff_mhz": -1.0}
    header, data = simulated(
        tmp_path / name, **band, **NOWHERE, duration_s=400, tsamp_s=2e-3, nbits=32, pulsars=[pulsar]
    )
    model = load_model(
        "PSR A\nRAJ 1:0\nDECJ 1:0\nF0 1\nPEPOCH 60000\nDM 0\nBINARY BT\n"
        f"PB {3000 / 86400!r}\nA1 0.1\nECC 0.4\nOM 250\nT0 60000.001\n"
    )
    times_s, nodes_s = dedispersed_times_s(header, 30), np.linspace(-1, 401, 2000)
    delay_s = np.interp(times_s, nodes_s, orbit_delay_s(model, header.tstart, nodes_s))
    assert np.ptp(delay_s) > pulsar.period_s
    turns = (times_s - delay_s - 200) / pulsar.period_s
    assert np.abs(lag_s(data, turns, pulsar.period_s, 8)).max() < 2e-6


def test_acceleration_and_jerk_hold_at_the_middle(tmp_path):
    pulsar = Pulsar(0.0213, snr=1e5, duty=0.2, acceleration_ms2=500, jerk_ms3=-3)
    header, data = simulated(
        tmp_path / "a.tim", **NOWHERE, duration_s=400, tsamp_s=2e-3, pulsars=[pulsar]
    )
    since_s = dedispersed_times_s(header, 0) - 200
    delay_s = (500 * since_s**2 / 2 - 3 * since_s**3 / 6) / 299792458
    assert np.abs(lag_s(data, (since_s - delay_s) / 0.0213, 0.0213, 1)).max() < 1e-5


def test_the_earths_motion_shifts_the_period_as_astropy_says(tmp_path):
    from astropy.coordinates import EarthLocation, SkyCoord
    from astropy.time import Time
    from astropy.utils import iers

    pulsar = Pulsar(0.0213, snr=1e5, duty=0.2)
    header, data = simulated(tmp_path / "a.tim", duration_s=400, tsamp_s=2e-3, pulsars=[pulsar])
    site = EarthLocation.from_geocentric(*header.site_itrf_m, unit="m")
    nodes_s = np.linspace(0, 400, 21)
    with iers.conf.set_temp("auto_download", False):
        times = Time(60000, nodes_s / 86400, format="mjd", location=site)
        light_s = times.light_travel_time(SkyCoord(header.ra_deg, header.dec_deg, unit="deg")).sec
    assert abs(light_s[-1] - light_s[0]) > 0.02
    times_s = dedispersed_times_s(header, 0)
    turns = (times_s + np.interp(times_s, nodes_s, light_s - light_s[0]) - 200) / pulsar.period_s
    assert np.abs(lag_s(data, turns, pulsar.period_s, 8)).max() < 2e-6


def test_the_pulse_is_as_wide_as_its_duty_cycle_channel_and_sample_make_it(tmp_path):
    pulsar = Pulsar(0.02001, 100, snr=1e5, duty=0.05)
    band = {"nchans": 2, "fch1_mhz": 1400.0, "foff_mhz": -10.0}
    header, data = simulated(
        tmp_path / "a.fil", **band, **NOWHERE, tsamp_s=1e-3, nbits=32, pulsars=[pulsar]
    )
    turns = (dedispersed_times_s(header, 100)[:, 0] - 30) / pulsar.period_s
    harmonics = np.arange(1, 6)
    measured = np.cos(2 * np.pi * harmonics[:, None] * turns) @ data[:, 0]
    # The same by brute force: pulses from all over the channel and the sample.
    lags_s = np.add.outer(
        8298.756 * 100 * np.linspace(-4.95, 4.95, 100) / 1400**3, np.linspace(-0.49e-3, 0.49e-3, 50)
    )
    smeared = np.cos(2 * np.pi * harmonics[:, None] * lags_s.ravel() / pulsar.period_s).mean(1)
    expected = smeared * np.exp(-((np.pi * harmonics * 0.05) ** 2) / (4 * np.log(2)))
    assert measured / measured[0] == pytest.approx(expected / expected[0], abs=2e-3)


def test_a_series_at_the_wrong_dm_loses_what_a_filterbank_does(tmp_path):
    spec = BAND | NOWHERE | {"nbits": 32, "pulsars": [Pulsar(0.01234, 10, snr=300)]}
    snrs = []
    for name in ("a.fil", "a.tim"):
        header, data = simulated(tmp_path / name, **spec, series_dm=18)
        snrs.append(folded_snr(data, dedispersed_times_s(header, 18) / 0.01234))
    assert snrs[0] < 220
    assert snrs[1] == pytest.approx(snrs[0], abs=5)


def test_a_pulsar_that_is_smeared_away_is_refused(tmp_path):
    with pytest.raises(UsageError, match="smeared away"):
        simulate_beam(tmp_path / "a.fil", BeamSpec(pulsars=[Pulsar(1e-3, 5000)]))


def test_the_profile_kernel_equals_plain_numpy():
    rng = np.random.default_rng(0)
    phases, steps = rng.integers(0, 2**32, (2, 3, 5), dtype=np.uint32)
    profiles, profile_of = rng.random((2, 64), np.float32), rng.integers(0, 2, 5)
    block = np.ones((19, 5), np.float32)
    add_profiles(block, phases, steps, 7, profiles, profile_of)
    node, since = np.divmod(np.arange(19), 7)
    bins = (phases[node] + since[:, None] * steps[node]) % 2**32 // 2**26
    assert np.array_equal(block, 1 + profiles[profile_of, bins])

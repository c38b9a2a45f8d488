import numpy as np
import pytest
from scipy import optimize

import roemer
from roemer.errors import InputError, RoemerError

PERIOD_S, TSAMP_S, SNR = 0.128, 1e-3, 3e4
STILL = {"duration_s": 64, "tsamp_s": TSAMP_S, "telescope": None, "nchans": 1}
PHASES = np.arange(128) / 128


def signal(tmp_path, beam=(), **pulsar):
    """Without its noise."""
    spec = STILL | dict(beam)
    given = {"period_s": PERIOD_S, "snr": SNR} | pulsar
    roemer.simulate_beam(tmp_path / "with.fil", nbits=32, pulsars=[given], **spec)
    roemer.simulate_beam(tmp_path / "without.fil", nbits=32, **spec)
    both = [roemer.read_samples(tmp_path / f"{name}.fil", 0, 64000) for name in ("with", "without")]
    return (both[0] - both[1]).astype(float).reshape(64000, -1)


def folded(samples):
    profile = samples.reshape(-1, 128).mean(axis=0)
    return (profile - profile.min()) / np.ptp(profile)


def peak(phase, duty):
    return 0.5 ** ((2 * ((PHASES - phase + 0.5) % 1 - 0.5) / duty) ** 2)


def test_components_have_their_phases_widths_and_heights(tmp_path):
    parts = [{"duty": 0.1}, {"phase": 0.375, "duty": 0.05, "height": 0.5}]
    samples = signal(tmp_path, components=parts)
    assert folded(samples) == pytest.approx(peak(0, 0.1) + 0.5 * peak(0.375, 0.05), abs=0.01)
    assert np.linalg.norm(samples) == pytest.approx(SNR, rel=0.005)


def test_a_profile_from_a_file_keeps_its_shape_and_direction(tmp_path):
    shape = peak(0.25, 0.06) + 0.6 * peak(0.45, 0.1)
    np.savetxt(tmp_path / "p.txt", np.c_[PHASES, 7 + 3 * shape], header="phase flux")
    samples = signal(tmp_path, profile=tmp_path / "p.txt")
    assert folded(samples) == pytest.approx(np.roll(shape, -32), abs=0.01)
    assert np.linalg.norm(samples) == pytest.approx(SNR, rel=0.005)


def test_scattering_follows_the_pulse_and_grows_as_wavelength_to_the_fourth(tmp_path):
    band = {"nchans": 2, "fch1_mhz": 1100, "foff_mhz": -200}
    samples = signal(tmp_path, band, duty=0.02, scattering_s=0.01)
    for channel, ratio in zip(samples.T, (1.1, 0.9), strict=True):
        falls = -np.diff(folded(channel))
        assert 20 * TSAMP_S / np.log(falls[8] / falls[28]) == pytest.approx(0.01 / ratio**4, 0.05)
    assert np.linalg.norm(samples.sum(axis=1)) / np.sqrt(2) == pytest.approx(SNR, rel=0.005)


def test_a_pulsar_shines_only_when_told_and_keeps_its_snr(tmp_path):
    samples = signal(tmp_path, shines_s=(16, 32))
    assert np.flatnonzero(samples)[[0, -1]].tolist() == [16000, 31999]
    assert np.linalg.norm(samples) == pytest.approx(SNR, rel=0.005)


@pytest.mark.parametrize(("ecc", "omega_deg"), [(0, 0), (0.6, 200)])
def test_an_eclipse_is_centred_where_the_pulsar_is_behind_its_companion(tmp_path, ecc, omega_deg):
    orbit = {"pb_s": 30, "x_lts": 1e-3, "ecc": ecc, "omega_deg": omega_deg, "t0_mjd": 60000}
    samples = signal(tmp_path, orbit=orbit, eclipse=0.3)[:, 0]
    assert np.linalg.norm(samples) == pytest.approx(SNR, rel=0.01)
    dark = np.flatnonzero(samples[:30000] == 0) * TSAMP_S
    assert len(dark) == pytest.approx(9000, abs=2)
    mean = np.angle(np.exp(2j * np.pi * dark / 30).sum())
    eccentric = optimize.brentq(lambda angle: angle - ecc * np.sin(angle) - mean, -4, 4)
    place = np.cos(eccentric) - ecc + 1j * np.sqrt(1 - ecc**2) * np.sin(eccentric)
    assert (np.angle(place, deg=True) + omega_deg) % 360 == pytest.approx(90, abs=0.2)


@pytest.mark.parametrize(
    ("pulsar", "words"),
    [
        ({"eclipse": 0.3}, "needs an orbit"),
        ({"shines_s": (70, 80)}, "never shines"),
        ({"shines_s": (8, 7)}, "must end after"),
        ({"profile": [1] * 9}, "flat"),
        ({"profile": range(9), "components": [{}]}, "not both"),
    ],
)
def test_what_cannot_be_simulated_is_refused(tmp_path, pulsar, words):
    with pytest.raises(RoemerError, match=words):
        signal(tmp_path, **pulsar)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1\n2\n", "2 bins"),
        ("1\n" * 8 + "1 2\n", "line 9"),
        ("1 2\n3 4\n" * 9, "even steps"),
        ("\n".join("12345678"), "only count"),
    ],
)
def test_a_file_that_is_no_profile_is_named(tmp_path, text, words):
    (tmp_path / "p.txt").write_text(text)
    with pytest.raises(InputError, match=f"p.txt.*{words}"):
        signal(tmp_path, profile=str(tmp_path / "p.txt"))

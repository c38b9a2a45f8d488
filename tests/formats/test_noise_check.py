import numpy as np
import pytest
from formats.foreign_files import noise, packed, write_presto, write_psrfits, write_sigproc

from roemer.formats.observation.noise_check import noise_warnings
from roemer.formats.observation.reader import checked_header, open_observation

SHAPE = (1024, 32)
RNG = np.random.default_rng(7)
GAUSS = RNG.normal(size=SHAPE)
TIME = np.arange(SHAPE[0])[:, None]


def as_bytes(values):
    return np.clip(np.rint(values), 0, 255).astype("u1")


def reshaped(stored):
    return stored.view("u1").reshape(-1, SHAPE[1])


MISREAD = {
    "random bytes": (RNG.integers(0, 256, SHAPE, "u1"), 8, "uniform over their whole range"),
    "random words": (RNG.integers(0, 2**16, SHAPE, "u2"), 16, "byte order"),
    "16 bits as 8": (reshaped(noise(SHAPE, 16)), 8, "do not have 8 bits"),
    "floats as 8": (reshaped(noise(SHAPE, 32)), 8, "do not have 8 bits"),
    "4 bits as 8": (reshaped(packed(noise(SHAPE, 4), 4, False)), 8, "2 or 4 bits"),
    "2 bits as 8": (reshaped(packed(noise(SHAPE, 2), 2, False)), 8, "2 or 4 bits"),
    "8 bits as 4": (
        np.stack(np.divmod(noise(SHAPE, 8), 16)[::-1], 2).reshape(-1, 32),
        4,
        "more bits",
    ),
    "bytes as floats": (RNG.integers(0, 120, (1024, 128), "u1").view("f4"), 32, "powers of ten"),
    "no input": (np.zeros(SHAPE, "u1"), 8, "constant"),
    "saturated": (as_bytes(245 + 30 * GAUSS), 8, "gain was too high"),
    "wrapped": (as_bytes(128 + 9 * GAUSS).astype("f4") % 128, 32, "two heaps"),
}
SKY = {
    **{f"{nbits} bits": (noise(SHAPE, nbits), nbits) for nbits in (1, 2, 4, 8, 16, 32)},
    "even 2-bit levels": (RNG.integers(0, 4, SHAPE, "u1"), 2),
    "2 bits in bytes": (RNG.integers(0, 4, SHAPE, "u1") * np.uint8(64), 8),
    "unaveraged powers": (as_bytes(RNG.exponential(40, SHAPE)), 8),
    "clipped at 2 sigma": (as_bytes(128 + 64 * GAUSS), 8),
    "strong mains": (as_bytes(128 + 5 * GAUSS + 60 * np.sin(TIME / 9)), 8),
    "a bright pulsar": (as_bytes(60 + 5 * GAUSS + 150 * (TIME % 100 < 40)), 8),
    "half the band dead": (noise(SHAPE, 8) * (np.arange(32) < 16), 8),
    "photons": (RNG.poisson(0.3, SHAPE).astype("f4"), 32),
}


@pytest.mark.parametrize("name", MISREAD)
def test_misread_samples_bring_a_warning_with_the_likely_cause(tmp_path, name):
    data, nbits, cause = MISREAD[name]
    (warning,) = noise_warnings(open_observation(write_sigproc(tmp_path / "a.fil", data, nbits)))
    assert "do not look like sky noise" in warning and cause in warning


@pytest.mark.parametrize("name", SKY)
def test_what_telescopes_record_brings_none(tmp_path, name):
    assert not checked_header(write_sigproc(tmp_path / "a.fil", *SKY[name])).warnings


def test_the_net_lies_under_every_reader(tmp_path):
    data = MISREAD["random bytes"][0]
    for path in (
        write_psrfits(tmp_path / "a.sf", data[:, None], nsblk=256),
        write_presto(tmp_path / "a.dat", data.ravel()),
    ):
        assert "uniform" in checked_header(path).warnings[0]


def test_no_public_observation_is_taken_for_misread(public_data):
    suffixes = (".fil", ".sf", ".tim", ".dat")
    paths = [path for path in public_data.glob("*/*") if path.suffix in suffixes]
    assert len(paths) > 10
    assert not {path.name: w for path in paths if (w := noise_warnings(open_observation(path)))}

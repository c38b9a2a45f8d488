"""A real binary, with gaps in over half of its time and most of its signal in a few hours."""

from roemer.fold.stage import fold_signals
from roemer.formats.observation.reader import open_observation
from roemer.formats.stores.sifted import Signal
from roemer.orbit.ephemeris import Ephemeris, Orbit
from roemer.orbit.epoch import Mjd
from roemer.rfi.cleaning import CleanBeam
from roemer.rfi.flagging import find_mask
from roemer.rfi.settings import RfiSettings

# The best template of a circular search from 40 to 60 h.
ORBIT = Orbit(180598.567, 41.757711, 0.0, 0.0, Mjd(59609, 66858.634))
TEMPLATE = Ephemeris(4.7970915409, Mjd(59609, 39090.640), 0.0, ORBIT)
ENVELOPE = (4.35e-5, 49.3, 6.28, 0, 0, 0, 0, 0)


def test_cen_x3_folds_above_ten_and_its_ranges_hold_its_known_orbit(public_data, tmp_path):
    observation = open_observation(public_data / "real/IXPE_CenX-3.dat")
    beam = CleanBeam(observation, find_mask(observation, RfiSettings()))
    signal = Signal("c", 0, 0, 143200, TEMPLATE, 2, 11.9, 1e-22, (0, 0), ENVELOPE)
    (row,) = fold_signals(beam, [signal], "P", "1", tmp_path, tmp_path / "plots")
    assert row.snr_fold > 10
    assert row.pb_low_s < 2.087 * 86400 < row.pb_high_s
    assert row.x_low_lts < 39.66 < row.x_high_lts
    assert row.mass_function_low_msun < 15.4 < row.mass_function_high_msun
    assert (tmp_path / row.orbit_plot).read_bytes().startswith(b"\x89PNG")

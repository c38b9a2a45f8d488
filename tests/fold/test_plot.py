from dataclasses import replace

import numpy as np
import pytest
from fold.folded import ORIGIN, TIMES_S, beam_of, fold, found, noise, pulses, scaled
from matplotlib.colors import to_rgb
from matplotlib.text import Text
from oracles import DM_CONSTANT

from roemer.fold.binary import fitting_orbits
from roemer.fold.caption import as_range, with_error
from roemer.fold.orbit_plot import orbit_figure
from roemer.fold.panels import MISSING
from roemer.fold.plot import FoldPlotter
from roemer.fold.verdict import judge
from roemer.orbit.ephemeris import Orbit


def drawn(figure):
    """Its pixels, once it is known that they fill the page and that no label is cut off."""
    figure.canvas.draw()
    labels = [text for axes in figure.axes for text in (axes.xaxis.label, axes.yaxis.label)]
    for text in filter(Text.get_text, [*figure.texts, *labels]):
        assert all(figure.bbox.contains(*corner) for corner in text.get_window_extent().corners())
    for axes in figure.axes:
        assert not figure.texts[0].get_window_extent().overlaps(axes.bbox)
    pixels = np.asarray(figure.canvas.buffer_rgba())[..., :3]
    for band in np.array_split(pixels, 3):
        assert all(part.min() < 128 for part in np.array_split(band, 4, axis=1))
    return pixels


@pytest.mark.parametrize(
    "nchans, duty, given", [(1, 0.1, False), (4, 0.005, False), (1, 0.1, True)]
)
def test_plot_fills_its_page_and_marks_a_gap(nchans, duty, given):
    samples = scaled(pulses(TIMES_S / 1.1, duty), 30) + noise(0, (nchans, len(TIMES_S)))
    samples *= np.abs(TIMES_S - 60) > 10
    signal = replace(found(1.1), search="$long^" * 20, harmonic_reason="a long reason " * 20)
    one, header = fold(samples, signal), beam_of(samples).header
    figure = FoldPlotter(header).draw(one, "$x^" * 40, judge(one), given=one if given else None)
    missing = np.all(drawn(figure) == np.rint(255 * np.array(to_rgb(MISSING))), axis=2)
    assert missing.any(axis=1).mean() == pytest.approx(0.62 * 0.1, rel=0.3)


@pytest.mark.slow
def test_plots_of_a_binary_give_its_ranges():
    start = found(0.0227, envelope=(0.02, 1, 6, 0, 0, 0, 0, 0), orbit=Orbit(400, 0.3, 0, 0, ORIGIN))
    samples = scaled(pulses(start.ephemeris.turns(ORIGIN, TIMES_S), 0.1), 30) + noise(1)
    orbits = fitting_orbits(one := fold(samples, start))
    drawn(orbit_figure(one, orbits, "Pointing P"))
    drawn(figure := FoldPlotter(beam_of(samples).header).draw(one, "P", judge(one), orbits))
    assert "m/s² at the epoch" in figure.texts[0].get_text()
    assert (
        f"Pb (90%)      {as_range(*orbits.range_of(orbits.pb_s / 3600))} h"
        in figure.texts[0].get_text()
    )


@pytest.mark.parametrize(
    "value, error, text",
    [
        (87.3001234, 1.4e-4, "87.30012(14)"),
        (87.3001234, 5e-3, "87.300(5)"),
        (33.27, 1.2, "33.3(1.2)"),
        (-2512.3, 42.0, "-2510(40)"),
    ],
)
def test_only_meaningful_digits_are_printed(value, error, text):
    assert with_error(value, error) == text


def test_range_has_the_digits_that_tell_its_ends_apart():
    assert as_range(2.454011, 2.454093) == "2.454011 to 2.454093"
    assert as_range(43.91, 78.06) == "44 to 78"
    assert as_range(0.001234, 56.78) == "0.0012 to 57"


@pytest.mark.parametrize("period_s", [0.0231177, 1.1])
def test_noise_is_independent_from_bin_to_bin_and_as_large_as_its_error_bar(period_s):
    one, header = fold(noise(2), found(period_s)), beam_of(noise(2)).header
    profile, by_time = FoldPlotter(header).draw(one, "").axes[:2]
    rows = by_time.images[0].get_array()
    assert rows.std() == pytest.approx(1, abs=0.1)
    assert abs(np.corrcoef(rows[:, 1:].ravel(), rows[:, :-1].ravel())[0, 1]) < 0.1
    steps, bar = (line.get_ydata() for line in profile.lines)
    assert steps.std() == pytest.approx(np.ptp(bar) / 2, rel=0.4)


def test_profile_is_that_of_a_plain_fold_and_the_caption_says_where():
    turns = TIMES_S / 1.1001
    samples = scaled(pulses(turns, 0.1) + 0.5 * pulses(turns - 0.3, 0.1), 60) + noise(3)
    header = replace(beam_of(samples).header, telescope="GBT", ra_deg=267.02, dec_deg=-24.779)
    figure = FoldPlotter(header).draw(one := fold(samples, found(1.1001)), "")
    edges, steps = figure.axes[0].lines[0].get_data()
    count = round(1 / (edges[1] - edges[0]))
    bins = np.rint((turns - one.pulse.phase) * count).astype(int) % count
    plain = np.bincount(bins, samples) / np.sqrt(np.bincount(bins))
    shown = steps[::2][np.argmin(np.abs(edges[::2] + 0.5 / count - 0.5)) :][:count]
    assert np.std(shown - plain) < 1 < np.ptp(plain) / 20
    for words in ("beam.fil", "GBT", "17:48:04.8 -24:46:44.4, l 3.84°, b 1.69°"):  # Terzan 5
        assert words in figure.texts[0].get_text()


def test_the_dm_panel_shows_the_surroundings_of_the_peak_alone():
    delays_s = DM_CONSTANT * 238 * (1500 - 12 * np.arange(16)[:, None]) ** -2.0
    samples = scaled(pulses((TIMES_S - delays_s) / 0.023, 0.08), 30) + noise(4, (16, len(TIMES_S)))
    figure = FoldPlotter(beam_of(samples).header).draw(fold(samples, found(0.023, 238.0)), "")
    (panel,) = (axes for axes in figure.axes if axes.get_xlabel().startswith("DM"))
    assert np.mean(panel.get_xlim()) == pytest.approx(238, abs=5)

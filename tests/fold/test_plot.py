from dataclasses import replace

import numpy as np
import pytest
from fold.folded import ORIGIN, TIMES_S, beam_of, fold, found, noise, pulses, scaled
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import ndimage

from roemer.fold.binary import fitting_orbits
from roemer.fold.canvas import StampingCanvas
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


def test_stamped_text_is_what_matplotlib_draws():
    def ink(canvas):
        figure = Figure(figsize=(3, 2), dpi=90)
        figure.text(0.2, 0.2, "Period 87.3(5) σ", family="monospace")
        figure.text(0.1, 0.2, "Frequency (MHz)", rotation=90)
        figure.text(0.5, 0.7, "−0.25")
        canvas(figure).draw()
        return ndimage.gaussian_filter(255.0 - np.asarray(figure.canvas.buffer_rgba())[..., 0], 3)

    plain, stamped = ink(FigureCanvasAgg), ink(StampingCanvas)
    assert np.linalg.norm(stamped - plain) < 0.25 * np.linalg.norm(plain)

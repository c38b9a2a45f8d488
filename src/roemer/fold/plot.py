"""The diagnostic plot of a fold, in the arrangement that readers of prepfold's plots know."""

import textwrap
from collections.abc import Callable
from pathlib import Path

from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from roemer.fold import panels
from roemer.fold.caption import describe, describe_beam, line
from roemer.fold.measure import Fold
from roemer.fold.orbits import OrbitSamples
from roemer.fold.panels import Curve, TimeColumn, Waterfall, add_axes
from roemer.fold.verdict import Judgement, judge
from roemer.formats.atomic import atomic_path
from roemer.formats.observation.header import Header
from roemer.formats.tables.candidates import KNOWN_SEARCH

_WIDTH_IN, _HEIGHT_IN, _GIVEN_IN, _DPI = 11.0, 7.0, 4.0, 90
_LINE_CHARACTERS, _LINE_HEIGHT = 68, 0.0236
_BOTTOM, _GAP = 0.08, 0.085  # fractions of the height

Drawer = Callable[[Curve, Fold], None]


class FoldPlotter:
    """Draws the folds of one beam. Figures are kept, since building one is the larger cost."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._pages: dict[tuple[tuple[Drawer, ...], int, bool], _Page] = {}

    def draw(
        self,
        fold: Fold,
        title: str,
        judgement: Judgement | None = None,
        orbits: OrbitSamples | None = None,
        given: Fold | None = None,
    ) -> Figure:
        """`given` is the same fold before refinement. The figure is valid until the next call."""
        lines = [title[:_LINE_CHARACTERS]] if title else []
        lines += describe_beam(self._header)
        lines += describe(fold, judgement.dm_error if judgement else None, orbits)
        if judgement and fold.signal.search != KNOWN_SEARCH:
            text = f"{judgement.verdict}: {judgement.reason}".removesuffix(": ")
            text = line("Verdict", f"{text} (from this beam alone)")
            lines += textwrap.wrap(text, _LINE_CHARACTERS, subsequent_indent=line("", ""))[:3]
        if panels.has_gaps(fold):
            lines.append(line("Blue rows", "no data"))
        moves = bool(fold.ephemeris.orbit or fold.ephemeris.acceleration_ms2)
        wanted: dict[Drawer, bool] = {
            panels.draw_whole_turn: panels.is_zoomed(fold),
            panels.draw_dms: len(fold.dms) > 0,
            panels.draw_periods: True,
            panels.draw_motion: moves,
        }
        curves = tuple(drawer for drawer, shown in wanted.items() if shown)
        if (key := (curves, len(lines), given is not None)) not in self._pages:
            self._pages[key] = _Page(self._header, *key)
        return self._pages[key].draw(fold, lines, given)


def fold_figure(fold: Fold, header: Header, title: str = "") -> Figure:
    """A figure of its own."""
    return FoldPlotter(header).draw(fold, title, judge(fold))


def save_figure(path: Path, figure: Figure) -> None:
    # Hinting would take a third of the time for the text.
    with atomic_path(path) as partial, rc_context({"text.hinting": "no_hinting"}):
        figure.savefig(partial, format="png", dpi=_DPI, pil_kwargs={"compress_level": 2})


def new_figure(width_in: float = _WIDTH_IN) -> Figure:
    figure = Figure(figsize=(width_in, _HEIGHT_IN), dpi=_DPI)
    FigureCanvasAgg(figure)
    return figure


class _Page:
    """Time on the left. On the right the caption, over the band and the curves."""

    def __init__(self, header: Header, curves: tuple[Drawer, ...], lines: int, given: bool) -> None:
        start_in = _GIVEN_IN * given
        self._header, self._figure = header, new_figure(_WIDTH_IN + start_in)
        figure, inch = self._figure, 1 / (_WIDTH_IN + start_in)
        top = 0.945 if given else 0.975
        # A time series has no band to show, so its time gets more room.
        time_in = 2.6 if given else 3.5 if header.is_time_series else 3.2
        side_in = 0.7 if given else 0.95
        left_in = 0.75 + given * (time_in + side_in + 0.9)
        self._given = (
            TimeColumn(figure, 0.75 * inch, time_in * inch, side_in * inch, top) if given else None
        )
        self._time = TimeColumn(figure, left_in * inch, time_in * inch, side_in * inch, top)
        text_in = left_in + time_in + side_in + 0.25
        self._text = figure.text(
            text_in * inch, 0.975, "", va="top", family="monospace", size=9, parse_math=False,
            linespacing=1.25,
        )  # fmt: skip

        left, right = (left_in + time_in + side_in + 0.85) * inch, 1 - 0.2 * inch
        top = 0.955 - lines * _LINE_HEIGHT
        self._band = None
        if not header.is_time_series:
            width = (right - left - 0.8 * inch) / 2
            box = left, _BOTTOM, width, top - _BOTTOM
            self._band = Waterfall(add_axes(figure, box, "Pulse phase", "Frequency (MHz)"))
            left = right - width
        height = (top - _BOTTOM + _GAP) / len(curves)
        self._curves = {
            drawer: Curve(
                add_axes(figure, (left, _BOTTOM + row * height, right - left, height - _GAP)),
                marked=drawer in (panels.draw_dms, panels.draw_periods),
            )
            for row, drawer in enumerate(reversed(curves))
        }

    def draw(self, fold: Fold, lines: list[str], given: Fold | None) -> Figure:
        self._time.draw(fold, f"Refined: S/N {fold.pulse.snr:.1f}" if given else "")
        if given and self._given:
            self._given.draw(given, f"As given: S/N {given.pulse.snr:.1f}", like=fold)
        if self._band:
            panels.draw_bands(self._band, fold, self._header)
        for drawer, panel in self._curves.items():
            drawer(panel, fold)
        self._text.set_text("\n".join(lines))
        return self._figure

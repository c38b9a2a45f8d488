"""A canvas that rasterises each text once. Doing so for every plot takes half of its time."""

# Matplotlib's renderers have no annotations.
# mypy: allow-untyped-calls

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg

from roemer.arrays import Bytes

_MARGIN = 2  # pixels
_MAX_STAMPS = 5000

# By text and style: pixels from the bottom up, the margin around the anchor, and the advance.
_stamps: dict[tuple[object, ...], tuple[Bytes, int, float]] = {}


class _StampingRenderer(RendererAgg):
    def draw_text(
        self, gc: Any, x: float, y: float, s: str, prop: Any, angle: float,
        ismath: Any = False, mtext: Any = None,
    ) -> None:  # fmt: skip
        if ismath or angle not in (0, 90):
            super().draw_text(gc, x, y, s, prop, angle, ismath, mtext)
            return
        style = hash(prop), gc.get_rgb(), angle, self.dpi
        # A caption is new each time, but its letters are not.
        by_letter = not angle and prop.get_family() == ["monospace"]
        for text in s if by_letter else [s]:
            if (key := (text, *style)) not in _stamps:
                if len(_stamps) > _MAX_STAMPS:
                    _stamps.clear()
                _stamps[key] = self._stamp(gc, text, prop, angle)
            pixels, margin, advance = _stamps[key]
            if text != " ":
                self.draw_image(gc, round(x) - margin, round(self.height - y) - margin, pixels)
            x += advance

    def _stamp(self, gc: Any, text: str, prop: Any, angle: float) -> tuple[Bytes, int, float]:
        def width(text: str) -> float:
            return float(self.get_text_width_height_descent(text, prop, False)[0])

        size = round(self.points_to_pixels(prop.get_size_in_points())) + _MARGIN
        length = round(width(text)) + 2 * size
        shape = (2 * size, length) if angle else (length, 2 * size)
        sheet = RendererAgg(*shape, self.dpi)
        plain = sheet.new_gc()
        plain.set_foreground(gc.get_rgb())
        sheet.draw_text(plain, size, shape[1] - size, text, prop, angle)
        pixels = np.array(sheet.buffer_rgba())[::-1].copy()
        return pixels, size, width("000") - width("00")


class StampingCanvas(FigureCanvasAgg):
    _stamping: _StampingRenderer | None = None

    def get_renderer(self) -> RendererAgg:
        size = (*self.get_width_height(physical=True), self.figure.dpi)
        kept = self._stamping
        if kept is None or (kept.width, kept.height, kept.dpi) != size:
            kept = _StampingRenderer(*size)
        self._stamping = self.renderer = kept
        return kept

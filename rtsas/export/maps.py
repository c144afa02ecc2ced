"""Maps of a survey's depth and coherence, with its track. Pillow draws them, so they need no plotting library."""

from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from rtsas.arrays import Floats, Samples, interpolate_columns
from rtsas.export.job import ExportJob
from rtsas.formats.stored import north_east_m

_WIDTH = 1400
_MAX_HEIGHT = 700
_MARGIN = 40
_TOP = 70
_BOTTOM = 80
_BACKGROUND = (18, 22, 28)
_INK = (225, 229, 235)
_TRACK = (255, 120, 90)
_SHALLOW_TO_DEEP = np.array([[250, 235, 140], [130, 205, 140], [55, 160, 155], [45, 105, 155], [55, 50, 115]], float)
_LOW_TO_HIGH = np.array([[70, 30, 100], [150, 55, 110], [220, 105, 85], [245, 180, 100], [250, 245, 200]], float)
_MAX_TRACK_POINTS = 4000
_MIN_WEIGHT = 0.15  # of one sounding, for a pixel to be painted


@dataclass(frozen=True)
class _Page:
    """From north + j east to pixels, right + j down."""

    turn: complex
    scale: float  # pixels in a metre
    corner: complex
    height: int

    def pixels(self, rows: Samples) -> Samples:
        return (north_east_m(rows) @ [1, 1j] * self.turn - self.corner) * self.scale


class Maps:
    def __init__(self, job: ExportJob) -> None:
        self._page = page = _lay_out(job)
        # Each sounding is shared between four nodes, which are no closer than the soundings are.
        self._step = max(1.0, page.scale * job.stored.spacing_m * 0.75)
        shape = int(page.height / self._step) + 3, int(_WIDTH / self._step) + 3
        self._sums = np.zeros((3, *shape))
        track = []
        seen = 0
        stride = job.stored.pings // _MAX_TRACK_POINTS + 1
        for batch in job.batches():
            track.append(page.pixels(batch.pings[-seen % stride :: stride]))
            seen += len(batch.pings)
            at = page.pixels(batch.soundings) / self._step
            (row, down) = np.divmod(at.imag, 1)
            (column, right) = np.divmod(at.real, 1)
            for step_down, step_right in np.ndindex(2, 2):
                weight = np.abs((1 - step_down - down) * (1 - step_right - right))
                nodes = (row.astype(int) + step_down) * shape[1] + column.astype(int) + step_right
                for total, value in zip(self._sums, (1, batch.depth_m, batch.soundings["coherence"]), strict=True):
                    np.add.at(total.ravel(), nodes, weight * value)
        self._track = np.concatenate([*track, page.pixels(np.array([job.stored.last]))])

    def depth(self, title: str) -> Image.Image:
        depth_m = self._layer(1)
        seen_m = depth_m[np.isfinite(depth_m)]
        low_m, high_m = np.quantile(seen_m, [0.002, 0.998]) if len(seen_m) else (0.0, 1.0)
        return self._draw(title, depth_m, (low_m, max(high_m, low_m + 0.04)), _SHALLOW_TO_DEEP, "depth, m")

    def coherence(self, title: str) -> Image.Image:
        return self._draw(title, self._layer(2), (0.6, 1.0), _LOW_TO_HIGH, "coherence")

    def _layer(self, index: int) -> Floats:
        """(height, width) pixels, NaN where nothing was sounded."""
        size = (_WIDTH, self._page.height)
        step = self._step
        box = (0.5, 0.5, size[0] / step + 0.5, size[1] / step + 0.5)
        weight, total = (
            np.asarray(Image.fromarray(self._sums[n].astype(np.float32)).resize(size, Image.Resampling.BILINEAR, box))
            for n in (0, index)
        )
        typical = np.median(self._sums[0][self._sums[0] > 0]) if self._sums[0].any() else 1.0
        return total / np.where(weight > _MIN_WEIGHT * typical, weight, np.nan)

    def _draw(self, title: str, values: Floats, span: tuple[float, float], colours: Floats, label: str) -> Image.Image:
        page = self._page
        seen = np.isfinite(values)
        palette = interpolate_columns(np.linspace(0, 1, 400), np.linspace(0, 1, len(colours)), colours).astype(np.uint8)
        canvas = np.full((page.height, _WIDTH, 3), _BACKGROUND, np.uint8)
        canvas[seen] = palette[np.clip((values[seen] - span[0]) / (span[1] - span[0]) * 399, 0, 399).astype(int)]
        bar_y = page.height - 54
        bar_x = _WIDTH - _MARGIN - 400
        canvas[bar_y : bar_y + 16, bar_x : bar_x + 400] = palette
        image = Image.fromarray(canvas)
        draw = ImageDraw.Draw(image)

        def text(at: complex, words: str, anchor: str, size: int = 18) -> None:
            draw.text((at.real, at.imag), words, _INK, ImageFont.load_default(size), anchor)

        draw.line([(at.real, at.imag) for at in self._track], _TRACK, 3)
        end = self._track[-1]
        draw.ellipse([end.real - 6, end.imag - 6, end.real + 6, end.imag + 6], _TRACK)
        text(complex(_MARGIN, 22), title, "la", 24)
        for share in np.linspace(0, 1, 5).tolist():
            value = span[0] + share * (span[1] - span[0])
            text(complex(bar_x + 400 * share, bar_y + 22), f"{value:.{1 + (span[1] - span[0] < 2)}f}", "ma")
        text(complex(bar_x - 30, bar_y + 8), label, "rm")
        length_m = 10 ** np.floor(np.log10(400 / page.scale))
        draw.line([_MARGIN, bar_y + 8, _MARGIN + length_m * page.scale, bar_y + 8], _INK, 3)
        text(complex(_MARGIN + length_m * page.scale / 2, bar_y + 22), f"{length_m:g} m", "ma")
        draw.line([560, bar_y + 8, 600, bar_y + 8], _TRACK, 3)
        draw.ellipse([594, bar_y + 2, 606, bar_y + 14], _TRACK)
        text(complex(616, bar_y + 8), "track, and its end", "lm")
        rose = complex(_WIDTH - _MARGIN - 30, 38)
        arrow = [rose + page.turn * corner for corner in (15, -13 + 8j, -7, -13 - 8j)]
        draw.polygon([(corner.real, corner.imag) for corner in arrow], _INK)
        text(rose + 26 * page.turn, "N", "mm")
        return image


def _lay_out(job: ExportJob) -> _Page:
    """North is up, unless the map is much larger with the track up the page or across it."""
    heading = np.exp(-1j * np.radians(job.stored.first["heading_deg"]))
    turns = np.array([-1j, -1j * heading, heading])
    low_m = np.full((3, 2), np.inf)
    high_m = np.full((3, 2), -np.inf)
    for batch in job.stored.batches():
        level_m = np.concatenate([north_east_m(batch.pings), north_east_m(batch.soundings)]) @ [1, 1j]
        turned_m = np.outer(turns, level_m).view(np.float64).reshape(3, -1, 2)
        low_m = np.minimum(low_m, turned_m.min(axis=1))
        high_m = np.maximum(high_m, turned_m.max(axis=1))
    size_m = high_m - low_m + 2 * job.stored.spacing_m
    scales = ([_WIDTH - 2 * _MARGIN, _MAX_HEIGHT] / size_m).min(axis=1)
    # Of two that are drawn about as large, the one that wastes less of the page.
    best = int(np.argmax(scales / (1 + size_m[:, 1] * scales / _MAX_HEIGHT) * [1.3, 1, 1]))
    scale = float(scales[best])
    tall = size_m[best, 1] * scales[best]
    corner = complex(*(low_m + high_m)[best] / 2) - complex(_WIDTH / 2, _TOP + tall / 2) / scale
    return _Page(complex(turns[best]), scale, corner, int(tall) + _TOP + _BOTTOM)

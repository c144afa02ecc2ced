"""A map of a run's track and soundings. Pillow draws it, so the demo needs no plotting library."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.spatial import KDTree

from rtsas.arrays import Floats, Samples, interpolate_columns
from rtsas.formats.results import NAVIGATION, PICTURE, SOUNDINGS, read_table

_WIDTH, _MARGIN, _TOP, _BOTTOM = 1400, 50, 100, 120
_BACKGROUND, _INK, _TRACK = (18, 22, 28), (225, 229, 235), (255, 120, 90)
_SHALLOW_TO_DEEP = np.array([[250, 235, 140], [130, 205, 140], [55, 160, 155], [45, 105, 155], [55, 50, 115]], float)
_REACH_M = 1.0  # of a sounding's colour


def draw_survey(results: Path, title: str) -> Path:
    """The track runs up the page."""
    rows, soundings = read_table(results / NAVIGATION), read_table(results / SOUNDINGS)
    north = np.exp(-1j * np.radians(rows["heading_deg"][len(rows) // 2]))  # real is up the page, imaginary is right
    track_m, points_m = ((table["north_m"] + 1j * table["east_m"]) * north for table in (rows, soundings))
    all_m = np.concatenate([track_m, points_m])
    wide_m, tall_m = np.ptp(all_m.imag) + 2 * _REACH_M, np.ptp(all_m.real) + 2 * _REACH_M
    scale = (_WIDTH - 2 * _MARGIN) / max(wide_m, tall_m / 1.5)
    middle_m = complex(all_m.real.max() + all_m.real.min(), all_m.imag.max() + all_m.imag.min()) / 2
    height = int(tall_m * scale) + _TOP + _BOTTOM
    centre = complex(_WIDTH / 2, _TOP + tall_m * scale / 2)

    def pixels(level_m: Samples) -> Floats:
        at = centre - 1j * (level_m - middle_m) * scale
        return np.column_stack([at.real, at.imag])

    canvas = np.full((height, _WIDTH, 3), _BACKGROUND, np.uint8)
    shallow_m, deep_m = np.quantile(soundings["down_m"], [0.005, 0.995]) if len(soundings) else (0.0, 1.0)
    if len(soundings):
        depth_m = _gridded(pixels(points_m), soundings["down_m"], canvas.shape[:2], _REACH_M * scale)
        seen = np.isfinite(depth_m)
        canvas[seen] = _colours((depth_m[seen] - shallow_m) / max(deep_m - shallow_m, 1e-6))
    bar_y, bar = height - 70, slice(_WIDTH - _MARGIN - 400, _WIDTH - _MARGIN)
    canvas[bar_y : bar_y + 16, bar] = _colours(np.linspace(0, 1, 400))

    image = Image.fromarray(canvas)
    draw = ImageDraw.Draw(image)

    def text(x: float, y: float, words: str, anchor: str, size: int = 17) -> None:
        draw.text((x, y), words, _INK, ImageFont.load_default(size), anchor)

    track = pixels(track_m)
    draw.line(track.ravel().tolist(), _TRACK, 3)
    draw.regular_polygon((*track[-1].tolist(), 8), 3, fill=_TRACK)
    text(track[0, 0], track[0, 1] + 14, "track", "ma")
    text(_MARGIN, 36, title, "la", 24)
    for share in np.linspace(0, 1, 5).tolist():
        text(bar.start + 400 * share, bar_y + 22, f"{shallow_m + share * (deep_m - shallow_m):.1f}", "ma")
    text(bar.start - 16, bar_y + 8, "depth, m", "rm")
    length_m = 10 ** np.floor(np.log10(400 / scale))
    draw.line([_MARGIN, bar_y + 8, _MARGIN + length_m * scale, bar_y + 8], _INK, 3)
    text(_MARGIN + length_m * scale / 2, bar_y + 22, f"{length_m:g} m", "ma")
    rose, needle = complex(_WIDTH - _MARGIN - 40, 50), -1j * north
    arrow = [rose + needle * corner for corner in (20, -16 + 9j, -9, -16 - 9j)]
    draw.polygon([(corner.real, corner.imag) for corner in arrow], _INK)
    text((rose + 34 * needle).real, (rose + 34 * needle).imag, "N", "mm")
    image.save(results / PICTURE)
    return results / PICTURE


def _gridded(at: Floats, depth_m: Floats, shape: tuple[int, ...], reach: float) -> Floats:
    """A weighted mean of the soundings near each pixel; NaN where there are none."""
    grid = np.stack(np.meshgrid(np.arange(shape[1]), np.arange(shape[0])), axis=-1)
    reach = max(reach, 1.5)
    distance, nearest = KDTree(at).query(grid, k=8, distance_upper_bound=reach)
    weights = np.maximum(1 - distance / reach, 0) ** 2
    total = weights.sum(axis=-1)
    return (weights * np.append(depth_m, 0)[nearest]).sum(axis=-1) / np.where(total > 0, total, np.nan)


def _colours(share: Floats) -> Floats:
    return interpolate_columns(share, np.linspace(0, 1, len(_SHALLOW_TO_DEEP)), _SHALLOW_TO_DEEP)

"""Pictures of what a circle sees, with the aspect that each spot is brightest from as its colour."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from rtsas.arrays import Complexes, Floats32, Octets
from rtsas.imaging.pixels import PixelGrid
from rtsas.multipass.tomography.volume import Volume

SHOWN_DB = 35.0
_PANEL_PIXELS = 420
_SNIPPET_PIXELS = 110
_MAX_PIXELS = 2048
_GAP = 14
_LINE = 20
_WHEEL = 44
_PAPER = (24, 24, 24)
_INK = (230, 230, 230)
_MOST_SNIPPETS = 12  # across


@dataclass(frozen=True)
class _Panel:
    colours: Octets  # (rows, columns, 3) from the top
    size: tuple[float, float]  # width and height, in pixels
    title: str


def level_db(power: Floats32) -> Floats32:
    """Under the greatest."""
    return 10 * np.log10(np.maximum(np.nan_to_num(power / (np.nanmax(power) + np.float32(1e-37))), np.float32(1e-10)))


def coloured(level: Floats32, aspect: Complexes | None = None) -> Octets:
    """(..., 3) from decibels and the mean of exp(j aspect). North is red, and what is bright from all sides is grey."""
    value = np.clip(1 + level / SHOWN_DB, 0, 1)[..., None]
    if aspect is None:
        aspect = np.zeros(level.shape, np.complex64)
    away = np.abs(np.angle(aspect[..., None] * np.exp(-2j * np.pi * np.arange(3) / 3).astype(np.complex64)))
    lacking = np.clip(3 * away / np.pi - 1, 0, 1) * np.minimum(np.abs(aspect), 1)[..., None]
    return np.rint(255 * value * (1 - lacking)).astype(np.uint8)


def write_patch_picture(path: Path, grid: PixelGrid, power: Floats32, aspect: Complexes) -> None:
    size = grid.size_m[::-1] / grid.size_m.max() * np.clip(max(grid.shape), 2 * _PANEL_PIXELS, _MAX_PIXELS)
    title = "North is up. {:.3g} m by {:.3g} m, about north {:.2f}, east {:.2f}".format(*grid.size_m, *grid.centre_m)
    _write(path, [[_Panel(coloured(level_db(power), aspect)[::-1], tuple(size), title)]], True)


def write_projections(path: Path, volume: Volume) -> None:
    """The brightest voxel along each line of sight."""
    level = level_db(volume.power)
    panels = []
    down_m = len(volume.down_m) * (volume.down_m[1] - volume.down_m[0])
    (north_m, east_m) = volume.coarse.size_m
    per_m = _PANEL_PIXELS / max(down_m, north_m, east_m)
    deep = f"{volume.down_m[0]:.2f} to {volume.down_m[-1]:.2f} m deep"
    views = (
        (np.s_[::-1], east_m, north_m, f"From above, north up: {north_m:.2f} by {east_m:.2f} m"),
        (np.s_[:], east_m, down_m, f"From the south: {deep}"),
        (np.s_[:], north_m, down_m, "From the east"),
    )
    for axis, (order, width_m, height_m, title) in enumerate(views):
        aspect = np.take_along_axis(volume.aspect, level.argmax(axis, keepdims=True), axis).squeeze(axis)
        panels.append(_Panel(coloured(level.max(axis), aspect)[order], (per_m * width_m, per_m * height_m), title))
    _write(path, [panels], True)


def write_snippets(path: Path, volume: Volume) -> None:
    size = volume.coarse.size_m[::-1] / volume.coarse.size_m.max() * _SNIPPET_PIXELS
    level = level_db(volume.snippets)
    shown = range(0, len(volume.aspect_rad), -(-len(volume.aspect_rad) // _MOST_SNIPPETS))
    aspect_deg = np.degrees(volume.aspect_rad)
    grazing_deg = np.degrees(volume.grazing_rad)
    rows = [
        [_Panel(coloured(level[row, n, ::-1]), tuple(size), f"{aspect_deg[n]:.0f}°, {each_deg:.1f}°") for n in shown]
        for row, each_deg in enumerate(grazing_deg)
    ]
    _write(path, rows, False, "Each is headed by its aspect and grazing angle. North is up. ")


def write_colour(path: Path, volume: Volume) -> None:
    low, high = volume.frequency_hz[[0, -1]] / 1e3
    rows = [
        [
            _Panel(
                coloured(each.T[::-1]),
                (2 * _PANEL_PIXELS, _SNIPPET_PIXELS),
                f"Grazing angle {np.degrees(each_rad):.1f}°",
            )
        ]
        for each, each_rad in zip(level_db(volume.colour), volume.grazing_rad, strict=True)
    ]
    _write(path, rows, False, f"Aspect runs from 0° to 360°, and frequency up from {low:.1f} to {high:.1f} kHz. ")


def _write(path: Path, rows: Sequence[Sequence[_Panel]], wheel: bool, caption: str = "") -> None:
    font = ImageFont.load_default(14)
    placed = []
    top = _GAP
    caption += f"Black is {SHOWN_DB:g} dB under the brightest." + (
        " Colour is the side that a spot is brightest from." if wheel else ""
    )
    right = _GAP + int(font.getlength(caption)) + (3 * _WHEEL if wheel else 0)
    for row in rows:
        left = _GAP
        sizes = [(max(round(each.size[0]), 1), max(round(each.size[1]), 1)) for each in row]
        for panel, size in zip(row, sizes, strict=True):
            placed.append(
                (
                    left,
                    top,
                    Image.fromarray(np.ascontiguousarray(panel.colours)).resize(size, Image.Resampling.BILINEAR),
                    panel.title,
                )
            )
            left += max(size[0], int(font.getlength(panel.title))) + _GAP
        right = max(right, left - _GAP)
        top = top + _LINE + max(size[1] for size in sizes) + _GAP
    sheet = Image.new("RGB", (right + _GAP, top + (_WHEEL + _LINE if wheel else _LINE) + _GAP), _PAPER)
    draw = ImageDraw.Draw(sheet)
    for left, upper, image, title in placed:
        draw.text((left, upper), title, _INK, font)
        sheet.paste(image, (left, upper + _LINE))
    draw.text((_GAP, top), caption, _INK, font)
    if wheel:
        across = np.linspace(-1, 1, _WHEEL)
        aspect = (-across[:, None] + 1j * across).astype(np.complex64)
        disc = Image.fromarray(coloured(np.zeros(aspect.shape, np.float32), aspect))
        sheet.paste(disc, (right - _WHEEL, top + _LINE), Image.fromarray(np.abs(aspect) <= 1))
        draw.text((right - _WHEEL / 2, top), "N", _INK, font, "ma")
    sheet.save(path, "PNG")

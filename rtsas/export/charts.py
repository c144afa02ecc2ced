"""Small line charts, as SVG to put inside a page."""

from collections.abc import Sequence
from html import escape

import numpy as np

from rtsas.arrays import Floats

_WIDTH = 340
_HEIGHT = 210
_LEFT = 46
_RIGHT = 14
_TOP = 10
_BOTTOM = 38


def line_chart(
    x: Floats,
    y: Floats,
    x_label: str,
    y_label: str,
    y_span: tuple[float, float],
    bands: Sequence[tuple[float, float]] = (),
) -> str:
    """The line breaks at NaN. `y_span` is from the bottom of the chart to its top. `bands` of x are shaded."""
    x_span = (float(x.min()), float(x.max())) if np.ptp(x) else (float(x[0]) - 1, float(x[0]) + 1)

    def across(value: Floats) -> Floats:
        return _LEFT + (value - x_span[0]) / (x_span[1] - x_span[0]) * (_WIDTH - _LEFT - _RIGHT)

    def down(value: Floats) -> Floats:
        return _TOP + (y_span[1] - value) / (y_span[1] - y_span[0]) * (_HEIGHT - _TOP - _BOTTOM)

    parts = []
    base = _HEIGHT - _BOTTOM
    x_ticks = _ticks(*x_span)
    y_ticks = _ticks(*sorted(y_span))
    for tick, at in zip(x_ticks, across(x_ticks), strict=True):
        parts.append(f'<path class="rule" d="M{at:.0f} {_TOP}V{base}"/>')
        parts.append(f'<text x="{at:.0f}" y="{base + 15}" text-anchor="middle">{tick:g}</text>')
    for tick, at in zip(y_ticks, down(y_ticks), strict=True):
        parts.append(f'<path class="rule" d="M{_LEFT} {at:.0f}H{_WIDTH - _RIGHT}"/>')
        parts.append(f'<text x="{_LEFT - 5}" y="{at + 4:.0f}" text-anchor="end">{tick:g}</text>')
    for left, right in across(np.clip(np.reshape(bands, (-1, 2)), *x_span)):
        parts.append(f'<path class="band" d="M{left:.1f} {_TOP}H{right:.1f}V{base}H{left:.1f}z"/>')
    drawn = np.isfinite(y)
    moves = np.where(np.append(False, drawn[:-1]), "L", "M")
    line = "".join(
        f"{m}{a:.1f} {d:.1f}h0" for m, a, d in zip(moves[drawn], across(x[drawn]), down(y[drawn]), strict=True)
    )
    return (
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(y_label)} against {escape(x_label)}">'
        f'{"".join(parts)}<path class="line" d="{line}"/>'
        f'<text x="{(_WIDTH + _LEFT) / 2}" y="{_HEIGHT - 4}" text-anchor="middle">{escape(x_label)}</text>'
        f'<text transform="translate(11 {base / 2})rotate(-90)" text-anchor="middle">{escape(y_label)}</text></svg>'
    )


def _ticks(low: float, high: float) -> Floats:
    steps = 10 ** np.floor(np.log10((high - low) / 5)) * np.array([1, 2, 5, 10])
    step = steps[np.argmax((high - low) / steps <= 5.5)]
    return np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1) * step + 0.0

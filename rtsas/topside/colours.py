"""Colour maps whose lightness rises evenly, so that equal steps look equal. They are paths through Oklab."""

import numpy as np

from rtsas.arrays import Floats, Octets

# Ottosson 2020, "A perceptual color space for image processing".
_CONES = np.array(
    [[1, 0.3963377774, 0.2158037573], [1, -0.1055613458, -0.0638541728], [1, -0.0894841775, -1.291485548]]
)
_LINEAR_RGB = np.array(
    [
        [4.0767416621, -3.3077115913, 0.2309699292],
        [-1.2684380046, 2.6097574011, -0.3413193965],
        [-0.0041960863, -0.7034186147, 1.707614701],
    ]
)


def _ramp(lightness: tuple[float, float], chroma: list[float], hue_deg: list[float]) -> Octets:
    """(256, 3) sRGB. Chroma and hue are given at even steps along it."""

    def along(knots: list[float] | tuple[float, float]) -> Floats:
        return np.interp(np.linspace(0, 1, 256), np.linspace(0, 1, len(knots)), knots)

    colour = along(chroma) * np.exp(1j * np.radians(along(hue_deg)))
    linear = np.clip(
        (np.column_stack([along(lightness), colour.real, colour.imag]) @ _CONES.T) ** 3 @ _LINEAR_RGB.T, 0, 1
    )
    return (
        (255 * np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear))
        .round()
        .astype(np.uint8)
    )


RAMPS = {
    "image": _ramp((0.13, 0.98), [0.005, 0.06, 0.1, 0.11, 0.025], [50, 55, 65, 78, 95]),
    "depth": _ramp((0.93, 0.32), [0.12, 0.13, 0.095, 0.1, 0.11], [105, 150, 195, 245, 290]),
    "coverage": _ramp((0.2, 0.76), [0.07, 0.1, 0.1, 0.08, 0.1], [340, 310, 270, 220, 170]),
}
#: The levels over an ordinary seafloor's that the ends of the image's ramp stand for.
SHOWN_DB = -14.0, 11.0

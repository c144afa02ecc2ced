"""Echo levels and their weights as lossy WebP, for the link and for the map's memory."""

import io

import numpy as np
from PIL import Image

from rtsas.arrays import Octets
from rtsas.errors import InputError

MAX_SIDE = 512


def webp(pixels: Octets, quality: int) -> bytes:
    """Of (I, J, 2) grey or (I, J, 4) colour. Alpha is kept exactly. The quickest method costs a tenth in size."""
    Image.fromarray(pixels).convert("RGBA").save(data := io.BytesIO(), "WEBP", quality=quality, method=0)
    return data.getvalue()


def packed(levels: Octets, weights: Octets, quality: int = 50) -> bytes:
    return webp(np.stack([levels, weights], axis=-1), quality)


def unpacked(data: bytes) -> tuple[Octets, Octets]:
    try:
        with Image.open(io.BytesIO(data), formats=["WEBP"]) as image:
            if max(image.size) > MAX_SIDE:
                raise ValueError
            pixels = np.array(image.convert("LA"))
    except (OSError, ValueError, Image.DecompressionBombError):
        raise InputError("malformed picture") from None
    return pixels[..., 0], pixels[..., 1]

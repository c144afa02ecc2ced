"""Forms a tile's message from its aperture."""

from collections.abc import Generator

import numpy as np

from rtsas.arrays import Floats
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.coverage import Coverage
from rtsas.imaging.gain import RangeGain
from rtsas.imaging.knots import MIN_FILL
from rtsas.imaging.pixels import PixelGrid
from rtsas.messages import ImageTile


def form_tile_in_steps(
    aperture: Aperture, grid: PixelGrid, down_m: Floats, gain: RangeGain
) -> Generator[None, None, ImageTile | None]:
    """Yields every few milliseconds. Returns None if no part of the grid has enough of the aperture to be mapped."""
    coverage = Coverage.of(aperture, grid, down_m)
    if coverage.weight.max() < MIN_FILL:
        return None
    yield
    image = yield from aperture.image_in_steps(grid, down_m)
    last_ping = aperture.pings[-1]
    return ImageTile(
        name=aperture.head.name,
        side=aperture.head.side,
        number=last_ping.number,
        time_s=last_ping.time_s,
        first_m=grid.first_m,
        pixel_m=grid.pixel_m,
        resolution_m=np.array(aperture.beam.resolution_m),
        image=image,
        gain_db=aperture.gain_db,
        down_m=coverage.down_m,
        weight=coverage.weight,
        even_db=gain.background_db(aperture, coverage),
        sonar_m=aperture.tx_m[len(aperture.pings) // 2],
        origin_deg=last_ping.origin_deg,
    )

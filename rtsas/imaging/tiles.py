"""From a tile's pings to its message."""

from collections.abc import Generator

import numpy as np

from rtsas.arrays import Floats
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.coverage import Coverage
from rtsas.imaging.gain import RangeGain
from rtsas.imaging.knots import MIN_FILL
from rtsas.imaging.pixels import PixelGrid
from rtsas.messages import ImageTile


def forming_tile(
    look: Aperture, grid: PixelGrid, down_m: Floats, gain: RangeGain
) -> Generator[None, None, ImageTile | None]:
    """None if the look barely touches the grid."""
    coverage = Coverage.of(look, grid, down_m)
    last = look.pings[-1]
    if coverage.weight.max() < MIN_FILL:
        return None
    yield
    return ImageTile(
        name=look.head.name,
        side=look.head.side,
        number=last.number,
        time_s=last.time_s,
        first_m=grid.first_m,
        pixel_m=grid.pixel_m,
        resolution_m=np.array(look.beam.resolution_m),
        image=(yield from look.forming(grid, down_m)),
        gain_db=look.gain_db,
        down_m=coverage.down_m,
        weight=coverage.weight,
        even_db=gain.even_db(look, coverage),
        sonar_m=look.tx_m[len(look.pings) // 2],
        origin_deg=last.origin_deg,
    )

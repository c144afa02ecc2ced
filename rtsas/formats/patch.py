"""One complex image, and its file (docs/formats.md)."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from rtsas.arrays import Complexes, Floats, Samples
from rtsas.formats.hdf5 import write_hdf5

FORMAT = "rtsas-patch"
FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class ImagePatch:
    """A synthetic aperture image of a patch of seafloor, by north and then east, both rising."""

    north_m: Floats  # (I,)
    east_m: Floats  # (J,)
    down_m: Floats  # (I, J) the focus surface
    image: Complexes  # (rows, I, J) with the carrier's phase
    pixel_m: float
    resolution_m: Floats  # (2,) along the track and in slant range
    carrier_hz: float
    gain_db: float  # by which it stands above a sum of the sonar's own samples
    origin_deg: Floats | None  # (2,) latitude and longitude of north = east = 0
    pings: int  # that were summed


def write_patch(path: Path, patch: ImagePatch, more: Mapping[str, Samples]) -> None:
    """With `more` datasets."""
    datasets: dict[str, Samples] = {
        "north_m": patch.north_m,
        "east_m": patch.east_m,
        "down_m": patch.down_m,
        "image": patch.image,
    }
    attributes = {"gain_db": patch.gain_db, "carrier_hz": patch.carrier_hz, "resolution_m": patch.resolution_m}
    if patch.origin_deg is not None:
        attributes["origin_deg"] = patch.origin_deg
    write_hdf5(path, FORMAT, FORMAT_VERSION, datasets | dict(more), attributes)

"""Writes a tomographic volume, as HDF5 and for ParaView (docs/formats.md)."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from rtsas.arrays import Floats, Floats32, Octets, Samples
from rtsas.formats.hdf5 import write_hdf5
from rtsas.multipass.tomography.volume import Volume

FORMAT = "rtsas-volume"
FORMAT_VERSION = 1


def write_volume(path: Path, volume: Volume, more: Mapping[str, Samples], attributes: Mapping[str, object]) -> None:
    spectrum, wavenumbers = volume.spectrum()
    level, coarse = ({"north_m": grid.axes_m[0], "east_m": grid.axes_m[1]} for grid in (volume.grid, volume.coarse))
    angles = {"grazing_deg": np.degrees(volume.grazing_rad), "aspect_deg": np.degrees(volume.aspect_rad)}
    groups: dict[str, Mapping[str, Samples]] = {
        "": {"down_m": volume.down_m, **level, "volume": volume.image},
        "spectrum/": dict(
            zip(("down_rad_m", "north_rad_m", "east_rad_m", "values"), (*wavenumbers, spectrum), strict=True)
        ),
        "sub_apertures/": {**coarse, "power": volume.power, "aspect": volume.aspect},
        "snippets/": {**angles, **coarse, "power": volume.snippets},
        "colour/": {
            **angles,
            "aspect_deg": np.degrees(volume.colour_aspect_rad),
            "frequency_hz": volume.frequency_hz,
            "power": volume.colour,
        },
    }
    datasets = {group + name: values for group, each in groups.items() for name, values in each.items()}
    write_hdf5(path, FORMAT, FORMAT_VERSION, datasets | dict(more), attributes)


def write_vtk(path: Path, first_m: Floats, steps_m: Floats, level_db: Floats32, colours: Octets) -> None:
    """Legacy VTK, with x east, y north and z up. The rest are by down, north and east, with colours' RGB last."""
    counts = level_db.shape[::-1]
    bottom_m = first_m[0] + steps_m[0] * (len(level_db) - 1)
    lines = (
        "# vtk DataFile Version 3.0",
        f"{FORMAT} {FORMAT_VERSION}: x east, y north, z up, in metres",
        "BINARY",
        "DATASET STRUCTURED_POINTS",
        "DIMENSIONS {} {} {}".format(*counts),
        f"ORIGIN {first_m[2]:.6f} {first_m[1]:.6f} {-bottom_m:.6f}",
        "SPACING {:.9g} {:.9g} {:.9g}".format(*steps_m[::-1]),
        f"POINT_DATA {level_db.size}",
        "SCALARS level_db float 1",
        "LOOKUP_TABLE default\n",
    )
    with path.open("wb") as file:
        file.write("\n".join(lines).encode() + level_db[::-1].astype(">f4").tobytes())
        file.write(f"\nFIELD more 1\naspect_colour 3 {level_db.size} unsigned_char\n".encode())
        file.write(colours[::-1].tobytes() + b"\n")

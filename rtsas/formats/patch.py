"""Writes one complex image (docs/formats.md)."""

import io
from collections.abc import Mapping
from pathlib import Path

import h5py

from rtsas import __version__
from rtsas.arrays import Samples

FORMAT, FORMAT_VERSION = "rtsas-patch", 1


def write_patch(path: Path, datasets: Mapping[str, Samples], attributes: Mapping[str, object]) -> None:
    write_hdf5(path, FORMAT, FORMAT_VERSION, datasets, attributes)


def write_hdf5(
    path: Path, kind: str, version: int, datasets: Mapping[str, Samples], attributes: Mapping[str, object]
) -> None:
    # HDF5 can crash on a full disk, so it writes to memory.
    with h5py.File(whole := io.BytesIO(), "w") as file:
        file.attrs.update(format=kind, version=version, rtsas_version=__version__, **attributes)
        file.update(datasets)
    path.write_bytes(whole.getbuffer())

"""Writes one complex image (docs/formats.md)."""

from collections.abc import Mapping
from pathlib import Path

from rtsas.arrays import Samples
from rtsas.formats.hdf5 import write_hdf5

FORMAT = "rtsas-patch"
FORMAT_VERSION = 1


def write_patch(path: Path, datasets: Mapping[str, Samples], attributes: Mapping[str, object]) -> None:
    write_hdf5(path, FORMAT, FORMAT_VERSION, datasets, attributes)

"""The parts of `rtsas tomography` that a worker can do. They meet through files in one scratch folder."""

import argparse
import io
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from rtsas.arrays import Complexes, Ints, Samples
from rtsas.cli.passes import read_scan
from rtsas.formats.aligned import Aligned
from rtsas.formats.whole import write_whole
from rtsas.multipass.tomography.array import VerticalArray
from rtsas.multipass.tomography.slices import beamform_slices
from rtsas.multipass.tomography.views import ElevationView, VolumeBox, views

PATH_FLAGS = "sound_speed", "config"
FLAGS = *PATH_FLAGS, "cast", "down"


def carry_out_part(order: dict[str, Any], order_path: Path) -> None:
    box = VolumeBox(**order["box"])
    if "survey" in order:
        flags = {name: value and Path(value) if name in PATH_FLAGS else value for name, value in order["flags"].items()}
        scan = read_scan(
            argparse.Namespace(**flags),
            Path(order["survey"]),
            order["name"],
            order_path.parent,
            lambda *_: nullcontext(lambda: None),
        )
        save_views(order_path, views(scan.along(Aligned(Path(order["aligned"])).track(order["name"], scan.track)), box))
    else:
        array = VerticalArray(box, [view for path in order["views"] for view in load_views(Path(path))])
        bins, spectra = beamform_slices(array, order["slices"], order["sparse"])
        _save(order_path, {"bins": bins, "spectra": spectra})


def save_views(order_path: Path, found: Iterable[ElevationView]) -> None:
    _save(order_path, {f"{n}.{name}": values for n, view in enumerate(found) for name, values in vars(view).items()})


def load_views(order_path: Path) -> list[ElevationView]:
    with np.load(order_path.with_suffix(".npz")) as file:
        numbers = dict.fromkeys(name.partition(".")[0] for name in file)
        return [ElevationView(*(file[f"{n}.{name}"][()] for name in ElevationView.__annotations__)) for n in numbers]


def load_slices(order_path: Path) -> tuple[Ints, Complexes]:
    with np.load(order_path.with_suffix(".npz")) as file:
        return file["bins"], file["spectra"]


def _save(order_path: Path, arrays: dict[str, Samples]) -> None:
    np.savez(data := io.BytesIO(), **arrays)  # type: ignore[arg-type]
    write_whole(order_path.with_suffix(".npz"), data.getvalue(), lasting=False)

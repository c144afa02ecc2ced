"""Holds a whole pass's echoes in a scratch file, so that memory does not limit its length."""

import mmap
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtsas.arrays import Samples
from rtsas.imaging.navigated_ping import NavigatedPing


def spool_pings(shots: Iterable[NavigatedPing], folder: Path) -> list[NavigatedPing]:
    """The same shots, of which there is at least one. The file goes when the last of them does."""

    def holding(shot: NavigatedPing, samples: Samples) -> NavigatedPing:
        return replace(shot, record=replace(shot.record, samples=samples))

    with tempfile.TemporaryFile(dir=folder) as file:
        emptied = []
        for shot in shots:
            emptied.append((holding(shot, np.empty(0)), file.tell(), shot.record.samples.shape))
            file.write(shot.record.samples.data)
        file.flush()
        # The kernels take only arrays that could be written to.
        mapped = mmap.mmap(file.fileno(), 0)
    return [holding(shot, np.ndarray(shape, np.uint16, mapped, start)) for shot, start, shape in emptied]

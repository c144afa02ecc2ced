"""Holds a whole pass's echoes in a scratch file, so that memory does not limit its length."""

import mmap
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtsas.arrays import Samples
from rtsas.imaging.navigated_ping import NavigatedPing


def spool_pings(pings: Iterable[NavigatedPing], folder: Path | None) -> list[NavigatedPing]:
    """The same pings, of which there is at least one. The file goes when the last of them does.

    With no `folder`, it is in the system's temporary one.
    """

    def holding(ping: NavigatedPing, samples: Samples) -> NavigatedPing:
        return replace(ping, record=replace(ping.record, samples=samples))

    with tempfile.TemporaryFile(dir=folder) as file:
        emptied = []
        for ping in pings:
            emptied.append((holding(ping, np.empty(0)), file.tell(), ping.record.samples.shape))
            file.write(ping.record.samples.data)
        file.flush()
        # The kernels take only arrays that could be written to.
        mapped = mmap.mmap(file.fileno(), 0)
    return [holding(ping, np.ndarray(shape, np.uint16, mapped, start)) for ping, start, shape in emptied]

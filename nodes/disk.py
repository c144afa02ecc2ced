"""How much a node may still write."""

import shutil
from contextlib import suppress
from pathlib import Path


def room_bytes(folder: Path, reserve_bytes: float = 0) -> int:
    """On the disk where that folder is, or will be made. -1 if there is no telling."""
    for place in (folder, *folder.absolute().parents):
        with suppress(OSError):
            return max(int(shutil.disk_usage(place).free - reserve_bytes), 0)
    return -1

"""Process-wide settings that every command wants."""

import atexit
import ctypes
import gc
import os
from contextlib import suppress

_THREAD_LIMITS = "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # glibc's malloc.h


def prefault_heap() -> None:
    """Touch the memory that the first ping will need, so that it does not have to."""
    bytearray(b"\1") * (24 << 20)


def tune_process() -> None:
    """Call before numpy is imported."""
    # The matrices are tiny, and each node has at most a core.
    os.environ.update(dict.fromkeys(_THREAD_LIMITS, "1"))
    # Imports make objects by the hundred thousand, and none is garbage. Nor need they be searched again on leaving.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    # Left alone, glibc hands each ping's buffers back to the kernel, and the next ping pays to fault them in again.
    with suppress(AttributeError, OSError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)

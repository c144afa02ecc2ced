"""Complex echoes stored as bfloat16: the upper half of each float32.

One aperture holds a hundred pings or more, and this halves their memory. The rounding error is 55 dB below the sample.
"""

from typing import Annotated

import numpy as np
from numba import types

from rtsas.arrays import Complexes, Samples
from rtsas.kernels.jit import kernel

Bfloat16s3D = Annotated[Samples, types.uint16[:, :, :]]

DROPPED_BITS = 16
_HALF_ULP = 1 << (DROPPED_BITS - 1)  # added before the shift, to round to nearest


def to_bfloat16(samples: Complexes) -> Samples:
    """(rows, elements, 2 N) uint16, real and imaginary parts interleaved, from (rows, elements, N) complex64."""
    return _round_to_upper_half(np.ascontiguousarray(samples).view(np.uint32))


def from_bfloat16(packed: Samples) -> Complexes:
    """(..., N) complex64 from (..., 2 N) uint16."""
    return (packed.astype(np.uint32) << DROPPED_BITS).view(np.complex64)


@kernel("u2[:, :, ::1](u4[:, :, ::1])")
def _round_to_upper_half(bits: Samples) -> Samples:
    packed = np.empty(bits.size, np.uint16)
    flat = bits.reshape(-1)
    for i in range(len(flat)):
        packed[i] = np.uint32(flat[i] + np.uint32(_HALF_ULP)) >> np.uint32(DROPPED_BITS)
    return packed.reshape(bits.shape)

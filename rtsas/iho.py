"""The limits on vertical uncertainty in IHO S-44, edition 6."""

import numpy as np

from rtsas.arrays import Floats, Ints

ORDERS = "exclusive", "special", "1a", "2", "none"  # order 1b has the same limit as 1a
UNGRADED = ORDERS.index("none")
SIGMAS_95 = 1.96
_A_M, _B = np.array([[0.15, 0.0075], [0.25, 0.0075], [0.5, 0.013], [1.0, 0.023]]).T[..., None]


def iho_order(depth_m: Floats, sigma_m: Floats) -> Ints:
    """(S,) the strictest of ORDERS that allows the uncertainty. At 95%, that may be hypot(a, b depth)."""
    return np.add.reduce((SIGMAS_95 * sigma_m) ** 2 > _A_M**2 + (_B * np.maximum(depth_m, 0)) ** 2)

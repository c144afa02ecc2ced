"""A head's redundant phase centre (RPC) delays, in the form that kernels take."""

from typing import NamedTuple

from rtsas.kernels.typed import Flags2D, Floats2D
from rtsas.messages import HeadDelays


class RpcDelays(NamedTuple):
    """The (P, Q) fields of `HeadDelays`: P pairs of arrays in Q range windows."""

    valid: Flags2D
    expected_s: Floats2D
    slope_s_rad: Floats2D
    delay_s: Floats2D
    sigma_s: Floats2D
    coarse_s: Floats2D
    coarse_sigma_s: Floats2D
    coherence: Floats2D


def rpc_delays(delays: HeadDelays) -> RpcDelays:
    return RpcDelays(
        delays.valid,
        delays.expected_s,
        delays.slope_s_rad,
        delays.delay_s,
        delays.sigma_s,
        delays.coarse_s,
        delays.coarse_sigma_s,
        delays.coherence,
    )

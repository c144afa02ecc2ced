"""The classic slant-plane method (Thomas 2020, 3.2.1.1), kept as a baseline.

It uses one row of one side, and takes all of the delay for motion towards the middle of the swath. It has
no model of the seafloor's shape, so motion across that line is left to the DVL and the depth gauge.
"""

from dataclasses import replace

import numpy as np

from rtsas.arrays import Floats
from rtsas.messages import Delays
from rtsas.navigation.micronav.echo_model import LineOfSightDisplacements, RpcDisplacements


def one_array(message: Delays) -> Delays:
    """Only the first head, and only the delays of its top row against itself."""
    heads = []
    for delays in message.heads[:1]:
        top = delays.head.same_row & (delays.head.array_pairs[:, 0] == 0)
        heads.append(replace(delays, valid=delays.valid & top[:, None]))
    return replace(message, heads=tuple(heads))


def swath_mean(observed: LineOfSightDisplacements) -> LineOfSightDisplacements:
    """Give every window the swath's weighted mean: one displacement, in one direction, at one time."""
    windows = observed.displacements
    weights = observed.usable / windows.sigma_m**2
    weights /= weights.sum()

    def mean(values: Floats) -> Floats:
        return np.full(values.shape, weights @ values)

    averaged = RpcDisplacements(
        residual_m=mean(windows.residual_m),
        sigma_m=windows.sigma_m,
        direction=mean(windows.direction),
        taylor_terms=mean(windows.taylor_terms),
        lever_arm_m=np.stack([mean(each) for each in windows.lever_arm_m]),
        head_step_m=mean(windows.head_step_m),
        sound_speed_jacobian_m=mean(windows.sound_speed_jacobian_m),
    )
    coarse_residual_m = observed.coarse_residual_m - windows.residual_m + averaged.residual_m
    return observed._replace(displacements=averaged, coarse_residual_m=coarse_residual_m)

"""The classic slant-plane method (Thomas 2020, 3.2.1.1), kept as a baseline.

It uses one row of one side, and takes all of the delay for motion towards the middle of the swath. It knows
nothing of the seafloor's shape, so motion across that line is left to the DVL and the depth gauge.
"""

from dataclasses import replace

import numpy as np

from rtsas.arrays import Floats
from rtsas.messages import Delays
from rtsas.navigation.micronav.echo_model import Displacements, Sightlines


def one_array(message: Delays) -> Delays:
    """Only the first head, and only the delays of its top row against itself."""
    heads = []
    for delays in message.heads[:1]:
        top = delays.head.same_row & (delays.head.array_pairs[:, 0] == 0)
        heads.append(replace(delays, valid=delays.valid & top[:, None]))
    return replace(message, heads=tuple(heads))


def flattened(lines: Sightlines) -> Sightlines:
    """Every window is given the swath's mean: one displacement, in one direction, at one time."""
    moved = lines.displacements
    weights = lines.usable / moved.sigma_m**2
    weights /= weights.sum()

    def mean(values: Floats) -> Floats:
        return np.full(values.shape, weights @ values)

    lever_m = np.stack([mean(each) for each in moved.lever_m])
    flat = Displacements(
        mean(moved.misfit_m),
        moved.sigma_m,
        mean(moved.direction),
        mean(moved.terms),
        lever_m,
        mean(moved.head_m),
        mean(moved.by_sound_speed_m),
    )
    coarse_misfit_m = lines.coarse_misfit_m - moved.misfit_m + flat.misfit_m
    return replace(lines, displacements=flat, coarse_misfit_m=coarse_misfit_m)

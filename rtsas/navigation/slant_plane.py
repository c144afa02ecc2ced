"""The classic slant-plane method (Thomas 2020, 3.2.1.1), kept as a baseline.

It uses one row of one side, and takes all of the delay for motion towards the middle of the swath. It knows
nothing of the seafloor's shape, so motion across that line is left to the DVL and the depth gauge.
"""

from dataclasses import replace

import numpy as np

from rtsas.arrays import unit
from rtsas.messages import Delays
from rtsas.navigation.echo_model import Sightlines


def one_array(message: Delays) -> Delays:
    """Only the first head, and only the delays of its top row against itself."""
    heads = []
    for delays in message.heads[:1]:
        top = delays.head.same_row & (delays.head.array_pairs[:, 0] == 0)
        heads.append(replace(delays, valid=delays.valid & top[:, None]))
    return replace(message, heads=tuple(heads))


def flattened(lines: Sightlines) -> Sightlines:
    """Every window is taken to look the same way, and to hear at the same time."""
    moved = lines.displacements
    weights = lines.usable / moved.sigma_m**2
    weights /= weights.sum()
    direction = np.broadcast_to(unit(weights @ moved.direction), moved.direction.shape)
    terms = np.broadcast_to(weights @ moved.terms, moved.terms.shape)
    return replace(lines, displacements=replace(moved, direction=direction, terms=terms))

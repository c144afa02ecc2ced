"""Applies the installation model to a ping's samples, and to the sensors' samples."""

from collections import Counter
from dataclasses import replace
from typing import TypeVar

import numpy as np

from rtsas.arrays import Samples
from rtsas.errors import InputError
from rtsas.installation import AS_DRAWN, HeadWiring, Installation
from rtsas.messages import Attitude, Depth, Dvl, Echoes, Fix, Position
from rtsas.sonar import Head

Sensor = TypeVar("Sensor", bound=Attitude | Dvl | Depth | Position | Fix)


class Rewiring:
    """Rows must already run from top to bottom, and elements from aft to fore."""

    def __init__(self, installation: Installation) -> None:
        self.installation = installation
        self._heads: dict[str, tuple[Head, Head]] = {}  # as given and as corrected; later stages cache by identity

    def applied(self, heads: tuple[Echoes, ...], rejected: Counter[str]) -> tuple[Echoes, ...]:
        """Raises InputError if the sides cannot be swapped."""
        names = [echoes.head.name for echoes in heads]
        absent = [wiring.name for wiring in self.installation.head if wiring.name not in names]
        rejected.update(f"installation.head names {name:.40}, which the ping does not have" for name in absent)
        return self._each_rewired(_sides_swapped(heads) if self.installation.swap_sides else heads, rejected)

    def undone(self, heads: tuple[Echoes, ...]) -> tuple[Echoes, ...]:
        """Every correction is its own inverse."""
        heads = self._each_rewired(heads, Counter())
        return _sides_swapped(heads) if self.installation.swap_sides else heads

    def _each_rewired(self, heads: tuple[Echoes, ...], rejected: Counter[str]) -> tuple[Echoes, ...]:
        if not self.installation.head:
            return heads
        wirings = (self.installation.wiring_of(echoes.head.name) for echoes in heads)
        return tuple(
            Echoes(self._head(echoes.head, wiring), _rewired_samples(echoes.samples, wiring, rejected))
            for echoes, wiring in zip(heads, wirings, strict=True)
        )

    def _head(self, head: Head, wiring: HeadWiring) -> Head:
        if not (wiring.conjugate_replica or wiring.reverse_replica):
            return head
        if head.name not in self._heads or self._heads[head.name][0] is not head:
            replica = head.replica.conj() if wiring.conjugate_replica else head.replica
            replica = replica[::-1].copy() if wiring.reverse_replica else replica
            self._heads[head.name] = head, replace(head, replica=replica)
        return self._heads[head.name][1]


def can_swap_sides(heads: tuple[Echoes, ...]) -> bool:
    port, starboard = ([each.samples.shape for each in heads if each.head.side == side] for side in (-1, 1))
    return port == starboard


def _sides_swapped(heads: tuple[Echoes, ...]) -> tuple[Echoes, ...]:
    """The first port head's samples go to the first starboard head, and so on. The heads' descriptions stay."""
    if not can_swap_sides(heads):
        raise InputError("installation.swap_sides needs port and starboard heads whose samples have the same shape")
    samples = {side: [each.samples for each in heads if each.head.side == -side] for side in (-1.0, 1.0)}
    return tuple(Echoes(echoes.head, samples[echoes.head.side].pop(0)) for echoes in heads)


def _rewired_samples(samples: Samples, wiring: HeadWiring, rejected: Counter[str]) -> Samples:
    if wiring.reverse_rows or wiring.reverse_elements:
        samples = samples[:: -1 if wiring.reverse_rows else 1, :: -1 if wiring.reverse_elements else 1].copy()
    if not wiring.conjugate_samples:
        return samples
    if samples.ndim == 3 and not np.iscomplexobj(samples):
        rejected[f"installation.head cannot conjugate the real samples of {wiring.name:.40}"] += 1
        return samples
    if samples.ndim == 3:
        return samples.conj()
    conjugated = samples.copy()
    # The most negative integer has no opposite.
    lowest = -np.iinfo(samples.dtype).max if samples.dtype.kind == "i" else -np.inf
    conjugated[..., 1] = -np.maximum(samples[..., 1], samples.dtype.type(lowest))
    return conjugated


def corrected_samples(message: Sensor, installation: Installation) -> Sensor:
    """A message whose shapes are wrong is left for the sensor store to refuse."""
    if installation == AS_DRAWN:
        return message
    if isinstance(message, Attitude) and message.angles_deg.shape[-1:] == (3,):
        return replace(message, angles_deg=installation.true_angles_deg(message.angles_deg))
    if isinstance(message, Dvl) and message.velocity_m_s.shape[-1:] == (3,):
        return replace(message, velocity_m_s=message.velocity_m_s @ installation.body_from_dvl().T)
    if isinstance(message, Depth):
        return replace(message, depth_m=installation.depth_sign * message.depth_m)
    return message

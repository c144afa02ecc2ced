"""The mistakes of a first installation. They change what is reported, and nothing in the water."""

from dataclasses import dataclass, replace

import numpy as np

from rtsas.errors import InputError, naming
from rtsas.messages import Attitude, Depth, Dvl, Echoes, Input, RawPing
from rtsas.settings import choice, number, switch, text

from ..rigs import Rig

_SIDES = "none", "port", "starboard", "both"
_BY_SIDE = "samples_conjugated", "replica_conjugated", "elements_reversed", "rows_swapped"


def _signed_axes(written: str) -> tuple[list[int], list[int]]:
    """For each axis as it is reported, the true axis that it holds, and its sign."""
    words = written.lower().replace(" ", "").split(",")
    names = [word.removeprefix("-") for word in words]
    if sorted(names) != ["x", "y", "z"]:
        raise InputError('it must have each of x, y and z once, as in "y,x,-z"')
    return ["xyz".index(name) for name in names], [-1 if word.startswith("-") else 1 for word in words]


@dataclass(frozen=True)
class Mistakes:
    """They act in this order. So after `sides_swapped`, a side means the samples that are reported under its name."""

    sides_swapped: bool = switch()
    samples_conjugated: str = choice(*_SIDES)
    replica_conjugated: str = choice(*_SIDES)
    elements_reversed: str = choice(*_SIDES)
    rows_swapped: str = choice(*_SIDES)
    roll_negated: bool = switch()
    pitch_negated: bool = switch()
    heading_negated: bool = switch()
    heading_from_east: bool = switch()  # and anticlockwise
    attitude_in_radians: bool = switch()
    depth_negated: bool = switch()
    dvl_axes: str = text(_signed_axes, "x,y,z")  # the true axes that are reported as forward, starboard and down
    sonar_clock_ahead_s: float = number(0.0, -3600, 3600)

    def check(self, rig: Rig) -> None:
        """Raises InputError, in words that start with the key, for a mistake that could have no effect."""
        for key in _BY_SIDE:
            if (side := getattr(self, key)) not in (sides := ("none", *rig.sides, "both")):
                raise InputError(f"{key} is {side!r}; it must be one of {', '.join(sides)}")
        if self.sides_swapped and len(rig.sides) < 2:
            raise InputError("sides_swapped needs a sonar with two sides")
        with naming(f"dvl_axes is {self.dvl_axes!r}; "):
            _signed_axes(self.dvl_axes)

    def sent(self, message: Input) -> Input:
        if self == _NONE:
            return message
        match message:
            case RawPing():
                cables = message.heads[::-1] if self.sides_swapped else message.heads
                heads = (Echoes(own.head, wired.samples) for own, wired in zip(message.heads, cables, strict=True))
                stamp_s = message.time_s + self.sonar_clock_ahead_s
                return RawPing(message.number, stamp_s, tuple(map(self._echoes, heads)))
            case Attitude():
                return self._attitude(message)
            case Depth() if self.depth_negated:
                return replace(message, depth_m=-message.depth_m)
            case Dvl():
                axes, signs = _signed_axes(self.dvl_axes)
                return replace(message, velocity_m_s=message.velocity_m_s[:, axes] * signs)
        return message

    def _echoes(self, echoes: Echoes) -> Echoes:
        head = echoes.head
        samples = echoes.samples
        here = "both", head.name
        if self.samples_conjugated in here:
            samples = samples * np.array([1, -1], samples.dtype)
        if self.replica_conjugated in here:
            head = replace(head, replica=head.replica.conj())
        if self.elements_reversed in here:
            samples = samples[:, ::-1]
        if self.rows_swapped in here:
            samples = samples[::-1]
        return Echoes(head, np.ascontiguousarray(samples))

    def _attitude(self, message: Attitude) -> Attitude:
        negated = self.roll_negated, self.pitch_negated, self.heading_negated
        roll_deg, pitch_deg, heading_deg = (message.angles_deg * np.where(negated, -1, 1)).T
        if self.heading_from_east:
            heading_deg = 90 - heading_deg
        angles = np.column_stack([roll_deg, pitch_deg, heading_deg % 360])
        return replace(message, angles_deg=np.radians(angles) if self.attitude_in_radians else angles)


_NONE = Mistakes()

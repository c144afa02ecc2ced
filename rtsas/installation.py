"""The installation model: how this vehicle's wiring and sensors depart from rtsas's conventions.

Ingest applies it, to live pings, survey files and recordings alike. `rtsas doctor` estimates it.
"""

import math
import re
from dataclasses import MISSING, dataclass, replace

import numpy as np

from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.settings import choice, number, switch, tables, text

MAX_CLOCK_OFFSET_S = 60.0
_AXIS = r"\s*([+-]?)\s*([xyz])\s*"


def axes_matrix(axes: str) -> Floats:
    """(3, 3) from a DVL's x, y and z to forward, starboard and down, which `axes` lists as in "y,x,-z"."""
    match = re.fullmatch(",".join([_AXIS] * 3), axes.lower())
    if not match or len(set(match.groups()[1::2])) < 3:
        raise InputError('it must name x, y and z once each, with commas and any minus signs, as "y,x,-z" does')
    signs = [-1.0 if sign == "-" else 1.0 for sign in match.groups()[::2]]
    return np.eye(3)[["xyz".index(axis) for axis in match.groups()[1::2]]] * np.array(signs)[:, None]


@dataclass(frozen=True)
class HeadWiring:
    name: str = text(str, MISSING)  # of the head; after any swap of the sides
    conjugate_samples: bool = switch()
    conjugate_replica: bool = switch()
    reverse_replica: bool = switch()
    reverse_elements: bool = switch()
    reverse_rows: bool = switch()


@dataclass(frozen=True)
class Installation:
    """Each setting is the correction that is made. Those of one sensor are made in this order."""

    swap_sides: bool = switch()
    head: tuple[HeadWiring, ...] = tables(HeadWiring, 4)
    sonar_clock_ahead_s: float = number(0.0, -MAX_CLOCK_OFFSET_S, MAX_CLOCK_OFFSET_S)
    attitude_unit: str = choice("degrees", "radians")
    swap_roll_and_pitch: bool = switch()
    negate_roll: bool = switch()
    negate_pitch: bool = switch()
    negate_heading: bool = switch()
    heading_offset_deg: float = number(0.0, -360, 360)
    negate_depth: bool = switch()
    dvl_axes: str = text(axes_matrix, "x,y,z")
    dvl_yaw_deg: float = number(0.0, -180, 180)

    def wiring_of(self, name: str) -> HeadWiring:
        return next((each for each in self.head if each.name == name), HeadWiring(name))

    def with_wiring(self, wiring: HeadWiring) -> "Installation":
        """In place of any that its head had. A head with nothing to correct is left out."""
        others = [each for each in self.head if each.name != wiring.name]
        heads = others if wiring == HeadWiring(wiring.name) else [*others, wiring]
        return replace(self, head=tuple(sorted(heads, key=lambda each: each.name)))

    @property
    def of_sensors(self) -> "Installation":
        """Without the sonar's wiring."""
        return replace(self, swap_sides=False, head=())

    @property
    def depth_sign(self) -> float:
        return -1.0 if self.negate_depth else 1.0

    def true_angles_deg(self, reported: Floats) -> Floats:
        """Both are (..., 3): roll, pitch and heading."""
        return reported @ self._angle_matrix().T + [0, 0, self.heading_offset_deg]

    def reported_angles(self, true_deg: Floats) -> Floats:
        return (true_deg - [0, 0, self.heading_offset_deg]) @ np.linalg.inv(self._angle_matrix()).T

    def body_from_dvl(self) -> Floats:
        """(3, 3), and orthogonal."""
        cos = math.cos(math.radians(self.dvl_yaw_deg))
        sin = math.sin(math.radians(self.dvl_yaw_deg))
        return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) @ axes_matrix(self.dvl_axes)

    def _angle_matrix(self) -> Floats:
        signs = np.where([self.negate_roll, self.negate_pitch, self.negate_heading], -1.0, 1.0)
        unit_deg = math.degrees(1) if self.attitude_unit == "radians" else 1.0
        return unit_deg * signs[:, None] * np.eye(3)[[1, 0, 2] if self.swap_roll_and_pitch else [0, 1, 2]]


AS_DRAWN = Installation()

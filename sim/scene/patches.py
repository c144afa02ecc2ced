"""Point scatterers, loose or in patches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtsas.arrays import Complexes, Floats, Floats32, Ints


@dataclass(frozen=True)
class Scatterers:
    position_m: Floats  # (S, 3)
    amplitude: Complexes  # (S,) the seafloor's squares sum to one in each square metre
    heard_at_m: Floats | None = None  # (S, 3) where the receivers find them, if the way back is not the way out


@dataclass(frozen=True)
class ScattererPatch:
    """Scatterers within a few metres of a centre, from which float32 places them to a micrometre."""

    centre_m: Floats  # (3,)
    radius_m: float
    offset_m: Floats32  # (3, S)
    amplitude: Complexes  # (S,)
    normal: Floats32  # (3, S) out of the surface, or (0, S) for scatterers that echo alike in every direction

    @classmethod
    def of(cls, position_m: Floats, amplitude: Complexes, normal: Floats | None) -> "ScattererPatch":
        """From (S, 3) positions and normals."""
        centre_m = position_m.mean(axis=0)
        offset_m = np.ascontiguousarray((position_m - centre_m).T, np.float32)
        facing = np.empty((0, len(amplitude))) if normal is None else normal.T
        radius_m = float(np.sqrt((offset_m**2).sum(axis=0).max()))
        return cls(centre_m, radius_m, offset_m, amplitude, np.ascontiguousarray(facing, np.float32))


class ScattererPatches:
    """P patches end to end, for the kernels. Patch p holds scatterers `start[p]` to `start[p + 1]`."""

    def __init__(self, parts: Sequence[ScattererPatch]) -> None:
        self.centre_m: Floats = np.array([part.centre_m for part in parts]).reshape(-1, 3)
        self.radius_m: Floats = np.array([part.radius_m for part in parts])
        self.start: Ints = np.cumsum([0, *(len(part.amplitude) for part in parts)])
        self.amplitude: Complexes = np.concatenate([np.empty(0, np.complex64), *(part.amplitude for part in parts)])
        self.offset_m: Floats32 = np.hstack([part.offset_m for part in parts] or [np.empty((3, 0), np.float32)])
        self.normal: Floats32 = np.hstack([part.normal for part in parts] or [np.empty((0, 0), np.float32)])

    @cached_property
    def position_m(self) -> Floats:
        """(S, 3)"""
        return np.repeat(self.centre_m, np.diff(self.start), axis=0) + self.offset_m.T


ApparentPosition = Callable[
    [Floats], Floats
]  # from (N, 3) points to where straight rays would find them; NaN if no ray does


@dataclass(frozen=True)
class Route:
    """One way for sound to reach some patches and come back."""

    patches: ScattererPatches
    amplitude: Complexes  # (S,)
    gain: Floats32  # (S,) zero in shadow
    out: ApparentPosition
    back: ApparentPosition

    def scatterers(self) -> Scatterers:
        """Those that are heard."""
        position_m = self.patches.position_m[self.gain > 0]
        amplitude = (self.amplitude * self.gain)[self.gain > 0]
        out_m = self.out(position_m)
        back_m = out_m if self.back is self.out else self.back(position_m)
        reached = np.isfinite(out_m[:, 0] + back_m[:, 0])
        return Scatterers(out_m[reached], amplitude[reached], back_m[reached])

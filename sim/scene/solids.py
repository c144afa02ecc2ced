"""Things on the seafloor. Each is a cube, a cylinder or a ball, stretched and turned."""

from dataclasses import MISSING, dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from rtsas.arrays import Floats, unit
from rtsas.settings import choice, number, numbers

from .floor import Seafloor

#: The axes of each shape over which it is round. It also lies within -1 and 1 on every axis.
_ROUND = {"box": (0, 0, 0), "cylinder": (0, 1, 1), "rock": (1, 1, 1)}
_PIPE_LENGTH_M = 3.0
_FAR_M = 1e5


@dataclass(frozen=True)
class Solid:
    centre_m: Floats  # (3,)
    world_from_unit: Floats  # (3, 3) its columns are the half-axes
    round: tuple[int, int, int]
    strength_db: float  # of a square metre of it, over one of seafloor
    seed: tuple[int, ...]

    @cached_property
    def radius_m(self) -> float:
        half_m = np.linalg.norm(self.world_from_unit, axis=0)
        return float(half_m.max() if all(self.round) else np.linalg.norm(half_m))

    @cached_property
    def unit_from_world(self) -> Floats:
        return np.linalg.inv(self.world_from_unit).astype(np.float64)

    def surface(self, per_m2: float, most: int, rng: np.random.Generator) -> tuple[Floats, Floats, float]:
        """(S, 3) points spread evenly over it, their (S, 3) normals, and the area that each stands for."""
        half_m = np.linalg.norm(self.world_from_unit, axis=0)
        rounded = np.array(self.round, bool)
        face_m2 = 8 * half_m.prod() / half_m
        count = int(np.clip(per_m2 * face_m2.sum(), 24, most))
        # Points on the cube, each face's share by its area, are pulled in along the round axes.
        points = rng.uniform(-1, 1, (count, 3))
        face = rng.choice(3, count, p=face_m2 / face_m2.sum())
        normal = np.eye(3)[face] * rng.choice([-1.0, 1.0], (count, 1))
        points = np.where(normal != 0, normal, points)
        radius = np.linalg.norm(points * rounded, axis=1)
        curved = rounded[face]
        points[curved] /= np.where(rounded, radius[curved, None], 1)
        normal[curved] = points[curved] * rounded
        normal = normal @ self.unit_from_world
        # The area that each then stands for, against its share of the cube, is the odds of keeping it.
        area = np.linalg.norm(normal, axis=1) * half_m[face] / np.where(curved, radius, 1) ** rounded.sum()
        area *= curved | (radius <= 1)
        kept = rng.random(count) * area.max() < area
        position_m = self.centre_m + points[kept] @ self.world_from_unit.T
        return position_m, unit(normal[kept]), float(face_m2.sum() / count * area.max())


@dataclass(frozen=True)
class Thing:
    """Its lowest point is on the seafloor unless it is buried or raised."""

    north_m: float = number(MISSING, -_FAR_M, _FAR_M)
    east_m: float = number(MISSING, -_FAR_M, _FAR_M)
    shape: str = choice(*_ROUND)
    size_m: tuple[float, ...] = numbers((1.0, 1.0, 1.0), 0.02, 100)  # length, width, height
    heading_deg: float = number(0.0, -360, 360)
    pitch_deg: float = number(0.0, -90, 90)
    raised_m: float = number(0.0, -100, 100)
    strength_db: float = number(0.0, -40, 30)

    def solids(self, floor: Seafloor, seed: tuple[int, ...]) -> list[Solid]:
        turn = Rotation.from_euler("ZY", [self.heading_deg, self.pitch_deg], degrees=True).as_matrix()
        axes_m = turn * self.size_m / 2
        rounded = np.array(_ROUND[self.shape])
        reach_m = np.linalg.norm(axes_m[2] * rounded) + np.abs(axes_m[2]) @ (1 - rounded)
        centre_m = floor.on_floor_m(np.array([[self.north_m, self.east_m]]))[0] - [0, 0, reach_m + self.raised_m]
        return [Solid(centre_m, axes_m, _ROUND[self.shape], self.strength_db, seed)]


@dataclass(frozen=True)
class Pipe:
    """It runs straight between two places, north and east, and follows the seafloor up and down."""

    from_m: tuple[float, ...] = numbers(MISSING, -5000, 5000, 2)
    to_m: tuple[float, ...] = numbers(MISSING, -5000, 5000, 2)
    diameter_m: float = number(0.5, 0.05, 5)
    strength_db: float = number(0.0, -40, 30)

    def solids(self, floor: Seafloor, seed: tuple[int, ...]) -> list[Solid]:
        lengths = np.linalg.norm(np.subtract(self.to_m, self.from_m)) / _PIPE_LENGTH_M
        radius_m = self.diameter_m / 2
        joints_m = floor.on_floor_m(np.linspace(self.from_m, self.to_m, int(np.ceil(lengths)) + 1)) - [0, 0, radius_m]
        half_m = np.diff(joints_m, axis=0) / 2
        beside = unit(np.cross([0, 0, 1], half_m))
        axes_m = np.stack([half_m, radius_m * beside, radius_m * np.cross(unit(half_m), beside)], axis=-1)
        return [
            Solid(joints_m[n] + half_m[n], axes_m[n], _ROUND["cylinder"], self.strength_db, (*seed, n))
            for n in range(len(half_m))
        ]


@dataclass(frozen=True)
class Rocks:
    """Strewn everywhere, and a third buried."""

    per_hectare: float = number(0.0, 0, 5000)
    size_m: float = number(0.6, 0.05, 3)  # the middling length; they run from half to twice that

    def solids(self, floor: Seafloor, corner_m: Floats, side_m: float, seed: tuple[int, ...]) -> list[Solid]:
        """Those in one square."""
        rng = np.random.default_rng(seed)
        found = []
        for n in range(rng.poisson(self.per_hectare * side_m**2 / 1e4)):
            size_m = self.size_m * 2 ** rng.uniform(-1, 1) * rng.uniform([1, 0.6, 0.5], [1, 1, 0.9])
            north_m, east_m = corner_m + side_m * rng.random(2)
            rock = Thing(north_m, east_m, "rock", tuple(size_m), rng.uniform(0, 180), raised_m=-size_m[2] / 3)
            found += rock.solids(floor, (*seed, n))
        return found

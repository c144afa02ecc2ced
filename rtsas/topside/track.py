"""Where the vehicle has been, in a bounded number of points, and what it saw from there."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.topside.layers import Layers

MOST_POINTS = 10_000
LARGEST_GAP = 16  # in strides. Points further apart are not joined
_ASKEW_DEG = 35.0  # between a shadow and the line of sight


class Point(NamedTuple):
    news: int  # with which it came
    run: int
    number: int
    north_m: float
    east_m: float
    down_m: float
    heading_rad: float
    altitude_m: float  # NaN if unknown
    range_m: float


@dataclass(frozen=True)
class Shadow:
    height_m: float
    length_m: float  # on the seafloor
    range_m: float  # from the sonar to the object's top
    altitude_m: float  # of the sonar, over the end of the shadow


class ThinnedTrack:
    def __init__(self) -> None:
        self.stride = 4  # pings
        self.points: dict[tuple[int, int], Point] = {}

    def add(self, point: Point) -> bool:
        """True if the points have had to be thinned."""
        self.points.setdefault((point.run, point.number // self.stride), point)
        if len(self.points) <= MOST_POINTS:
            return False
        self.stride *= 2
        kept = {(each.run, each.number // self.stride): each for each in self.points.values()}
        self.points = dict([*kept.items()][-MOST_POINTS * 3 // 4 :])
        return True

    def shadow(self, top_m: Floats, end_m: Floats, layers: Layers) -> Shadow:
        """From the north and east of an object's far edge in the image, and of its shadow's end (Sæbø 8.12).

        The pass that cast it is the nearest one that had the object abeam, on the side away from the shadow.
        """
        points = np.array(sorted(self.points.values(), key=lambda each: each[1:3])).reshape(-1, len(Point._fields))
        _, run, number, north_m, east_m, down_m, heading_rad, altitude_m, range_m = points.T
        top = complex(*top_m)
        end = complex(*end_m)
        seen_m = (top - (north_m + 1j * east_m)) * np.exp(-1j * heading_rad)  # ahead + j starboard
        cast_m = (end - top) * np.exp(-1j * heading_rad)
        length_m = cast_m.imag * np.sign(seen_m.imag)
        passes = (seen_m.real[:-1] >= 0) & (seen_m.real[1:] < 0)
        passes &= (np.diff(run) == 0) & (np.diff(number) <= LARGEST_GAP * self.stride)
        passes &= ((np.abs(seen_m.imag) < range_m) & (length_m > np.abs(cast_m) * np.cos(np.radians(_ASKEW_DEG))))[:-1]
        if not passes.any():
            raise InputError(
                "No pass casts that shadow. Click the object's far edge, and then straight away from the track."
            )
        n = min(np.flatnonzero(passes), key=lambda n: abs(seen_m[n].imag))
        share = seen_m[n].real / (seen_m[n].real - seen_m[n + 1].real)
        ground_m, sonar_down_m = (each[n] + share * (each[n + 1] - each[n]) for each in (np.abs(seen_m.imag), down_m))
        beyond_m = end_m + (end_m - top_m) / np.hypot(*(end_m - top_m)) * range_m[n] / 50  # a shadow has no soundings
        floors_m = (layers.at("depth", place_m, coarser) for coarser in range(5) for place_m in (end_m, beyond_m))
        height_m = next((each - sonar_down_m for each in floors_m if each is not None), altitude_m[n])
        if not height_m > 0:
            raise InputError("The sonar's height is not known there: there is neither a sounding nor an altitude.")
        # The image lays the top on the seafloor at its own slant range. With slant ranges the equation is exact.
        to_top_m, to_end_m = np.hypot([ground_m, ground_m + length_m[n]], height_m)
        found = height_m * (to_end_m - to_top_m) / to_end_m, length_m[n], to_top_m, height_m
        return Shadow(*map(float, found))

"""The map so far: one frame for all the tracks that can share it, with their rasters."""

import math
from functools import partial

import numpy as np

from rtsas.arrays import Floats
from rtsas.geodesy import local_m, moved_deg
from rtsas.topside.digests import Line, Patch, VehiclePose
from rtsas.topside.layers import Layers
from rtsas.topside.track import Point, ThinnedTrack

_SAME_SITE_M = 20_000.0
_FURTHEST_M = 1e8
_MOST_RUNS = 10_000


class Chart:
    def __init__(self, first: VehiclePose) -> None:
        self.origin_deg = first.origin_deg
        self._first = first
        self.layers = Layers()
        self.track = ThinnedTrack()
        self._runs = {first.track_s: 0}
        self._count = 1

    @property
    def frame(self) -> str:
        """Names it, for marks that have no latitude and longitude."""
        return "vehicle" if self._first.anchored else repr(self._first.track_s)

    def admits(self, pose: VehiclePose) -> bool:
        """Whether that pose's track can be drawn on this map. If so, it is from now on."""
        if pose.track_s not in self._runs:
            on_vehicles = self.origin_deg is None and pose.origin_deg is None and pose.anchored and self._first.anchored
            if not (on_vehicles or self._is_near(pose.origin_deg)):
                return False
            self._runs = dict([*self._runs.items()][-_MOST_RUNS:]) | {pose.track_s: self._count}
            self._count = self._count + 1
        if pose.track_s == self._first.track_s and self.origin_deg is None:
            self.origin_deg = pose.origin_deg  # the vehicle's position was heard late
        return True

    def _is_near(self, origin_deg: Floats | None) -> bool:
        if origin_deg is None or self.origin_deg is None:
            return False
        return bool(np.hypot(*local_m(origin_deg, self.origin_deg)) < _SAME_SITE_M)

    def _is_adrift(self, each: VehiclePose | Patch) -> bool:
        """Of another track, from before that had its place on earth."""
        return each.origin_deg is None and self.origin_deg is not None and each.track_s != self._first.track_s

    def to_map(self, origin_deg: Floats | None, level_m: Floats) -> Floats:
        if not np.abs(level_m).max() < _FURTHEST_M:
            raise ValueError("no place on earth")
        if origin_deg is None or self.origin_deg is None or np.array_equal(origin_deg, self.origin_deg):
            return level_m
        return local_m(moved_deg(origin_deg, level_m), self.origin_deg)

    def add_line(self, line: Line, news: int) -> bool:
        """True if the track has had to be thinned."""
        pose = line.pose
        to_map = partial(self.to_map, line.pose.origin_deg)
        if not self.admits(pose) or self._is_adrift(pose):
            return False
        self.layers.paint_line(line, to_map)
        altitude_m = pose.altitude_m or math.nan
        range_m = max((side.range_m for side in line.sides), default=0.0)
        place = *to_map(pose.position_m[:2]).tolist(), float(pose.position_m[2]), pose.heading_rad, altitude_m, range_m
        return self.track.add(Point(news, self._runs[pose.track_s], pose.number, *place))

    def add_patch(self, patch: Patch) -> None:
        if (patch.track_s in self._runs or self._is_near(patch.origin_deg)) and not self._is_adrift(patch):
            self.layers.paint_patch(patch, partial(self.to_map, patch.origin_deg))

"""The water: how it bends rays, what it takes from them, and what its surface sends back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.jit import kernel

_MISS_M = 1e-7


@dataclass(frozen=True)
class Water:
    profile: tuple[tuple[float, float], ...] = ()  # depth and speed, from the top down; constant beyond its ends
    surface: float = 0.0  # the share of the amplitude that the surface reflects
    glassy: bool = False  # else each ping's reflections have new phases

    @cached_property
    def depth_and_speed(self) -> Floats:
        """(2, K)"""
        return np.array(self.profile, float).reshape(-1, 2).T.copy()

    def seen_m(self, origin_m: Floats, bounced: bool, points_m: Floats) -> Floats:
        """(N, 3) where straight rays at the sound speed of `origin_m` would find points, by their time and angle.

        To an array about the origin, the echo from there is the refracted one. NaN where the ray would have to turn.
        """
        points_m = points_m * [1, 1, -1] if bounced else points_m
        if not self.profile:
            return points_m
        leg_m = points_m - origin_m
        ground_m = np.hypot(leg_m[:, 0], leg_m[:, 1]) + 1e-9
        out_m, down_m = _eigenrays(*self._unfolded, origin_m[2], ground_m, points_m[:, 2].copy())
        return origin_m + np.column_stack([leg_m[:, :2] * (out_m / ground_m)[:, None], down_m])

    @cached_property
    def _unfolded(self) -> tuple[Floats, Floats]:
        """The profile with its mirror image above the surface, through which a reflected ray goes on."""
        depth_m = np.unique(np.maximum([0, *self.depth_and_speed[0], 2e4], 0))
        depth_m = np.concatenate([-depth_m[:0:-1], depth_m])
        return depth_m, np.interp(np.abs(depth_m), *self.depth_and_speed)


def absorption_db_km(carrier_hz: float) -> float:
    """Thorp's formula for sea water, one way."""
    squared = (carrier_hz / 1e3) ** 2
    return 0.11 * squared / (1 + squared) + 44 * squared / (4100 + squared) + 2.75e-4 * squared + 0.003


@kernel()
def _eigenrays(
    depth_m: Floats, speed_m_s: Floats, start_m: float, ground_m: Floats, end_m: Floats
) -> tuple[Floats, Floats]:
    """The level and downward parts of each ray's straightened leg. Within a layer a ray is an arc of a circle."""
    out_m = np.full(len(end_m), np.nan)
    down_m = np.full(len(end_m), np.nan)
    z = np.empty(len(depth_m) + 2)
    c = np.empty(len(depth_m) + 2)
    own_m_s = np.interp(start_m, depth_m, speed_m_s)
    ends_m_s = np.interp(end_m, depth_m, speed_m_s)
    for n in range(len(end_m)):
        falls = end_m[n] > start_m
        first = np.searchsorted(depth_m, min(start_m, end_m[n]))
        last = np.searchsorted(depth_m, max(start_m, end_m[n]))
        layers = last - first + 1
        for k in range(1, layers):
            z[k] = depth_m[first + k - 1]
            c[k] = speed_m_s[first + k - 1]
        z[0], c[0] = (start_m, own_m_s) if falls else (end_m[n], ends_m_s[n])
        z[layers], c[layers] = (end_m[n], ends_m_s[n]) if falls else (start_m, own_m_s)
        # The ground that a ray covers rises ever more slowly with the tangent of its angle in the fastest water,
        # so secants from zero close in from one side, or run away if no ray gets that far.
        fastest_m_s = c[: layers + 1].max()
        before = 0.0
        short_m = ground_m[n]
        tangent = ground_m[n] / max(z[layers] - z[0], 1e-9)
        for _ in range(40):
            snell = tangent / np.sqrt(1 + tangent**2) / fastest_m_s
            miss_m = ground_m[n]
            upper = np.sqrt(1 - (snell * c[0]) ** 2)
            for k in range(layers):
                lower = np.sqrt(1 - (snell * c[k + 1]) ** 2)
                miss_m = miss_m - snell * (z[k + 1] - z[k]) * (c[k] + c[k + 1]) / (upper + lower)
                upper = lower
            if abs(miss_m) < _MISS_M or miss_m == short_m or not tangent < 1e5:
                break
            before, tangent, short_m = tangent, tangent + miss_m * (tangent - before) / (short_m - miss_m), miss_m
        if not abs(miss_m) < 100 * _MISS_M:
            continue
        time_s = snell * miss_m
        for k in range(layers):
            upper = np.sqrt(1 - (snell * c[k]) ** 2)
            lower = np.sqrt(1 - (snell * c[k + 1]) ** 2)
            pace = (1 + (c[k] + c[k + 1]) / (c[k + 1] * upper + c[k] * lower)) / (c[k] * (1 + lower))
            change = (c[k + 1] - c[k]) * pace
            time_s += (z[k + 1] - z[k]) * pace * (np.log1p(change) / change if abs(change) > 1e-12 else 1.0)
        out_m[n] = time_s * own_m_s * snell * own_m_s
        down_m[n] = time_s * own_m_s * np.sqrt(1 - (snell * own_m_s) ** 2) * (1 if falls else -1)
    return out_m, down_m

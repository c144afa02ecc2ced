"""One head's echoes from two pings, read at the same points of a prior seafloor."""

import numpy as np

from rtsas.arrays import Floats, Floats32, Ints
from rtsas.geometry import (
    VIEW,
    Motion,
    View,
    delay_along_s,
    direction,
    fan_of,
    lateness,
    lateness_s,
    phase_centre,
    pose_at,
    slant_range_m,
    steeper,
)
from rtsas.kernels.jit import kernel
from rtsas.kernels.scalars import clamp
from rtsas.kernels.vectors import dot, put, row, vector
from rtsas.messages import CompressedEchoes, Context
from rtsas.navigation.delay.floor_prior import FloorPrior
from rtsas.navigation.delay.windows import MAX_DEPRESSION_RAD, Windows
from rtsas.signal.regrid import regrid

_STEEPEST_RAD = MAX_DEPRESSION_RAD + 0.1


class PingPair:
    """The geometry of two pings if the vehicle moved by `step_m` between them. Arrays are for the Q windows."""

    def __init__(
        self,
        echoes: tuple[CompressedEchoes, CompressedEchoes],
        contexts: tuple[Context, Context],
        windows: Windows,
        floor: FloorPrior,
        step_m: Floats,
    ) -> None:
        self.echoes = echoes
        self.windows = windows
        self.head = echoes[1].head
        self.sound_speed_m_s = speed_m_s = contexts[1].sound_speed.at_sonar_m_s
        kinematics = np.zeros((2, 4, 3))
        kinematics[1, 0] = step_m
        kinematics[:, 1] = step_m / (contexts[1].time_s - contexts[0].time_s)
        self._views = [
            Motion(kinematics[n], contexts[n].attitude).view(self.head, speed_m_s, windows.knot_s) for n in (0, 1)
        ]
        prior_rad = floor.depression_rad(windows.knot_s * (speed_m_s / 2))
        laid = _laid(self._views[0], self._views[1], self.head.middle_m, prior_rad, windows.centres)
        self._points_m, self.surge_m, self.depression_rad, self.sight, self.steeper, self.axis = laid
        self.depression_sigma_rad = floor.sigma_rad
        self.motion_s = self.sight @ (-2 / speed_m_s * step_m)

    @property
    def window_cells(self) -> float:
        """Independent samples in one element's window."""
        return self.windows.length * self.head.bandwidth_hz / self.windows.sample_rate_hz

    def channels(self, earlier: Ints, later: Ints) -> Floats32:
        """(E, 2, samples) for those elements of one ping and then of the other, counted across all rows."""
        block = self.windows.block
        knot_s = self.windows.knot_s
        rx_m = self.head.rx_position_m.reshape(-1, 3)
        out = np.empty((len(earlier) + len(later), 2, (len(knot_s) - 1) * block), np.float32)
        parts = out[: len(earlier)], out[len(earlier) :]
        for echoes, view, elements, part in zip(self.echoes, self._views, (earlier, later), parts, strict=True):
            rate_hz = echoes.sample_rate_hz
            samples = echoes.samples.reshape(len(rx_m), -1)
            late = lateness(view, rx_m[elements], self._points_m, rate_hz)
            first = (knot_s[0] - echoes.head.first_sample_s) * rate_hz
            regrid(samples, elements, first, block, late, self.head.carrier_hz / rate_hz, part)
        return out

    def expected_delays(self, array_position_m: Floats) -> tuple[Floats, Floats]:
        """(P, Q) delays that `channels` takes out between (A, 3) array points, and their change with depression."""
        (earlier, later) = self._views
        centres = self.windows.centres
        pairs = self.head.array_pairs
        return _expected(earlier, later, self._points_m, centres, self.steeper, array_position_m, pairs)


@kernel(f"({VIEW}, {VIEW}, f8[:], f8[:], i8[:])")
def _laid(
    earlier: View, later: View, middle_m: Floats, prior_rad: Floats, centres: Ints
) -> tuple[Floats, float, Floats, Floats, Floats, Floats]:
    """(K, 3) points at the knots and the mean surge; at the centres, depression, direction, `steeper` and the axis."""
    points_m = np.empty((len(earlier), 3))
    surge_m = 0.0
    depression_rad = np.empty(len(centres))
    q = 0
    sight = np.empty((len(centres), 3))
    slope = np.empty((len(centres), 3))
    axis = np.empty((len(centres), 3))
    for k in range(len(earlier)):
        a = pose_at(earlier, k)
        b = pose_at(later, k)
        angle_rad = clamp(prior_rad[k], -_STEEPEST_RAD, _STEEPEST_RAD)
        from_m = phase_centre(a, vector(middle_m))
        to_m = phase_centre(b, vector(middle_m))
        fan = fan_of(a.axis + b.axis, a.side)
        towards = direction(fan, angle_rad, 0.0)
        put(points_m, k, (from_m + to_m) * 0.5 + towards * slant_range_m(a))
        surge_m += dot(to_m - from_m, fan.axis) / len(earlier)
        if q < len(centres) and centres[q] == k:
            put(sight, q, towards), put(slope, q, steeper(fan, angle_rad)), put(axis, q, fan.axis)
            depression_rad[q] = angle_rad
            q = q + 1
    return points_m, surge_m, depression_rad, sight, slope, axis


@kernel(f"({VIEW}, {VIEW}, f8[:, :], i8[:], f8[:, :], f8[:, :], i8[:, :])")
def _expected(
    earlier: View, later: View, points_m: Floats, centres: Ints, slope: Floats, array_position_m: Floats, pairs: Ints
) -> tuple[Floats, Floats]:
    delay_s = np.empty((len(pairs), len(centres)))
    slope_s_rad = np.empty((len(pairs), len(centres)))
    arrays = len(array_position_m)
    late_s = np.empty(arrays)
    steeper_s = np.empty(arrays)
    for q, k in enumerate(centres):
        for n in range(arrays):
            pose = pose_at(earlier, k) if 2 * n < arrays else pose_at(later, k)
            rx_m = row(array_position_m, n)
            late_s[n] = lateness_s(pose, rx_m, row(points_m, k))
            steeper_s[n] = delay_along_s(phase_centre(pose, rx_m), row(slope, q), pose.sound_speed_m_s)
        for p in range(len(pairs)):
            a, b = pairs[p, 0], pairs[p, 1]
            delay_s[p, q] = late_s[b] - late_s[a]
            slope_s_rad[p, q] = steeper_s[b] - steeper_s[a]
    return delay_s, slope_s_rad

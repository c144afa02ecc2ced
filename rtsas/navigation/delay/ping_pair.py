"""One head's echoes from two pings, resampled at the same points of a prior seafloor."""

import math
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats, Floats32, Ints
from rtsas.geometry import (
    Motion,
    PoseTable,
    beam_frame,
    far_field_delay_s,
    line_of_sight,
    line_of_sight_derivative,
    phase_centre,
    pose_at,
    slant_range_m,
    travel_time_residual_s,
    travel_time_residuals,
)
from rtsas.kernels.scalars import clamp
from rtsas.kernels.typed import Floats1D, Floats2D, Ints1D, Ints2D, typed_kernel
from rtsas.kernels.vectors import dot, put, row, vector
from rtsas.messages import CompressedEchoes, Context
from rtsas.navigation.delay.floor_prior import FloorPrior
from rtsas.navigation.delay.windows import MAX_DEPRESSION_RAD, RangeWindows
from rtsas.signal.regrid import regrid

_STEEPEST_RAD = MAX_DEPRESSION_RAD + 0.1  # the knots reach a little beyond the windows


class PriorGeometry(NamedTuple):
    """The prior seafloor as the two pings see it, at K knots and at the centres of Q windows."""

    knot_points_m: Floats2D  # (K, 3)
    surge_m: float  # the assumed step along the rows
    depression_rad: Floats1D  # (Q,)
    line_of_sight: Floats2D  # (Q, 3)
    line_of_sight_derivative: Floats2D  # (Q, 3) with respect to depression
    row_axis: Floats2D  # (Q, 3)


class ExpectedDelays(NamedTuple):
    """Each is (P, Q)."""

    delay_s: Floats2D
    slope_s_rad: Floats2D  # with respect to depression


class PingPair:
    """Two pings' echoes and geometry, on the assumption that the vehicle moved by (3,) `step_m` between them."""

    def __init__(
        self,
        echoes: tuple[CompressedEchoes, CompressedEchoes],
        contexts: tuple[Context, Context],
        windows: RangeWindows,
        floor: FloorPrior,
        step_m: Floats,
    ) -> None:
        earlier, later = contexts
        speed_m_s = later.sound_speed.at_sonar_m_s
        self.echoes = echoes
        self.windows = windows
        self.head = echoes[1].head
        self.sound_speed_m_s = speed_m_s
        self.turn_rad = math.remainder(later.attitude.angles_rad[0, 2] - earlier.attitude.angles_rad[0, 2], math.tau)
        kinematics = np.zeros((2, 4, 3))  # of each ping, at constant velocity
        kinematics[1, 0] = step_m
        kinematics[:, 1] = step_m / (later.time_s - earlier.time_s)
        self._poses = (
            Motion(kinematics[0], earlier.attitude).poses(self.head, speed_m_s, windows.knot_s),
            Motion(kinematics[1], later.attitude).poses(self.head, speed_m_s, windows.knot_s),
        )
        prior_rad = floor.depression_rad(windows.knot_s * (speed_m_s / 2))
        self.geometry = _prior_geometry(self._poses, self.head.middle_m, prior_rad, windows.centre_knots)
        self.surge_m = self.geometry.surge_m
        self.depression_sigma_rad = floor.sigma_rad
        #: (Q,) the assumed step's part in the delay between the pings
        self.motion_s = self.geometry.line_of_sight @ (-2 / speed_m_s * step_m)

    @property
    def window_cells(self) -> float:
        """Independent samples in one element's window."""
        return self.windows.length * self.head.bandwidth_hz / self.windows.sample_rate_hz

    def channels(self, earlier: Ints, later: Ints) -> Floats32:
        """(E, 2, samples) those elements of one ping and then of the other, resampled. They count across all rows."""
        block = self.windows.block
        knot_s = self.windows.knot_s
        rx_m = self.head.rx_position_m.reshape(-1, 3)
        out = np.empty((len(earlier) + len(later), 2, (len(knot_s) - 1) * block), np.float32)
        parts = out[: len(earlier)], out[len(earlier) :]
        for echoes, poses, elements, part in zip(self.echoes, self._poses, (earlier, later), parts, strict=True):
            rate_hz = echoes.sample_rate_hz
            samples = echoes.samples.reshape(len(rx_m), -1)
            delay_samples = travel_time_residuals(poses, rx_m[elements], self.geometry.knot_points_m, rate_hz)
            first = (knot_s[0] - echoes.head.first_sample_s) * rate_hz
            regrid(samples, elements, first, block, delay_samples, self.head.carrier_hz / rate_hz, part)
        return out

    def expected_delays(self, array_position_m: Floats) -> ExpectedDelays:
        """The delays that `channels` removes between those (2 * rows, 3) points of the arrays."""
        return _expected_delays(
            self._poses, self.geometry, self.windows.centre_knots, array_position_m, self.head.array_pairs
        )


@typed_kernel
def _prior_geometry(
    poses: tuple[PoseTable, PoseTable], head_centre_body_m: Floats1D, prior_rad: Floats1D, centre_knots: Ints1D
) -> PriorGeometry:
    knots = len(prior_rad)
    windows = len(centre_knots)
    points_m = np.empty((knots, 3))
    depression_rad = np.empty(windows)
    directions = np.empty((windows, 3))
    derivatives = np.empty((windows, 3))
    row_axis = np.empty((windows, 3))
    surge_m = 0.0
    q = 0
    for k in range(knots):
        earlier = pose_at(poses[0], k)
        later = pose_at(poses[1], k)
        angle_rad = clamp(prior_rad[k], -_STEEPEST_RAD, _STEEPEST_RAD)
        from_m = phase_centre(earlier, vector(head_centre_body_m))
        to_m = phase_centre(later, vector(head_centre_body_m))
        frame = beam_frame(earlier.axis + later.axis, earlier.side)
        direction = line_of_sight(frame, angle_rad, 0.0)
        put(points_m, k, (from_m + to_m) * 0.5 + direction * slant_range_m(earlier))
        surge_m += dot(to_m - from_m, frame.axis) / knots
        if q < windows and centre_knots[q] == k:
            put(directions, q, direction)
            put(derivatives, q, line_of_sight_derivative(frame, angle_rad))
            put(row_axis, q, frame.axis)
            depression_rad[q] = angle_rad
            q += 1
    return PriorGeometry(points_m, surge_m, depression_rad, directions, derivatives, row_axis)


@typed_kernel
def _expected_delays(
    poses: tuple[PoseTable, PoseTable],
    geometry: PriorGeometry,
    centre_knots: Ints1D,
    array_position_m: Floats2D,
    pairs: Ints2D,
) -> ExpectedDelays:
    earlier, later = poses
    shape = len(pairs), len(centre_knots)
    expected = ExpectedDelays(np.empty(shape), np.empty(shape))
    arrays = len(array_position_m)
    delay_s = np.empty(arrays)
    slope_s_rad = np.empty(arrays)
    for q, k in enumerate(centre_knots):
        for n in range(arrays):
            pose = pose_at(earlier, k) if 2 * n < arrays else pose_at(later, k)
            rx_m = row(array_position_m, n)
            delay_s[n] = travel_time_residual_s(pose, rx_m, row(geometry.knot_points_m, k))
            slope_s_rad[n] = far_field_delay_s(
                phase_centre(pose, rx_m), row(geometry.line_of_sight_derivative, q), pose.sound_speed_m_s
            )
        for p in range(len(pairs)):
            a = pairs[p, 0]
            b = pairs[p, 1]
            expected.delay_s[p, q] = delay_s[b] - delay_s[a]
            expected.slope_s_rad[p, q] = slope_s_rad[b] - slope_s_rad[a]
    return expected

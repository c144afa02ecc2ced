"""Coarse alignment from tie points: a rigid fit of the whole pass, and then a smooth correction for its drift."""

import numpy as np
from scipy.interpolate import CubicSpline

from rtsas.arrays import Floats, cross, unit
from rtsas.multipass.horizontal import yaw_displacement_m
from rtsas.multipass.smooth_fit import SmoothnessPrior, TrackObservations, smooth_fit
from rtsas.multipass.survey_pass import PassTrack
from rtsas.multipass.tie_points import TiePoint

_DOWN = np.array([0.0, 0.0, 1.0])

# Prior sigmas of the rigid fit. These and the rest are empirical.
_POSITION_SIGMA_M = 1e3  # in effect none
_HEADING_SIGMA_RAD = 0.1
_ROLL_SIGMA_RAD = np.radians(0.3)
_FIXED_ROLL_SIGMA_RAD = 1e-9
_RELATIVE_SOUND_SPEED_SIGMA = 3e-3
_RIGID_ITERATIONS = 2  # a rotation is not quite linear

_MATCH_SIGMA_CELLS = 0.25  # of a tie point, along the track and in slant range
_DRIFT_KNOTS_PER_RANGE = 2
_MIN_DRIFT_KNOTS = 3  # for a second difference
#: The sigma of the change in a pass's drift rate, and in its heading in radians, from one knot to the next.
_DRIFT_SIGMA = 1e-3
_HORIZONTAL_OVER_VERTICAL_DRIFT = 10


def align_coarsely(
    track: PassTrack, tie_points: list[TiePoint], cell_m: float, range_m: float, both_sounded: bool
) -> PassTrack:
    """`cell_m` is the range resolution. The roll is observable only if both passes have soundings."""
    fit = _TiePointFit(track, tie_points, cell_m)
    for _ in range(_RIGID_ITERATIONS):
        track = fit.correct_rigidly(track, _ROLL_SIGMA_RAD if both_sounded else _FIXED_ROLL_SIGMA_RAD)
    return fit.correct_drift(track, range_m)


class _TiePointFit:
    """T tie points. Their positions in the other pass follow each rigid correction."""

    def __init__(self, track: PassTrack, tie_points: list[TiePoint], cell_m: float) -> None:
        self._rows = np.array([point.track_row for point in tie_points])
        self._reference_m = np.array([point.reference_m for point in tie_points])
        self._other_m = np.array([point.other_m for point in tie_points])
        self._forward = track.world_from_heading[self._rows, :, 0]
        # An error in depth moves a point only round its circle about the track, so that direction has its own sigma.
        line_of_sight = unit(self._other_m - track.position_m[self._rows])
        round_circle = unit(cross(self._forward, line_of_sight))
        self._axes = np.stack([self._forward, line_of_sight, round_circle], axis=1)
        match_m = _MATCH_SIGMA_CELLS * cell_m
        self._sigma_m = np.array([[match_m, match_m, cell_m + 2 * point.sigma_down_m] for point in tie_points]).ravel()

    def correct_rigidly(self, track: PassTrack, roll_sigma_rad: float) -> PassTrack:
        """In position, heading, roll and sound speed."""
        pivot_m = self._other_m.mean(axis=0)
        from_sonar_m = self._other_m - track.position_m[self._rows]
        per_roll_m = cross(self._forward, from_sonar_m)
        per_yaw_m = cross(_DOWN, self._other_m - pivot_m)
        sigmas = np.array([*[_POSITION_SIGMA_M] * 3, _HEADING_SIGMA_RAD, roll_sigma_rad, _RELATIVE_SOUND_SPEED_SIGMA])
        prior = SmoothnessPrior(knots=1, value_sigma=sigmas, curvature_sigma=sigmas)
        (solution,) = self._solve(np.zeros(len(self._rows)), [*np.eye(3), per_yaw_m, per_roll_m, from_sonar_m], prior)
        *shift_m, yaw_rad, roll_rad, relative_sound_speed = solution

        self._other_m = self._other_m + roll_rad * per_roll_m + relative_sound_speed * from_sonar_m
        self._other_m += shift_m + yaw_displacement_m(self._other_m - pivot_m, yaw_rad)
        track_shift_m = shift_m + yaw_displacement_m(track.position_m - pivot_m, yaw_rad)
        return track.corrected(track_shift_m, roll_rad, yaw_rad, relative_sound_speed)

    def correct_drift(self, track: PassTrack, range_m: float) -> PassTrack:
        """In position and heading, smoothly along the track. A short overlap is left as it is."""
        rows = self._rows
        distance_m = np.append(0, np.cumsum(np.linalg.norm(np.diff(track.position_m, axis=0), axis=1)))
        span_m = np.ptp(distance_m[rows])
        knots = round(_DRIFT_KNOTS_PER_RANGE * span_m / range_m) + 1
        if knots < _MIN_DRIFT_KNOTS:
            return track
        knot_position = np.clip((distance_m - distance_m[rows].min()) / span_m, 0, 1) * (knots - 1)
        per_yaw_m = cross(_DOWN, self._other_m - track.position_m[rows])
        jacobians = [*np.moveaxis(track.world_from_heading[rows], 2, 0), per_yaw_m]
        spacing_m = range_m / _DRIFT_KNOTS_PER_RANGE
        vertical_m = range_m / (_DRIFT_KNOTS_PER_RANGE * _HORIZONTAL_OVER_VERTICAL_DRIFT)
        curvature_sigma = _DRIFT_SIGMA * np.array([spacing_m, spacing_m, vertical_m, 1])
        prior = SmoothnessPrior(knots, value_sigma=curvature_sigma * knots, curvature_sigma=curvature_sigma)
        at_knots = self._solve(knot_position[rows], jacobians, prior)
        # Clamped, so that it meets the constant correction beyond its ends without a corner.
        at_pings = CubicSpline(np.arange(knots), at_knots, bc_type="clamped")(knot_position)
        return track.corrected(track.to_world(at_pings[:, :3]), yaw_rad=at_pings[:, 3])

    def _solve(self, knot_position: Floats, jacobians: list[Floats], prior: SmoothnessPrior) -> Floats:
        """(knots, C). Each of the C `jacobians` is (T, 3): how far the points move for one unit of a correction."""
        jacobian = (self._axes @ np.stack(np.broadcast_arrays(*jacobians), axis=-1)).reshape(-1, len(jacobians))
        offset_m = np.vecdot(self._axes, (self._reference_m - self._other_m)[:, None]).ravel()
        return smooth_fit(
            TrackObservations(np.repeat(knot_position, 3), jacobian, offset_m, self._sigma_m), prior
        ).knots

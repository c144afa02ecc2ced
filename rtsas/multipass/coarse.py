"""Turns and moves a whole pass so that its anchors meet the reference's, and then bends it gently to the same end."""

import numpy as np
from scipy.interpolate import CubicSpline

from rtsas.arrays import Floats, cross, unit
from rtsas.multipass.anchors import Anchor
from rtsas.multipass.smooth_fit import Fit, Measured, Prior, smooth_fit
from rtsas.multipass.survey_pass import PassTrack, turning_m

_DOWN = np.array([0.0, 0.0, 1.0])
_ROLL_RAD, _FASTER = np.radians(0.3), 3e-3  # sigmas, before anything is measured
_DRIFT = 1e-3  # the sigma of the change in a pass's drift, and in its heading in radians, over half a range


def coarsely_aligned(
    track: PassTrack, anchors: list[Anchor], cell_m: float, range_m: float, sounded: bool
) -> PassTrack:
    """`cell_m` is the resolution in range. Unless both passes are `sounded`, nothing shows the roll."""
    rows = np.array([each.row for each in anchors])
    wanted_m = np.array([each.wanted_m for each in anchors])
    found_m = np.array([each.found_m for each in anchors])
    # An error of depth moves a spot only round its circle about the track.
    sight = unit(found_m - track.position_m[rows])
    ahead = track.world_from_heading[rows, :, 0]
    axes = np.stack([ahead, sight, unit(cross(ahead, sight))], axis=1)
    sigma_m = np.array([[cell_m / 4, cell_m / 4, cell_m + 2 * each.sigma_m] for each in anchors]).ravel()

    def fit(place: Floats, moves: list[Floats], prior: Prior) -> Fit:
        """Each of the `moves` is (A, 3): how far the anchors go for one unit of a correction."""
        design = (axes @ np.stack(np.broadcast_arrays(*moves), axis=-1)).reshape(-1, len(moves))
        apart_m = np.vecdot(axes, (wanted_m - found_m)[:, None]).ravel()
        return smooth_fit(Measured(np.repeat(place, 3), design, apart_m, sigma_m), prior)

    for _ in range(2):  # a turn is not quite linear
        middle_m = found_m.mean(axis=0)
        leg_m = found_m - track.position_m[rows]
        rolled_m = cross(ahead, leg_m)
        moves = [*np.eye(3), cross(_DOWN, found_m - middle_m), rolled_m, leg_m]
        sizes = np.array([1e3, 1e3, 1e3, 0.1, _ROLL_RAD if sounded else 1e-9, _FASTER])
        *shift_m, turn_rad, roll_rad, faster = fit(np.zeros(len(rows)), moves, Prior(1, sizes, sizes)).knots[0]
        found_m = found_m + roll_rad * rolled_m + faster * leg_m
        found_m += shift_m + turning_m(found_m - middle_m, turn_rad)
        track = track.changed(shift_m + turning_m(track.position_m - middle_m, turn_rad), roll_rad, turn_rad, faster)

    run_m = np.append(0, np.cumsum(np.linalg.norm(np.diff(track.position_m, axis=0), axis=1)))
    if (knots := round(2 * np.ptp(run_m[rows]) / range_m) + 1) < 3:
        return track
    place = np.clip((run_m - run_m[rows].min()) / np.ptp(run_m[rows]), 0, 1) * (knots - 1)
    moves = [*np.moveaxis(track.world_from_heading[rows], 2, 0), cross(_DOWN, found_m - track.position_m[rows])]
    bend = _DRIFT * np.array([range_m / 2, range_m / 2, range_m / 20, 1])
    found = fit(place[rows], moves, Prior(knots, bend * knots, bend)).knots
    # It levels off at its ends, so that it has no corner there.
    bent = CubicSpline(np.arange(knots), found, bc_type="clamped")(place)
    return track.changed(track.in_world(bent[:, :3]), turn_rad=bent[:, 3])

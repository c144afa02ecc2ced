import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from plain.geometry import BeamFrames, phase_centres
from rtsas.geometry import Motion, beam_frame, line_of_sight, travel_time_residuals, world_from_body
from rtsas.kernels.vectors import Vector
from rtsas.sim.rigs import PRESETS
from support import steady_attitude

angles = st.tuples(st.floats(-1, 1), st.floats(-1, 1), st.floats(-7, 7)).map(np.array)


@given(angles)
def test_rotation_is_heading_then_pitch_then_roll(angles_rad):
    assert np.abs(world_from_body(angles_rad) - Rotation.from_euler("ZYX", angles_rad[::-1]).as_matrix()).max() < 1e-11


@given(angles, st.sampled_from([0, 1]))
def test_travel_times_solve_the_moving_bistatic_equation(angles_rad, side):
    head = PRESETS["hisas"].heads()[side]
    rate_rad_s = np.array([0.03, -0.02, 0.05])
    kinematics = np.array([[100, -50, 60], [1.9, 0.3, -0.2], [0.1, -0.1, 0.05], [0.1, 0.2, -0.1]])
    travel_s = np.array([0.04, 0.12, 0.25])
    rx_m = head.rx_position_m[[0, 1], [0, 31]]
    poses = Motion(kinematics, steady_attitude(angles_rad, rate_rad_s)).poses(head, 1500.0, travel_s)
    directions = BeamFrames.of(poses).lines_of_sight(np.array([0.7, 0.3, 0.1]), np.array([0.1, -0.05, 0.0]))
    points_m = phase_centres(poses, rx_m).mean(axis=0) + 750 * travel_s[:, None] * directions

    def at(t, lever_m):
        t += head.pulse_s / 2
        return (
            np.array([1, t, t**2 / 2, t**3 / 6]) @ kinematics + world_from_body(angles_rad + rate_rad_s * t) @ lever_m
        )

    def solved(point_m, lever_m):
        out_m = np.linalg.norm(point_m - at(0, head.tx_position_m))
        return brentq(lambda t: out_m + np.linalg.norm(point_m - at(t, lever_m)) - 1500 * t, 0, 1, xtol=1e-15)

    expected_s = [[solved(point_m, lever_m) for point_m in points_m] for lever_m in rx_m]
    # The model leaves out the turn in the 0.15 ms by which these echoes miss `travel_s`: 12 micrometres at most.
    assert 1500 * np.abs(travel_s + travel_time_residuals(poses, rx_m, points_m, 1.0).T - expected_s).max() < 12e-6


@given(angles, st.sampled_from([-1.0, 1.0]), st.floats(-1, 1), st.floats(-0.3, 0.3))
def test_lines_of_sight_in_the_beam_frame(angles_rad, side, depression_rad, squint):
    axis = world_from_body(angles_rad)[:, 0]
    out = side * np.cross([0, 0, 1], axis) / np.hypot(*axis[:2])
    down = side * np.cross(axis, out)
    expected = squint * axis + np.sqrt(np.cos(depression_rad) ** 2 - squint**2) * out + np.sin(depression_rad) * down
    assert down[2] > 0
    assert np.abs(expected - line_of_sight(beam_frame(Vector(*2 * axis), side), depression_rad, squint)).max() < 1e-11

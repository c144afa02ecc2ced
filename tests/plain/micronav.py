import numpy as np
from scipy.spatial.transform import Rotation

from plain import twin_of
from plain.delay import screened
from plain.geometry import (
    BeamFrames,
    Poses,
    by_array,
    pair_differences,
    phase_centres,
    slant_range_m,
    taylor,
    travel_time_residuals,
)
from rtsas.navigation.micronav import attitude_errors, echo_measurements, echo_model, filter_bank, state


@twin_of(echo_model._overlap_geometry)
def _overlap_geometry(poses, kinematics, position_m, head_centre_m, mid_pulse_s):
    earlier, later = map(Poses.of, poses)
    terms = (taylor(mid_pulse_s) + taylor(mid_pulse_s + earlier.travel_s)) / 2
    centre_m = by_array(lambda table, rx_m: phase_centres(table, rx_m).mean(axis=0, keepdims=True), poses, position_m)
    (from_m,), (to_m,) = (phase_centres(table, head_centre_m[None]) for table in poses)
    lever_arm_m = centre_m - terms @ np.array(kinematics)
    return terms, lever_arm_m, to_m - from_m, centre_m, (earlier.row_axis + later.row_axis) / 2


@twin_of(echo_model._weights_and_start)
def _weights_and_start(measured, between_pings, prior_rad):
    valid = measured.valid & between_pings[:, None]
    correlation = 2 * measured.coherence / (1 + measured.coherence)
    weights = valid / (measured.sigma_s**2 * (1 + np.maximum(np.sqrt(valid.sum(axis=0)) - 1, 0) * correlation))
    slope = measured.slope_s_rad - (weights * measured.slope_s_rad).sum(axis=0) / (weights.sum(axis=0) + 1e-300)
    information = (weights * slope**2).sum(axis=0) + 1
    correction_rad = (weights * slope * (measured.delay_s - measured.expected_s)).sum(axis=0) / information
    return weights, np.clip(prior_rad + correction_rad, -1.4, 1.4)


@twin_of(echo_model._model_delays, 1e-7)
def _model_delays(poses, position_m, pairs, origin_m, depression_rad, azimuth):
    frames = BeamFrames.of(*poses)
    beam = np.array([frames.lines_of_sight(depression_rad, azimuth.squint + side * azimuth.spread) for side in (-1, 1)])
    points_m = origin_m + slant_range_m(poses[0])[:, None] * beam

    def mean_residual_s(table, rx_m):
        return sum(travel_time_residuals(table, rx_m, each).T for each in points_m) / 2

    delay_s = pair_differences(by_array(mean_residual_s, poses, position_m), pairs)
    baseline_m = pair_differences(by_array(phase_centres, poses, position_m), pairs)
    baseline_s = -2 / Poses.of(poses[0]).sound_speed_m_s[0] * baseline_m
    return delay_s, np.vecdot(baseline_s, frames.derivatives(depression_rad)), np.vecdot(baseline_s, beam.mean(axis=0))


@twin_of(echo_model._solve_windows, 1e-6)
def _solve_windows(measured, weights, model, pairs, rows, prior, speed_m_s):
    by_angle = model.slope_s_rad
    by_distance = -2 / speed_m_s * np.diff(pairs // rows)
    between_rows = np.diff(pairs % rows) != 0
    has_displacement = (weights * by_distance).any(axis=0)
    has_angle = (weights * between_rows * by_angle**2).sum(axis=0) > 0.02**-2
    interferometric = (has_angle & has_displacement).sum() > has_displacement.sum() / 4
    if not interferometric:
        weights = weights * ~between_rows
        by_angle = np.zeros_like(by_angle)

    angle_information = (weights * by_angle**2).sum(axis=0) + prior.sigma_rad**-2
    cross_information = (weights * by_angle * by_distance).sum(axis=0)
    information = np.maximum((weights * by_distance**2).sum(axis=0) - cross_information**2 / angle_information, 1e-12)
    weighted = weights * (
        np.array([measured.delay_s, measured.coarse_s, model.far_field_s - model.delay_s]) - model.delay_s
    )
    angle_rhs = (weighted * by_angle).sum(axis=1)
    distance_rhs = (weighted * by_distance).sum(axis=1)
    fine_m, coarse_m, by_speed_m = (distance_rhs - cross_information / angle_information * angle_rhs) / information
    depression_rad = prior.mean_rad + (angle_rhs[0] - cross_information * fine_m) / angle_information
    return echo_model._WindowSolutions(
        residual_m=fine_m,
        sigma_m=information**-0.5,
        coarse_residual_m=coarse_m,
        coarse_sigma_m=(measured.coarse_sigma_s / measured.sigma_s).max(axis=0) * information**-0.5,
        sound_speed_jacobian_m=by_speed_m,
        depression_rad=np.clip(depression_rad, -1.4, 1.4),
        depression_sigma_rad=angle_information**-0.5,
        usable=has_displacement & (has_angle | (not interferometric)) & (information > 1e-12),
        interferometric=interferometric,
    )


@twin_of(echo_model._control_points)
def _control_points(row_axis, side, origin_m, range_m, depression_rad, azimuth):
    squint, spread = azimuth
    frames = BeamFrames(row_axis, side)
    mean = (
        frames.lines_of_sight(depression_rad, squint - spread) + frames.lines_of_sight(depression_rad, squint + spread)
    ) / 2
    points_m = origin_m + range_m[:, None] * frames.lines_of_sight(depression_rad, squint)
    return points_m, mean - squint[:, None] * frames.axis, frames.derivatives(depression_rad), frames.axis


@twin_of(echo_measurements._linearise)
def _linearise(displacements, surge_bias_m, point):
    terms = displacements.taylor_terms
    direction = displacements.direction
    by_motion = (terms[:, :, None] * direction[:, None]).reshape(-1, 12)
    by_mounting = np.cross(direction, displacements.head_step_m) @ point.world_from_mounting
    by_speed = displacements.sound_speed_jacobian_m * point.sound_speed_sigma
    by_calibration = np.column_stack([by_mounting, by_speed, [surge_bias_m] * len(terms)])
    by_jitter = np.cross(displacements.lever_arm_m, direction) @ point.jitter_rotations.transpose(0, 2, 1)
    by_ramp = by_jitter * terms[:, 1:2] / point.listening_s
    jacobian = np.column_stack([by_motion, by_calibration, *(0.8 * by_jitter), *by_ramp])
    return jacobian, displacements.residual_m - by_calibration @ point.calibration


@twin_of(echo_measurements._head_errors)
def _head_errors(step_m, covariance, points, depression_sigma_rad, squint, bias_m):
    across = points.line_of_sight_derivative
    rms_across_m = np.sqrt((across @ step_m) ** 2 + np.vecdot(across @ covariance, across))
    surge_sigma_m = np.sqrt(np.vecdot(points.row_axis @ covariance, points.row_axis))
    from_depression_m = rms_across_m * depression_sigma_rad
    near_against_far = np.cos(np.pi * np.sqrt(np.arange(len(squint)) / len(squint)))
    varying_m = np.hypot(from_depression_m, echo_measurements._VARYING_BIAS * bias_m)
    return from_depression_m, varying_m * near_against_far, squint * surge_sigma_m


@twin_of(echo_measurements._inlier_windows, 1e-6)
def _inlier_windows(displacements, usable, depression_rad, depression_error_m):
    sigma_m = np.hypot(displacements.sigma_m, depression_error_m / 2)
    regressors = np.array([depression_rad**0, depression_rad, depression_rad**2, displacements.taylor_terms[:, 1]])
    inliers, scale = screened(regressors[:, usable], displacements.residual_m[usable], sigma_m[usable])
    return np.flatnonzero(usable)[inliers], scale * sigma_m[usable][inliers]


@twin_of(echo_measurements._whiten)
def _whiten(linear, errors, common_error_m, cycle_m, inliers):
    shared_m = [(common_error_m, cycle_m)] * len(linear.jacobian)
    augmented = np.column_stack([linear.jacobian, *errors, shared_m, linear.residual_m])
    return augmented[inliers.windows].T / inliers.sigma_m


@twin_of(echo_measurements._compressed_rows, 1e-6)
def _compressed_rows(factored, inliers, fine_m, coarse_m, coarse_sigma_m, cycle_m):
    wrap_cycles = (fine_m - coarse_m)[inliers] / cycle_m
    sigma_cycles = coarse_sigma_m[inliers] / cycle_m
    consistent, scale = screened(np.ones((1, len(inliers))), wrap_cycles, sigma_cycles)
    weights = consistent / (max(scale, 1) * sigma_cycles) ** 2
    coarse_row = np.zeros(factored.shape[1])
    coarse_row[-2:] = np.array([1, weights @ wrap_cycles / weights.sum()]) / np.sqrt(1 / weights.sum() + 0.1**2)
    return np.vstack([np.triu(factored)[: len(coarse_row) - 1], coarse_row])


@twin_of(attitude_errors.attitude_jacobian)
def attitude_jacobian(rotation_vectors, value):
    return np.cross(rotation_vectors, value).T


@twin_of(state.per_axis)
def per_axis(matrix):
    return np.kron(matrix, np.eye(3))


@twin_of(attitude_errors.bias_corrected)
def bias_corrected(mean, covariance, first, heading_rad, bias_sigma_rad):
    track_axes = Rotation.from_euler("z", -heading_rad).as_matrix()
    jacobian = np.eye(state.SIZE)[first : first + 3]
    jacobian[:, state.ATTITUDE_BIAS] = np.cross(track_axes * bias_sigma_rad[:, None], mean[first : first + 3]).T
    world_covariance = jacobian @ covariance @ jacobian.T
    return jacobian @ mean, world_covariance, np.sqrt(np.abs(np.diag(track_axes @ world_covariance @ track_axes.T)))


@twin_of(filter_bank._predict_each)
def _predict_each(mean, covariance, transition, noise_sigma):
    mean[:] = (transition @ mean[..., None])[..., 0]
    covariance[:] = transition @ covariance @ transition.mT + noise_sigma[..., None] ** 2 * np.eye(mean.shape[1])


@twin_of(filter_bank._update_each, 1e-7)
def _update_each(mean, covariance, log_likelihood, jacobian, value, sigma):
    for k in np.flatnonzero(np.isfinite(value)):
        innovation = value[k] - jacobian[k] @ mean[k]
        cross_covariance = covariance[k] @ jacobian[k]
        variance = max(max(jacobian[k] @ cross_covariance, 0) + sigma[k] ** 2, innovation**2 / 16)
        log_likelihood[k] -= (innovation**2 / variance + np.log(variance)) / 2
        mean[k] += cross_covariance * innovation / variance
        covariance[k] -= np.outer(cross_covariance, cross_covariance) / variance

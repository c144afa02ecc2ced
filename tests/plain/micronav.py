import numpy as np
from scipy.spatial.transform import Rotation

from plain import holds
from plain.delay import screened
from plain.geometry import Fan, across, by_array, centres, lateness, range_m, taylor
from rtsas.navigation.micronav import echo_model, echo_rows, state


@holds(echo_model._carry)
def _carry(views, kinematics, position_m, middle_m, sent_s):
    terms = (taylor(sent_s) + taylor(sent_s + views[0][:, 7, 0])) / 2
    centre_m = by_array(lambda view, rx_m: centres(view, rx_m).mean(axis=0, keepdims=True), views, position_m)
    head_m = centres(views[1], middle_m[None])[0] - centres(views[0], middle_m[None])[0]
    return terms, centre_m - terms @ np.array(kinematics), head_m, centre_m, (views[0][:, 6] + views[1][:, 6]) / 2


@holds(echo_model._start)
def _start(valid, coherence, sigma_s, between_pings, residual_s, slope_s_rad, prior_rad):
    arrays = (1 + np.sqrt(1 + 8 * valid.sum(axis=0))) / 2
    weights = valid / (sigma_s**2 * (1 + np.maximum(arrays / 2 - 1, 0) * 2 * coherence / (1 + coherence)))
    pull = weights * ~between_pings[:, None] * slope_s_rad
    turn_rad = (pull * residual_s).sum(axis=0) / ((pull * slope_s_rad).sum(axis=0) + 1)
    return weights, np.clip(prior_rad + turn_rad, -1.4, 1.4)


@holds(echo_model._modelled, 1e-7)
def _modelled(earlier, later, position_m, pairs, origin_m, angle_rad, squint, spread):
    views, fan = (earlier, later), Fan.of(earlier, later)
    beam = np.array([fan.directions(angle_rad, squint + side * spread) for side in (-1, 1)])
    points_m = origin_m + range_m(earlier)[:, None] * beam
    late_s = by_array(lambda view, rx_m: sum(lateness(view, rx_m, each).T for each in points_m) / 2, views, position_m)
    baseline_s = -2 / earlier[0, 7, 1] * across(by_array(centres, views, position_m), pairs)
    along = (np.vecdot(baseline_s, each) for each in (fan.steeper(angle_rad), beam.mean(axis=0)))
    return np.transpose([across(late_s, pairs), *along])


@holds(echo_model._solved, 1e-6)
def _solved(weights, model, delay_s, sigma_s, coarse_s, coarse_sigma_s, pairs, rows, start_rad, prior_rad, speed_m_s):
    (model_s, by_angle, far_s), between_rows = model.T, np.diff(pairs % rows) != 0
    by_distance = -2 / speed_m_s * np.diff(pairs // rows)
    timed, angled = (weights * by_distance).any(axis=0), (weights * between_rows * by_angle**2).sum(axis=0) > 0.02**-2
    if not (from_rows := (angled & timed).sum() > timed.sum() / 4):
        weights, by_angle = weights * ~between_rows, 0 * by_angle
    aa, ad = (weights * by_angle**2).sum(axis=0) + prior_rad**-2, (weights * by_angle * by_distance).sum(axis=0)
    dd = np.maximum((weights * by_distance**2).sum(axis=0) - ad**2 / aa, 1e-12)
    pull = weights * np.array([delay_s - model_s, coarse_s - model_s, far_s - 2 * model_s])
    turn = (pull * by_angle).sum(axis=1)
    fine_m, coarse_m, by_speed_m = ((pull * by_distance).sum(axis=1) - ad / aa * turn) / dd
    angle_rad, coarser = (
        np.clip(start_rad + (turn[0] - ad * fine_m) / aa, -1.4, 1.4),
        (coarse_sigma_s / sigma_s).max(axis=0),
    )
    found = fine_m, dd**-0.5, coarse_m, coarser * dd**-0.5, by_speed_m, angle_rad, aa**-0.5
    return found, timed & (angled | (not from_rows)) & (dd > 1e-12), from_rows


@holds(echo_model._aimed)
def _aimed(axis, side, origin_m, ranges_m, angle_rad, squint, spread):
    fan = Fan(axis, side)
    mean = (fan.directions(angle_rad, squint - spread) + fan.directions(angle_rad, squint + spread)) / 2
    points_m = origin_m + ranges_m[:, None] * fan.directions(angle_rad, squint)
    return mean - squint[:, None] * fan.axis, fan.steeper(angle_rad), fan.axis, points_m


@holds(echo_rows._jacobians)
def _jacobians(
    misfit_m, towards, terms, lever_m, head_m, by_speed_m, mounting, speed_sigma, bias_m, known, jitter, span_s
):
    by_change = (terms[:, :, None] * towards[:, None]).reshape(-1, 12)
    by_known = np.column_stack([np.cross(towards, head_m) @ mounting, by_speed_m * speed_sigma, [bias_m] * len(terms)])
    by_attitude = np.cross(lever_m, towards) @ jitter.transpose(0, 2, 1)
    growing = by_attitude * terms[:, 1:2] / span_s
    return np.column_stack([by_change, by_known, *(0.8 * by_attitude), *growing, misfit_m - by_known @ known])


@holds(echo_rows._own_errors)
def _own_errors(step_m, covariance, steeper, angle_sigma_rad, axis, squint):
    across_m = np.sqrt((steeper @ step_m) ** 2 + np.vecdot(steeper @ covariance, steeper))
    return np.column_stack([across_m * angle_sigma_rad, squint * np.sqrt(np.vecdot(axis @ covariance, axis))])


@holds(echo_rows._whitened)
def _whitened(linear, own_m, cycle_m, keep, sigma_m):
    table = np.column_stack([linear[:, :-1], own_m, [(0.002 * cycle_m, cycle_m)] * len(linear), linear[:, -1]])
    return table[keep].T / sigma_m


holds(state.bias_effect)(lambda axes, vector: np.cross(axes, vector).T)
holds(state.per_axis)(lambda matrix: np.kron(matrix, np.eye(3)))


@holds(state._in_world)
def _in_world(mean, covariance, first, heading_rad, sigma_rad):
    level, rows = Rotation.from_euler("z", -heading_rad).as_matrix(), np.eye(state.SIZE)[first : first + 3]
    rows[:, state.ATTITUDE_BIAS] = np.cross(level * sigma_rad[:, None], mean[first : first + 3]).T
    spread = rows @ covariance @ rows.T
    return rows @ mean, spread, np.sqrt(np.abs(np.diag(level @ spread @ level.T)))


@holds(echo_rows._inliers, 1e-6)
def _inliers(usable, angle_rad, after_s, misfit_m, sigma_m, tilt_m):
    sigma_m, shape = np.hypot(sigma_m, tilt_m / 2), np.array([angle_rad**0, angle_rad, angle_rad**2, after_s])
    inliers, scale = screened(shape[:, usable], misfit_m[usable], sigma_m[usable])
    return np.flatnonzero(usable)[inliers], scale * sigma_m[usable][inliers]


@holds(echo_rows._triangle, 1e-6)
def _triangle(factored, keep, fine_m, coarse_m, sigma_m, cycle_m):
    lead, sigma = (fine_m - coarse_m)[keep] / cycle_m, sigma_m[keep] / cycle_m
    agreeing, scale = screened(np.ones((1, len(keep))), lead, sigma)
    weights, last = agreeing / (max(scale, 1) * sigma) ** 2, np.zeros(factored.shape[1])
    last[-2:] = np.array([1, weights @ lead / weights.sum()]) / np.sqrt(1 / weights.sum() + 0.1**2)
    return np.vstack([np.triu(factored)[: len(last) - 1], last])

import numpy as np

from plain import FLOAT32, twin_of
from plain.geometry import (
    BeamFrames,
    Poses,
    by_array,
    pair_differences,
    phase_centres,
    slant_range_m,
    travel_time_residuals,
)
from rtsas.navigation.delay import (
    channel_scatter,
    coarse_motion,
    coarse_velocity,
    coherence_peak,
    floor_prior,
    head_delays,
    overlap,
    ping_pair,
    roll,
    rpc_correlations,
    surge,
    windows,
    yaw,
)
from rtsas.signal import correlate as c


@twin_of(ping_pair._prior_geometry)
def _prior_geometry(poses, head_centre_m, prior_rad, knots):
    (from_m,), (to_m,) = (phase_centres(table, head_centre_m[None]) for table in poses)
    frames = BeamFrames.of(*poses)
    angle_rad = np.clip(prior_rad, -ping_pair._STEEPEST_RAD, ping_pair._STEEPEST_RAD)
    directions = frames.lines_of_sight(angle_rad)
    points_m = (from_m + to_m) / 2 + slant_range_m(poses[0])[:, None] * directions
    surge_m = np.vecdot(to_m - from_m, frames.axis).mean()
    return (
        points_m,
        surge_m,
        angle_rad[knots],
        directions[knots],
        frames.derivatives(angle_rad)[knots],
        frames.axis[knots],
    )


@twin_of(ping_pair._expected_delays, 1e-7)
def _expected_delays(poses, geometry, knots, position_m, pairs):
    poses = [table[knots] for table in poses]
    points_m = geometry.knot_points_m[knots]
    residual_s = by_array(lambda table, rx_m: travel_time_residuals(table, rx_m, points_m).T, poses, position_m)
    baseline_m = pair_differences(by_array(phase_centres, poses, position_m), pairs)
    slope_s_rad = -2 / Poses.of(poses[0]).sound_speed_m_s * np.vecdot(baseline_m, geometry.line_of_sight_derivative)
    return pair_differences(residual_s, pairs), slope_s_rad


@twin_of(windows._quiet_edges)
def _quiet_edges(channels, block, length, count):
    energy = np.cumsum(np.append(0, (channels**2).sum(axis=(0, 1))))
    reach = min(length // 4, block - 3)
    choices = block + length * np.arange(count + 1)[:, None] + np.arange(-reach, reach + 1)
    edges = choices[np.arange(count + 1), (energy[choices + 3] - energy[choices - 3]).argmin(axis=1)]
    return edges, energy[edges[1:] + 3] - energy[edges[:-1] - 3] < 2 * np.diff(energy[edges])


def summed(values, group, groups):
    return np.tensordot(np.arange(groups)[:, None] == group, values, 1)


def normalised(lags, norm, group, groups):
    return summed(lags, group, groups) / np.maximum(summed(norm, group, groups), 1e-30)[..., None]


@twin_of(rpc_correlations._sum_diagonals, FLOAT32)
def _sum_diagonals(lags, energy, overlap):
    counts = overlap.counts
    norm = np.sqrt(energy[overlap.channels].prod(axis=1))
    each = np.arange(len(counts))
    sums = normalised(lags, norm, 3 * overlap.array_pair + overlap.diagonal, counts.size)
    nearest = np.where(counts > 0, np.abs(overlap.offset), np.inf).argmin(axis=1)
    return norm, sums, sums[3 * each + nearest], counts[each, nearest]


@twin_of(rpc_correlations._detect)
def _detect(value, inside, contained, counts, window_cells):
    return (np.abs(value) > c.coherence_threshold(window_cells * counts)[:, None]) & inside & contained


@twin_of(rpc_correlations._values_at_peak, FLOAT32)
def _values_at_peak(element_lags, lags, weights, array_pair, coherent):
    values = (lags.reshape(-1, 3, *lags.shape[1:]) * weights[:, None]).sum(axis=3) * coherent[:, None]
    phase_step = (values[:, 1:] * values[:, :-1].conj()).sum(axis=(0, 1))
    return (element_lags * weights[array_pair]).sum(axis=2), np.angle(phase_step + 0j)


@twin_of(rpc_correlations._align_pairs, FLOAT32)
def _align_pairs(element_lags, values, norm, reference, array_pair, coherent):
    total = (values * (reference.conj() * coherent)[array_pair] / np.maximum(norm, 1e-30)).sum(axis=1)
    derotation = np.exp(-1j * np.angle(total + 0j))
    element_lags *= derotation[:, None, None]
    return values * derotation[:, None]


@twin_of(rpc_correlations._select_diagonals)
def _select_diagonals(pairs, array_pair, diagonal, balanced):
    chosen = pairs[array_pair]
    return np.where(chosen & balanced if len(set(diagonal[chosen & balanced])) == 3 else chosen, diagonal, -1)


@twin_of(rpc_correlations._pooled_coherence, FLOAT32)
def _pooled_coherence(values, norm, diagonal, rows, window_cells):
    biased = np.minimum(np.abs(normalised(values[..., None], norm, diagonal, 3)[..., 0]), 1)
    cells = summed(np.full(len(diagonal), window_cells), diagonal, 3)
    effective = cells[:, None] / (1 + (rows - 0.7) * biased.max(axis=0) ** 2)
    return biased - (1 - biased**2) ** 2 / (4 * np.maximum(effective, 1) * np.maximum(biased, 0.1)), cells


@twin_of(rpc_correlations._sum_neighbours, FLOAT32)
def _sum_neighbours(element_lags, norm, chosen, usable):
    lags = normalised(element_lags, norm, chosen, 3)
    middle = np.pad(lags[1] * usable[:, None], ((1, 1), (0, 0)))
    return lags, (middle[:-2] + middle[2:])[None]


@twin_of(rpc_correlations._in_phase, FLOAT32)
def _in_phase(lags, weights, reference, usable):
    values = (lags * weights).sum(axis=2) * np.exp(-1j * np.angle(reference))
    return (values * np.exp(-1j * np.angle((values[2] + values[0].conj()) @ usable) * np.c_[-1:2])).real


@twin_of(rpc_correlations._interpolate_diagonals, FLOAT32)
def _interpolate_diagonals(lags, counts, offset, phase_step_rad, curvature):
    weights = np.maximum(1 - np.abs(offset), 1e-6 / (1 + offset**2)) * (counts > 0)
    weights *= np.exp(curvature * np.minimum(offset**2, 1) / 2)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    factors = weights[..., None] * np.exp(-1j * offset[..., None] * phase_step_rad)
    interpolated = np.einsum("pdq,pdql->pql", factors, lags.reshape(-1, 3, *lags.shape[1:]))
    return interpolated, np.vecdot(weights, np.exp(-curvature * offset**2 / 2)), np.vecdot(weights, counts)


@twin_of(head_delays._estimate_delays)
def _estimate_delays(peak, expected_s, cells, band):
    magnitude = np.abs(peak.value.astype(complex))
    coherence = np.minimum(magnitude / np.maximum(peak.coherence_factor, 0.5)[:, None], c.MAX_COHERENCE)
    sigma_rad = c.phase_crlb_rad(coherence, cells * peak.element_pairs[:, None])
    coarse_s = peak.lag / band.sample_rate_hz
    fine_s = c.fine_delay_cycles(peak.value, coarse_s * band.carrier_hz) / band.carrier_hz
    coarse_sigma_s = c.envelope_crlb_s(sigma_rad, band.bandwidth_hz, cells)
    return expected_s + coarse_s, coarse_sigma_s, expected_s + fine_s, sigma_rad, coherence


@twin_of(surge._speckle_windows)
def _speckle_windows(coherence, coherent, rows, both_sides, curvature):
    usable = coherent[rows].any(axis=0)
    flat = both_sides & (coherence[0] * coherence[2] > np.exp(-0.4 * curvature) * coherence[1] ** 2)
    if (usable & ~flat).sum() < max(4, usable.sum() / 4):
        return False, usable, np.zeros_like(usable)
    usable &= ~(flat & (coherence[[0, 2]].min(axis=0) > 0.9 * np.median(coherence[1, usable & ~flat])))
    return True, usable, usable & (np.convolve(usable, [1, 0, 1], "same") > 0)


@twin_of(coherence_peak._window_weights)
def _window_weights(coherence, usable):
    around, count = (np.convolve(x, [1, 1, 0, 1, 1])[2:-2] for x in (usable * coherence[1], 1.0 * usable))
    square = np.clip(around / np.maximum(count, 1), 0.3, 0.9) ** 2
    return usable * square / (1 - square)


@twin_of(coherence_peak._fit_gaussian)
def _fit_gaussian(coherence, cells, weights):
    weights /= weights.sum() or 1
    mean = coherence @ weights
    before, at, after = np.log(np.maximum(mean, 1e-6))
    curvature = 2 * at - before - after
    if curvature <= 1e-3 or mean.min() <= 0:
        return 0, 0, 0, 0 * weights
    position = (after - before) / (2 * curvature)
    gradient = np.array([position - 0.5, -2 * position, position + 0.5]) / (curvature * mean)
    error = gradient @ coherence
    count = 1 / (weights @ weights)
    batches = np.add.reduceat(weights * error, np.arange(0, len(error), max(1, len(error) // 6)))
    scatter = max(((weights * error) ** 2).sum(), batches @ batches)
    crlb_variance = (gradient**2 * (1 - np.minimum(mean, 0.9) ** 2) ** 2 / (2 * cells)).sum()
    deviation = np.abs(error - np.median(error[weights > 0]))
    outliers = (weights > 0) & (deviation > 4 * max(np.sqrt(crlb_variance), 1.48 * np.median(deviation[weights > 0])))
    sigma = np.sqrt((scatter * count + 3 * crlb_variance / count) / (count + 2))
    return position, sigma, curvature, weights * ~outliers if outliers.any() else np.zeros(0)


@twin_of(surge._along_track_slopes)
def _along_track_slopes(coherence, curvature, offset, baselines, coherent, rows):
    coherence = np.maximum(coherence, 0.05)
    baseline = baselines[rows].mean(axis=0)
    each = np.diff(np.log(coherence), axis=0) / curvature + [[-0.5], [0.5]]
    position = np.average(each, axis=0, weights=coherence[[0, 2]] ** 2)
    return np.where(coherent[rows].any(axis=0) & (np.abs(baseline) > 1), -(offset + position) / baseline, 0)


@twin_of(yaw._phase_slopes, FLOAT32)
def _phase_slopes(values, norm, slot, counts, offset, pairs):
    group = np.repeat(np.arange(counts.size), counts.ravel())
    weights = np.maximum(1 - np.abs(offset), 0)
    number = np.maximum(counts.ravel(), 1)
    values = values / np.maximum(norm, 1e-30)
    slot = slot - (summed(slot, group, counts.size) / number)[group]
    moment = summed(slot**2, group, counts.size)
    mean = summed(values, group, counts.size) / number[:, None]
    slope_rad = (summed(slot[:, None] * values, group, counts.size) * mean.conj()).imag
    slope_rad /= np.maximum(np.abs(mean) ** 2 * moment[:, None], 1e-30)
    moment = moment.reshape(-1, 3)
    usable = pairs & (weights * (moment == 0) < 0.05).all(axis=1) & moment.any(axis=1)
    variance = np.vecdot(weights**2, 1 / np.maximum(moment, 0.5))
    return (
        np.einsum("pd,pdq->pq", weights * usable[:, None], slope_rad.reshape(len(pairs), 3, -1)),
        np.vecdot(weights, number.reshape(-1, 3)) * variance * usable,
        1 / max((usable / np.maximum(variance, 1e-30)).sum(), 1e-300),
    )


@twin_of(yaw._mean_yaw, 1e-7)
def _mean_yaw(slopes, regrid_slope_rad, slope_per_yaw, sigma_rad, valid, depression_rad):
    usable = valid & (slopes.relative_variance > 0)[:, None]
    if not usable.any():
        return 0, 0, 0
    weights = ((slope_per_yaw / sigma_rad) ** 2)[usable] / slopes.relative_variance[usable.nonzero()[0]]
    yaw_rad = ((slopes.slope_rad + regrid_slope_rad) / slope_per_yaw)[usable]
    mean_rad = np.average(yaw_rad, weights=weights)
    sigma_rad = np.sqrt(max((weights * (yaw_rad - mean_rad) ** 2).mean(), 1) / weights.sum())
    return mean_rad, sigma_rad, np.tan(np.average(depression_rad[usable.nonzero()[1]], weights=weights))


@twin_of(roll._mean_roll, 1e-7)
def _mean_roll(delays, top, bottom, rad_per_roll, carrier_hz):
    usable = delays.valid[top] & delays.valid[bottom] & (np.abs(rad_per_roll) > 1)
    if usable.sum() < 4:
        return 0, 0, 0
    rad_per_s = 2 * np.pi * carrier_hz
    slope = rad_per_roll[usable]
    phase = rad_per_s * np.diff((delays.delay_s - delays.expected_s)[[top, bottom]], axis=0)[0, usable]
    weights = 1 / ((rad_per_s * delays.sigma_s[[top, bottom]][:, usable]) ** 2).sum(axis=0)
    phase -= 2 * np.pi * np.round((phase - np.angle(weights @ np.exp(1j * phase))) / (2 * np.pi))
    information = weights @ slope**2
    roll_rad = weights @ (slope * phase) / information
    reduced_chi_square = weights @ (phase - roll_rad * slope) ** 2 / (len(slope) - 1)
    return roll_rad, np.sqrt(max(reduced_chi_square, 1) / information), np.sqrt(information / weights.sum())


@twin_of(channel_scatter._update_scatter, 1e-6)
def _update_scatter(mean_rad, counts, phase_rad):
    known = np.isfinite(phase_rad)
    counts[known] = np.minimum(counts[known] + 1, 100)
    mean_rad[known] += (phase_rad - mean_rad)[known] / counts[known]
    rows = [(np.flatnonzero(each), row[each]) for each, row in zip(known, mean_rad, strict=True) if each.sum() >= 3]
    squares = sum(((row - np.polyval(np.polyfit(place, row, 1), place)) ** 2).sum() for place, row in rows)
    return np.sqrt(squares / max(2 * sum(len(row) - 2 for _, row in rows), 1))


@twin_of(floor_prior._depressions_rad)
def _depressions_rad(plane, ranges_m):
    tilt_rad = np.arctan(plane[1])
    return tilt_rad + np.arcsin(np.clip(plane[0] * np.cos(tilt_rad) / np.maximum(ranges_m, 1e-9), -1, 1))


@twin_of(floor_prior._measure_depressions)
def _measure_depressions(delays, between_pings, range_m, prior_rad):
    weights = (delays.valid & ~between_pings[:, None]) * delays.slope_s_rad / delays.coarse_sigma_s**2
    information = np.vecdot(weights, delays.slope_s_rad, axis=0)
    weighted_residual = np.vecdot(weights, delays.coarse_s - delays.expected_s, axis=0)
    kept = information > 1
    return range_m[kept], prior_rad[kept] + weighted_residual[kept] / information[kept], information[kept] ** -0.5


@twin_of(floor_prior._fuse_heights)
def _fuse_heights(plane, information, measured):
    ground_m, height_m, sigma_m = measured
    jacobian = np.vstack([np.column_stack([1 / sigma_m, ground_m / sigma_m]), [0, 1 / 0.3]])
    information += jacobian.T @ jacobian
    plane += np.linalg.solve(information, jacobian.T @ (np.append(height_m / sigma_m, 0) - jacobian @ plane))


@twin_of(floor_prior._fuse_depressions, 1e-7)
def _fuse_depressions(plane, information, measured):
    range_m, angle_rad, sigma_rad = measured
    before_rad = _depressions_rad(plane, range_m)
    residual_rad = angle_rad - before_rad
    sigma_rad = np.hypot(np.hypot(sigma_rad, 0.02), (residual_rad - np.median(residual_rad)) / 2)
    _fuse_heights(plane, information, range_m * np.array([np.cos(angle_rad), np.sin(angle_rad), sigma_rad]))
    return np.abs(_depressions_rad(plane, range_m) - before_rad).max()


def numpy_fit(basis, values, weights):
    root = np.sqrt(weights)
    return np.linalg.lstsq((basis * root).T, values * root)[0] @ basis


def screened(regressors, values, sigma):
    regressors = regressors[: max(1, len(values) // 4)]
    curve = np.quantile(values, 0.5, weights=1 / sigma, method="inverted_cdf")
    for _ in range(5):
        curve = numpy_fit(regressors, values, 1 / (sigma**2 + ((values - curve) / 2.5) ** 2))
    residual = np.abs(values - curve) / sigma
    inliers = residual <= 4 * max(1, 1.48 * np.median(residual))
    return inliers, np.sqrt((residual**2 @ inliers + 4) / (max(inliers.sum() - len(regressors), 0) + 4))


@twin_of(coarse_motion._step_residuals, 1e-6)
def _step_residuals(delays, same_row, geometry, range_m_per_s, surge_error_m, surge_sigma_m):
    used = delays.valid & same_row[:, None]
    window = used.nonzero()[1]
    direction = geometry.line_of_sight[window]
    distance_m = (delays.expected_s - delays.coarse_s)[used] * range_m_per_s
    sigma_m = delays.coarse_sigma_s[used] * range_m_per_s
    if len(window):
        angle_rad = geometry.depression_rad[window]
        inliers, scale = screened(np.array([np.cos(angle_rad), np.sin(angle_rad)]), distance_m, sigma_m)
        direction = direction[inliers]
        distance_m = distance_m[inliers]
        sigma_m = sigma_m[inliers] * max(scale, 1.5)
    if not surge_sigma_m:
        return direction, distance_m, sigma_m
    return (
        np.vstack([direction, geometry.row_axis[0]]),
        np.append(distance_m, surge_error_m),
        np.append(sigma_m, surge_sigma_m),
    )


@twin_of(coarse_velocity._information_update, 1e-6)
def _information_update(covariance, jacobian, innovation, sigma):
    prior = np.linalg.inv(covariance)
    jacobian = jacobian / sigma[:, None]
    covariance = np.linalg.inv(prior + jacobian.T @ jacobian)
    change = covariance @ jacobian.T @ (innovation / sigma)
    return change, covariance, change @ prior @ change


@twin_of(head_delays._estimate_azimuth)
def _estimate_azimuth(phase_step_rad, usable, speckle, curvature, per_variance):
    squint = np.clip(phase_step_rad / per_variance**0.5, -0.5, 0.5)
    spread = (curvature / per_variance) ** 0.5
    if speckle:
        return 0 * squint + np.median(phase_step_rad[usable]), 0 * squint, np.hypot(spread, squint)
    return phase_step_rad, squint, 0 * squint + spread


@twin_of(overlap._overlap_centres)
def _overlap_centres(rows_m, axis, middle_m, surge_m):
    earlier_m = rows_m + np.outer(middle_m - rows_m @ axis, axis)
    return np.vstack([earlier_m, earlier_m - 2 * surge_m * axis])


@twin_of(coarse_motion._range_changes_m)
def _range_changes_m(directions, change_m):
    return np.abs(directions @ change_m).max(), np.abs(np.diff(directions @ change_m)).max(initial=0)

import numpy as np

from plain import holds
from plain.geometry import Fan, across, by_array, centres, lateness, range_m
from rtsas.navigation.delay import (
    diagonals,
    floor_prior,
    overlap,
    pair_delays,
    pair_surge,
    ping_pair,
    surge,
    windows,
    yaw,
)
from rtsas.navigation.delay import stage as delay
from rtsas.navigation.delay.velocity_guess import _updated
from rtsas.signal import correlate as c

SINGLE = 1e-5  # where float32 is summed


@holds(ping_pair._laid)
def _laid(earlier, later, middle_m, prior_rad, knots):
    (from_m,), (to_m,) = (centres(view, middle_m[None]) for view in (earlier, later))
    fan, angle_rad = Fan.of(earlier, later), np.clip(prior_rad, -ping_pair._STEEPEST_RAD, ping_pair._STEEPEST_RAD)
    points_m = (from_m + to_m) / 2 + range_m(earlier)[:, None] * fan.directions(angle_rad)
    at_centres = (each[knots] for each in (angle_rad, fan.directions(angle_rad), fan.steeper(angle_rad), fan.axis))
    return points_m, np.vecdot(to_m - from_m, fan.axis).mean(), *at_centres


@holds(ping_pair._expected, 1e-7)
def _expected(earlier, later, points_m, knots, slope, position_m, pairs):
    views = earlier[knots], later[knots]
    late_s = by_array(lambda view, rx_m: lateness(view, rx_m, points_m[knots]).T, views, position_m)
    baseline_m = across(by_array(centres, views, position_m), pairs)
    return across(late_s, pairs), -2 / earlier[0, 7, 1] * np.vecdot(baseline_m, slope)


@holds(windows._quiet_edges)
def _quiet_edges(channels, block, length, count):
    energy, reach = np.cumsum(np.append(0, (channels**2).sum(axis=(0, 1)))), min(length // 4, block - 3)
    choices = block + length * np.arange(count + 1)[:, None] + np.arange(-reach, reach + 1)
    edges = choices[np.arange(count + 1), (energy[choices + 3] - energy[choices - 3]).argmin(axis=1)]
    return edges, energy[edges[1:] + 3] - energy[edges[:-1] - 3] < 2 * np.diff(energy[edges])


def summed(values, group, groups):
    return np.tensordot(np.arange(groups)[:, None] == group, values, 1)


def normalised(lags, norm, group, groups):
    return summed(lags, group, groups) / np.maximum(summed(norm, group, groups), 1e-30)[..., None]


@holds(diagonals._pooled, SINGLE)
def _pooled(lags, energy, channels, array_pair, diagonal, counts, offset):
    norm, each = np.sqrt(energy[channels].prod(axis=1)), np.arange(len(counts))
    sums = normalised(lags, norm, 3 * array_pair + diagonal, counts.size)
    nearest = np.where(counts > 0, np.abs(offset), np.inf).argmin(axis=1)
    return norm, sums, sums[3 * each + nearest], counts[each, nearest]


@holds(diagonals._coherent)
def _coherent(value, inside, contained, counts, window_cells):
    return (np.abs(value) > c.noise_coherence(window_cells * counts)[:, None]) & inside & contained


@holds(diagonals._read, SINGLE)
def _read(element_lags, lags, weights, array_pair, coherent):
    values = (lags.reshape(-1, 3, *lags.shape[1:]) * weights[:, None]).sum(axis=3) * coherent[:, None]
    turn = (values[:, 1:] * values[:, :-1].conj()).sum(axis=(0, 1))
    return (element_lags * weights[array_pair]).sum(axis=2), np.angle(turn + 0j)


@holds(diagonals._chosen)
def _chosen(pairs, array_pair, diagonal, balanced):
    chosen = pairs[array_pair]
    return np.where(chosen & balanced if len(set(diagonal[chosen & balanced])) == 3 else chosen, diagonal, -1)


@holds(diagonals._coherence, SINGLE)
def _coherence(values, norm, chosen, rows, window_cells):
    found = np.minimum(np.abs(normalised(values[..., None], norm, chosen, 3)[..., 0]), 1)
    cells = summed(np.full(len(chosen), window_cells), chosen, 3)
    effective = cells[:, None] / (1 + (rows - 0.7) * found.max(axis=0) ** 2)
    return found - (1 - found**2) ** 2 / (4 * np.maximum(effective, 1) * np.maximum(found, 0.1)), cells


@holds(diagonals._beside, SINGLE)
def _beside(element_lags, norm, chosen, usable):
    lags = normalised(element_lags, norm, chosen, 3)
    middle = np.pad(lags[1] * usable[:, None], ((1, 1), (0, 0)))
    return lags, (middle[:-2] + middle[2:])[None]


@holds(diagonals._in_phase, SINGLE)
def _in_phase(lags, weights, beside, usable):
    values = (lags * weights).sum(axis=2) * np.exp(-1j * np.angle(beside))
    return (values * np.exp(-1j * np.angle((values[2] + values[0].conj()) @ usable) * np.c_[-1:2])).real


@holds(diagonals._blended, SINGLE)
def _blended(lags, counts, offset, turn_rad, curvature):
    weights = np.maximum(1 - np.abs(offset), 1e-6 / (1 + offset**2)) * (counts > 0)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    blend = weights[..., None] * np.exp(-1j * offset[..., None] * turn_rad)
    blended = np.einsum("pdq,pdql->pql", blend, lags.reshape(-1, 3, *lags.shape[1:]))
    return blended, np.vecdot(weights, np.exp(-curvature * offset**2 / 2)), np.vecdot(weights, counts)


@holds(pair_delays._timed)
def _timed(lag, value, kept, counts, expected_s, cells, rate_hz, carrier_hz, bandwidth_hz):
    coherence = np.minimum(np.abs(value.astype(complex)) / np.maximum(kept, 0.5)[:, None], c.MAX_COHERENCE)
    sigma_rad = c.phase_sigma_rad(coherence, cells * counts[:, None])
    fine_s = c.fine_cycles(value, lag / rate_hz * carrier_hz) / carrier_hz
    coarse = expected_s + lag / rate_hz, c.coarse_sigma_s(sigma_rad, bandwidth_hz, cells)
    return *coarse, expected_s + fine_s, sigma_rad, coherence


@holds(pair_surge._speckled)
def _speckled(coherence, coherent, rows, both_sides, curvature):
    usable = coherent[rows].any(axis=0)
    flat = both_sides & (coherence[0] * coherence[2] > np.exp(-0.4 * curvature) * coherence[1] ** 2)
    if (usable & ~flat).sum() < max(4, usable.sum() / 4):
        return False, usable, np.zeros_like(usable)
    usable &= ~(flat & (coherence[[0, 2]].min(axis=0) > 0.9 * np.median(coherence[1, usable & ~flat])))
    return True, usable, usable & (np.convolve(usable, [1, 0, 1], "same") > 0)


@holds(surge._window_weights)
def _window_weights(coherence, usable):
    around, count = (np.convolve(x, [1, 1, 0, 1, 1])[2:-2] for x in (usable * coherence[1], 1.0 * usable))
    square = np.clip(around / np.maximum(count, 1), 0.3, 0.9) ** 2
    return usable * square / (1 - square)


@holds(surge._gaussian)
def _gaussian(coherence, cells, weights):
    weights /= weights.sum() or 1
    before, at, after = np.log(np.maximum(pooled := coherence @ weights, 1e-6))
    if (curvature := 2 * at - before - after) <= 1e-3 or pooled.min() <= 0:
        return 0, 0, 0, 0 * weights
    place = (after - before) / (2 * curvature)
    sensitivity = np.array([place - 0.5, -2 * place, place + 0.5]) / (curvature * pooled)
    pull, count = sensitivity @ coherence, 1 / (weights @ weights)
    runs = np.add.reduceat(weights * pull, np.arange(0, len(pull), max(1, len(pull) // 6)))
    scatter = max(((weights * pull) ** 2).sum(), runs @ runs)
    bound = (sensitivity**2 * (1 - np.minimum(pooled, 0.9) ** 2) ** 2 / (2 * cells)).sum()
    away = np.abs(pull - np.median(pull[weights > 0]))
    astray = (weights > 0) & (away > 4 * max(np.sqrt(bound), 1.48 * np.median(away[weights > 0])))
    sigma = np.sqrt((scatter * count + 3 * bound / count) / (count + 2))
    return place, sigma, curvature, weights * ~astray if astray.any() else np.zeros(0)


@holds(pair_surge._floor_slopes)
def _floor_slopes(coherence, curvature, offset, baselines, coherent, rows):
    coherence, baseline = np.maximum(coherence, 0.05), baselines[rows].mean(axis=0)
    each = np.diff(np.log(coherence), axis=0) / curvature + [[-0.5], [0.5]]
    place = np.average(each, axis=0, weights=coherence[[0, 2]] ** 2)
    return np.where(coherent[rows].any(axis=0) & (np.abs(baseline) > 1), -(offset + place) / baseline, 0)


@holds(yaw._phase_slopes, SINGLE)
def _phase_slopes(values, norm, place, counts, offset, rows):
    group, shares = np.repeat(np.arange(counts.size), counts.ravel()), np.maximum(1 - np.abs(offset), 0)
    number, values = np.maximum(counts.ravel(), 1), values / np.maximum(norm, 1e-30)
    place = place - (summed(place, group, counts.size) / number)[group]
    moment, mean = summed(place**2, group, counts.size), summed(values, group, counts.size) / number[:, None]
    slope_rad = (summed(place[:, None] * values, group, counts.size) * mean.conj()).imag
    slope_rad /= np.maximum(np.abs(mean) ** 2 * moment[:, None], 1e-30)
    moment = moment.reshape(-1, 3)
    fit = rows & (shares * (moment == 0) < 0.05).all(axis=1) & moment.any(axis=1)
    variance = np.vecdot(shares, number.reshape(-1, 3)) * np.vecdot(shares**2, 1 / np.maximum(moment, 0.5))
    return np.einsum("pd,pdq->pq", shares * fit[:, None], slope_rad.reshape(len(rows), 3, -1)), variance * fit


@holds(yaw._mean_turn, 1e-7)
def _mean_turn(slope_rad, variance, curve_rad, per_yaw, sigma_rad, valid):
    if not (usable := valid & (variance > 0)[:, None]).any():
        return 0, 0
    weights = ((per_yaw / sigma_rad) ** 2)[usable] / variance[usable.nonzero()[0]]
    turn_rad = ((slope_rad + curve_rad) / per_yaw)[usable]
    mean_rad = np.average(turn_rad, weights=weights)
    return mean_rad, np.sqrt(max((weights * (turn_rad - mean_rad) ** 2).mean(), 1) / weights.sum())


@holds(floor_prior._depressions_rad)
def _depressions_rad(plane, ranges_m):
    tilt_rad = np.arctan(plane[1])
    return tilt_rad + np.arcsin(np.clip(plane[0] * np.cos(tilt_rad) / np.maximum(ranges_m, 1e-9), -1, 1))


@holds(floor_prior._angles_seen)
def _angles_seen(between_pings, valid, misfit_s, sigma_s, slope_s_rad, ranges_m, prior_rad):
    weights = (valid & ~between_pings[:, None]) * slope_s_rad / sigma_s**2
    information, pull = np.vecdot(weights, slope_s_rad, axis=0), np.vecdot(weights, misfit_s, axis=0)
    seen = information > 1
    return np.column_stack(
        [ranges_m[seen], prior_rad[seen] + pull[seen] / information[seen], information[seen] ** -0.5]
    )


@holds(floor_prior._absorb)
def _absorb(plane, information, heights_m):
    ground_m, height_m, sigma_m = heights_m.T
    rows = np.vstack([np.column_stack([1 / sigma_m, ground_m / sigma_m]), [0, 1 / 0.3]])
    information += rows.T @ rows
    plane += np.linalg.solve(information, rows.T @ (np.append(height_m / sigma_m, 0) - rows @ plane))


@holds(floor_prior._update, 1e-7)
def _update(plane, information, seen):
    ranges_m, angle_rad, sigma_rad = seen.T
    misfit_rad = angle_rad - (before_rad := _depressions_rad(plane, ranges_m))
    sigma_rad = np.hypot(np.hypot(sigma_rad, 0.02), (misfit_rad - np.median(misfit_rad)) / 2)
    _absorb(plane, information, (ranges_m * np.array([np.cos(angle_rad), np.sin(angle_rad), sigma_rad])).T)
    return np.abs(_depressions_rad(plane, ranges_m) - before_rad).max()


def numpy_fit(basis, values, weights):
    root = np.sqrt(weights)
    return np.linalg.lstsq((basis * root).T, values * root)[0] @ basis


def screened(shape, values, sigma):
    shape = shape[: max(1, len(values) // 4)]
    curve = np.quantile(values, 0.5, weights=1 / sigma, method="inverted_cdf")
    for _ in range(5):
        curve = numpy_fit(shape, values, 1 / (sigma**2 + ((values - curve) / 2.5) ** 2))
    misfit = np.abs(values - curve) / sigma
    inliers = misfit <= 4 * max(1, 1.48 * np.median(misfit))
    return inliers, np.sqrt((misfit**2 @ inliers + 4) / (max(inliers.sum() - len(shape), 0) + 4))


@holds(delay._distances, 1e-6)
def _distances(same_row, valid, early_s, sigma_s, metres_per_s, angle_rad, sight, axis, surge_m, surge_sigma_m):
    chosen, table = valid & same_row[:, None], np.zeros((0, 5))
    window, distance_m, sigma_m = chosen.nonzero()[1], early_s[chosen] * metres_per_s, sigma_s[chosen] * metres_per_s
    if len(window):
        keep, scale = screened(np.array([np.cos(angle_rad[window]), np.sin(angle_rad[window])]), distance_m, sigma_m)
        table = np.column_stack([sight[window], distance_m, sigma_m * max(scale, 1.5)])[keep]
    return np.vstack([table, [*axis, surge_m, surge_sigma_m]]) if surge_sigma_m else table


@holds(_updated, 1e-6)
def updated(covariance, rows, misfit, sigma):
    prior, rows = np.linalg.inv(covariance), rows / sigma[:, None]
    covariance = np.linalg.inv(prior + rows.T @ rows)
    change = covariance @ rows.T @ (misfit / sigma)
    return change, covariance, change @ prior @ change


@holds(pair_delays._beam)
def _beam(turn_rad, trusted, speckled, curvature, per_variance):
    squint, spread = np.clip(turn_rad / per_variance**0.5, -0.5, 0.5), (curvature / per_variance) ** 0.5
    if speckled:
        return 0 * squint + np.median(turn_rad[trusted]), 0 * squint, np.hypot(spread, squint)
    return turn_rad, squint, 0 * squint + spread


@holds(overlap._centres)
def _centres(rows_m, axis, middle_m, surge_m):
    earlier_m = rows_m + np.outer(middle_m - rows_m @ axis, axis)
    return np.vstack([earlier_m, earlier_m - 2 * surge_m * axis])


@holds(delay._moved)
def _moved(sight, change_m):
    return np.abs(sight @ change_m).max(), np.abs(np.diff(sight @ change_m)).max(initial=0)

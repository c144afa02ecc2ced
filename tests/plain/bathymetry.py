import numpy as np

from plain import FLOAT32, twin_of
from plain.geometry import BeamFrames, Poses, pair_differences, phase_centres, slant_range_m
from rtsas.bathymetry import (
    angles,
    arrivals,
    beams,
    estimators,
    homogeneity,
    levels,
    multipath,
    patches,
    prior,
    segments,
    uncertainty,
)
from rtsas.signal import correlate as c


@twin_of(beams._steering, FLOAT32)
def _steering(delay_samples, live, first, block, cycles_per_sample):
    mean = delay_samples[:, live].mean(axis=1, keepdims=True)
    edges = np.maximum.accumulate(np.maximum(np.round(first + block * np.arange(len(delay_samples)) + mean[:, 0]), 0))
    return mean, edges, ((delay_samples - mean)[1:] + (delay_samples - mean)[:-1]) * cycles_per_sample / 2


@twin_of(beams.mean_of_elements, 3 * FLOAT32)
def mean_of_elements(row, live, edges, cycles):
    edges = np.minimum(edges, row.shape[1])
    mean = np.zeros((1, row.shape[1]), complex)
    steered = row[:, edges[0] : edges[-1]] * np.repeat(np.exp(2j * np.pi * cycles.T), np.diff(edges), axis=1)
    mean[0, edges[0] : edges[-1]] = steered[live].mean(axis=0)
    return mean


@twin_of(angles.rays_to_profile)
def rays_to_profile(poses, rows_m, known_m, down_m):
    origin_m = phase_centres(poses, rows_m[[0, -1]]).mean(axis=0)
    sine = (np.interp(slant_range_m(poses), known_m, down_m) - origin_m[:, 2]) / slant_range_m(poses)
    return origin_m, slant_range_m(poses), np.arcsin(np.clip(sine, -0.95, 0.95))


@twin_of(angles.points)
def points(poses, origin_m, depression_rad):
    return origin_m + slant_range_m(poses)[:, None] * BeamFrames.of(poses).lines_of_sight(depression_rad)


@twin_of(angles.delay_slopes)
def delay_slopes(poses, rows_m, pairs, depression_rad, carrier_hz):
    frames = BeamFrames.of(poses)
    cycles = (
        -2
        * carrier_hz
        / Poses.of(poses).sound_speed_m_s[:, None]
        * pair_differences(phase_centres(poses, rows_m), pairs)
    )
    return np.vecdot(cycles, frames.derivatives(depression_rad)), -np.vecdot(
        cycles, frames.lines_of_sight(depression_rad)
    )


@twin_of(angles.arrival_angles, 1e-6)
def arrival_angles(pairs, slopes, prior_rad, cycles, measured, scatter_rad):
    fine = measured.fine
    sigma = measured.fine_sigma
    slope = slopes.at_prior
    for _ in range(3):
        half_rad = np.arcsin(np.clip(cycles / slope[0] / 2, -1, 1))
        slope = slopes.at_prior * np.cos(half_rad) + slopes.in_quadrature * np.sin(half_rad)
    weights = slope / sigma**2 / (slope**2 / sigma**2).sum(axis=0)
    chord = (weights * (fine + np.round(cycles * slope / slope[0] - fine))).sum(axis=0)
    signs = pair_differences(np.eye(pairs.max() + 1), pairs).T
    variance = ((signs @ weights) ** 2 * (np.abs(signs) @ sigma**2)).sum(axis=0) / (2 * (len(signs) - 1))
    angle_rad = prior_rad + 2 * np.arcsin(chord / 2)
    consistent = np.abs(cycles - measured.coarse[0]) < np.maximum(0.6, 4 * measured.coarse_sigma[0])
    plausible = consistent & (abs(angle_rad) < np.radians(58) + 0.1)
    return angle_rad, np.sqrt(variance + (scatter_rad / (2 * np.pi * slope[0])) ** 2), plausible


@twin_of(arrivals._coherent_delays)
def _coherent_delays(patches, usable, min_coherence, cells, centroid, sampling):
    rate_hz, carrier_hz, bandwidth_hz = sampling
    kept = np.flatnonzero(usable & (patches.coherence[0] > np.maximum(min_coherence, c.coherence_threshold(cells))))
    coarse = patches.lag / rate_hz * carrier_hz
    fine = c.fine_delay_cycles(patches.value, coarse)
    removed = np.outer(patches.ratios, patches.shift_samples * carrier_hz / rate_hz + patches.ramp_cycles * centroid)
    sigma_rad = c.phase_crlb_rad(patches.coherence, cells)
    coarse_sigma = c.envelope_crlb_s(sigma_rad, bandwidth_hz, cells) * carrier_hz
    return kept, np.array([fine + removed, sigma_rad / (2 * np.pi), coarse + removed, coarse_sigma])[..., kept]


@twin_of(estimators._sum_subpatches, FLOAT32)
def _sum_subpatches(lags, energy, pairs):
    return lags.sum(axis=2), np.sqrt(energy.sum(axis=2))[pairs].prod(axis=1)


@twin_of(estimators._search_dilation, 1e-4)
def _search_dilation(lags, norm, cells):
    ramps = np.arange(-4, 4.1, 0.25)
    each = np.arange(len(lags))
    surface = np.abs(np.exp(2j * np.pi * np.outer(ramps, estimators.SUBPATCH_POSITIONS)) @ lags) / norm[:, None, None]
    row, column = np.divmod(surface.reshape(len(lags), -1).argmax(axis=1), 7)
    row = np.clip(row, 1, len(ramps) - 2)
    before, at, after = (surface[each, row + step, column] for step in (-1, 0, 1))
    offset = np.clip((after - before) / np.maximum(2 * (2 * at - before - after), 1e-30), -1, 1)
    plain, decorrelation = (
        1 - np.minimum([surface[:, 16, 1:-1].max(axis=1), at + offset * (after - before) / 4], 0.999) ** 2
    )
    significant = ((cells * np.log(plain / decorrelation) > 6) & (decorrelation < 0.9)) | (
        (np.abs(column - 3) > 1) & (decorrelation < 0.75)
    )
    return column - 3, ramps[row] + offset / 4, significant


@twin_of(homogeneity._homogeneity, 1e-4)
def _homogeneity(lags, weights, whole, energy, cells):
    subpatches = np.einsum("qml,ql->qm", lags, weights[0]) * np.exp(-1j * np.angle(whole))[:, None]
    insonified = np.abs(subpatches[:, 4:8].sum(axis=1)) > 0.1 * np.abs(whole)
    centroid = np.clip(subpatches.real @ estimators.SUBPATCH_POSITIONS / np.maximum(np.abs(whole), 1e-30), -0.5, 0.5)
    quarters = subpatches.reshape(-1, 4, 3).sum(axis=2)
    energy = energy[[0, -1]].reshape(2, -1, 4, 3).sum(axis=3)
    strength = np.abs(quarters).astype(float)
    phase_rad = np.angle(quarters)
    sigma_rad = c.phase_crlb_rad(strength / np.maximum(np.sqrt(energy.prod(axis=0)), 1e-300), cells[:, None] / 4 - 2)
    beyond_noise = 1 - 12 / np.maximum(np.minimum((phase_rad / sigma_rad) ** 2, 1e6).sum(axis=1), 12)
    variance = (strength * phase_rad**2).sum(axis=1) / np.maximum(strength.sum(axis=1), 1e-300)
    return insonified, centroid - np.clip(centroid, -0.08, 0.08), np.sqrt(variance * beyond_noise)


@twin_of(levels.cumulative_energy, FLOAT32)
def cumulative_energy(rows):
    return np.cumsum(np.append(0, (rows**2).sum(axis=(0, 1)) / len(rows)))


def mean_power(energy, starts, stops):
    return np.diff(np.interp([starts, stops], np.arange(len(energy)), energy), axis=0)[0] / (stops - starts)


@twin_of(levels.power_line, 1e-7)
def power_line(energy, first, step, count):
    return mean_power(energy, first + step * np.arange(count), first + step * np.arange(1, count + 1))


@twin_of(arrivals._patch_statistics)
def _patch_statistics(kept, edges, homogeneity, ramp_cycles, coherence, energy, overlap):
    length = edges[:, -1] - edges[:, 0]
    centroid = (edges[:, 0] + edges[:, -1] - 1) / 2 + homogeneity.centroid * length
    half_spacing = np.maximum(length / overlap, 1) / 2
    roughness = np.hypot(ramp_cycles / overlap, 2.5 * homogeneity.scatter_rad)
    power = coherence * mean_power(energy, centroid - half_spacing, centroid + half_spacing)
    fields = centroid, abs(ramp_cycles) / 2, homogeneity.scatter_rad, roughness, coherence, power
    return tuple(field[kept] for field in fields)


@twin_of(levels.apply_weights, FLOAT32)
def apply_weights(rows, weights, edges, cells_per_sample):
    gain = np.repeat(np.sqrt(weights), 16)
    kept = np.cumsum(np.append(0, np.repeat(weights > 0, 16)))
    samples = np.diff(kept[np.minimum(edges[:, [0, -1]], len(gain))])[:, 0]
    return rows * np.pad(gain, (0, rows.shape[2] - len(gain))), np.maximum(samples * cells_per_sample, 1)


@twin_of(levels._leakage_by_distance)
def _leakage_by_distance(pulse_shape):
    blocks = np.arange(len(pulse_shape)) / 16
    return np.maximum(1 - np.abs(np.c_[: int(blocks[-1]) + 2] - blocks), 0) @ pulse_shape


@twin_of(patches._patch_edges)
def _patch_edges(ranges_m, depression_rad, block, samples, spacing_m, half_m):
    ground_m = np.maximum.accumulate(ranges_m * np.cos(depression_rad))
    knots = block * np.arange(len(ranges_m))
    range_bin = np.arange(np.ceil((ground_m[0] + half_m) / spacing_m), int((ground_m[-1] - half_m) / spacing_m) + 1)
    starts, stops = (np.interp(range_bin * spacing_m + side, ground_m, knots) for side in (-half_m, half_m))
    keep = (starts >= 3) & (stops <= samples - 3) & (stops > starts + 4)
    keep &= np.abs(np.interp(starts, knots, depression_rad)) < np.radians(58)
    return range_bin[keep], np.linspace(starts[keep], stops[keep], 13, axis=1).round()


@twin_of(prior._smoothed, 1e-7)
def _smoothed(ranges_m, down_m, sigma_m, length_m):
    step_m = length_m / 8
    grid_m = np.arange(ranges_m.min() - length_m, ranges_m.max() + length_m, step_m)
    weights = np.median(np.abs(np.diff(ranges_m))) / step_m / np.maximum(sigma_m / np.median(sigma_m), 1) ** 2
    rows = np.maximum(1 - np.abs(ranges_m[:, None] - grid_m) / step_m, 0)
    bend = np.diff(np.eye(len(grid_m)), 2, axis=0)
    system = rows.T * weights @ rows + (length_m / (2 * np.pi * step_m)) ** 4 * bend.T @ bend
    return grid_m, np.linalg.solve(system, rows.T @ (weights * down_m))


@twin_of(segments._label)
def _label(range_bin, down_m, sigma_m, spacing_m, patch_m):
    apart_m = np.diff(range_bin) * spacing_m
    noise_m = 4 * np.minimum(sigma_m[1:], sigma_m[:-1])
    step = np.abs(np.diff(down_m)) > 0.9 * np.minimum(apart_m, 1.5 * spacing_m) + noise_m
    return np.cumsum(np.append(0, step | (apart_m > max(patch_m, 2 * spacing_m))))[: len(range_bin)]


@twin_of(uncertainty._pointing_variance)
def _pointing_variance(rays, vehicle, floor_range_m, down_m, half_m):
    ranges_m = rays.range_m
    angle_rad = rays.depression_rad
    leg_m = rays.point_m - vehicle.position_m
    per_slant_range = np.diff(np.interp(np.outer([0.995, 1.005], ranges_m), floor_range_m, down_m), axis=0)[0] / (
        0.01 * ranges_m
    )
    slope = np.clip(
        per_slant_range * np.cos(angle_rad) / np.maximum(1 - per_slant_range * np.sin(angle_rad), 0.1), -2, 2
    )
    by_slope_m = slope * ranges_m * np.sin(angle_rad)
    level_m = leg_m @ [1, 1j, 0] * np.exp(-1j * vehicle.heading_rad)
    errors_m = (
        np.hypot(ranges_m * np.cos(angle_rad), by_slope_m) * rays.sigma_rad,
        [1, -2, 1] @ np.interp(ranges_m + half_m * np.c_[-1:2], floor_range_m, down_m) / 6,
        np.hypot(level_m.imag, by_slope_m) * vehicle.attitude_sigma_rad[0],
        level_m.real * vehicle.attitude_sigma_rad[1],
    )
    return np.square(errors_m).sum(axis=0)


@twin_of(uncertainty._refraction_variance)
def _refraction_variance(rays, profile_m, normal_rad, sigma_m_s):
    ranges_m = rays.range_m
    angle_rad = rays.depression_rad
    height_m = ranges_m * np.sin(angle_rad)
    ground_m = ranges_m * np.cos(angle_rad)
    gradient = sigma_m_s / max(np.abs(height_m).max(initial=0), 0.05 * ground_m.max(initial=1))
    if len(profile_m) > 1:
        top_m, bottom_m = np.sort([rays.origin_m[:, 2], rays.point_m[:, 2]], axis=0)
        above, below = np.clip([profile_m[0] - top_m, bottom_m - profile_m[-1]] / (bottom_m - top_m), 0, 1)
        gradient = np.hypot(gradient, np.hypot(0.1 * above * (2 - above), 0.03 * below**2))
    at_sonar = (height_m + ground_m * np.tan(angle_rad - normal_rad)) * sigma_m_s
    return at_sonar**2 + (gradient * (height_m**2 - ground_m**2) / 2) ** 2


@twin_of(multipath._uncontradicted)
def _uncontradicted(range_m, down_m, tolerance_m, control_m, sonar_m, reach_m):
    near = np.abs(np.linalg.norm(control_m - sonar_m, axis=1) - range_m[:, None]) < reach_m
    agreeing = near & (np.abs(control_m[:, 2] - down_m[:, None]) < tolerance_m[:, None])
    return agreeing.any(axis=1) | (near.sum(axis=1) < 2)

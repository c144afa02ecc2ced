import numpy as np

from plain import holds
from plain.delay import SINGLE
from plain.geometry import Fan, across, centres, range_m
from rtsas.bathymetry import angles, arrivals, beams, estimators, evenness, levels, patches, prior, runs, uncertainty
from rtsas.signal import correlate as c


@holds(beams._steering, SINGLE)
def _steering(late, live, first, block, cycles_per_sample):
    mean = late[:, live].mean(axis=1, keepdims=True)
    edges = np.maximum.accumulate(np.maximum(np.round(first + block * np.arange(len(late)) + mean[:, 0]), 0))
    return mean, edges, ((late - mean)[1:] + (late - mean)[:-1]) * cycles_per_sample / 2


@holds(beams.mean_of_elements, 3 * SINGLE)
def mean_of_elements(row, live, edges, cycles):
    edges, mean = np.minimum(edges, row.shape[1]), np.zeros((1, row.shape[1]), complex)
    turned = row[:, edges[0] : edges[-1]] * np.repeat(np.exp(2j * np.pi * cycles.T), np.diff(edges), axis=1)
    mean[0, edges[0] : edges[-1]] = turned[live].mean(axis=0)
    return mean


@holds(angles.on_profile)
def on_profile(view, rows_m, known_m, down_m):
    origin_m = centres(view, rows_m[[0, -1]]).mean(axis=0)
    sine = (np.interp(range_m(view), known_m, down_m) - origin_m[:, 2]) / range_m(view)
    return origin_m, range_m(view), np.arcsin(np.clip(sine, -0.95, 0.95))


@holds(angles.points)
def points(view, origin_m, depression_rad):
    return origin_m + range_m(view)[:, None] * Fan.of(view).directions(depression_rad)


@holds(angles.slopes)
def slopes(view, rows_m, pairs, depression_rad, carrier_hz):
    fan, cycles = Fan.of(view), -2 * carrier_hz / view[:, 7, 1:2] * across(centres(view, rows_m), pairs)
    return np.vecdot(cycles, fan.steeper(depression_rad)), -np.vecdot(cycles, fan.directions(depression_rad))


@holds(angles.arrived, 1e-6)
def arrived(pairs, per_rad, prior_rad, cycles, measured, scatter_rad):
    (fine, sigma), slope = measured[:2], per_rad[0]
    for _ in range(3):
        half_rad = np.arcsin(np.clip(cycles / slope[0] / 2, -1, 1))
        slope = per_rad[0] * np.cos(half_rad) + per_rad[1] * np.sin(half_rad)
    weights = slope / sigma**2 / (slope**2 / sigma**2).sum(axis=0)
    chord = (weights * (fine + np.round(cycles * slope / slope[0] - fine))).sum(axis=0)
    signs = across(np.eye(pairs.max() + 1), pairs).T
    variance = ((signs @ weights) ** 2 * (np.abs(signs) @ sigma**2)).sum(axis=0) / (2 * (len(signs) - 1))
    angle_rad = prior_rad + 2 * np.arcsin(chord / 2)
    sound = (np.abs(cycles - measured[2, 0]) < np.maximum(0.6, 4 * measured[3, 0])) & (
        abs(angle_rad) < np.radians(58) + 0.1
    )
    return angle_rad, np.sqrt(variance + (scatter_rad / (2 * np.pi * slope[0])) ** 2), sound


@holds(arrivals._measured)
def _measured(usable, coherence, least, cells, lag, value, ratios, shift, ramp, offset, rate_hz, carrier_hz, band_hz):
    good = np.flatnonzero(usable & (coherence[0] > np.maximum(least, c.noise_coherence(cells))))
    coarse, sigma_rad, back = (
        lag / rate_hz * carrier_hz,
        c.phase_sigma_rad(coherence, cells),
        np.outer(ratios, shift * carrier_hz / rate_hz + ramp * offset),
    )
    coarse_sigma = c.coarse_sigma_s(sigma_rad, band_hz, cells) * carrier_hz
    return good, np.array([c.fine_cycles(value, coarse) + back, sigma_rad / (2 * np.pi), coarse + back, coarse_sigma])[
        ..., good
    ]


@holds(estimators._wholes, SINGLE)
def _wholes(lags, energy, pairs):
    return lags.sum(axis=2), np.sqrt(energy.sum(axis=2))[pairs].prod(axis=1)


@holds(estimators._search, 1e-4)
def _search(lags, norm, cells):
    ramps, each = np.arange(-4, 4.1, 0.25), np.arange(len(lags))
    surface = np.abs(np.exp(2j * np.pi * np.outer(ramps, estimators.PART_PLACES)) @ lags) / norm[:, None, None]
    row, column = np.divmod(surface.reshape(len(lags), -1).argmax(axis=1), 7)
    row = np.clip(row, 1, len(ramps) - 2)
    before, at, after = (surface[each, row + step, column] for step in (-1, 0, 1))
    offset = np.clip((after - before) / np.maximum(2 * (2 * at - before - after), 1e-30), -1, 1)
    plain, left = 1 - np.minimum([surface[:, 16, 1:-1].max(axis=1), at + offset * (after - before) / 4], 0.999) ** 2
    better = ((cells * np.log(plain / left) > 6) & (left < 0.9)) | ((np.abs(column - 3) > 1) & (left < 0.75))
    return column - 3, ramps[row] + offset / 4, better


@holds(evenness._judged, 1e-4)
def _judged(lags, weights, whole, energy, cells):
    parts = np.einsum("qml,ql->qm", lags, weights[0]) * np.exp(-1j * np.angle(whole))[:, None]
    lit = np.abs(parts[:, 4:8].sum(axis=1)) > 0.1 * np.abs(whole)
    offset = np.clip(parts.real @ estimators.PART_PLACES / np.maximum(np.abs(whole), 1e-30), -0.5, 0.5)
    quarters, energy = parts.reshape(-1, 4, 3).sum(axis=2), energy[[0, -1]].reshape(2, -1, 4, 3).sum(axis=3)
    strength, phase_rad = np.abs(quarters).astype(float), np.angle(quarters)
    sigma_rad = c.phase_sigma_rad(strength / np.maximum(np.sqrt(energy.prod(axis=0)), 1e-300), cells[:, None] / 4 - 2)
    beyond_noise = 1 - 12 / np.maximum(np.minimum((phase_rad / sigma_rad) ** 2, 1e6).sum(axis=1), 12)
    variance = (strength * phase_rad**2).sum(axis=1) / np.maximum(strength.sum(axis=1), 1e-300)
    return lit, offset - np.clip(offset, -0.08, 0.08), np.sqrt(variance * beyond_noise)


@holds(levels.running_energy, SINGLE)
def running_energy(rows):
    return np.cumsum(np.append(0, (rows**2).sum(axis=(0, 1)) / len(rows)))


def mean_power(energy, starts, stops):
    return np.diff(np.interp([starts, stops], np.arange(len(energy)), energy), axis=0)[0] / (stops - starts)


@holds(levels.power_line, 1e-7)
def power_line(energy, first, step, count):
    return mean_power(energy, first + step * np.arange(count), first + step * np.arange(1, count + 1))


@holds(arrivals._kept)
def _kept(good, edges, offset, ramp, scatter_rad, coherence, energy, overlap):
    length = edges[:, -1] - edges[:, 0]
    centre, half = (edges[:, 0] + edges[:, -1] - 1) / 2 + offset * length, np.maximum(length / overlap, 1) / 2
    uneven, power = np.hypot(ramp / overlap, 2.5 * scatter_rad), mean_power(energy, centre - half, centre + half)
    return tuple(
        each[good] for each in (centre, abs(ramp) / 2, scatter_rad, uneven, coherence[0], coherence[0] * power)
    )


@holds(levels.weighted, SINGLE)
def weighted(rows, weights, edges, cells_per_sample):
    gain, kept = np.repeat(np.sqrt(weights), 16), np.cumsum(np.append(0, np.repeat(weights > 0, 16)))
    samples = np.diff(kept[np.minimum(edges[:, [0, -1]], len(gain))])[:, 0]
    return rows * np.pad(gain, (0, rows.shape[2] - len(gain))), np.maximum(samples * cells_per_sample, 1)


@holds(levels._leaks)
def _leaks(pulse_shape):
    blocks = np.arange(len(pulse_shape)) / 16
    return np.maximum(1 - np.abs(np.c_[: int(blocks[-1]) + 2] - blocks), 0) @ pulse_shape


@holds(patches._laid)
def _laid(ranges_m, depression_rad, block, samples, spacing_m, half_m):
    ground_m, knots = np.maximum.accumulate(ranges_m * np.cos(depression_rad)), block * np.arange(len(ranges_m))
    place = np.arange(np.ceil((ground_m[0] + half_m) / spacing_m), int((ground_m[-1] - half_m) / spacing_m) + 1)
    starts, stops = (np.interp(place * spacing_m + side, ground_m, knots) for side in (-half_m, half_m))
    keep = (starts >= 3) & (stops <= samples - 3) & (stops > starts + 4)
    keep &= np.abs(np.interp(starts, knots, depression_rad)) < np.radians(58)
    return place[keep], np.linspace(starts[keep], stops[keep], 13, axis=1).round()


@holds(prior._smoothed, 1e-7)
def _smoothed(ranges_m, down_m, sigma_m, length_m):
    step_m = length_m / 8
    grid_m = np.arange(ranges_m.min() - length_m, ranges_m.max() + length_m, step_m)
    weights = np.median(np.abs(np.diff(ranges_m))) / step_m / np.maximum(sigma_m / np.median(sigma_m), 1) ** 2
    rows, bend = np.maximum(1 - np.abs(ranges_m[:, None] - grid_m) / step_m, 0), np.diff(np.eye(len(grid_m)), 2, axis=0)
    system = rows.T * weights @ rows + (length_m / (2 * np.pi * step_m)) ** 4 * bend.T @ bend
    return grid_m, np.linalg.solve(system, rows.T @ (weights * down_m))


@holds(runs._numbered)
def _numbered(place, down_m, sigma_m, spacing_m, patch_m):
    apart_m, noise_m = np.diff(place) * spacing_m, 4 * np.minimum(sigma_m[1:], sigma_m[:-1])
    step = np.abs(np.diff(down_m)) > 0.9 * np.minimum(apart_m, 1.5 * spacing_m) + noise_m
    return np.cumsum(np.append(0, step | (apart_m > max(patch_m, 2 * spacing_m))))[: len(place)]


@holds(uncertainty._pointing)
def _pointing(ranges_m, angle_rad, sigma_rad, leg_m, heading_rad, tilts_rad, known_m, down_m, half_m):
    fall = np.diff(np.interp(np.outer([0.995, 1.005], ranges_m), known_m, down_m), axis=0)[0] / (0.01 * ranges_m)
    slope = np.clip(fall * np.cos(angle_rad) / np.maximum(1 - fall * np.sin(angle_rad), 0.1), -2, 2)
    tilt_m, level_m = slope * ranges_m * np.sin(angle_rad), leg_m @ [1, 1j, 0] * np.exp(-1j * heading_rad)
    errors_m = (
        np.hypot(ranges_m * np.cos(angle_rad), tilt_m) * sigma_rad,
        [1, -2, 1] @ np.interp(ranges_m + half_m * np.c_[-1:2], known_m, down_m) / 6,
        np.hypot(level_m.imag, tilt_m) * tilts_rad[0],
        level_m.real * tilts_rad[1],
    )
    return np.square(errors_m).sum(axis=0)


@holds(uncertainty._refraction)
def _refraction(ranges_m, angle_rad, from_m, to_m, profile_m, normal_rad, sigma_m_s):
    height_m, ground_m = ranges_m * np.sin(angle_rad), ranges_m * np.cos(angle_rad)
    gradient = sigma_m_s / max(np.abs(height_m).max(initial=0), 0.05 * ground_m.max(initial=1))
    if len(profile_m) > 1:
        top_m, bottom_m = np.sort([from_m, to_m], axis=0)
        above, below = np.clip([profile_m[0] - top_m, bottom_m - profile_m[-1]] / (bottom_m - top_m), 0, 1)
        gradient = np.hypot(gradient, np.hypot(0.1 * above * (2 - above), 0.03 * below**2))
    at_sonar = (height_m + ground_m * np.tan(angle_rad - normal_rad)) * sigma_m_s
    return at_sonar**2 + (gradient * (height_m**2 - ground_m**2) / 2) ** 2

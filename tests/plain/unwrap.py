import numpy as np

from plain import twin_of
from plain.delay import numpy_fit
from rtsas.navigation.unwrap import ransac
from rtsas.navigation.unwrap import stage as unwrap
from rtsas.signal import row_unwrap


@twin_of(unwrap._pool_pairs)
def _pool_pairs(delays, pooling, window, travel_s, carrier_hz):
    signs = pooling.signs[:, None]
    used = delays.valid & (signs != 0) & np.isfinite(pooling.common_cycles)
    index = np.flatnonzero(used.any(axis=0))
    weights = (used / delays.sigma_s**2)[:, index]
    fine, coarse = (
        signs * (carrier_hz * (each - delays.expected_s) - pooling.common_cycles)[:, index]
        for each in (delays.delay_s, delays.coarse_s)
    )
    phase_cycles = np.angle((weights * np.exp(2j * np.pi * fine)).sum(axis=0)) / (2 * np.pi)
    coarse = (weights * coarse).sum(axis=0) / weights.sum(axis=0)
    return index, unwrap._Residuals(
        window=window[index],
        travel_s=travel_s[index],
        fine=phase_cycles + np.round(coarse - phase_cycles),
        fine_sigma=carrier_hz * weights.sum(axis=0) ** -0.5,
        coarse=coarse,
        coarse_sigma=carrier_hz * (used / delays.coarse_sigma_s**2)[:, index].sum(axis=0) ** -0.5,
    )


@twin_of(unwrap._keep_inliers)
def _keep_inliers(latest, index, unwrapped, keep, assumed):
    by_window = np.full(len(assumed), np.nan)
    by_window[index[keep]] = unwrapped[keep]
    restored = latest._replace(fine=unwrapped + assumed[index], coarse=latest.coarse + assumed[index])
    return by_window, tuple(field[keep] for field in restored)


@twin_of(unwrap._check_consensus)
def _check_consensus(consensus, measured):
    inliers = consensus.inliers
    residual = measured.coarse - consensus.delays
    weights = inliers / measured.coarse_sigma**2
    contradicted = inliers & (np.abs(residual) > np.maximum(0.5, 4 * measured.coarse_sigma))
    fits = inliers.mean() >= 0.7 and contradicted.mean() <= 0.05
    accepted = fits and abs(weights @ residual / weights.sum()) <= max(0.5, 4 / weights.sum() ** 0.5)
    return accepted, inliers & ~contradicted


@twin_of(unwrap._snap_to_model)
def _snap_to_model(delays, pairs, motion, floor, carrier_hz):
    ping = (pairs // len(floor)).T
    a, b = (pairs % len(floor)).T
    model = floor[a, b] - floor[b, a] + np.where((ping[0] != ping[1])[:, None], motion, 0)
    residual = model - (delays.delay_s - delays.expected_s) * carrier_hz
    cycles = np.round(np.nan_to_num(residual))
    return delays.delay_s + cycles / carrier_hz, delays.valid & (np.abs(residual - cycles) < 1 / 3)


def best_model(basis, measured, draws, confidence):
    fine, sigma, coarse, coarse_sigma = measured
    reward = np.clip(-np.log(4 * sigma), 0.5, 5)
    best = 0 * fine
    best_score = -np.inf
    needed = len(draws)
    trial = 0
    while trial < needed:
        drawn = (draws[trial, : len(basis)] * len(fine)).astype(int)
        trial += 1
        if np.linalg.matrix_rank(basis[:, drawn], 1e-12) < len(basis):
            continue
        model = np.linalg.solve(basis[:, drawn].T, fine[drawn]) @ basis
        residual = fine - model
        coarse_residual = coarse - model
        weights = (np.abs(coarse_residual) < 4 * coarse_sigma) / coarse_sigma**2
        whole_cycles = np.round(weights @ coarse_residual / (weights.sum() or 1))
        score = reward @ np.maximum(0, 1 - (3 * (residual - np.round(residual))) ** 2)
        score -= np.minimum(3, ((coarse_residual - whole_cycles) / coarse_sigma) ** 2 / 2).sum()
        if score > best_score + 1e-3:
            chance = np.mean(np.abs(residual) < 1 / 3) ** len(basis) / 4
            best = model + whole_cycles
            best_score = score
            needed = min(len(draws), np.ceil(np.log(1 - confidence) / np.log1p(-chance)))
    return best, trial


def consensus(basis, measured, draws, confidence):
    model, trials = best_model(basis, measured, draws, confidence)
    fine, sigma = measured[:2]
    for _ in range(2):
        residual = fine - model - np.round(fine - model)
        model += numpy_fit(basis, residual, (np.abs(residual) < 1 / 3) / np.maximum(sigma, 0.01) ** 2)
    cycles = np.round(model - fine)
    return np.where(np.abs(fine + cycles - model) < 1 / 3, cycles, np.nan), trials


def normalised(x):
    return (x - (x.min() + x.max()) / 2) / (np.ptp(x) or 1)


@twin_of(ransac.unwrap_1d)
def unwrap_1d(x, measured, draws, confidence):
    cycles, trials = consensus(np.vander(normalised(x), min(3, max(1, len(x) // 2))).T, measured, draws, confidence)
    return measured.fine + np.nan_to_num(cycles), np.isfinite(cycles), trials


@twin_of(ransac._tile_votes)
def _tile_votes(window, x, age, measured, draws, confidence):
    latest = age == 0
    trials = 0
    last_start = max(np.ptp(window[latest]) + 1 - 24, 0)
    starts = (window[latest].min() + np.linspace(0, last_start, 1 + int(np.ceil(last_start / 8)))).round()[:, None]
    tiles = (window >= starts) & (window < starts + 24)
    votes = np.full(tiles.shape, np.nan)
    for vote, in_tile in zip(votes, tiles, strict=True):
        if latest[in_tile].any():
            pings = len(set(age[in_tile]))
            in_age = normalised(age[in_tile]) ** np.c_[: min(3, pings)]
            basis = np.vstack([in_age, normalised(x[in_tile]) * in_age[: 2 * (in_tile.sum() > 3 * pings)]])
            vote[in_tile], used = consensus(basis, np.array(measured)[:, in_tile], draws, confidence)
            trials += used
    return votes[:, latest].T, tiles[:, latest].sum(axis=0), trials


@twin_of(ransac._majority_vote)
def _majority_vote(votes, fine):
    cycles = votes.cycles
    support = (cycles[:, None] == cycles[..., None]).sum(axis=2)
    mode = cycles[np.arange(len(cycles)), support.argmax(axis=1)]
    return fine[: len(cycles)] + np.nan_to_num(mode), 2 * support.max(axis=1) > votes.covering, votes.trials


@twin_of(row_unwrap._unwrap)
def _unwrap(state, delays, margin_nats):
    range_bin, travel_s, prior_rad, per_rad, measured, roughness = delays
    fine = measured.fine
    sigma = measured.fine_sigma
    coarse_sigma = measured.coarse_sigma[0]

    state.variance_rad2[:] += (0.05 / np.abs(per_rad[0]).mean()) ** 2
    noise = (coarse_sigma / per_rad[0]) ** 2
    innovation = prior_rad + measured.coarse[0] / per_rad[0] - state.mean_rad[range_bin]
    variance = state.variance_rad2[range_bin]
    variance[innovation**2 > 16 * (variance + noise)] = 1e6
    gain = variance / (variance + noise)
    state.mean_rad[range_bin] += gain * innovation
    state.variance_rad2[range_bin] = gain * noise
    coarse = (state.mean_rad[range_bin] - prior_rad) * per_rad[0]

    candidates = fine[0] + np.round(coarse - fine[0]) + np.c_[-6:7]
    data_cost = np.minimum((candidates - coarse) ** 2 / (2 * gain * coarse_sigma**2), 6)
    for ratio, other, other_sigma in zip(per_rad[1:] / per_rad[0], fine[1:], sigma[1:], strict=True):
        residual = (candidates * ratio - other + 0.5) % 1 - 0.5
        data_cost += np.minimum(residual**2 / (other_sigma**2 + (ratio * sigma[0]) ** 2 + 0.03**2) / 2, 6)
    slope = 0.15 * per_rad[0, 1:] * np.diff(np.log(travel_s))
    link_roughness = np.maximum(roughness[1:], roughness[:-1])
    link_sigma = np.sqrt(slope**2 + sigma[0, 1:] ** 2 + sigma[0, :-1] ** 2 + link_roughness**2)
    cost = row_unwrap._chain_costs(candidates[0], data_cost.T.copy(), link_sigma)
    return candidates[0] + cost.argmin(axis=1), np.diff(np.sort(cost)[:, :2])[:, 0] > margin_nats

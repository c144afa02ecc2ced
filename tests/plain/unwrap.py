import numpy as np

from plain import holds
from plain.delay import numpy_fit
from rtsas.navigation.unwrap import ransac
from rtsas.navigation.unwrap import stage as unwrap
from rtsas.signal import row_wraps


@holds(unwrap._means)
def _means(pairs, valid, expected_s, delay_s, sigma_s, coarse_s, coarse_sigma_s, window, travel_s, carrier_hz):
    seen = np.flatnonzero(valid[pairs].any(axis=0))
    chosen = np.ix_(pairs, seen)
    weights = valid[chosen] / sigma_s[chosen] ** 2
    phase = np.angle((weights * np.exp(2j * np.pi * carrier_hz * (delay_s - expected_s)[chosen])).sum(axis=0)) / (
        2 * np.pi
    )
    coarse = carrier_hz * (weights * (coarse_s - expected_s)[chosen]).sum(axis=0) / weights.sum(axis=0)
    sigmas = [carrier_hz * (valid / each**2)[chosen].sum(axis=0) ** -0.5 for each in (sigma_s, coarse_sigma_s)]
    return seen, np.array(
        [phase + np.round(coarse - phase), sigmas[0], coarse, sigmas[1], window[seen], travel_s[seen]]
    )


@holds(unwrap._judged)
def _judged(delays, inliers, measured):
    lead, weights = measured[2] - delays, inliers / measured[3] ** 2
    contradicted = inliers & (np.abs(lead) > np.maximum(0.5, 4 * measured[3]))
    smooth = inliers.mean() >= 0.7 and contradicted.mean() <= 0.05
    return smooth and abs(weights @ lead / weights.sum()) <= max(0.5, 4 / weights.sum() ** 0.5), inliers & ~contradicted


@holds(unwrap._on_model)
def _on_model(delay_s, expected_s, valid, pairs, motion, floor, carrier_hz):
    ping, (a, b) = (pairs // len(floor)).T, (pairs % len(floor)).T
    model = floor[a, b] - floor[b, a] + np.where((ping[0] != ping[1])[:, None], motion, 0)
    misfit = model - (delay_s - expected_s) * carrier_hz
    cycles = np.round(np.nan_to_num(misfit))
    return delay_s + cycles / carrier_hz, valid & (np.abs(misfit - cycles) < 1 / 3)


def best_model(basis, measured, draws, confidence):
    fine, sigma, coarse, coarse_sigma = measured[:4]
    reward, best, best_score, needed, trial = np.clip(-np.log(4 * sigma), 0.5, 5), 0 * fine, -np.inf, len(draws), 0
    while trial < needed:
        drawn, trial = (draws[trial, : len(basis)] * len(fine)).astype(int), trial + 1
        if np.linalg.matrix_rank(basis[:, drawn], 1e-12) < len(basis):
            continue
        model = np.linalg.solve(basis[:, drawn].T, fine[drawn]) @ basis
        misfit, lead = fine - model, coarse - model
        weights = (np.abs(lead) < 4 * coarse_sigma) / coarse_sigma**2
        shift = np.round(weights @ lead / (weights.sum() or 1))
        score = reward @ np.maximum(0, 1 - (3 * (misfit - np.round(misfit))) ** 2)
        if (score := score - np.minimum(3, ((lead - shift) / coarse_sigma) ** 2 / 2).sum()) > best_score + 1e-3:
            chance = np.mean(np.abs(misfit) < 1 / 3) ** len(basis) / 4
            best, best_score = model + shift, score
            needed = min(len(draws), np.ceil(np.log(1 - confidence) / np.log1p(-chance)))
    return best, trial


def consensus(basis, measured, draws, confidence):
    (model, trials), (fine, sigma) = best_model(basis, measured, draws, confidence), measured[:2]
    for _ in range(2):
        misfit = fine - model - np.round(fine - model)
        model += numpy_fit(basis, misfit, (np.abs(misfit) < 1 / 3) / np.maximum(sigma, 0.01) ** 2)
    cycles = np.round(model - fine)
    return np.where(np.abs(fine + cycles - model) < 1 / 3, cycles, np.nan), trials


def centred(x):
    return (x - (x.min() + x.max()) / 2) / (np.ptp(x) or 1)


@holds(ransac._curve)
def _curve(x, measured, draws, confidence):
    cycles, trials = consensus(np.vander(centred(x), min(3, max(1, len(x) // 2))).T, measured, draws, confidence)
    return measured[0] + np.nan_to_num(cycles), np.isfinite(cycles), trials


@holds(ransac._tile_votes)
def _tile_votes(window, x, age, measured, draws, confidence):
    newest, trials = age == 0, 0
    spare = max(np.ptp(window[newest]) + 1 - 24, 0)
    starts = (window[newest].min() + np.linspace(0, spare, 1 + int(np.ceil(spare / 8)))).round()[:, None]
    tiles = (window >= starts) & (window < starts + 24)
    votes = np.full(tiles.shape, np.nan)
    for vote, cells in zip(votes, tiles, strict=True):
        if newest[cells].any():
            pings = len(set(age[cells]))
            in_age = centred(age[cells]) ** np.c_[: min(3, pings)]
            basis = np.vstack([in_age, centred(x[cells]) * in_age[: 2 * (cells.sum() > 3 * pings)]])
            vote[cells], used = consensus(basis, measured[:, cells], draws, confidence)
            trials += used
    return votes[:, newest].T, tiles[:, newest].sum(axis=0), trials


@holds(ransac._elected)
def _elected(votes, covering, fine):
    support = (votes[:, None] == votes[..., None]).sum(axis=2)
    mode = votes[np.arange(len(votes)), support.argmax(axis=1)]
    return fine[: len(votes)] + np.nan_to_num(mode), 2 * support.max(axis=1) > covering


@holds(row_wraps._unwrap)
def _unwrap(known, place, travel_s, prior_rad, per_rad, measured, unevenness, margin_nats):
    fine, sigma, (coarse, *_), (coarse_sigma, *_) = measured[:4]
    known[1] += (0.05 / np.abs(per_rad[0]).mean()) ** 2
    noise, innovation = (coarse_sigma / per_rad[0]) ** 2, prior_rad + coarse / per_rad[0] - known[0, place]
    variance = np.where(innovation**2 > 16 * (known[1, place] + noise), 1e6, known[1, place])
    gain = variance / (variance + noise)
    known[:, place] = known[0, place] + gain * innovation, gain * noise
    coarse = (known[0, place] - prior_rad) * per_rad[0]
    candidates = fine[0] + np.round(coarse - fine[0]) + np.c_[-6:7]
    misfit = np.minimum((candidates - coarse) ** 2 / (2 * gain * coarse_sigma**2), 6)
    for ratio, other, other_sigma in zip(per_rad[1:] / per_rad[0], fine[1:], sigma[1:], strict=True):
        apart = (candidates * ratio - other + 0.5) % 1 - 0.5
        misfit += np.minimum(apart**2 / (other_sigma**2 + (ratio * sigma[0]) ** 2 + 0.03**2) / 2, 6)
    slope, uneven = 0.15 * per_rad[0, 1:] * np.diff(np.log(travel_s)), np.maximum(unevenness[1:], unevenness[:-1])
    link_sigma = np.sqrt(slope**2 + sigma[0, 1:] ** 2 + sigma[0, :-1] ** 2 + uneven**2)
    cost = row_wraps._chain_costs(candidates[0], misfit.T.copy(), link_sigma)
    return candidates[0] + cost.argmin(axis=1), np.diff(np.sort(cost)[:, :2])[:, 0] > margin_nats

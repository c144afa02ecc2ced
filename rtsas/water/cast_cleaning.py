"""From what an instrument logged on its way down and up to one sound speed for each depth."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.water.cast_values import SPEED_M_S

MAX_POINTS = 2000
_MAX_DEPTH_M = 12_000.0
_BIN_M = 0.25
_SOAK_BAND_M = 1.5
_SOAK_DEPTH_M = 5.0
_GLITCH_M = 1.0
_SOAK_SAMPLES = 20  # a soak has at least so many
_SOAK_TIMES = 8  # and lasts so many times as long as passing through the band takes
_SPIKE_M_S = 3.0
_SPIKE_REACH_M = 2.0
_SURFACE_M = 0.5
_AIR_M_S = 10.0


def clean_profile(depth_m: Floats, speed_m_s: Floats, notes: list[str]) -> tuple[Floats, Floats]:
    """Depth rises by a millimetre or more in the result. A profile that is already clean comes back as it is."""
    samples = np.column_stack([depth_m.clip(-1e9, 1e9).round(3), speed_m_s])

    def keep(which: np.ndarray, others: str) -> None:
        nonlocal samples
        if len(kept := samples[which]) < len(samples):
            notes.append(f"dropped {len(samples) - len(kept)} of the samples: {others}")
        samples = kept

    keep(np.isfinite(samples[:, 0] + samples[:, 1]), "a value is missing")
    possible = (samples[:, 1] >= SPEED_M_S[0]) & (samples[:, 1] <= SPEED_M_S[1])
    if len(samples) and not possible.any():
        raise InputError(f"sound speed is about {np.median(samples[:, 1]):g}; it must be from 1300 to 1800 m/s")
    keep(possible, "the speed is not from 1300 to 1800 m/s")
    keep((samples[:, 0] >= 0) & (samples[:, 0] <= _MAX_DEPTH_M), "above the surface, or below 12,000 m")
    keep(~_glitches(samples[:, 0]), "a spike in depth")
    _check_enough(samples)
    if _shuffled(samples[:, 0]):
        samples = samples[np.argsort(samples[:, 0], kind="stable")]
        notes.append("sorted the rows by depth")
    deepest = np.flatnonzero(samples[:, 0] == samples[:, 0].max())
    down = np.arange(deepest[-1] + 1)
    up = np.arange(len(samples) - 1, deepest[0] - 1, -1)
    if np.ptp(samples[down, 0]) < np.ptp(samples[up, 0]) / 2:
        notes.append("used the upcast, as there is little or no downcast")
        keep(up, "before the upcast")
    else:
        keep(down, "the upcast")
    keep(np.arange(len(samples)) >= _soak_end(samples[:, 0]), "on deck, or soaking before the cast")
    keep(samples[:, 0] <= np.minimum.accumulate(samples[::-1, 0])[::-1], "the instrument passed that depth again")
    keep(~_in_air(samples), "at the surface, with air in the sensor")
    close = np.pad(samples[2:, 0] - samples[:-2, 0] < 2 * _SPIKE_REACH_M, 1)[: len(samples)]
    keep(~(_spikes(samples[:, 1], _SPIKE_M_S) & close), "a spike in speed")
    samples = _merged(samples, notes)
    _check_enough(samples)
    return samples[:, 0].copy(), samples[:, 1].copy()


def _check_enough(samples: Floats) -> None:
    if len(np.unique(samples[:, 0])) < 2:
        raise InputError("has usable samples at fewer than two depths")


def _spikes(values: Floats, height: float) -> np.ndarray:
    """Those that stand off from both neighbours, by that height and by far more than the neighbours differ."""
    before = values[1:-1] - values[:-2]
    after = values[1:-1] - values[2:]
    off = np.minimum(np.abs(before), np.abs(after)) * (before * after > 0)
    usual = np.median(np.abs(np.diff(values))) if len(values) > 2 else 0
    return np.pad((off > height) & (off > 3 * np.abs(before - after)) & (off > 10 * usual), 1)[: len(values)]


def _glitches(depth_m: Floats) -> np.ndarray:
    """Runs of up to four that leave the instrument's way and come back, by far more than it usually moves."""
    if len(depth_m) < 10:
        return np.zeros(len(depth_m), bool)
    steps_m = sliding_window_view(np.pad(np.diff(depth_m), (8, 7), "symmetric"), 15)
    middle_m = np.median(sliding_window_view(np.pad(depth_m, 4, "reflect"), 9), axis=1)
    turning = (steps_m.min(axis=1) < 0) & (steps_m.max(axis=1) > 0)
    return turning & (np.abs(depth_m - middle_m) > np.maximum(_GLITCH_M, 6 * np.median(np.abs(steps_m), axis=1)))


def _shuffled(depth_m: Floats) -> bool:
    """Whether the rows are in no order of time or depth, as after sorting a sheet by another column."""
    steps_m = np.diff(depth_m)
    turns = np.count_nonzero(np.diff(np.sign(steps_m[steps_m != 0])))
    return bool(turns > 1 and np.abs(steps_m).mean() > 0.1 * np.ptp(depth_m))


def _soak_end(depth_m: Floats) -> int:
    """The index after the last long stay near the surface, or after which the instrument was raised. Else zero."""
    if (np.diff(depth_m) > 0).all() or np.ptp(depth_m) < 3 * _SOAK_BAND_M:
        return 0
    stays = []
    start = 0
    low_m = depth_m[0]
    high_m = depth_m[0]
    for n, now_m in enumerate(depth_m.tolist()):
        low_m = min(low_m, now_m)
        high_m = max(high_m, now_m)
        if high_m - low_m > _SOAK_BAND_M:
            stays.append((start, n))
            start = n
            low_m = now_m
            high_m = now_m
    long = max(_SOAK_SAMPLES, _SOAK_TIMES * float(np.median([stop - start for start, stop in stays])))
    soaks = []
    for start, stop in stays:
        stay_m = depth_m[start:stop].mean()
        if stop - start > long and stay_m < depth_m.max() / 2:
            soaks += [(start, stop)] if stay_m < _SOAK_DEPTH_M or depth_m[stop:].min() < stay_m / 2 else []
    if not soaks:
        return 0
    start, stop = soaks[-1]
    return start + int(np.flatnonzero(depth_m[start:stop] <= np.median(depth_m[start:stop]))[-1])


def _in_air(samples: Floats) -> np.ndarray:
    depth_m, speed_m_s = samples.T
    beneath = speed_m_s[(depth_m > _SURFACE_M) & (depth_m < _SURFACE_M + 1)]
    if len(beneath) < 3:
        return np.zeros(len(samples), bool)
    return (depth_m <= _SURFACE_M) & (np.abs(speed_m_s - np.median(beneath)) > _AIR_M_S)


def _merged(samples: Floats, notes: list[str]) -> Floats:
    """Samples at one depth become their mean; and those in one bin, if there are many to a metre."""
    depth_m = samples[:, 0]
    span_m = np.ptp(samples[:, 0])
    crowded = len(samples) > MAX_POINTS or len(samples) > 100 + span_m / _BIN_M
    bin_m = max(_BIN_M, span_m / (MAX_POINTS - 2))
    _, group, count = np.unique(depth_m // bin_m if crowded else depth_m, return_inverse=True, return_counts=True)
    if len(count) == len(samples):
        return samples
    how = f"in bins of {bin_m:.3g} m" if crowded else "where a depth was repeated"
    notes.append(f"averaged {len(samples)} samples to {len(count)}, {how}")
    return np.column_stack([np.bincount(group, column) / count for column in samples.T])

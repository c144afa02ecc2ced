"""The beams' power: levels for backscatter and sidescan, and weights against bright echoes."""

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.jit import inlined
from rtsas.kernels.lanes import LANES, load, store
from rtsas.kernels.scalars import clamp, median
from rtsas.kernels.typed import Contiguous, Floats1D, Ints2D, Singles3D, typed_kernel

BLOCK = LANES  # samples: enough to average the speckle down
# These are empirical.
_MAX_LEAKAGE = 0.12  # of a block's power that may come from other blocks' range side lobes
_MAX_BRIGHTNESS = 4.0  # of a block's power over its neighbours' median


@typed_kernel
def cumulative_energy(beams: Contiguous[Singles3D]) -> Floats1D:
    """(N + 1,) the sum, up to each sample, of the mean power of (rows, 2, N) beams."""
    total = np.zeros(beams.shape[2] + 1)
    running_sum = 0.0
    for row in range(len(beams)):
        for i in range(beams.shape[2]):
            total[i + 1] += np.float64(beams[row, 0, i]) ** 2 + np.float64(beams[row, 1, i]) ** 2
    for i in range(len(total)):
        running_sum += total[i] / len(beams)
        total[i] = running_sum
    return total


@inlined
def _interpolate_sum(cumulative: Floats, position: float) -> float:
    position = clamp(position, 0.0, len(cumulative) - 1.0)
    whole = min(int(position), len(cumulative) - 2)
    return cumulative[whole] + (position - whole) * (cumulative[whole + 1] - cumulative[whole])


@inlined
def mean_power(energy: Floats, start: float, stop: float) -> float:
    """From `cumulative_energy`, between those samples; zero beyond the record."""
    return (_interpolate_sum(energy, stop) - _interpolate_sum(energy, start)) / (stop - start)


@typed_kernel
def power_line(energy: Contiguous[Floats1D], first: float, step: float, count: int) -> Floats1D:
    """`mean_power` in `count` equal steps."""
    power = np.empty(count)
    for n in range(count):
        power[n] = max(mean_power(energy, first + n * step, first + (n + 1) * step), 0.0)
    return power


def block_weights(energy: Floats, pulse_shape: Floats, patch_blocks: int) -> Floats:
    """(B,) weights for the blocks of `cumulative_energy`, so that no one echo dominates a patch.

    The range side lobes of a bright point, or of another sonar's pulse, are coherent and carry that point's angle.
    Blocks that they fill get no weight, nor does the peak between them. Other bright blocks are attenuated.
    """
    ends = energy[::BLOCK]
    return _weights(ends[1:] - ends[:-1], _leakage_by_distance(pulse_shape), max(patch_blocks // 2, 2))


@typed_kernel
def apply_weights(
    beams: Contiguous[Singles3D], weights: Contiguous[Floats1D], edges: Ints2D, cells_per_sample: float
) -> tuple[Singles3D, Floats1D]:
    """The beams with `block_weights` applied, and the independent samples kept between each patch's (Q, any) edges."""
    out = np.zeros(beams.shape, np.float32)
    kept = np.zeros(len(weights) + 1)
    cells = np.empty(len(edges))
    for b, weight in enumerate(weights):
        kept[b + 1] = kept[b] + (BLOCK if weight > 0 else 0)
        for line in range(2 * len(beams)):
            at = line * beams.shape[2] + b * BLOCK
            store(out, at, load(beams, at) * np.sqrt(weight))
    for q in range(len(edges)):
        samples = _interpolate_sum(kept, edges[q, -1] / BLOCK) - _interpolate_sum(kept, edges[q, 0] / BLOCK)
        cells[q] = max(samples * cells_per_sample, 1.0)
    return out, cells


@typed_kernel
def _leakage_by_distance(pulse_shape: Floats1D) -> Floats1D:
    """The fraction of a block's power that its range side lobes put 0, 1, 2... blocks away."""
    fraction = np.zeros((len(pulse_shape) - 1) // BLOCK + 2)
    for n, power in enumerate(pulse_shape):
        fraction[n // BLOCK] += power * (1 - n % BLOCK / BLOCK)
        fraction[n // BLOCK + 1] += power * (n % BLOCK / BLOCK)
    return fraction


@inlined
def _add_leakage(leakage: Floats, power: Floats, fraction: float) -> None:
    for b in range(len(leakage)):
        leakage[b] += fraction * power[b]


@typed_kernel
def _weights(power: Contiguous[Floats1D], fraction: Contiguous[Floats1D], reach: int) -> Floats1D:
    """`fraction[k]` of a block's power leaks into each of the two that lie k blocks away."""
    count = len(power)
    weights = np.zeros(count)
    contaminated = np.zeros(count + 2, np.bool_)  # with one more at each end
    leakage = np.zeros(count)
    for k in range(1, min(len(fraction), count)):
        _add_leakage(leakage[k:], power, fraction[k])
        _add_leakage(leakage[: count - k], power[k:], fraction[k])
    for b in range(count):
        contaminated[b + 1] = leakage[b] >= _MAX_LEAKAGE * power[b]
    for b in range(count):
        if contaminated[b + 1]:
            continue
        first = max(b - reach, 0)
        last = min(b + reach + 1, count)
        dimmer = 0
        for other in range(np.uint64(first), np.uint64(last)):
            dimmer += _MAX_BRIGHTNESS * power[other] < power[b]
        weights[b] = 1.0
        if 2 * dimmer > last - first:  # brighter than the limit, found without the cost of a median
            before = contaminated[b] or contaminated[max(b - 1, 0)]
            after = contaminated[b + 2] or contaminated[min(b + 3, count + 1)]
            weights[b] = 0.0 if before and after else _MAX_BRIGHTNESS * median(power[first:last]) / power[b]
    return weights

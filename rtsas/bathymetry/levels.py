"""What the echoes' power says: where the seafloor begins, which samples to trust, and the sidescan line."""

import numpy as np

from rtsas.arrays import Floats, Floats32, Ints
from rtsas.kernels.jit import inlined, kernel
from rtsas.kernels.lanes import LANES, load, store
from rtsas.kernels.scalars import clamp, median
from rtsas.messages import CompressedEchoes

BLOCK = LANES  # samples: enough to average the speckle down
_MAX_LEAK = 0.12
_MAX_BRIGHTNESS = 4.0
_ONSET_DB = 3.0


@kernel("f8[::1](f4[:, :, ::1])")
def running_energy(beams: Floats32) -> Floats:
    """(N + 1,) the sum, up to each sample, of the mean power of (rows, 2, N) beams."""
    total = np.zeros(beams.shape[2] + 1)
    so_far = 0.0
    for row in range(len(beams)):
        for i in range(beams.shape[2]):
            total[i + 1] += np.float64(beams[row, 0, i]) ** 2 + np.float64(beams[row, 1, i]) ** 2
    for i in range(len(total)):
        so_far += total[i] / len(beams)
        total[i] = so_far
    return total


@inlined
def _up_to(running: Floats, place: float) -> float:
    place = clamp(place, 0.0, len(running) - 1.0)
    whole = min(int(place), len(running) - 2)
    return running[whole] + (place - whole) * (running[whole + 1] - running[whole])


@inlined
def mean_power(energy: Floats, start: float, stop: float) -> float:
    """From `running_energy`, between those samples; zero beyond the record."""
    return (_up_to(energy, stop) - _up_to(energy, start)) / (stop - start)


@kernel("f8[::1](f8[::1], f8, f8, i8)")
def power_line(energy: Floats, first: float, step: float, count: int) -> Floats:
    """`mean_power` in so many even steps."""
    power = np.empty(count)
    for n in range(count):
        power[n] = max(mean_power(energy, first + n * step, first + (n + 1) * step), 0.0)
    return power


def block_weights(energy: Floats, pulse_shape: Floats, span: int) -> Floats:
    """(B,) weights for the blocks of `running_energy`, so that no one echo decides a patch of `span` blocks.

    The range side lobes of a bright point, or of another sonar's pulse, are coherent and carry that point's angle.
    Blocks that they fill get no weight, nor does the peak between them. Other bright blocks are turned down.
    """
    ends = energy[::BLOCK]
    return _weights(ends[1:] - ends[:-1], _leaks(pulse_shape), max(span // 2, 2))


@kernel("(f4[:, :, ::1], f8[::1], i8[:, :], f8)")
def weighted(beams: Floats32, weights: Floats, edges: Ints, cells_per_sample: float) -> tuple[Floats32, Floats]:
    """The beams with `block_weights` applied, and the independent samples kept between each patch's (Q, any) edges."""
    out = np.zeros(beams.shape, np.float32)
    kept = np.zeros(len(weights) + 1)
    cells = np.empty(len(edges))
    for b, weight in enumerate(weights):
        kept[b + 1] = kept[b] + BLOCK * (weight > 0)
        for line in range(2 * len(beams)):
            at = line * beams.shape[2] + b * BLOCK
            store(out, at, load(beams, at) * np.sqrt(weight))
    for q in range(len(edges)):
        cells[q] = max((_up_to(kept, edges[q, -1] / BLOCK) - _up_to(kept, edges[q, 0] / BLOCK)) * cells_per_sample, 1.0)
    return out, cells


@kernel("f8[::1](f8[:])")
def _leaks(pulse_shape: Floats) -> Floats:
    share = np.zeros((len(pulse_shape) - 1) // BLOCK + 2)
    for n, power in enumerate(pulse_shape):
        share[n // BLOCK] += power * (1 - n % BLOCK / BLOCK)
        share[n // BLOCK + 1] += power * (n % BLOCK / BLOCK)
    return share


@inlined
def _add_share(leak: Floats, power: Floats, share: float) -> None:
    for b in range(len(leak)):
        leak[b] += share * power[b]


@kernel("f8[::1](f8[::1], f8[::1], i8)")
def _weights(power: Floats, share: Floats, reach: int) -> Floats:
    """`share[k]` of a block's power leaks into each of the two that lie k blocks away."""
    count = len(power)
    weights = np.zeros(count)
    swamped = np.zeros(count + 2, np.bool_)
    leak = np.zeros(count)
    for k in range(1, min(len(share), count)):
        _add_share(leak[k:], power, share[k]), _add_share(leak[: count - k], power[k:], share[k])
    for b in range(count):
        swamped[b + 1] = leak[b] >= _MAX_LEAK * power[b]
    for b in range(count):
        if swamped[b + 1]:
            continue
        first = max(b - reach, 0)
        last = min(b + reach + 1, count)
        dimmer = 0
        for other in range(np.uint64(first), np.uint64(last)):
            dimmer += _MAX_BRIGHTNESS * power[other] < power[b]
        weights[b] = 1.0
        if 2 * dimmer > last - first:  # seldom, so the median is seldom needed
            alone = (swamped[b] or swamped[max(b - 1, 0)]) and (swamped[b + 2] or swamped[min(b + 3, count + 1)])
            weights[b] = 0.0 if alone else _MAX_BRIGHTNESS * median(power[first:last]) / power[b]
    return weights


def first_return_s(echoes: CompressedEchoes) -> float | None:
    """The travel time at which the echoes first rise and stay up, as a fish's do not."""
    some = np.flatnonzero(echoes.live.ravel())[:16]
    count = echoes.samples.shape[2] // BLOCK
    if not len(some) or count < 12:
        return None
    samples = echoes.samples.reshape(-1, echoes.samples.shape[2])[some, : count * BLOCK]
    power = (np.abs(samples) ** 2).reshape(len(some), count, BLOCK).mean(axis=(0, 2), dtype=np.float64)
    level_db = 10 * np.log10(power + 1e-6 * power.mean() + 1e-300)
    total_db = np.concatenate([[0], np.cumsum(level_db)])
    edge = np.arange(2, count * 4 // 5)
    # The seafloor brightens over about as far again as it is deep, so the windows grow with range.
    width = np.maximum(edge // 2, 2)
    after = np.minimum(edge + width, count)
    before_db = (total_db[edge] - total_db[edge - width]) / width
    rise_db = (total_db[after] - total_db[edge]) / (after - edge) - before_db
    if rise_db.max() < _ONSET_DB:
        return None
    start = int(np.argmax(rise_db > max(_ONSET_DB, rise_db.max() / 3)))
    # Walk back from the brightened part to where it left the water column's level.
    quiet = np.flatnonzero(level_db[: after[start]] < before_db[start] + 1.0)
    return echoes.head.first_sample_s + float(quiet[-1] + 1) * BLOCK / echoes.sample_rate_hz

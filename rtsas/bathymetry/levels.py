"""What the echoes' power says: where the seafloor begins, which samples to trust, and the sidescan line."""

import numpy as np

from rtsas.arrays import Floats, Floats32, kernel
from rtsas.messages import CompressedEchoes

BLOCK = 16  # samples: enough to average the speckle down
_MAX_LEAK = 0.12
_MAX_BRIGHTNESS = 4.0
_ONSET_DB = 3.0


@kernel("f8[::1](f4[:, :, ::1])")
def running_energy(beams: Floats32) -> Floats:
    """(N + 1,) the sum, up to each sample, of the mean power of (rows, 2, N) beams."""
    total = np.zeros(beams.shape[2] + 1)
    for row in range(len(beams)):
        for i in range(beams.shape[2]):
            total[i + 1] += np.float64(beams[row, 0, i]) ** 2 + np.float64(beams[row, 1, i]) ** 2
    for i in range(beams.shape[2]):
        total[i + 1] = total[i] + total[i + 1] / len(beams)
    return total


def mean_power(energy: Floats, edges: Floats) -> Floats:
    """(..., E - 1) from `running_energy`, between (..., E) rising edges in samples; zero beyond the record."""
    at = np.interp(edges, np.arange(len(energy), dtype=np.float64), energy)
    return (at[..., 1:] - at[..., :-1]) / (edges[..., 1:] - edges[..., :-1])


def block_weights(power: Floats, pulse_shape: Floats, span: int) -> Floats:
    """(B,) weights of the blocks' power, so that no one echo decides a patch of `span` blocks.

    The range side lobes of a bright point, or of another sonar's pulse, are coherent and carry that point's angle.
    Blocks that they fill get no weight, nor does the peak between them. Other bright blocks are turned down.
    """
    offset = np.arange(len(pulse_shape)) / BLOCK
    whole, part = offset.astype(int), offset % 1
    share = np.bincount(whole, pulse_shape * (1 - part), whole[-1] + 2) + np.bincount(whole + 1, pulse_shape * part)
    return _weights(power, share.astype(np.float64), max(span // 2, 2))


@kernel("f8[::1](f8[::1], f8[::1], i8)")
def _weights(power: Floats, share: Floats, reach: int) -> Floats:
    """`share[k]` of a block's power leaks into each of the two that lie k blocks away."""
    count = len(power)
    weights, swamped, near = np.zeros(count), np.zeros(count + 2, np.bool_), np.empty(2 * reach + 1)
    for b in range(count):
        leak = 0.0
        for other in range(max(b - len(share) + 1, 0), min(b + len(share), count)):
            leak += share[abs(other - b)] * power[other] if other != b else 0.0
        swamped[b + 1] = leak >= _MAX_LEAK * power[b]
    for b in range(count):
        if swamped[b + 1]:
            continue
        first, last, dimmer = max(b - reach, 0), min(b + reach + 1, count), 0
        for other in range(first, last):
            near[other - first] = power[other]
            dimmer += _MAX_BRIGHTNESS * power[other] < power[b]
        weights[b] = 1.0
        if 2 * dimmer > last - first:  # seldom, so the median is seldom needed
            alone = (swamped[b] or swamped[max(b - 1, 0)]) and (swamped[b + 2] or swamped[min(b + 3, count + 1)])
            ordered = np.sort(near[: last - first])
            weights[b] = 0.0 if alone else _MAX_BRIGHTNESS * ordered[len(ordered) // 2] / power[b]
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
    total_db, edge = np.concatenate([[0], np.cumsum(level_db)]), np.arange(2, count * 4 // 5)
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

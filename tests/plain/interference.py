import numpy as np

from plain import FLOAT32, twin_of
from rtsas.signal import power_runs, raw_power, spectral_lines
from rtsas.signal.power_runs import SKIRT_RATIO, SPAN_CELLS, STEP_RATIO


@twin_of(raw_power.raw_power, FLOAT32)
def cell_power(records, cell_values):
    squares = records.astype(float) ** 2
    energy = squares.sum(axis=1)
    weights = np.minimum(2 * np.median(energy) / np.maximum(energy, 1e-300), 1) if np.median(energy) else energy * 0 + 1
    firsts = np.arange(0, records.shape[1], cell_values)
    counts = np.diff([*firsts, records.shape[1]])
    return np.add.reduceat(weights @ squares, firsts) / counts / len(records), weights


def raised_floor(power, floor):
    return max(floor, 1e-3 * np.median(power[:: len(power) // 32 + 1]))


def leading(flags):
    return int(np.cumprod(flags).sum())


def as_runs(found):
    table = np.array(found, float).reshape(-1, 3)
    return table[:, :2], table[:, 2]


@twin_of(power_runs.find_spikes)
def spikes(power, reach, ratio, floor):
    near = (reach + 1) // 2
    padded = np.pad(power, near, "edge")
    found = []
    done = 0
    for cell in np.flatnonzero(power > ratio * np.minimum(padded[: -2 * near], padded[2 * near :])):
        if not max(done, 1) <= cell < len(power) - 1:
            continue
        before = power[max(cell - reach, 0) : cell]
        after = power[cell + 1 : cell + 1 + reach]
        level = max(np.median(before), np.median(after), raised_floor(power, floor))
        if power[cell] > ratio * level:
            first = max(cell - leading(before[::-1] > SKIRT_RATIO * level), done)
            done = cell + 1 + leading(after > SKIRT_RATIO * level)
            found.append((first, done, level))
    return as_runs(found)


def rises(spans, longest, floor):
    padded = np.pad(spans, 1, "edge")
    higher = np.maximum(spans, padded[2:])
    lower = np.append(np.minimum(spans, padded[2:]), 0)
    for first in range(1, len(spans)):
        level = max(spans[max(first - 2, 0) : first].min(), floor)
        stop = first + 1 + leading(higher[first + 1 :] > SKIRT_RATIO * level)
        inside = spans[first:stop]
        steps = inside[0] > STEP_RATIO * level and inside[-2:].max() > STEP_RATIO * lower[stop]
        if steps and len(inside) <= longest and np.median(inside) > STEP_RATIO * max(level, lower[stop]):
            yield first, stop, max(level, lower[stop])


@twin_of(power_runs.find_plateaus)
def plateaus(power, longest_cells, floor):
    count = len(power) // SPAN_CELLS
    spans = power[: count * SPAN_CELLS].reshape(count, -1).mean(axis=1)
    limits = longest_cells // SPAN_CELLS + 2, raised_floor(power, floor)
    backward = [(count - stop, count - first, level) for first, stop, level in rises(spans[::-1], *limits)]
    edges = np.append(np.arange(count) * SPAN_CELLS, len(power))
    return as_runs([(edges[first], edges[stop], level) for first, stop, level in (*rises(spans, *limits), *backward)])


@twin_of(spectral_lines.block_weights)
def weights_of_blocks(power, block_cells):
    mean = power[: len(power) // block_cells * block_cells].reshape(-1, block_cells).mean(axis=1)
    return np.divide(1, mean, out=np.zeros(len(mean)), where=mean > 0)


@twin_of(spectral_lines.far_spectrum, FLOAT32)
def spectrum_of_the_end(design, records, channel_weights, weights):
    size = len(design.order)
    samples = records if len(design.window) == size else records.view(np.complex64)
    gain = np.repeat(np.sqrt(np.trim_zeros(weights, "b")), design.block)
    white = samples[:, : len(gain)] * gain * np.sqrt(channel_weights)[:, None]
    last = max(len(gain) - size, 0)
    step = min(size, last // max(int(np.ceil(16 / len(records))) - 1, 1))
    segments = np.array([white[lane % len(records), last - lane // len(records) * step :][:size] for lane in range(16)])
    window = np.hanning(size + 2)[1:-1][: segments.shape[1]]
    return (np.abs(np.fft.fft(segments * window, size)) ** 2).sum(axis=0)


@twin_of(spectral_lines.find_lines)
def lines(spectrum, reach, ratio):
    def beside(offsets):
        return np.array([np.roll(spectrum, -offset) for offset in offsets])

    margin = reach + 2
    floor = np.maximum(*(np.median(beside(sign * np.arange(3, margin + 1)), axis=0) for sign in (-1, 1)))
    low = beside([-margin, margin, reach // 3 - margin, margin - reach // 2]).min(axis=0)
    peak = (spectrum > np.roll(spectrum, 1)) & (spectrum >= np.roll(spectrum, -1))
    bins = np.flatnonzero(peak & (spectrum > ratio * np.maximum(floor, low)))
    return bins, spectrum[bins] / spectrum.sum()

"""Takes tones and impulses out of raw records, before pulse compression smears them over the echo."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats, Floats32, Ints, Samples
from rtsas.config import MatchedFilterConfig
from rtsas.signal.impulses import Impulse, ImpulseDetector
from rtsas.signal.raw_power import RawPower, raw_power
from rtsas.signal.record_layout import RecordLayout
from rtsas.signal.tones import FittedTone, ToneCanceller
from rtsas.sonar import Head

_PROBES = 4  # channels that are searched
_MOST_ROUNDS = 6  # a strong tone hides weaker ones and impulses, so the search is repeated after each removal


class Cleaned(NamedTuple):
    samples: Samples  # the caller's own array, if nothing was taken out
    scale: float  # that has yet to be applied
    tones: int = 0
    snaps: int = 0
    bursts: int = 0
    blanked_share: float = 0.0


class InterferenceFilter:
    """For records of one length and kind from one head. It keeps nothing from one ping to the next."""

    def __init__(self, head: Head, count: int, real: bool, config: MatchedFilterConfig) -> None:
        self._layout = layout = RecordLayout.of(head, count, real)
        tones = ToneCanceller(head, layout)
        impulses = ImpulseDetector(head, layout)
        self._tones = tones if config.remove_tones and tones.usable else None
        self._impulses = impulses if config.blank_impulses and impulses.usable else None

    def __call__(self, samples: Samples, scale: float) -> Cleaned:
        """From samples of any of the three kinds, and the scale at which float32 can hold their squares."""
        if not (self._tones or self._impulses):
            return Cleaned(samples, scale)
        rows, elements = _probe_channels(*samples.shape[:2])
        # Whole numbers cannot show a background of less than one count.
        floor = scale**2 if samples.dtype.kind == "i" else 1e-30
        probes = self._records(samples[rows, elements], scale)
        records = None
        tones = list[tuple[float, FittedTone]]()
        canceller = self._tones
        for rounds_left in range(_MOST_ROUNDS, -1, -1):
            power = raw_power(probes, self._layout.cell_values)
            impulses = self._impulses.find(probes, power, floor) if self._impulses else []
            if not (canceller and rounds_left):
                break
            weights = canceller.weights(_without(power, impulses))
            silent = power.cells == 0
            known = len(tones)
            for frequency in canceller.candidates(probes, power.channel_weights, weights):
                if records is None and canceller.fit(probes, weights, frequency):
                    records = self._all_records(samples, scale)
                if records is not None and (tone := canceller.fit(records, weights, frequency)):
                    canceller.subtract(records, tone)
                    tones.append((frequency, tone))
            if records is None or len(tones) == known:
                break
            canceller.refine(records, tones, weights)
            if silent.any():  # a driver's padding had no tone in it
                records[:, np.repeat(silent, self._layout.cell_values)[: records.shape[1]]] = 0
            probes = records[rows * samples.shape[1] + elements]
        if not (tones or impulses):
            return Cleaned(samples, scale)
        records = self._all_records(samples, scale) if records is None else records
        share = self._blank(records, impulses)
        bursts = sum(each.burst for each in impulses)
        cleaned = self._layout.samples(records).reshape(samples.shape[:3])
        lines = canceller.count_lines([frequency for frequency, _ in tones]) if canceller else 0
        return Cleaned(cleaned, 1.0, lines, len(impulses) - bursts, bursts, share)

    def _all_records(self, samples: Samples, scale: float) -> Floats32:
        return self._records(samples.reshape(-1, *samples.shape[2:]), scale)

    def _records(self, channels: Samples, scale: float) -> Floats32:
        """(C, V) a scaled copy."""
        if np.iscomplexobj(channels):
            channels = np.ascontiguousarray(channels).view(channels.real.dtype)
        values = channels.reshape(len(channels), -1)
        if scale == 1:
            records = values.astype(np.float32, order="C")
        else:
            records = np.multiply(values, np.float64(scale), out=np.empty(values.shape, np.float32))
        if self._layout.real:
            # Their offset is outside the band, but a gap in it would not be.
            records -= records.mean(axis=1, keepdims=True)
        return records

    def _blank(self, records: Floats32, impulses: list[Impulse]) -> float:
        """In place, and alike on all channels, so that they keep one response. Returns the share that was blanked."""
        if not (impulses and self._impulses):
            return 0.0
        width = self._layout.cell_values
        cells = raw_power(records, width).cells
        blanked = np.zeros(len(cells), bool)
        for impulse in impulses:
            first, stop = self._impulses.widened(impulse, cells)
            records[:, first * width : stop * width] = 0
            blanked[first:stop] = True
        return float(blanked.mean())


def _without(power: RawPower, impulses: list[Impulse]) -> Floats:
    """The power of each cell, with NaN in the impulses so that they get no weight."""
    cells = power.cells.copy() if impulses else power.cells
    for impulse in impulses:
        cells[impulse.first : impulse.stop] = np.nan
    return cells


@lru_cache(maxsize=16)
def _probe_channels(rows: int, elements: int) -> tuple[Ints, Ints]:
    """Rows and elements: in turn from each row, and far apart along it, where the speckle differs."""
    count = min(_PROBES, rows * elements)
    channels = np.round(np.linspace(0, rows * elements - 1, count)).astype(int)
    if elements >= count:
        return np.arange(count) % rows, channels // rows
    return channels % rows, channels // rows

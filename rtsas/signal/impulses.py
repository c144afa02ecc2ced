"""Finds the snaps and bursts in raw records, and tells them from bright echoes of our own pulse."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft

from rtsas.arrays import Complexes, Flags, Floats, Floats32, median
from rtsas.signal.power_runs import SKIRT_RATIO, SPAN_CELLS, PowerRuns, find_plateaus, find_spikes
from rtsas.signal.raw_power import RawPower, raw_power
from rtsas.signal.record_layout import RecordLayout, effective_count
from rtsas.sonar import Head

_MIN_TIME_BANDWIDTH = 16  # with less, an echo is too like an impulse
_LONGEST_BURST_S = 0.03
_LONGEST_BURST_PULSES = 4  # if that is longer
_LONGEST_BURST_SHARE = 1 / 3  # of the record, whatever those say
# These are empirical.
_FADE_CELLS = 3  # that a burst must stay low for, to have ended
_SPIKE_RATIOS = 20.0, 5.5  # of a cell's power to the background, for one independent channel and for four
_DYNAMIC_RANGE = 0.01  # of a run's power, under which the side lobes of compression would count as spreading
_CERTAIN_SPIKE_RATIO = 40.0  # which no beat between echoes reaches
_PEAK_GAIN = 3.0  # by which compression raises the peak of a compact target, at least
_SPREAD = 0.075  # nats for each cell of the pulse, by which compression spreads each edge of a burst, at least
_MIN_FILL = 0.25  # of a long burst's length, that its energy is spread over
_NARROW_BAND = 0.15  # of the pulse's band
_NARROW_SHARE = 0.6  # of a burst's energy that lies within that


class Impulse(NamedTuple):
    first: int  # cell
    stop: int
    background: float  # the power around it
    burst: bool  # or else a snap


class ImpulseDetector:
    """For records of one length and kind from one head."""

    def __init__(self, head: Head, layout: RecordLayout) -> None:
        self._layout = layout
        self.usable = layout.pulse_samples * layout.band >= _MIN_TIME_BANDWIDTH
        self._pulse = head.replica[slice(*layout.pulse_extent)].astype(complex)
        self._pulse_cells = math.ceil(len(self._pulse) / layout.cell)
        self._reach = max(int(layout.pulse_samples / layout.cell / 2), 2)
        longest = max(_LONGEST_BURST_S * head.sample_rate_hz, _LONGEST_BURST_PULSES * len(self._pulse))
        self._longest_cells = int(min(longest, _LONGEST_BURST_SHARE * layout.count) / layout.cell)
        self._leakage_cells = (2 * head.pulse_s - head.first_sample_s) * head.sample_rate_hz / layout.cell + SPAN_CELLS
        self._all_passes: dict[int, Complexes] = {}

    def find(self, probes: Floats32, power: RawPower, floor: float) -> list[Impulse]:
        """In (C, V) records and their power. No background is taken to be under `floor`."""
        snaps = self._snaps(probes, power, floor, [])
        bursts = self._bursts(probes, power, floor, snaps)
        if bursts:
            # Beside a burst, a snap has too loud a background to be seen.
            snaps += self._snaps(probes, power, floor, snaps + bursts)
        return _merged(snaps, bursts)

    def _snaps(self, probes: Floats32, power: RawPower, floor: float, known: list[Impulse]) -> list[Impulse]:
        cells = _levelled(power.cells, known)
        found = list[Impulse]()
        spikes = _as_impulses(find_spikes(cells, self._reach, _spike_ratio(len(probes)), floor), burst=False)
        # Strongest first, since compression would spread a strong snap over a weak one beside it.
        for peak, snap in sorted(((cells[each.first : each.stop].max(), each) for each in spikes), reverse=True):
            if snap.stop - snap.first <= self._reach // 3 + 1 and peak > _CERTAIN_SPIKE_RATIO * snap.background:
                found.append(snap)
                continue
            stretch = self._stretch(probes, power, snap, known + found)
            if peak > self._speckle_ratio(stretch, snap) * snap.background and self._is_snap(stretch, snap):
                found.append(snap)
        return found

    def _bursts(self, probes: Floats32, power: RawPower, floor: float, snaps: list[Impulse]) -> list[Impulse]:
        cells = _levelled(power.cells, snaps)
        candidates = _as_impulses(find_plateaus(cells, self._longest_cells, floor), burst=True)
        # A whole burst goes before its part between two fades, and before the seafloor between two shadows around it.
        candidates.sort(key=lambda run: -median(cells[run.first : run.stop]) * math.sqrt(run.stop - run.first))
        judged = list[Impulse]()
        found = list[Impulse]()
        for run in candidates:
            leakage = run.first == 0 and run.stop <= self._leakage_cells
            if leakage or any(_alike(run, each) for each in judged) or any(_overlap(run, each) for each in found):
                continue
            judged.append(run)
            if self._is_burst(self._stretch(probes, power, run, snaps + found), run, snaps + found):
                found.append(run)
        return found

    def widened(self, impulse: Impulse, cells: Floats) -> tuple[int, int]:
        """Its first cell and the one after its last, in the power of all the channels, which hear it at other times."""
        first, stop, background, burst = impulse
        reach = 2 * SPAN_CELLS if burst else self._reach
        look = _FADE_CELLS if burst else 1
        skirt = SKIRT_RATIO * background
        while first > max(impulse.first - reach, 0) and cells[max(first - look, 0) : first].max() > skirt:
            first -= 1
        while stop < min(impulse.stop + reach, len(cells)) and cells[stop : stop + look].max() > skirt:
            stop += 1
        guard = int(burst)  # its last few samples may be too weak to raise a cell
        return max(first - guard, 0), stop + guard

    def _stretch(self, probes: Floats32, power: RawPower, run: Impulse, others: list[Impulse]) -> Floats32:
        """The records from a pulse before the run to a pulse after it, without the others, padded to a power of two."""
        width = self._layout.cell_values
        start = run.first - self._pulse_cells
        stop = run.stop + self._pulse_cells
        size = 1 << ((stop - start) * self._layout.cell - 1).bit_length()
        stretch = np.zeros((len(probes), size * self._layout.parts), np.float32)
        recorded = probes[:, max(start, 0) * width : stop * width]
        weights = np.sqrt(power.channel_weights, dtype=np.float32)[:, None]
        np.multiply(recorded, weights, out=stretch[:, max(-start, 0) * width :][:, : recorded.shape[1]])
        for other in others:
            stretch[:, max(other.first - start, 0) * width : max(other.stop - start, 0) * width] = 0
        return stretch

    def _speckle_ratio(self, stretch: Floats32, snap: Impulse) -> float:
        """Near a bright object the channels fade together, so their mean power swings further than elsewhere."""
        cell = self._layout.cell
        samples = self._layout.samples(stretch)
        start = self._pulse_cells * cell
        stop = start + (snap.stop - snap.first) * cell
        reach = self._reach * cell
        around = np.hstack([samples[:, max(start - reach, 0) : start], samples[:, stop : stop + reach]], dtype=complex)
        covariance = around @ around.conj().T
        independent = covariance.trace().real ** 2 / max(np.vdot(covariance, covariance).real, 1e-300)
        return _spike_ratio(independent)

    def _is_snap(self, stretch: Floats32, run: Impulse) -> bool:
        inside, near = self._places(run)
        peak = self._cell_power(stretch)[inside].max()
        return all(each[near].max() < peak for each in self._compressed_power(stretch))

    def _is_burst(self, stretch: Floats32, run: Impulse, others: list[Impulse]) -> bool:
        """Compression gathers an echo's energy, whether from a point or a wreck, and blurs a burst's edges."""
        pulse = self._pulse_cells
        start = run.first - pulse
        inside, near = self._places(run)
        raw = _levelled(self._cell_power(stretch), others, start)
        compressed = []
        for each in self._compressed_power(stretch):
            if each[near].max() > _PEAK_GAIN * raw[inside].max():
                return False
            compressed.append(each)
        recorded = self._layout.count // self._layout.cell
        edges = (run.first > 0) + (run.stop < recorded)
        duration = effective_count(raw[inside])
        if edges < 2 and duration < self._reach / 2:
            return False  # too little to judge, and it hardly reaches the travel times that are kept
        if inside.stop - inside.start > max(duration / _MIN_FILL, 2 * (pulse + SPAN_CELLS)):
            return False  # a long stretch of seafloor, whose energy is in something short
        # The record's ends cut echoes short, which then spread as a burst does. The run's middle says nothing.
        judged = np.zeros(len(raw), bool)
        judged[max(near.start, pulse // 2 - start) : min(near.stop, recorded - pulse // 2 - start)] = True
        judged[inside.start + pulse + SPAN_CELLS : max(inside.stop - pulse - SPAN_CELLS, 0)] = False
        background = max(run.background, _DYNAMIC_RANGE * raw[inside].mean())
        volume = min(self._log_volume(each, judged, background) for each in compressed)
        if volume - self._log_volume(raw, judged, background) > _SPREAD * edges * pulse:
            return True
        # A short part of our own sweep is narrow too.
        return duration > self._reach and self._is_narrow(stretch, inside)

    def _places(self, run: Impulse) -> tuple[slice, slice]:
        """The cells of its stretch that are in the run, and those that compression can bring its energy to."""
        pulse = self._pulse_cells
        stop = pulse + run.stop - run.first
        return slice(pulse, stop), slice(pulse - pulse // 2, stop + pulse // 2 + 1)

    def _compressed_power(self, stretch: Floats32) -> Iterator[Floats]:
        """For our sweep and then its opposite, so that conjugated samples keep the echoes that show the mistake."""
        spectrum = scipy.fft.fft(self._layout.samples(stretch))
        for all_pass in self._all_pass(spectrum.shape[1]):
            samples = scipy.fft.ifft(spectrum * all_pass, overwrite_x=True)
            yield self._cell_power(samples.real.copy() if self._layout.real else samples.view(np.float32))

    def _cell_power(self, stretch: Floats32) -> Floats:
        return raw_power(stretch, self._layout.cell_values).cells

    def _log_volume(self, power: Floats, cells: Flags, background: float) -> float:
        """The negative log likelihood of Gaussian samples with that power. It falls as their energy is gathered."""
        width = max(self._pulse_cells // 8, 2)
        return float(np.log1p(np.convolve(power, np.full(width, 1 / (width * background)), "same")[cells]).sum())

    def _is_narrow(self, stretch: Floats32, cells: slice) -> bool:
        """A narrow band is delayed by compression but hardly spread. An echo has the band of the pulse."""
        layout = self._layout
        samples = layout.samples(stretch)[:, cells.start * layout.cell : cells.stop * layout.cell]
        spectrum = (np.abs((scipy.fft.rfft if layout.real else scipy.fft.fft)(samples)) ** 2).sum(axis=0, dtype=float)
        width = math.ceil(_NARROW_BAND * layout.band * samples.shape[1])
        rising = np.cumsum(np.concatenate([spectrum, spectrum[:width]]))
        return bool((rising[width:] - rising[:-width]).max() > _NARROW_SHARE * spectrum.sum())

    def _all_pass(self, size: int) -> Complexes:
        """(2, size) the matched filter's phase alone, and the opposite sweep's. A pulse's middle stays in its place."""
        if size not in self._all_passes:
            centred = np.roll(np.pad(self._pulse, (0, size - len(self._pulse))), -(len(self._pulse) // 2))
            phase_rad = np.angle(scipy.fft.fft(centred))
            mirrored_rad = phase_rad if self._layout.real else phase_rad[-np.arange(size)]
            self._all_passes[size] = np.exp(1j * np.array([-phase_rad, mirrored_rad])).astype(np.complex64)
        return self._all_passes[size]


def _as_impulses(runs: PowerRuns, burst: bool) -> list[Impulse]:
    pairs = zip(runs.cells.tolist(), runs.background.tolist(), strict=True)
    return [Impulse(first, stop, background, burst) for (first, stop), background in pairs]


def _levelled(cells: Floats, impulses: list[Impulse], start: int = 0) -> Floats:
    """The power of the cells from `start` on, with each impulse brought down to its background."""
    cells = cells.copy() if impulses else cells
    for each in impulses:
        cells[max(each.first - start, 0) : max(each.stop - start, 0)] = each.background
    return cells


def _spike_ratio(independent_channels: float) -> float:
    one, four = _SPIKE_RATIOS
    return one * (four / one) ** math.log(max(independent_channels, 1), 4)


def _overlap(a: Impulse, b: Impulse) -> bool:
    return a.first < b.stop and b.first < a.stop


def _merged(snaps: list[Impulse], bursts: list[Impulse]) -> list[Impulse]:
    """A snap within a burst or beside it becomes part of it."""
    for n, burst in enumerate(bursts):
        around = burst._replace(first=burst.first - SPAN_CELLS, stop=burst.stop + SPAN_CELLS)
        parts = [burst, *(snap for snap in snaps if _overlap(snap, around))]
        bursts[n] = burst._replace(first=min(each.first for each in parts), stop=max(each.stop for each in parts))
        snaps = [snap for snap in snaps if not _overlap(snap, around)]
    return snaps + bursts


def _alike(a: Impulse, b: Impulse) -> bool:
    return abs(a.first - b.first) <= SPAN_CELLS and abs(a.stop - b.stop) <= SPAN_CELLS

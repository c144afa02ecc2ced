"""Finds the tones in raw records, and fits each as one slowly changing wave with a gain on every channel."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.polynomial.legendre import legval, legvander

from rtsas.arrays import Complexes, Floats, Floats32, Samples, median
from rtsas.kernels.lanes import LANES
from rtsas.signal.overlap_save import FFT_SIZES
from rtsas.signal.raw_power import raw_power
from rtsas.signal.record_layout import RecordLayout, effective_count
from rtsas.signal.spectral_lines import Periodogram, block_weights, far_spectrum, find_lines
from rtsas.sonar import Head

_BLOCK_CELLS = 8  # at most; the wave is followed from block to block
_MIN_BLOCKS = 16
_WANTED_BLOCKS = 64
_BAND_BINS = 400  # at least, in the quick look's spectrum, if the record is long enough
_FLOOR_SHARE = 0.12  # of the band, on each side of a line, that gives its floor
_MOST_FLOOR_BINS = 48
_SEARCH_CYCLES = 0.125  # a block, at least, within which a line's frequency is refined
_PASSBAND = 0.6  # bandwidths either side of the carrier, which the matched filter lets through
_MOST_LINES = 8  # from one look
_MOST_TERMS = 40
_PADDING = 16  # of the transform that gives a tone's frequency
_TRACK_BLOCKS = 7  # over which a drifting tone's frequency is averaged
_TRACK_TERMS = 6  # of the polynomial that is fitted to that frequency
# These are empirical.
_CROWDED_CYCLES = 0.5  # of the beat between two tones in a block, under which each biases the other's fit
_REFITS = 2
_REFIT_RATIO = 5.0  # by which the weights of two parts of the record must have changed against each other
_TRACK_TRUST = 0.15  # of the clearest turn, under which the echo hides a tone's frequency
_LINE_SIGMAS = 7.0  # of a bin's power over the floor beside it
_LINE_RANGE = 0.03  # of the strongest line's power; a weaker one may be its side lobe
_MASKING_SHARE = 0.1  # of all the power in one bin, at which a line beyond the passband would hide impulses
_FALSE_ALARM_NATS = 20.0  # less the log of the chance that speckle passes for a tone at one frequency
_TERM_COST = 4.0  # noise variances that a further term of the envelope must explain
_STEADY_SHARE = 0.7  # of the beam's power near a line, under which its one frequency is not enough
_STEADY_TERMS = 3  # that the envelope may have, however near another tone is
_NEIGHBOUR_SHARE = 0.4  # of what a steady tone leaves in the beam, that shows a second one
_MIN_DURATION = 0.15  # of the record; anything shorter is a burst or an echo


class FittedTone(NamedTuple):
    """Channel c holds gains[c] times the envelope times the carrier; or twice its real part, in real records."""

    carrier: Complexes  # (N,) of magnitude one
    envelope: Samples  # (blocks,) complex, at the middle of each block
    gains: Samples  # (C,) complex
    explained: float  # of the weighted energy in the blocks' means


class ToneCanceller:
    """For records of one length and kind from one head. Frequencies are in cycles a sample."""

    def __init__(self, head: Head, layout: RecordLayout) -> None:
        self._layout = layout
        cells = layout.count // layout.cell
        self._block_cells = min(max(cells // _WANTED_BLOCKS, 1), _BLOCK_CELLS)
        self._block = self._block_cells * layout.cell
        self._blocks = cells // self._block_cells
        self.usable = self._blocks >= _MIN_BLOCKS
        if not self.usable:
            return
        sizes = [size for size in FFT_SIZES if 1.5 * size <= layout.count] or [FFT_SIZES[0]]
        size = next((size for size in sizes if size * layout.band >= _BAND_BINS), sizes[-1])
        self._segments = max(2 * layout.count / size - 1, 1)  # that the record holds, overlapping by half
        self._periodogram = Periodogram.of(size, layout.parts, self._block)
        self._floor_bins = min(max(int(_FLOOR_SHARE * size * layout.band), 4), _MOST_FLOOR_BINS)
        self._reach = min(max(self._block / size, _SEARCH_CYCLES), 0.5)
        self._frequencies = scipy.fft.fftfreq(size)
        centre = head.carrier_hz / head.sample_rate_hz if layout.real else 0.0
        offsets = np.abs((np.abs(self._frequencies) - [[centre], [-centre]] + 0.5) % 1 - 0.5).min(axis=0)
        self._in_band = offsets <= _PASSBAND * head.bandwidth_hz / head.sample_rate_hz
        # A real line has a twin at the negative frequency, and near 0 Hz the two cannot be told apart.
        self._distinct = np.abs(self._frequencies - 0.25) < 0.25 - 2 / size if layout.real else np.ones(size, bool)
        # More terms than this would let a polynomial swing between the blocks at its ends.
        terms = min(int(2.5 * math.sqrt(self._blocks)), self._blocks // 4, _MOST_TERMS)
        self._polynomials = legvander(np.linspace(-1, 1, self._blocks), terms - 1)
        self._in_blocks = (
            np.arange(layout.count) - (self._block - 1) / 2
        ) / self._block  # (N,) from the first's middle

    def weights(self, power: Floats) -> Floats:
        """(blocks,) from the power of each cell. A block with a NaN in it gets none."""
        return block_weights(power[: self._blocks * self._block_cells], self._block_cells)

    def candidates(self, probes: Floats32, channel_weights: Floats, weights: Floats) -> list[float]:
        """Frequencies, strongest first, from (C, V) records and the weights of their blocks."""
        spectrum = far_spectrum(self._periodogram, probes, channel_weights, weights)
        averaged = min(len(probes) * self._segments, LANES)
        bins, share = find_lines(spectrum, self._floor_bins, 1 + _LINE_SIGMAS / math.sqrt(averaged))
        if not len(bins):
            return []
        share = share * (self._distinct[bins] & (self._in_band[bins] | (share > _MASKING_SHARE)))
        strongest = np.argsort(-share, kind="stable")[:_MOST_LINES]
        return self._frequencies[bins[strongest[share[strongest] > _LINE_RANGE * share.max()]]].tolist()

    def fit(self, records: Floats32, weights: Floats, frequency: float) -> FittedTone | None:
        """The tone near that frequency in (C, V) records, or None if speckle or a burst would explain the line."""
        if np.count_nonzero(weights) < _MIN_BLOCKS:
            return None
        root = np.sqrt(_capped(weights))
        root /= root.max()
        cycles = frequency * np.arange(self._layout.count)
        means = self._block_means(records, _phasor(cycles)) * root
        # One noisy channel must not drown the others.
        levels = np.linalg.norm(means, axis=1)
        if not levels.any():
            return None
        balance = 1 / np.maximum(levels, median(levels[levels > 0]))
        offset, beam = self._strongest_offset(means * balance[:, None], root)
        tracks = [offset * self._in_blocks]
        beam = beam * _phasor(-offset * np.arange(self._blocks))
        steady = root * (beam @ root) / (root @ root)
        terms = min(self._polynomials.shape[1], int(np.count_nonzero(root)) // 4)
        if apart := self._cycles_to_neighbour(beam - steady, root):
            # The envelope must not take in the beat, since the other tone has its own gains.
            terms = min(terms, max(apart // 2, _STEADY_TERMS))
        elif np.vdot(steady, steady).real < _STEADY_SHARE * abs(np.vdot(beam[:-1], beam[1:])):
            # Neighbouring blocks are coherent at any frequency near the line, and the whole record only at one.
            tracks.append(offset * self._in_blocks + self._drift_cycles(beam))
        fits = (self._fit_along(records, root, balance, _phasor(cycles + track), terms) for track in tracks)
        return max(filter(None, fits), key=lambda tone: tone.explained, default=None)

    def subtract(self, records: Floats32, tone: FittedTone) -> None:
        """In place."""
        known = tone.envelope
        extended = np.concatenate([[2 * known[0] - known[1]], known, known[-1] + (known[-1] - known[-2]) * np.r_[1, 2]])
        envelope = np.interp(self._in_blocks, np.arange(-1, self._blocks + 2), extended).astype(np.complex64)
        gains = (tone.gains * (2 if self._layout.real else 1)).astype(np.complex64)
        records -= gains.view(np.float32).reshape(-1, 2) @ self._values(envelope * tone.carrier)

    def refine(self, records: Floats32, tones: list[tuple[float, FittedTone]], used: Floats) -> None:
        """Fits again, in place, those subtracted tones whose fits were biased. Each has the frequency it was sought at.

        A neighbour that was still there biases a fit. So do the `used` weights, if the tones hid the echo's fall.
        """
        crowded = [
            n
            for n, (frequency, _) in enumerate(tones)
            if sum(self._beats_per_block(frequency, other) < _CROWDED_CYCLES for other, _ in tones) > 1
        ]
        for sweep in range(_REFITS if crowded else 1):
            weights = self.weights(raw_power(records, self._layout.cell_values).cells)
            for n in range(len(tones)) if sweep == 0 and _differ(weights, used) else crowded:
                frequency, tone = tones[n]
                self.subtract(records, tone._replace(gains=-tone.gains))
                tones[n] = frequency, self.fit(records, weights, frequency) or tone
                self.subtract(records, tones[n][1])

    def count_lines(self, frequencies: list[float]) -> int:
        """What is left of a tone may be fitted again, so those too near to be told apart count as one."""
        return sum(
            all(self._beats_per_block(frequency, other) > 2 * self._reach for other in frequencies[:n])
            for n, frequency in enumerate(frequencies)
        )

    def _beats_per_block(self, a: float, b: float) -> float:
        return abs((a - b + 0.5) % 1 - 0.5) * self._block

    def _strongest_offset(self, means: Samples, root: Floats) -> tuple[float, Samples]:
        """In cycles a block, near the line; and the (blocks,) beam of the channels' gains there."""
        reach = self._reach
        size = 1 << (self._blocks - 1).bit_length()
        spectra = scipy.fft.fft((means * root).astype(np.complex64), 2 * size)
        power = (np.abs(spectra) ** 2).sum(axis=0) * (np.abs(scipy.fft.fftfreq(2 * size)) <= reach)
        beam = spectra[:, power.argmax()].conj() @ means
        offsets = scipy.fft.fftfreq(_PADDING * size)
        power = np.abs(scipy.fft.fft(beam * root, len(offsets))) * (np.abs(offsets) <= reach)
        return float(offsets[power.argmax()]), beam

    def _cycles_to_neighbour(self, residual: Samples, root: Floats) -> int:
        """How many cycles in a record a second steady tone is away, if one stands out of the beam; or else zero."""
        power = np.abs(scipy.fft.fft(residual * root, 4 * self._blocks)) ** 2 / (root @ root)
        apart = abs(scipy.fft.fftfreq(len(power))[power.argmax()]) * effective_count(root**2)
        stands_out = power.max() > _NEIGHBOUR_SHARE * np.vdot(residual, residual).real
        return int(apart) if stands_out and apart >= _STEADY_TERMS else 0

    def _drift_cycles(self, beam: Samples) -> Floats:
        """(N,) the phase of a tone whose frequency is a polynomial, from its turn between one block and the next."""
        turns = beam[1:] * beam[:-1].conj()
        basis = legvander(np.linspace(-1, 1, len(turns)), _TRACK_TERMS - 1)
        terms = np.zeros(_TRACK_TERMS)
        # Once most of the drift is out, the turns can be averaged for longer.
        for width in _TRACK_BLOCKS, 2 * _TRACK_BLOCKS + 1:
            left = np.convolve(turns * _phasor(-basis @ terms), np.ones(width), "same")
            trust = np.abs(left)
            clear = np.flatnonzero(trust >= _TRACK_TRUST * trust.max())[::-1]
            # The line was found at the record's end, so that is where the turn is known to be under half a cycle.
            rate = np.unwrap(np.angle(left[clear])) / (2 * np.pi)
            terms += np.linalg.lstsq(basis[clear] * trust[clear, None], rate * trust[clear])[0]
        return np.cumsum(legval(2 * (self._in_blocks - 0.5) / (len(turns) - 1) - 1, terms)) / self._block

    def _fit_along(
        self, records: Floats32, root: Floats, balance: Floats, carrier: Complexes, most_terms: int
    ) -> FittedTone | None:
        """`root` (blocks,) and `balance` (C,) weight the amplitudes."""
        used = np.count_nonzero(root)
        means = self._block_means(records, carrier) * root * balance[:, None]
        line = means @ root / np.linalg.norm(root)
        line_energy = np.vdot(line, line).real
        if not line_energy:
            return None
        envelope = self._envelope(line.conj() @ means / line_energy, root, most_terms)
        wave = envelope * root
        gains = means @ wave.conj() / max(float(np.vdot(wave, wave).real), 1e-300)
        explained = gains[:, None] * wave
        residual = means - explained
        # Laurent and Massart's bound on a weighted sum of chi-squares allows for channels that share their speckle.
        covariance = residual @ residual.conj().T / used
        margin = _FALSE_ALARM_NATS + math.sqrt(2 * _FALSE_ALARM_NATS)
        if line_energy < covariance.trace().real + margin * np.linalg.norm(covariance):
            return None
        if effective_count(np.abs(wave) ** 2) < _MIN_DURATION * used:
            return None
        return FittedTone(carrier, envelope, gains / balance, float(np.vdot(explained, explained).real))

    def _block_means(self, records: Floats32, carrier: Complexes) -> Samples:
        """(C, blocks) of the records, mixed down by that carrier."""
        count = self._blocks * self._block * self._layout.parts
        mixer = self._values(carrier)[:, :count].reshape(2, self._blocks, -1).transpose(1, 2, 0)
        sums = records[:, :count].reshape(len(records), self._blocks, -1).transpose(1, 0, 2) @ mixer
        return np.ascontiguousarray(sums).view(np.complex64)[..., 0].T / self._block

    def _values(self, wave: Complexes) -> Floats32:
        """(2, V) a complex wave and j times it, as a record's values. A real record has their real parts."""
        both = np.stack([wave, 1j * wave])
        return both.real.copy() if self._layout.real else both.view(np.float32)

    def _envelope(self, beam: Samples, root: Floats, most_terms: int) -> Samples:
        """(blocks,) the weighted least-squares polynomial of the order that the data support.

        Each term takes a little of the echo with it, so a steady tone gets only one.
        """
        orthonormal, triangle = np.linalg.qr(self._polynomials[:, :most_terms] * root[:, None])
        projections = beam @ orthonormal
        energy = np.abs(projections) ** 2
        variance = max(np.vdot(beam, beam).real - energy.sum(), 0) / (np.count_nonzero(root) - most_terms)
        terms = int(np.cumsum(energy - _TERM_COST * variance).argmax()) + 1
        envelope = self._polynomials[:, :terms] @ np.linalg.lstsq(triangle[:terms, :terms], projections[:terms])[0]
        # Nothing holds the polynomial where the blocks have no weight, so it is bridged there.
        known = np.flatnonzero(root)
        return np.interp(np.arange(self._blocks), known, envelope[known])


def _capped(weights: Floats) -> Floats:
    """A quiet water column would outweigh the rest of the record, which is where the fit must be good."""
    weighted = weights[weights > 0]
    return np.minimum(weights, median(weighted[-len(weighted) // 4 :]))


def _differ(a: Floats, b: Floats) -> bool:
    """Whether two sets of weights have different shapes along the record."""
    both = (a > 0) & (b > 0)
    if not both.any():
        return False
    ratio = np.sort(_capped(a[both]) / _capped(b[both]))
    return bool(ratio[-1 - len(ratio) // 10] > _REFIT_RATIO * ratio[len(ratio) // 10])


def _phasor(cycles: Samples) -> Complexes:
    angle_rad = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    return np.asarray(np.cos(angle_rad) + 1j * np.sin(angle_rad), np.complex64)

"""One measurement of a ping on one prior seafloor: the angle at which each patch's echo arrives (Sæbø 2010, 5.1)."""

import math
from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats, Floats32, Ints
from rtsas.bathymetry import angles
from rtsas.bathymetry.beams import focus_row
from rtsas.bathymetry.estimators import correlate_rows
from rtsas.bathymetry.evenness import judge_evenness
from rtsas.bathymetry.levels import BLOCK, block_weights, mean_power, running_energy, weighted
from rtsas.bathymetry.patches import lay_patches
from rtsas.bathymetry.prior import Profile
from rtsas.config import BathymetryConfig
from rtsas.geometry import Motion, View
from rtsas.kernels.jit import kernel
from rtsas.kernels.scalars import median
from rtsas.messages import CompressedEchoes
from rtsas.signal.correlate import (
    COARSE,
    COARSE_SIGMA,
    FINE,
    FINE_SIGMA,
    coarse_sigma_s,
    fine_cycles,
    noise_coherence,
    phase_sigma_rad,
)
from rtsas.signal.row_wraps import RowDelays, RowUnwrapper

_COARSE_OVER_BOUND = 1.5  # envelopes scatter 1.3 times their bound, and the next ping repeats some of that
_STEP_CYCLES_RAD = 2.5  # a step shows only as the scatter that its fraction of a cycle leaves, and may hide whole ones
_MARGIN_NATS = 5.5  # navigation checks a cycle again; nothing checks a sounding's


@dataclass(frozen=True)
class Arrivals:
    """S patches, where straight rays put them. Each field is (S,) unless said."""

    place: Ints
    origin_m: Floats  # (S, 3)
    point_m: Floats  # (S, 3)
    range_m: Floats
    depression_rad: Floats
    sigma_rad: Floats
    off_prior_cycles: Floats
    coherence: Floats
    power: Floats  # one element's, of the coherent echo

    def __len__(self) -> int:
        return len(self.place)

    def __getitem__(self, where: Flags) -> "Arrivals":
        return (
            self if np.count_nonzero(where) == len(where) else Arrivals(*(each[where] for each in vars(self).values()))
        )


NO_ARRIVALS = Arrivals(np.empty(0, np.int64), *np.empty((2, 0, 3)), *np.empty((6, 0)))


class RowBeams:
    """One head's live rows, each as a focused beam that is read at the points of a prior."""

    def __init__(
        self, echoes: CompressedEchoes, motion: Motion, sound_speed_m_s: float, prior: Profile, config: BathymetryConfig
    ) -> None:
        head = echoes.head
        rate_hz = echoes.sample_rate_hz
        self._echoes = echoes
        self._motion = motion
        self._sound_speed_m_s = sound_speed_m_s
        self._prior = prior
        self._config = config
        rows = [row for row, live in enumerate(echoes.live.tolist()) if any(live)]
        self._rows_m = head.rows_m[rows or [0]]
        # Blocks are short enough for the rows' phase difference to be straight across one.
        block = 16 if head.carrier_hz < 8 * rate_hz else 8
        first = max(0, math.ceil((head.pulse_s - head.first_sample_s) * rate_hz) + 1)
        knots = np.arange(first, max(echoes.samples.shape[2], first + 2 * BLOCK) + block, block)
        self.first_travel_s = head.first_sample_s + first / rate_hz
        view, origin_m, range_m, depression_rad = self._towards(head.first_sample_s + knots / rate_hz)
        self.patches = lay_patches(range_m, depression_rad, block, echoes.samples.shape[2] - first, config)
        #: (rows, 2, N) the mean of each row's elements
        self.beams: Floats32 = np.zeros((max(len(rows), 1), 2, knots[-1] - first), np.float32)
        points_m = angles.points(view, origin_m, depression_rad)
        for n, row in enumerate(rows):
            focus_row(echoes, row, view, points_m, first, block, self.beams[n : n + 1])
        self.energy = running_energy(self.beams)

    def arrivals(self, unwrapper: RowUnwrapper) -> Arrivals:
        head = self._echoes.head
        rate_hz = self._echoes.sample_rate_hz
        patches = self.patches
        config = self._config
        if len(self.beams) < 2 or not len(patches.place):
            return NO_ARRIVALS
        length = patches.length.astype(float)
        weights = block_weights(self.energy, self._echoes.pulse_shape, int(median(length)) // BLOCK)
        beams, cells = weighted(self.beams, weights, patches.edges, head.bandwidth_hz / rate_hz)
        across_m = self._rows_m[:, 1:] - self._rows_m[0, 1:]
        ratios = across_m @ across_m[-1]
        found = correlate_rows(beams, patches, ratios / ratios[-1], cells, head.carrier_hz / rate_hz, config.estimator)
        even = judge_evenness(found, cells)
        peak = found.peak
        overlap = max(1.0, config.patch_m / config.spacing_m)  # patches that share each echo
        band = rate_hz, head.carrier_hz, head.bandwidth_hz / (_COARSE_OVER_BOUND * overlap**0.5)
        heard = peak.inside[0] & even.lit, found.coherence, config.min_coherence, cells
        good, measured = _measured(
            *heard, peak.lag, peak.value, found.ratios, found.shift, found.ramp, even.offset, *band
        )
        kept = _kept(
            good, patches.edges, even.offset, found.ramp, even.scatter_rad, found.coherence, self.energy, overlap
        )
        centre, half_ramp, scatter_rad, uneven, coherence, power = kept

        travel_s = self.first_travel_s + centre / rate_hz
        place = patches.place[good]
        view, origin_m, range_m, prior_rad = self._towards(travel_s)
        slopes = angles.slopes(view, self._rows_m, found.pairs, prior_rad, head.carrier_hz)
        cycles, sure = unwrapper.unwrap(
            RowDelays(place, travel_s, prior_rad, slopes[0], measured, uneven), _MARGIN_NATS
        )
        depression_rad, sigma_rad, sound = angles.arrived(found.pairs, slopes, prior_rad, cycles, measured, scatter_rad)
        return Arrivals(
            place=place,
            origin_m=origin_m,
            point_m=angles.points(view, origin_m, depression_rad),
            range_m=range_m,
            depression_rad=depression_rad,
            sigma_rad=sigma_rad,
            off_prior_cycles=np.abs(cycles) + half_ramp,
            coherence=coherence,
            power=power,
        )[sure & sound]

    def _towards(self, travel_s: Floats) -> tuple[View, Floats, Floats, Floats]:
        """The view at those travel times, and what `angles.on_profile` gives for the prior."""
        view = self._motion.view(self._echoes.head, self._sound_speed_m_s, travel_s)
        return view, *angles.on_profile(view, self._rows_m, self._prior.range_m, self._prior.down_m)


@kernel("(b1[:], f8[:, :], f8, f8[:], f8[:, :], c8[:, :], f8[:], f8[:], f8[:], f8[:], f8, f8, f8)")
def _measured(
    usable: Flags,
    coherence: Floats,
    min_coherence: float,
    cells: Floats,
    lag: Floats,
    value: Complexes,
    ratios: Floats,
    shift: Floats,
    ramp: Floats,
    offset: Floats,
    rate_hz: float,
    carrier_hz: float,
    effective_band_hz: float,
) -> tuple[Ints, Floats]:
    """The S patches that are coherent, and their (4, P, S) delays with the cycles that were taken out put back."""
    good = np.empty(len(cells), np.int64)
    measured = np.empty((4, len(ratios), len(cells)))
    n = 0
    for q in range(len(cells)):
        if not (usable[q] and coherence[0, q] > max(min_coherence, noise_coherence(cells[q]))):
            continue
        taken_out = shift[q] * carrier_hz / rate_hz + ramp[q] * offset[q]
        for p, ratio in enumerate(ratios):
            coarse = lag[p, q] / rate_hz * carrier_hz
            sigma_rad = phase_sigma_rad(coherence[p, q], cells[q])
            measured[FINE, p, n] = fine_cycles(value[p, q], coarse) + ratio * taken_out
            measured[COARSE, p, n] = coarse + ratio * taken_out
            measured[FINE_SIGMA, p, n] = sigma_rad / (2 * np.pi)
            measured[COARSE_SIGMA, p, n] = coarse_sigma_s(sigma_rad, effective_band_hz, cells[q]) * carrier_hz
        good[n] = q
        n = n + 1
    return good[:n], measured[:, :, :n]


@kernel("f8[:, ::1](i8[:], i8[:, :], f8[:], f8[:], f8[:], f8[:, :], f8[::1], f8)")
def _kept(
    good: Ints,
    edges: Ints,
    offset: Floats,
    ramp: Floats,
    scatter_rad: Floats,
    coherence: Floats,
    energy: Floats,
    overlap: float,
) -> Floats:
    """(6, S) of those patches: the echo's sample, half the ramp, scatter, unevenness, coherence and coherent power."""
    out = np.empty((6, len(good)))
    for n, q in enumerate(good):
        length = edges[q, -1] - edges[q, 0]
        centre = edges[q, 0] + (length - 1) / 2 + offset[q] * length
        half = max(length / overlap, 1.0) / 2
        out[0, n] = centre
        out[1, n] = abs(ramp[q]) / 2
        out[2, n] = scatter_rad[q]
        out[3, n] = np.sqrt((ramp[q] / overlap) ** 2 + (scatter_rad[q] * _STEP_CYCLES_RAD) ** 2)
        out[4, n] = coherence[0, q]
        out[5, n] = coherence[0, q] * mean_power(energy, centre - half, centre + half)
    return out

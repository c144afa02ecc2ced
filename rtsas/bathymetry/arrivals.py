"""One measurement of a ping on one prior seafloor: the angle at which each patch's echo arrives (Sæbø 2010, 5.1)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Flags, Floats, Floats32, Ints
from rtsas.bathymetry import angles
from rtsas.bathymetry.beams import focus_row
from rtsas.bathymetry.estimators import correlate_rows
from rtsas.bathymetry.homogeneity import PatchHomogeneity, patch_homogeneity
from rtsas.bathymetry.levels import BLOCK, apply_weights, block_weights, cumulative_energy, mean_power
from rtsas.bathymetry.patches import sounding_patches
from rtsas.bathymetry.prior import DepthProfile
from rtsas.config import BathymetryConfig
from rtsas.geometry import Motion, PoseTable
from rtsas.kernels.scalars import median
from rtsas.kernels.typed import Complexes2D, Contiguous, Flags1D, Floats1D, Floats2D, Ints1D, Ints2D, typed_kernel
from rtsas.messages import CompressedEchoes
from rtsas.signal.correlate import (
    coherence_threshold,
    envelope_crlb_s,
    fine_delay_cycles,
    phase_crlb_rad,
)
from rtsas.signal.row_unwrap import PairDelayCycles, RowDelays, RowUnwrapper

# These are empirical.
_COARSE_OVER_CRLB = 1.5  # envelopes scatter 1.3 times their CRLB, and the next ping repeats some of that
_STEP_CYCLES_PER_RAD = 2.5  # a step shows only as the scatter from its fraction of a cycle, and may hide whole ones
_MARGIN_NATS = 5.5  # stricter than navigation's, since nothing later checks a sounding's cycle
_BLOCK = 16  # samples between knots: few enough for the rows' phase difference to be linear across them
_SHORT_BLOCK = 8
_SHORT_BLOCK_CYCLES_PER_SAMPLE = 8  # of the carrier, from which blocks are short


@dataclass(frozen=True)
class Arrivals:
    """The soundings of S patches, before refraction. Each field is (S,) unless said."""

    range_bin: Ints
    origin_m: Floats  # (S, 3)
    point_m: Floats  # (S, 3)
    range_m: Floats
    depression_rad: Floats
    sigma_rad: Floats
    off_prior_cycles: Floats  # the largest delay in the patch that the prior left
    coherence: Floats
    power: Floats  # one element's, of the coherent echo
    cycles_per_rad: Floats  # of the delay between the outer rows, with depression
    phase_less_envelope_cycles: Floats  # that delay from the phase, less that from the envelope
    envelope_sigma_cycles: Floats

    def __len__(self) -> int:
        return len(self.range_bin)

    def __getitem__(self, where: Flags) -> "Arrivals":
        if np.count_nonzero(where) == len(where):
            return self
        return Arrivals(*(field[where] for field in vars(self).values()))


NO_ARRIVALS = Arrivals(np.empty(0, np.int64), *np.empty((2, 0, 3)), *np.empty((9, 0)))


class _CorrelatedPatches(NamedTuple):
    """The fields of `RowCorrelations` that give delays, for P pairs of rows in Q patches."""

    lag: Floats2D
    value: Complexes2D
    coherence: Floats2D
    ratios: Floats1D
    shift_samples: Floats1D
    ramp_cycles: Floats1D


class _Sampling(NamedTuple):
    rate_hz: float
    carrier_hz: float
    effective_bandwidth_hz: float  # whose CRLB is the scatter that coarse delays really have


class _CoherentDelays(NamedTuple):
    kept: Ints1D  # (S,) indices of the patches
    delays: PairDelayCycles


class _PatchStatistics(NamedTuple):
    """Each is (S,)."""

    centroid_sample: Floats1D  # of the echo
    half_ramp_cycles: Floats1D
    scatter_rad: Floats1D
    roughness_cycles: Floats1D  # as in `RowDelays`
    coherence: Floats1D
    power: Floats1D  # as in `Arrivals`


class RowBeams:
    """One head's live rows, each as a focused beam that is resampled at the points of a prior seafloor."""

    def __init__(
        self,
        echoes: CompressedEchoes,
        motion: Motion,
        sound_speed_m_s: float,
        prior: DepthProfile,
        config: BathymetryConfig,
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
        block = _BLOCK if head.carrier_hz < _SHORT_BLOCK_CYCLES_PER_SAMPLE * rate_hz else _SHORT_BLOCK
        first = max(0, math.ceil((head.pulse_s - head.first_sample_s) * rate_hz) + 1)
        knots = np.arange(first, max(echoes.samples.shape[2], first + 2 * BLOCK) + block, block)
        self.first_travel_s = head.first_sample_s + first / rate_hz
        poses, rays = self._rays_to_prior(head.first_sample_s + knots / rate_hz)
        self.patches = sounding_patches(
            rays.range_m, rays.depression_rad, block, echoes.samples.shape[2] - first, config
        )
        #: (rows, 2, N) the mean of each row's elements
        self.beams: Floats32 = np.zeros((max(len(rows), 1), 2, knots[-1] - first), np.float32)
        points_m = angles.points(poses, rays.origin_m, rays.depression_rad)
        for n, row in enumerate(rows):
            focus_row(echoes, row, poses, points_m, first, block, self.beams[n : n + 1])
        self.energy = cumulative_energy(self.beams)

    def arrivals(self, unwrapper: RowUnwrapper) -> Arrivals:
        head = self._echoes.head
        rate_hz = self._echoes.sample_rate_hz
        patches = self.patches
        config = self._config
        if len(self.beams) < 2 or not len(patches.range_bin):
            return NO_ARRIVALS
        patch_blocks = int(median(patches.length.astype(float))) // BLOCK
        weights = block_weights(self.energy, self._echoes.pulse_shape, patch_blocks)
        beams, cells = apply_weights(self.beams, weights, patches.edges, head.bandwidth_hz / rate_hz)
        baselines_m = self._rows_m[:, 1:] - self._rows_m[0, 1:]
        along_baseline = baselines_m @ baselines_m[-1]
        row_ratios = along_baseline / along_baseline[-1]
        rows = correlate_rows(beams, patches, row_ratios, cells, head.carrier_hz / rate_hz, config.estimator)
        homogeneity = patch_homogeneity(rows, cells)

        overlap = max(1.0, config.patch_m / config.spacing_m)  # patches that share each echo
        sampling = _Sampling(rate_hz, head.carrier_hz, head.bandwidth_hz / (_COARSE_OVER_CRLB * overlap**0.5))
        correlated = _CorrelatedPatches(
            rows.peak.lag, rows.peak.value, rows.coherence, rows.ratios, rows.shift_samples, rows.ramp_cycles
        )
        usable = rows.peak.inside[0] & homogeneity.insonified
        kept, measured = _coherent_delays(
            correlated, usable, config.min_coherence, cells, homogeneity.centroid, sampling
        )
        statistics = _patch_statistics(
            kept, patches.edges, homogeneity, rows.ramp_cycles, rows.coherence[0], self.energy, overlap
        )

        travel_s = self.first_travel_s + statistics.centroid_sample / rate_hz
        range_bin = patches.range_bin[kept]
        poses, rays = self._rays_to_prior(travel_s)
        slopes = angles.delay_slopes(poses, self._rows_m, rows.pairs, rays.depression_rad, head.carrier_hz)
        delays = RowDelays(
            range_bin, travel_s, rays.depression_rad, slopes.at_prior, measured, statistics.roughness_cycles
        )
        unwrapped, resolved = unwrapper.unwrap(delays, _MARGIN_NATS)
        arrival = angles.arrival_angles(
            rows.pairs, slopes, rays.depression_rad, unwrapped, measured, statistics.scatter_rad
        )
        return Arrivals(
            range_bin=range_bin,
            origin_m=rays.origin_m,
            point_m=angles.points(poses, rays.origin_m, arrival.depression_rad),
            range_m=rays.range_m,
            depression_rad=arrival.depression_rad,
            sigma_rad=arrival.sigma_rad,
            off_prior_cycles=np.abs(unwrapped) + statistics.half_ramp_cycles,
            coherence=statistics.coherence,
            power=statistics.power,
            cycles_per_rad=slopes.at_prior[0],
            phase_less_envelope_cycles=unwrapped - measured.coarse[0],
            envelope_sigma_cycles=measured.coarse_sigma[0],
        )[resolved & arrival.plausible]

    def _rays_to_prior(self, travel_s: Floats) -> tuple[PoseTable, angles.PriorRays]:
        poses = self._motion.poses(self._echoes.head, self._sound_speed_m_s, travel_s)
        return poses, angles.rays_to_profile(poses, self._rows_m, self._prior.range_m, self._prior.down_m)


@typed_kernel
def _coherent_delays(
    patches: _CorrelatedPatches,
    usable: Flags1D,
    min_coherence: float,
    cells: Floats1D,
    centroid: Floats1D,
    sampling: _Sampling,
) -> _CoherentDelays:
    """The S patches that are coherent, and their delays at the echo's centroid, with the shift and ramp added back."""
    rate_hz, carrier_hz, bandwidth_hz = sampling
    kept = np.empty(len(cells), np.int64)
    shape = len(patches.ratios), len(cells)
    fine = np.empty(shape)
    fine_sigma = np.empty(shape)
    coarse = np.empty(shape)
    coarse_sigma = np.empty(shape)
    n = 0
    for q in range(len(cells)):
        if not (usable[q] and patches.coherence[0, q] > max(min_coherence, coherence_threshold(cells[q]))):
            continue
        removed = patches.shift_samples[q] * carrier_hz / rate_hz + patches.ramp_cycles[q] * centroid[q]
        for p, ratio in enumerate(patches.ratios):
            lag_cycles = patches.lag[p, q] / rate_hz * carrier_hz
            sigma_rad = phase_crlb_rad(patches.coherence[p, q], cells[q])
            fine[p, n] = fine_delay_cycles(patches.value[p, q], lag_cycles) + ratio * removed
            coarse[p, n] = lag_cycles + ratio * removed
            fine_sigma[p, n] = sigma_rad / (2 * np.pi)
            coarse_sigma[p, n] = envelope_crlb_s(sigma_rad, bandwidth_hz, cells[q]) * carrier_hz
        kept[n] = q
        n += 1
    return _CoherentDelays(
        kept[:n], PairDelayCycles(fine[:, :n], fine_sigma[:, :n], coarse[:, :n], coarse_sigma[:, :n])
    )


@typed_kernel
def _patch_statistics(
    kept: Ints1D,
    edges: Ints2D,
    homogeneity: PatchHomogeneity,
    ramp_cycles: Floats1D,
    coherence: Floats1D,
    energy: Contiguous[Floats1D],
    overlap: float,
) -> _PatchStatistics:
    """Of the S `kept` among Q patches. `energy` is the beams' `cumulative_energy`."""
    count = len(kept)
    out = _PatchStatistics(
        np.empty(count), np.empty(count), np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    )
    for n, q in enumerate(kept):
        length = edges[q, -1] - edges[q, 0]
        centroid = edges[q, 0] + (length - 1) / 2 + homogeneity.centroid[q] * length
        half_spacing = max(length / overlap, 1.0) / 2
        scatter_rad = homogeneity.scatter_rad[q]
        out.centroid_sample[n] = centroid
        out.half_ramp_cycles[n] = abs(ramp_cycles[q]) / 2
        out.scatter_rad[n] = scatter_rad
        out.roughness_cycles[n] = np.sqrt((ramp_cycles[q] / overlap) ** 2 + (scatter_rad * _STEP_CYCLES_PER_RAD) ** 2)
        out.coherence[n] = coherence[q]
        out.power[n] = coherence[q] * mean_power(energy, centroid - half_spacing, centroid + half_spacing)
    return out

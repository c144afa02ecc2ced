"""Measures the shift in range between two passes' echoes of the same seafloor (Marston and Kennedy 2016, III-B).

At intervals along the track, a short sub-aperture of each pass is backprojected on to the same fan of rays across the
seafloor. The two are correlated in patches along each ray. The shifts of the fore and aft rays differ by the error
along the track, so that needs no correlation of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rtsas.arrays import Complexes, Floats, Floats32, Ints, unit
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.beam import Beam
from rtsas.imaging.blocks import PixelBlocks
from rtsas.imaging.pixels import PixelGrid
from rtsas.kernels.lanes import LANES
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.survey_pass import PassSide, common_live_rows
from rtsas.signal.correlate import HALF_LAGS, correlate, energies, find_peak

#: The rays' mean squared coherence, times a patch's cells, that noise exceeds in one search of a thousand.
_DETECTION_THRESHOLD = 4.0

# The rest are empirical.
RAYS = 5
PATCH_CELLS = 32  # resolution cells along a ray
_PATCH_SAMPLES = 3 * LANES  # whole vectors, at 1.5 samples to a cell
_FAN_OVER_HALF_BEAM = 0.5
_MAX_RAY_OFFSET = 0.25  # of the sub-aperture's half-length, where an oblique ray crosses the reference's track
_HALF_LENGTH_SPACINGS = 12  # element spacings, from a sub-aperture's centre to where its taper reaches zero
_STRIDE_HALF_LENGTHS = 1.5  # between sub-apertures
_MIN_FILL = 0.6  # of a sub-aperture's phase centres
_WIDE_BEAMWIDTHS = 2.0  # the rays choose the directions, so the processing beam must cut none of them
_PROFILE_POINTS = 128  # of the seafloor along a ray
_MAX_FANS_PER_BATCH = 256  # that share one fit of the seafloor


@dataclass(frozen=True)
class SubApertureShifts:
    """The J patches of one sub-aperture that cohere. A shift is positive if the other pass sees the patch nearer."""

    track_row: int  # of the other pass
    reference_track_row: int
    patches_tried: int  # on each ray
    range_bin: Floats  # (J,) slant range in patch lengths, rising
    to_patch_m: Floats  # (RAYS, J, 3) from the other's sonar
    envelope_shift_m: Floats  # (RAYS, J)
    coherence: Complexes  # (RAYS, J) whose phase is 4π for each wavelength of shift
    parallax: Floats  # (RAYS, J) the shift for each metre of error in the seafloor's depth
    extrapolation_sigma_m: Floats  # (RAYS, J) of that depth
    row_product: complex  # the sum of the top row's coherences times the conjugates of the bottom row's
    roll_lever_m: float  # the difference between those rows' shifts, for each radian to add to the other's roll


def sub_aperture_stride(side: PassSide) -> int:
    """Pings from one sub-aperture to the next."""
    stride_m = _STRIDE_HALF_LENGTHS * _HALF_LENGTH_SPACINGS * side.aperture.head.spacing_m
    return max(round(stride_m / side.advance_m), 1)


def measure_shifts(
    reference: PassSide, other: PassSide, seafloor: SeafloorModel, search_cells: int
) -> Iterator[SubApertureShifts]:
    """In the order of the other's pings. Shifts are searched for up to `search_cells` resolution cells each way."""
    last = len(other.track_row) - 1
    candidates = (_RayFan.at(reference, other, index) for index in (*range(0, last, sub_aperture_stride(other)), last))
    fans = [fan for fan in candidates if fan]
    while fans:
        count = _batch_length(fans, seafloor.range_m)
        batch = fans[:count]
        fans = fans[count:]
        profiles_m = np.array([fan.profile_points_m for fan in batch])
        depths_m = seafloor.depths_at_m(profiles_m)
        sigmas_m = seafloor.extrapolation_sigma_m(profiles_m)
        for fan, down_m, sigma_m in zip(batch, depths_m, sigmas_m, strict=True):
            yield fan.measure(down_m, sigma_m, search_cells)


def _batch_length(fans: list["_RayFan"], range_m: float) -> int:
    """How many of the first fans lie within one range of the very first."""
    for count, fan in enumerate(fans[:_MAX_FANS_PER_BATCH]):
        if np.hypot(*fan.other_m[:2] - fans[0].other_m[:2]) > range_m:
            return count
    return min(len(fans), _MAX_FANS_PER_BATCH)


def _abreast_ping(reference: PassSide, other: PassSide, other_index: int) -> int | None:
    """The index of the reference's nearest ping that looks the same way along the same line."""
    look_direction = other.look_direction[other_index]
    baseline_m = reference.phase_centre_m - other.phase_centre_m[other_index]
    along_track_m = np.abs(baseline_m[:, :2] @ [-look_direction[1], look_direction[0]])
    same_aspect = reference.look_direction @ look_direction > np.cos(2 * reference.aperture.beam.half_width_sine)
    abreast = (along_track_m < reference.advance_m) & same_aspect
    if not abreast.any():
        return None
    return int(np.where(abreast, np.vecdot(baseline_m, baseline_m), np.inf).argmin())


@dataclass(frozen=True)
class _RayFan:
    """A sub-aperture of each pass, and the horizontal rays from the other's that both are backprojected on to."""

    reference: Aperture
    other: Aperture
    reference_track_row: int
    track_row: int
    reference_m: Floats  # (3,) the centre of its sub-aperture
    other_m: Floats  # (3,)
    directions: Floats  # (RAYS, 2)
    range_bin: Floats  # (J,) where each patch starts, in patch lengths of slant range from the reference

    @classmethod
    def at(cls, reference: PassSide, other: PassSide, index: int) -> "_RayFan | None":
        """At one of the other's pings. None if the passes have no full sub-apertures or common range there."""
        reference_index = _abreast_ping(reference, other, index)
        if reference_index is None:
            return None
        look_direction = unit(reference.look_direction[reference_index] + other.look_direction[index])
        along_track = np.array([-look_direction[1], look_direction[0], 0])
        other_m = other.phase_centre_m[index]
        reference_ping_m = reference.phase_centre_m[reference_index]
        reference_m = reference_ping_m - along_track * (along_track @ (reference_ping_m - other_m))
        across_track_m = float((reference_m - other_m)[:2] @ look_direction)

        half_length_m = _HALF_LENGTH_SPACINGS * other.aperture.head.spacing_m
        reference_part = _tapered_sub_aperture(reference, reference_index, other_m, along_track, half_length_m)
        other_part = _tapered_sub_aperture(other, index, other_m, along_track, half_length_m)

        # Where the tracks lie far apart, an oblique ray would cross the reference's track outside its sub-aperture.
        max_offset_rad = half_length_m / max(abs(across_track_m) / _MAX_RAY_OFFSET, 1e-9)
        angle_rad = np.linspace(-1, 1, RAYS) * min(
            _FAN_OVER_HALF_BEAM * other.aperture.beam.half_width_sine, max_offset_rad
        )
        directions = np.outer(np.cos(angle_rad), look_direction) + np.outer(np.sin(angle_rad), along_track[:2])

        reference_near_m, reference_far_m = reference.swath_m(reference_index)
        other_near_m, other_far_m = other.swath_m(index)
        near_m = max(reference_near_m, other_near_m - across_track_m)
        far_m = min(reference_far_m, other_far_m - across_track_m)
        patch_m = PATCH_CELLS * reference.aperture.range_resolution_m
        range_bin = np.arange(np.ceil(near_m / patch_m), np.floor(far_m / patch_m), dtype=float)
        if not (reference_part and other_part and len(range_bin)):
            return None
        return cls(
            reference=reference_part,
            other=other_part,
            reference_track_row=reference.track_row[reference_index],
            track_row=other.track_row[index],
            reference_m=reference_m,
            other_m=other_m,
            directions=directions,
            range_bin=range_bin,
        )

    @property
    def _profile_ground_m(self) -> Floats:
        """(_PROFILE_POINTS,) ground ranges from the other's sonar."""
        across_track_m = (self.reference_m - self.other_m)[:2] @ self.directions[RAYS // 2]
        far_m = (self.range_bin[-1] + 1) * PATCH_CELLS * self.reference.range_resolution_m
        return across_track_m + np.linspace(0, far_m, _PROFILE_POINTS)

    @property
    def profile_points_m(self) -> Floats:
        """(RAYS, _PROFILE_POINTS, 2) north and east, where `measure` needs the seafloor."""
        return self.other_m[:2] + self.directions[:, None] * self._profile_ground_m[:, None]

    def measure(self, down_m: Floats, down_sigma_m: Floats, search_cells: int) -> SubApertureShifts:
        """Given the seafloor's depth and extrapolation sigma at the profile's points."""
        patches = len(self.range_bin)
        sample_m = PATCH_CELLS * self.reference.range_resolution_m / _PATCH_SAMPLES
        slant_m = (self.range_bin[0] * _PATCH_SAMPLES + np.arange(patches * _PATCH_SAMPLES)) * sample_m
        blocks = PixelBlocks.of_clusters(self._seafloor_points_m(down_m, slant_m).reshape(-1, _PATCH_SAMPLES, 3))
        area = PixelGrid.enclosing(blocks.centre_m, _PATCH_SAMPLES * sample_m)
        to_baseband = np.exp(-4j * np.pi * slant_m / self.reference.beam.wavelength_m).astype(np.complex64)

        def baseband_rays(aperture: Aperture, rows: Ints) -> Complexes:
            """(rows RAYS, samples)"""
            image = aperture.image_of_blocks(blocks, aperture.refraction(area, down_m))
            return image[rows].reshape(-1, len(slant_m)) * to_baseband

        reference_rows, other_rows = common_live_rows(self.reference, self.other)
        max_lag = round(search_cells * _PATCH_SAMPLES / PATCH_CELLS) + HALF_LAGS
        by_row = _patch_coherences(
            baseband_rays(self.reference, reference_rows), baseband_rays(self.other, other_rows), max_lag
        ).reshape(len(reference_rows), RAYS, patches, -1)

        # The rays share one search for the peak, and then each interpolates its own.
        by_lag = by_row.mean(axis=0)
        pooled = (np.abs(by_lag[..., HALF_LAGS:-HALF_LAGS]) ** 2).mean(axis=0)
        coherent = np.flatnonzero(pooled.max(axis=1) > _DETECTION_THRESHOLD / PATCH_CELLS)
        best_lag = pooled[coherent].argmax(axis=1) + HALF_LAGS
        near_best = best_lag[:, None] + np.arange(-HALF_LAGS, HALF_LAGS + 1)
        peak = find_peak(np.ascontiguousarray(by_lag[:, coherent[:, None], near_best]))

        to_patch_m = blocks.centre_m.reshape(RAYS, -1, 3)[:, coherent] - self.other_m
        line_of_sight = unit(to_patch_m)
        reference_line_of_sight = unit(to_patch_m + self.other_m - self.reference_m)
        ground_m = np.hypot(to_patch_m[..., 0], to_patch_m[..., 1])
        sigma_m = [np.interp(ground_m[ray], self._profile_ground_m, down_sigma_m[ray]) for ray in range(RAYS)]
        row_product = by_row[0][:, coherent, best_lag] * by_row[-1][:, coherent, best_lag].conj()
        roll_weight = np.abs(row_product)
        roll_lever_m = line_of_sight @ self._baseline_per_roll_m(other_rows)
        return SubApertureShifts(
            track_row=self.track_row,
            reference_track_row=self.reference_track_row,
            patches_tried=patches,
            range_bin=self.range_bin[coherent],
            to_patch_m=to_patch_m,
            envelope_shift_m=(max_lag - best_lag - peak.lag) * sample_m,
            coherence=peak.value,
            parallax=np.linalg.norm(line_of_sight - reference_line_of_sight, axis=2),
            extrapolation_sigma_m=np.array(sigma_m),
            row_product=complex(row_product.sum()),
            roll_lever_m=float(np.sum(roll_weight * roll_lever_m) / (roll_weight.sum() + 1e-30)),
        )

    def _seafloor_points_m(self, down_m: Floats, slant_m: Floats) -> Floats:
        """(RAYS, N, 3) on the seafloor, at (N,) slant ranges from the reference."""
        profiles_m = np.dstack([self.profile_points_m, down_m])
        # Made monotonic, since interpolation needs that and layover would break it.
        ranges_m = np.maximum.accumulate(np.linalg.norm(profiles_m - self.reference_m, axis=2), axis=1)
        points_m = np.empty((RAYS, 3, len(slant_m)))
        for ray, axis in np.ndindex(RAYS, 3):
            points_m[ray, axis] = np.interp(slant_m, ranges_m[ray], profiles_m[ray, :, axis])
        return points_m.swapaxes(1, 2)

    def _baseline_per_roll_m(self, rows: Ints) -> Floats:
        """(3,) how far the other's top row of phase centres moves against its bottom row, for a radian of roll."""
        other = self.other
        _, starboard_m, down_m = (other.head.rows_m[rows[0]] - other.head.rows_m[rows[-1]]) / 2
        return other.world_from_body[len(other.pings) // 2] @ np.array([0, -down_m, starboard_m])


def _tapered_sub_aperture(
    side: PassSide, index: int, centre_m: Floats, along_track: Floats, half_length_m: float
) -> Aperture | None:
    """The phase centres near that ping, with a Hann taper about a (3,) centre. None if too many are missing."""
    aperture = side.aperture
    head = aperture.head
    radius = int((half_length_m + head.span_m) / side.advance_m) + 2
    indices = np.arange(max(index - radius, 0), min(index + radius + 1, len(side.track_row)))
    elements_body_m = head.rx_position_m - head.middle_m
    within_ping_m = np.einsum("pij,i,rej->pre", aperture.world_from_body[indices], along_track, elements_body_m) / 2
    along_m = ((side.phase_centre_m[indices] - centre_m) @ along_track)[:, None, None] + within_ping_m
    taper = np.where(np.abs(along_m) < half_length_m, np.cos(np.pi / 2 * along_m / half_length_m) ** 2, 0)
    used = taper.any(axis=(1, 2))
    part = aperture.sub_aperture(indices[used], taper[used])
    # The integral of a full taper is its half-length.
    filled_m = part.weights.sum(axis=(0, 2)).max() * head.spacing_m / 2
    if filled_m < _MIN_FILL * half_length_m:
        return None
    part.config = replace(aperture.config, beamwidths=_WIDE_BEAMWIDTHS, coarsen=1)
    part.beam = Beam(head, aperture.beam.sound_speed_m_s, part.config)
    return part


def _patch_coherences(reference: Complexes, other: Complexes, max_lag: int) -> Complexes:
    """(C, J, 2 `max_lag` + 1) normalised cross-correlations of two passes' (C, N) rays, patch by patch."""
    count, samples = reference.shape
    channels: Floats32 = np.zeros((2 * count, 2, samples + 2 * max_lag), np.float32)
    for rays, padded in (reference, channels[:count]), (other, channels[count:]):
        scaled = rays / max(np.abs(rays).max(), 1e-30)
        padded[:, 0, max_lag:-max_lag] = scaled.real
        padded[:, 1, max_lag:-max_lag] = scaled.imag
    starts = np.arange(0, samples, _PATCH_SAMPLES) + max_lag
    stops = starts + _PATCH_SAMPLES
    reference_energy = energies(channels[:count], starts, stops)
    # A glint just outside a patch enters it at some lags, so each lag has its own energy.
    cumulative = np.cumsum(np.pad((channels[count:] ** 2).sum(axis=1, dtype=float), [(0, 0), (1, 0)]), axis=1)
    lagged_starts = starts[:, None] + np.arange(-max_lag, max_lag + 1)
    other_energy = np.maximum(cumulative[:, lagged_starts + _PATCH_SAMPLES] - cumulative[:, lagged_starts], 0)
    pairs = np.arange(2 * count).reshape(2, -1).T
    correlation = correlate(channels, pairs, starts, stops, max_lag)
    return (correlation / (np.sqrt(reference_energy[..., None] * other_energy) + 1e-20)).astype(np.complex64)

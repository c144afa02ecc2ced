"""Measures how much nearer the seafloor seems to one pass than to another (Marston and Kennedy 2016, III-B).

At stations along the track, a short aperture of each pass is backprojected on to the same fan of rays across the
seafloor, and the two are correlated in patches along each ray. The rays ahead of the beam's middle and behind it
differ by the error along the track, so that needs no correlation of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rtsas.arrays import Complexes, Floats, Floats32, Ints, unit
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.beam import Beam
from rtsas.imaging.pixels import Blocks, PixelGrid
from rtsas.kernels.lanes import LANES
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.survey_pass import PassSide, paired_rows
from rtsas.signal.correlate import HALF_LAGS, correlate, energies, find_peak

RAYS = 5
PATCH_CELLS = 32
_PATCH = 3 * LANES  # samples
_FAN = 0.5  # of the beam's half-width
_APERTURE = 12  # elements' spacings, from a station to where its aperture has tapered away
_APART = 1.5  # times that, between stations
_FILLED = 0.6  # of an aperture, for its station to count
_PROFILE = 128  # knots of the seafloor along a ray
#: The rays' mean squared coherence, times a patch's cells, that noise passes in one search of a thousand.
_SURE = 4.0


@dataclass(frozen=True)
class Station:
    """Its J patches that cohere. A patch's shift is by how much the other pass has it nearer."""

    row: int  # of the other's track
    reference_row: int
    patches: int  # that were tried
    patch: Floats  # (J,) rising with range, on a scale that all stations share
    leg_m: Floats  # (RAYS, J, 3) from the other's sonar
    shift_m: Floats  # (RAYS, J) by the envelope
    value: Complexes  # (RAYS, J) the coherence, whose phase is 4π for each wavelength of shift
    parallax: Floats  # (RAYS, J) the shift that comes of each metre by which the floor's depth is out
    stray_m: Floats  # (RAYS, J) by which it may be, for want of soundings
    roll: complex  # its phase is the top row's less the bottom row's
    roll_m: float  # the difference in shift between them, for each radian that the other's roll is short


def stride(side: PassSide) -> int:
    """Pings from one station to the next."""
    return max(round(_APART * _APERTURE * side.aperture.head.spacing_m / side.step_m), 1)


def stations(reference: PassSide, other: PassSide, floor: SeafloorModel, search_cells: int) -> Iterator[Station]:
    """In the order of the other's pings. Shifts are looked for up to so many resolution cells each way."""
    pings = *range(0, len(other.row) - 1, stride(other)), len(other.row) - 1
    pairs = [(n, met) for n in pings if (met := _abreast(reference, other, n)) >= 0]
    fans = [fan for ping, met in pairs if (fan := _Fan.of(reference, other, met, ping))]
    while fans:
        apart_m = np.array([np.hypot(*fan.origin_m[:2] - fans[0].origin_m[:2]) for fan in fans[:256]])
        count = int(np.append(apart_m > floor.range_m, True).argmax())
        some, fans = fans[:count], fans[count:]
        level_m = np.array([fan.profiles_m for fan in some])
        for fan, down_m, stray_m in zip(some, floor.at(level_m), floor.stray_m(level_m), strict=True):
            yield fan.measured(down_m, stray_m, search_cells)


def _abreast(reference: PassSide, other: PassSide, ping: int) -> int:
    """The reference's ping that looks the same way along the same line; -1 if there is none."""
    outwards = other.outwards[ping]
    apart_m = reference.centre_m - other.centre_m[ping]
    along_m = np.abs(apart_m[:, :2] @ [-outwards[1], outwards[0]])
    near = (along_m < reference.step_m) & (reference.outwards @ outwards > np.cos(2 * reference.aperture.beam.half))
    return int(np.where(near, np.vecdot(apart_m, apart_m), np.inf).argmin()) if near.any() else -1


@dataclass(frozen=True)
class _Fan:
    looks: tuple[Aperture, Aperture]  # the reference's aperture, and the other's
    rows: tuple[int, int]
    reference_m: Floats  # (3,) its aperture's middle
    origin_m: Floats  # (3,) the other's
    directions: Floats  # (RAYS, 2)
    patch: Floats  # (J,) where each starts, in patches of slant range

    @classmethod
    def of(cls, reference: PassSide, other: PassSide, met: int, ping: int) -> "_Fan | None":
        outwards = unit(reference.outwards[met] + other.outwards[ping])
        origin_m = other.centre_m[ping]
        ahead = np.array([-outwards[1], outwards[0], 0])
        half_m = _APERTURE * other.aperture.head.spacing_m
        first, second = (_aperture(side, n, origin_m, ahead, half_m) for side, n in ((reference, met), (other, ping)))
        reference_m = reference.centre_m[met] - ahead * (ahead @ (reference.centre_m[met] - origin_m))
        # Where the tracks lie far apart, an oblique ray would cross the reference's outside its aperture.
        beside_m = float((reference_m - origin_m)[:2] @ outwards)
        angle_rad = np.linspace(-1, 1, RAYS) * min(
            _FAN * other.aperture.beam.half, half_m / max(4 * abs(beside_m), 1e-9)
        )
        directions = np.outer(np.cos(angle_rad), outwards) + np.outer(np.sin(angle_rad), ahead[:2])
        (near_m, far_m) = reference.swath_m(met)
        (other_near_m, other_far_m) = other.swath_m(ping)
        patch_m = PATCH_CELLS * reference.aperture.cell_m
        near = max(near_m, other_near_m - beside_m) / patch_m
        far = min(far_m, other_far_m - beside_m) / patch_m
        patch = np.arange(np.ceil(near), np.floor(far), dtype=float)
        if not (first and second and len(patch)):
            return None
        return cls((first, second), (reference.row[met], other.row[ping]), reference_m, origin_m, directions, patch)

    @property
    def _ground_m(self) -> Floats:
        """(_PROFILE,) from the other's sonar."""
        beside_m = (self.reference_m - self.origin_m)[:2] @ self.directions[RAYS // 2]
        return beside_m + np.linspace(0, (self.patch[-1] + 1) * PATCH_CELLS * self.looks[0].cell_m, _PROFILE)

    @property
    def profiles_m(self) -> Floats:
        """(RAYS, _PROFILE, 2) where the seafloor's depth is wanted."""
        return self.origin_m[:2] + self.directions[:, None] * self._ground_m[:, None]

    def measured(self, down_m: Floats, stray_m: Floats, search_cells: int) -> Station:
        step_m = PATCH_CELLS * self.looks[0].cell_m / _PATCH
        slant_m = (self.patch[0] * _PATCH + np.arange(len(self.patch) * _PATCH)) * step_m
        points_m = self._points_m(down_m, slant_m)
        blocks = Blocks.of_clusters(points_m.reshape(-1, _PATCH, 3))
        area = PixelGrid.holding(blocks.centre_m, _PATCH * step_m)
        rows = paired_rows(*self.looks)
        carrier = np.exp(-4j * np.pi * slant_m / self.looks[0].beam.wavelength_m).astype(np.complex64)
        rays = [
            look.at(blocks, look.refraction(area, down_m))[each].reshape(-1, len(slant_m))
            for look, each in zip(self.looks, rows, strict=True)
        ]
        half_lags = round(search_cells * _PATCH / PATCH_CELLS) + HALF_LAGS
        by_row = _coherences([each * carrier for each in rays], half_lags).reshape(
            len(rows[0]), RAYS, len(self.patch), -1
        )

        lags = by_row.mean(axis=0)
        pooled = (np.abs(lags[..., HALF_LAGS:-HALF_LAGS]) ** 2).mean(axis=0)
        kept = np.flatnonzero(pooled.max(axis=1) > _SURE / PATCH_CELLS)
        best = pooled[kept].argmax(axis=1) + HALF_LAGS
        peak = find_peak(
            np.ascontiguousarray(lags[:, kept[:, None], best[:, None] + np.arange(-HALF_LAGS, HALF_LAGS + 1)])
        )
        leg_m = blocks.centre_m.reshape(RAYS, -1, 3)[:, kept] - self.origin_m
        between = by_row[0][:, kept, best] * by_row[-1][:, kept, best].conj()
        ground_m = np.hypot(leg_m[..., 0], leg_m[..., 1])
        its_m = leg_m + self.origin_m - self.reference_m
        return Station(
            row=self.rows[1],
            reference_row=self.rows[0],
            patches=len(self.patch),
            patch=self.patch[kept],
            leg_m=leg_m,
            shift_m=(half_lags - best - peak.lag) * step_m,
            value=peak.value,
            parallax=np.linalg.norm(unit(leg_m) - unit(its_m), axis=2),
            stray_m=np.array(
                [np.interp(at_m, self._ground_m, each_m) for at_m, each_m in zip(ground_m, stray_m, strict=True)]
            ),
            roll=complex(between.sum()),
            roll_m=float(
                np.sum(np.abs(between) * (unit(leg_m) @ self._rolled_m(rows[1]))) / (np.abs(between).sum() + 1e-30)
            ),
        )

    def _points_m(self, down_m: Floats, slant_m: Floats) -> Floats:
        """(RAYS, N, 3) on the seafloor, at those ranges from the reference."""
        profiles_m = np.dstack([self.profiles_m, down_m])
        ranges_m = np.maximum.accumulate(np.linalg.norm(profiles_m - self.reference_m, axis=2), axis=1)
        points_m = np.empty((RAYS, 3, len(slant_m)))
        for ray, axis in np.ndindex(RAYS, 3):
            points_m[ray, axis] = np.interp(slant_m, ranges_m[ray], profiles_m[ray, :, axis])
        return points_m.swapaxes(1, 2)

    def _rolled_m(self, rows: Ints) -> Floats:
        """(3,) how far the other's top row of phase centres moves against its bottom row, for a radian of roll."""
        look = self.looks[1]
        apart_m = (look.head.rows_m[rows[0]] - look.head.rows_m[rows[-1]]) / 2
        return look.world_from_body[len(look.pings) // 2] @ np.array([0, -apart_m[2], apart_m[1]])


def _aperture(side: PassSide, ping: int, origin_m: Floats, ahead: Floats, half_m: float) -> Aperture | None:
    """The phase centres about that ping, tapered by their distance from a line. None if too many are missing."""
    look = side.aperture
    head = side.aperture.head
    reach = int((half_m + side.aperture.head.span_m) / side.step_m) + 2
    pings = np.arange(max(ping - reach, 0), min(ping + reach + 1, len(side.row)))
    offset_m = np.einsum("pij,i,rej->pre", look.world_from_body[pings], ahead, head.rx_position_m - head.middle_m) / 2
    along_m = ((side.centre_m[pings] - origin_m) @ ahead)[:, None, None] + offset_m
    taper = np.cos(np.pi / 2 * along_m / half_m) ** 2 * (np.abs(along_m) < half_m)
    used = taper.any(axis=(1, 2))
    part = look.part(pings[used], taper[used])
    if part.weights.sum(axis=(0, 2)).max() * head.spacing_m / 2 < _FILLED * half_m:
        return None
    # The rays choose the directions, so the beam is to cut none of them.
    part.config = replace(look.config, beamwidths=2.0, coarsen=1)
    part.beam = Beam(head, look.beam.sound_speed_m_s, part.config)
    return part


def _coherences(rays: list[Complexes], half_lags: int) -> Complexes:
    """(C, J, lags) between two passes' (C, N) rays."""
    count, samples = rays[0].shape
    channels: Floats32 = np.zeros((2 * count, 2, samples + 2 * half_lags), np.float32)
    for n, each in enumerate(rays):
        each = each / max(np.abs(each).max(), 1e-30)
        channels[n * count : (n + 1) * count, :, half_lags:-half_lags] = np.stack([each.real, each.imag], axis=1)
    starts = np.arange(0, samples, _PATCH) + half_lags
    pairs = np.arange(2 * count).reshape(2, -1).T
    first = energies(channels[:count], starts, starts + _PATCH)
    # A glint just outside a patch comes into it at some lags, so each has its own energy.
    power = np.cumsum(np.pad((channels[count:] ** 2).sum(axis=1, dtype=float), [(0, 0), (1, 0)]), axis=1)
    at = starts[:, None] + np.arange(-half_lags, half_lags + 1)
    scale = np.sqrt(first[..., None] * np.maximum(power[:, at + _PATCH] - power[:, at], 0)) + 1e-20
    return (correlate(channels, pairs, starts, starts + _PATCH, half_lags) / scale).astype(np.complex64)

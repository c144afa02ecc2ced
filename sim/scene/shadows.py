"""How strongly each scatterer is lit from one point: by the way it faces, and by what stands between."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats, Floats32, Ints
from rtsas.kernels.jit import kernel
from rtsas.kernels.typed import Contiguous, Floats1D, Floats2D, Ints1D, Singles1D, Singles2D, typed_kernel

from .patches import ScattererPatches
from .solids import Solid

CELLS = 32  # of the relief, along a tile's side
_RAYS = 96
_SKIN = 0.998  # a solid is shrunk by this, so that it does not hide its own near side


class _RayFan(NamedTuple):
    """Level rays from the sonar across the relief."""

    axes: Floats  # (2, 2) the fan's middle direction, and the one across it
    widest: float  # the tangent of its half-angle
    cell_m: float  # the relief's, and each step along a ray


class _PatchPoints(NamedTuple):
    """P patches of S scatterers."""

    centre_m: Contiguous[Floats2D]  # (P, 3)
    reach_m: Contiguous[Floats1D]  # (P,) within which a solid's centre must come to hide any of it
    start: Contiguous[Ints1D]  # (P + 1,)
    offset_m: Contiguous[Singles2D]  # (3, S)


class _UnitSolid(NamedTuple):
    centre_m: Contiguous[Floats1D]
    unit_from_world: Contiguous[Floats2D]  # (3, 3) to the frame in which it is of unit size
    rounded: tuple[int, int, int]  # 1 for each axis on which it is


@dataclass(frozen=True)
class Relief:
    """The depths of T tiles."""

    tile_m: float
    index: Ints  # (T, 2) north and east, in tiles
    down_m: Floats32  # (T, CELLS + 1, CELLS + 1)


def facing(patches: ScattererPatches, origin_m: Floats, altitude_m: float) -> Floats32:
    """(S,) Lambert's law in amplitude, over that for a level seafloor `altitude_m` below. One without normals."""
    if not len(patches.normal):
        return np.ones(len(patches.amplitude), np.float32)
    legs_m = (patches.centre_m - origin_m).astype(np.float32)
    return _facing(legs_m, patches.start, patches.offset_m, patches.normal, np.float32(-1 / altitude_m))


@kernel()
def _facing(legs_m: Floats32, start: Ints, offset_m: Floats32, normal: Floats32, scale: np.float32) -> Floats32:
    gain = np.empty(start[-1], np.float32)
    for p in range(len(legs_m)):
        span = slice(start[p], start[p + 1])
        (north_m, east_m, down_m) = legs_m[p]
        x = offset_m[0, span]
        y = offset_m[1, span]
        z = offset_m[2, span]
        out = gain[span]
        a, b, c = normal[0, span], normal[1, span], normal[2, span]
        for s in range(len(out)):
            height_m = (north_m + x[s]) * a[s] + (east_m + y[s]) * b[s] + (down_m + z[s]) * c[s]
            out[s] = max(height_m * scale, np.float32(0))
    return gain


def hide_behind_relief(
    gain: Floats32, patches: ScattererPatches, relief: Relief, origin_m: Floats, boresight: Floats, half_width: float
) -> None:
    """Dims, in place, the scatterers that lie under the horizon which the nearer seafloor makes.

    The horizon is found along a fan of vertical planes about the boresight. A shadow's edge is soft over half a
    cell of height, as diffraction makes it, so that it does not flicker as the fan moves.
    """
    across = boresight[:2] / np.hypot(*boresight[:2])
    axes = np.array([across, [-across[1], across[0]]])
    cell_m = relief.tile_m / CELLS
    low = relief.index.min(axis=0) - 1
    slots = np.full(relief.index.max(axis=0) - low + 2, -1)  # with an empty border, for rays that leave
    slots[tuple((relief.index - low).T)] = np.arange(len(relief.index))
    legs_m = patches.centre_m - origin_m
    steps = int(max((legs_m[:, :2] @ across + patches.radius_m).max(), 0) / cell_m) + 2
    widest = float(np.tan(np.arcsin(min(1.3 * half_width, 0.8))))
    start = origin_m[:2] / cell_m - low * CELLS
    fan = _RayFan(axes, widest, cell_m)
    fall = _horizon(relief.down_m, slots, start, origin_m[2], fan, steps)
    _under(gain, legs_m.astype(np.float32), patches.start, patches.offset_m, fan, fall)


@kernel()
def _horizon(down_m: Floats32, slots: Ints, start: Floats, own_m: float, fan: _RayFan, steps: int) -> Floats32:
    """(rays, steps) the least fall, in metres down for each one across, to the seafloor so far. `start` is in cells."""
    axes, widest, cell_m = fan
    fall = np.empty((_RAYS, steps), np.float32)
    u = np.uint32
    f = np.float32
    depths_m = down_m.ravel()
    tile = np.empty(steps, u)
    corner = np.empty(steps, u)
    up = np.empty(steps, f)
    right = np.empty(steps, f)
    each_m = (1 / ((np.arange(steps) + 1e-9) * cell_m)).astype(f)
    rows = f(CELLS * slots.shape[0] - 0.01)
    columns = f(CELLS * slots.shape[1] - 0.01)
    table = slots.ravel()
    for ray in range(_RAYS):
        north, east = axes[0] + widest * (2 * ray / (_RAYS - 1) - 1) * axes[1]
        for step in range(steps):
            n = min(max(f(start[0]) + f(step) * f(north), f(0)), rows)
            e = min(max(f(start[1]) + f(step) * f(east), f(0)), columns)
            row = u(np.int32(n))
            column = u(np.int32(e))
            up[step] = n - np.floor(n)
            right[step] = e - np.floor(e)
            tile[step] = row // u(CELLS) * u(slots.shape[1]) + column // u(CELLS)
            corner[step] = row % u(CELLS) * u(CELLS + 1) + column % u(CELLS)
        least = f(1e3)
        for step in range(steps):
            slot = table[tile[step]]
            if slot >= 0 and step > 0:
                at = np.uint64(slot * (CELLS + 1) ** 2 + corner[step])
                a, b, c, d = depths_m[at], depths_m[at + u(1)], depths_m[at + u(CELLS + 1)], depths_m[at + u(CELLS + 2)]
                south_m = a + right[step] * (b - a)
                north_m = c + right[step] * (d - c)
                least = min(least, (south_m + up[step] * (north_m - south_m) - f(own_m)) * each_m[step])
            fall[ray, step] = least
    return fall


@kernel()
def _under(gain: Floats32, legs_m: Floats32, start: Ints, offset_m: Floats32, fan: _RayFan, fall: Floats32) -> None:
    f = np.float32
    axes = fan.axes.astype(np.float32)
    widest = f(fan.widest)
    cell_m = f(fan.cell_m)
    steps = fall.shape[1]
    table = fall.ravel()
    most = np.diff(start).max()
    at = np.empty(most, np.uint32)
    part = np.empty(most, np.float32)
    across_m = np.empty(most, np.float32)
    (a0, a1), (b0, b1) = axes
    for p in range(len(legs_m)):
        span = slice(start[p], start[p + 1])
        (north_m, east_m, down_m) = legs_m[p]
        x = offset_m[0, span]
        y = offset_m[1, span]
        z = offset_m[2, span]
        out = gain[span]
        for s in range(len(out)):
            across_m[s] = max((north_m + x[s]) * a0 + (east_m + y[s]) * a1, cell_m)
            ray = (((north_m + x[s]) * b0 + (east_m + y[s]) * b1) / (across_m[s] * widest) + f(1)) * f((_RAYS - 1) / 2)
            step = min(across_m[s] / cell_m - f(1), f(steps - 1))  # one back, so that the seafloor does not hide itself
            ray = min(max(ray, f(0)), f(_RAYS - 1.001))
            at[s] = np.int32(ray) * np.int32(steps) + np.int32(step)
            part[s] = ray - np.floor(ray)
        for s in range(len(out)):
            least = table[at[s]] + part[s] * (table[at[s] + np.uint32(steps)] - table[at[s]])
            out[s] *= min(max(f(1) - (down_m + z[s] - least * across_m[s]) * (f(2) / cell_m), f(0)), f(1))


def hide_behind_solids(gain: Floats32, patches: ScattererPatches, solids: Sequence[Solid], origin_m: Floats) -> None:
    """Zeroes, in place, the scatterers whose straight line to `origin_m` meets a solid."""
    for solid in solids:
        points = _PatchPoints(patches.centre_m, patches.radius_m + solid.radius_m, patches.start, patches.offset_m)
        _behind(gain, points, origin_m, _UnitSolid(solid.centre_m, solid.unit_from_world / _SKIN, solid.round))


@kernel()
def _slab(place: np.float32, way: np.float32, enter: np.float32, leave: np.float32) -> tuple[np.float32, np.float32]:
    """Narrows a stretch of a line to where one coordinate is between -1 and 1."""
    pace = np.float32(1) / (way + np.float32(1e-20))
    return max(enter, -place * pace - abs(pace)), min(leave, -place * pace + abs(pace))


# Compiled at import, since a solid may first come into view in the middle of a live run.
@typed_kernel
def _behind(
    gain: Contiguous[Singles1D], points: _PatchPoints, origin_m: Contiguous[Floats1D], solid: _UnitSolid
) -> None:
    centre_m, reach_m, start, offset_m = points
    solid_m, unit_from_world, rounded = solid
    f = np.float32
    (n_m, e_m, d_m) = solid_m - origin_m
    (m00, m01, m02), (m10, m11, m12), (m20, m21, m22) = unit_from_world.astype(np.float32)
    o0, o1, o2 = (unit_from_world * (origin_m - solid_m)).sum(axis=1).astype(np.float32)
    r0 = f(rounded[0])
    r1 = f(rounded[1])
    r2 = f(rounded[2])
    for p in range(len(centre_m)):
        n = centre_m[p, 0] - origin_m[0]
        e = centre_m[p, 1] - origin_m[1]
        d = centre_m[p, 2] - origin_m[2]
        nearest = min(max((n * n_m + e * e_m + d * d_m) / (n * n + e * e + d * d), 0.0), 1.0)
        if (nearest * n - n_m) ** 2 + (nearest * e - e_m) ** 2 + (nearest * d - d_m) ** 2 > reach_m[p] ** 2:
            continue
        span = slice(start[p], start[p + 1])
        north_m = f(n - n_m)
        east_m = f(e - e_m)
        down_m = f(d - d_m)
        x = offset_m[0, span]
        y = offset_m[1, span]
        z = offset_m[2, span]
        out = gain[span]
        for s in range(len(out)):
            # The line runs from the scatterer at 0 to the sonar at 1, in the frame where the solid is of unit size.
            i = north_m + x[s]
            j = east_m + y[s]
            k = down_m + z[s]
            p0 = m00 * i + m01 * j + m02 * k
            p1 = m10 * i + m11 * j + m12 * k
            p2 = m20 * i + m21 * j + m22 * k
            w0 = o0 - p0
            w1 = o1 - p1
            w2 = o2 - p2
            enter, leave = _slab(p0, w0, f(0), f(1))
            enter, leave = _slab(p1, w1, enter, leave)
            enter, leave = _slab(p2, w2, enter, leave)
            # Of that stretch, the point nearest to the round part's middle.
            t = -(r0 * p0 * w0 + r1 * p1 * w1 + r2 * p2 * w2) / (r0 * w0 * w0 + r1 * w1 * w1 + r2 * w2 * w2 + f(1e-20))
            t = min(max(t, enter), leave)
            q0 = p0 + t * w0
            q1 = p1 + t * w1
            q2 = p2 + t * w2
            out[s] *= f((enter >= leave) | (r0 * q0 * q0 + r1 * q1 * q1 + r2 * q2 * q2 >= f(1)))

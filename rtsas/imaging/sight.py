"""One ping's travel times to blocks of pixels: exact at each centre, and expanded to third order about it.

The model is that of `geometry.View`: bistatic, with the receiver where it is when the echo meets it (Thomas 2020,
2.72). Travel times are kept as lengths of path at the sound speed of the sonar.
"""

from typing import Any

import numpy as np

from rtsas.arrays import Floats, Floats32
from rtsas.kernels.jit import inlined, kernel
from rtsas.kernels.lanes import Lanes, load
from rtsas.kernels.vectors import Vector, dot, norm, row, vector

#: The columns of a leg. A gradient takes three. SINE is the receiver's, and with LEAN added it is the phase centre's.
PATH, GRADIENT, CURVATURE, SINE, SINE_GRADIENT, LEAN, COLUMNS = 0, 1, 4, 5, 6, 9, 10


@inlined
def _turned(poses: Floats, k: int, body: Vector) -> Vector:
    """A direction of the body in the world, at knot k."""
    return _column(poses, k, 0) * body.x + _column(poses, k, 1) * body.y + _column(poses, k, 2) * body.z


@inlined
def _column(poses: Floats, k: int, n: int) -> Vector:
    return Vector(poses[k, 0, n], poses[k, 1, n], poses[k, 2, n])


@inlined
def _shift(axes_m: Floats, shift_m: Floats, ground_m: float, down_m: float, part: int) -> tuple[float, float, float]:
    """One part of refraction's shift, and its change with ground range and with depth."""
    x = (ground_m - axes_m[0, 0]) / axes_m[1, 0]
    y = (down_m - axes_m[0, 1]) / axes_m[1, 1]
    i = int(min(x, shift_m.shape[0] - 2.0)) if x > 0 else 0
    j = int(min(y, shift_m.shape[1] - 2.0)) if y > 0 else 0
    corner = shift_m[i, j, part]
    by_x = shift_m[i + 1, j, part] - corner
    by_y = shift_m[i, j + 1, part] - corner
    twist = shift_m[i + 1, j + 1, part] - corner - by_x - by_y
    x = x - i
    y = y - j
    value = corner + by_x * x + by_y * y + twist * x * y
    return value, (by_x + twist * y) / axes_m[1, 0], (by_y + twist * x) / axes_m[1, 1]


@kernel(
    "Tuple((i8[::1], f8[:, :, ::1], f8[::1]))"
    "(f8[::1], f8[:, :, ::1], f8, f8, f8[:, ::1], f8[:, ::1], f8[::1], f8[:, ::1], f8[:, :, ::1], f8[:, ::1], f8[::1])"
)
def sight(
    tx_m: Floats,
    poses: Floats,
    step_s: float,
    sound_speed_m_s: float,
    rx_body_m: Floats,
    directions: Floats,
    limits: Floats,
    axes_m: Floats,
    shift_m: Floats,
    centre_m: Floats,
    radius_m: Floats,
) -> tuple[np.ndarray, Floats, Floats]:
    """Which S blocks the ping lights, their (S, R, COLUMNS) legs to R receivers, and the body-frame way to them.

    `poses` (K, 3, 4) lie `step_s` apart. `directions` (2, 3) are the rows' axis and the boresight. `limits` are the
    beam's centre and reach, half the rows' length, and the shortest and longest paths that were recorded.
    """
    lit = np.empty(len(centre_m), np.int64)
    legs = np.empty((len(centre_m), len(rx_body_m), COLUMNS))
    count = 0
    towards = np.zeros(3)
    tx = vector(tx_m)
    for b in range(len(centre_m)):
        leg = row(centre_m, b) - tx
        ground_m = max(np.sqrt(leg.x**2 + leg.y**2), 1e-12)
        outwards = Vector(leg.x / ground_m, leg.y / ground_m, 0.0)
        out, out_by_ground, out_by_down = _shift(axes_m, shift_m, ground_m, centre_m[b, 2], 0)
        down, down_by_ground, down_by_down = _shift(axes_m, shift_m, ground_m, centre_m[b, 2], 1)
        leg = leg + outwards * out + Vector(0.0, 0.0, down)
        point = tx + leg
        out_m = norm(leg)
        spare_m = radius_m[b] + limits[2]
        if not (out_m > radius_m[b] and limits[3] - 2 * spare_m < 2 * out_m < limits[4] + 2 * spare_m):
            continue
        sent = leg * (1 / out_m)
        about_s = 2 * out_m / sound_speed_m_s
        knot = min(int(about_s / step_s), len(poses) - 2)
        part = about_s / step_s - knot
        axis = _turned(poses, knot, row(directions, 0))
        axis = axis + (_turned(poses, knot + 1, row(directions, 0)) - axis) * part
        inside = False
        for r in range(len(rx_body_m)):
            rx = _turned(poses, knot, row(rx_body_m, r)) + _column(poses, knot, 3)
            moved = _turned(poses, knot + 1, row(rx_body_m, r)) + _column(poses, knot + 1, 3) - rx
            leg = point - (rx + moved * part)
            back_m = max(norm(leg), 1e-12)
            heard = leg * (1 / back_m)
            doppler = 1 / (1 + dot(heard, moved) / (step_s * sound_speed_m_s))
            gradient = (sent + heard) * doppler
            sine = dot(heard, axis)
            level = dot(gradient, outwards)
            vertical = gradient.z
            gradient = gradient + outwards * (level * out_by_ground + vertical * down_by_ground)
            gradient = gradient + Vector(0.0, 0.0, level * out_by_down + vertical * down_by_down)
            sine_gradient = axis - heard * sine
            lean = (dot(sent, axis) - sine) / 2
            legs[count, r, PATH] = 2 * out_m + (back_m - out_m) * doppler
            legs[count, r, CURVATURE] = (1 / out_m + 1 / back_m) / 2
            legs[count, r, SINE] = sine
            legs[count, r, LEAN] = lean
            for i in range(3):
                legs[count, r, GRADIENT + i] = gradient[i]
                legs[count, r, SINE_GRADIENT + i] = sine_gradient[i] / back_m
            inside = abs(sine + lean - limits[0]) < limits[1] + spare_m / max(back_m - spare_m, 1e-12)
            if not inside:
                break
        if inside and dot(sent, _column(poses, knot, 1)) * np.sign(directions[1, 1]) * out_m > -radius_m[b]:
            lit[count] = b
            count = count + 1
            for i in range(3):
                towards[i] += dot(sent, _column(poses, knot, i))
    return lit[:count], legs[:count], towards


@inlined
def expansion(legs: Floats, n: int, receiver: int) -> tuple[Any, ...]:
    """A leg's terms, for `within`."""
    f = np.float32
    return (
        f(legs[n, receiver, GRADIENT]),
        f(legs[n, receiver, GRADIENT + 1]),
        f(legs[n, receiver, GRADIENT + 2]),
        f(legs[n, receiver, CURVATURE]),
        f(legs[n, receiver, SINE_GRADIENT]),
        f(legs[n, receiver, SINE_GRADIENT + 1]),
        f(legs[n, receiver, SINE_GRADIENT + 2]),
    )


@inlined
def within(offset_m: Floats32, block: int, first: int, terms: tuple[Any, ...]) -> tuple[Lanes, Lanes]:
    """By how much some pixels' paths and sines exceed those of their block's centre."""
    points = offset_m.shape[2]
    at = 4 * points * block + first
    north = load(offset_m, at)
    east = load(offset_m, at + points)
    down = load(offset_m, at + 2 * points)
    along = terms[0] * north + terms[1] * east + terms[2] * down
    nearer = 1.0 - along * (terms[3] * np.float32(0.5))
    aside = load(offset_m, at + 3 * points) - 0.25 * along * along
    return along + aside * terms[3] * nearer, (terms[4] * north + terms[5] * east + terms[6] * down) * nearer


@inlined
def path_span_m(lit: np.ndarray, legs: Floats, radius_m: Floats, n: int, receiver: int) -> tuple[float, float]:
    """The shortest and longest paths in a block."""
    spare_m = radius_m[lit[n]] * (2.1 + radius_m[lit[n]] * legs[n, receiver, CURVATURE])
    return legs[n, receiver, PATH] - spare_m, legs[n, receiver, PATH] + spare_m

"""One ping's travel times to blocks of pixels: exact at each block's centre, and expanded to third order about it.

The model is that of `geometry.View`: bistatic, with the receiver where it is when the echo arrives (Thomas 2020,
2.72). A travel time is held as a path: the two-way distance that sound covers in that time at the sonar's sound speed.
A sine is that of the angle ahead of the rows' broadside.
"""

from typing import Any, NamedTuple

import numpy as np

from rtsas.arrays import Floats, Floats32, Ints, Samples
from rtsas.imaging.beam import BeamWindow
from rtsas.imaging.blocks import DISTANCE_SQUARED, DOWN, EAST, NORTH, OFFSET_TERMS, PixelBlocks
from rtsas.imaging.refraction import DOWNWARD, OUTWARD, RefractionTable, interpolate_shift
from rtsas.kernels.jit import inlined, kernel
from rtsas.kernels.lanes import Lanes, load
from rtsas.kernels.typed import Contiguous, Floats1D, Floats2D, Floats3D
from rtsas.kernels.vectors import Vector, dot, norm, row, vector
from rtsas.sonar import Head

# Columns of a pose: the first three are the body's axes in the world.
_STARBOARD = 1
_POSITION = 3
#: A two-way path changes by at most two metres per metre. The rest is an empirical margin.
_MAX_PATH_GRADIENT = 2.1


class PingTrajectory(NamedTuple):
    """Where the sonar is during one ping, and which paths it records."""

    tx_m: Contiguous[Floats1D]  # (3,) at transmission
    poses: Contiguous[Floats3D]  # (K, 3, 4) world_from_body with its translation, from transmission onwards
    pose_step_s: float
    sound_speed_m_s: float
    first_path_m: float
    last_path_m: float
    path_error_m: float  # added to every path


class ReceiverArray(NamedTuple):
    """A head's rows of E elements, in the body frame."""

    element_m: Contiguous[Floats3D]  # (rows, E, 3)
    row_centre_m: Contiguous[Floats2D]  # (rows, 3)
    axis: Contiguous[Floats1D]  # (3,) unit vector along the rows
    side: float  # +1 for starboard, -1 for port
    row_length_m: float

    @classmethod
    def of(cls, head: Head) -> "ReceiverArray":
        row_length_m = np.ptp(head.along_m) + head.spacing_m
        return cls(np.ascontiguousarray(head.rx_position_m), head.rows_m, head.axis, head.side, row_length_m)


#: The ray from the transmitter to one block's centre and back to one receiver. Gradients are with respect to the
#: pixel's north, east and down.
CENTRE_RAY = np.dtype(
    [
        ("path_m", float),
        ("path_gradient", float, 3),
        ("curvature_per_m", float),  # of the wavefront: the mean of one over the two ranges
        ("rx_sine", float),  # at the receiver
        ("rx_sine_gradient_per_m", float, 3),
        ("bistatic_sine", float),  # added to `rx_sine`, it gives the sine at the phase centre
    ]
)
CentreRay = Any  # one record of that type


class FocusScene(NamedTuple):
    """The points to focus on, in the frame of the pings' trajectories."""

    blocks: PixelBlocks
    refraction: RefractionTable


class BlockRays(NamedTuple):
    """One ping's rays to the S blocks that it insonifies, for each of R receivers."""

    block: Ints  # (S,) indices of the blocks
    rays: Samples  # (S, R) CENTRE_RAY
    look_direction_body: Floats  # (3,) the sum of the unit vectors towards the blocks


@inlined
def _pose_column(poses: Floats, knot: int, column: int) -> Vector:
    return Vector(poses[knot, 0, column], poses[knot, 1, column], poses[knot, 2, column])


@inlined
def _rotate_to_world(poses: Floats, knot: int, body: Vector) -> Vector:
    return (
        _pose_column(poses, knot, 0) * body.x
        + _pose_column(poses, knot, 1) * body.y
        + _pose_column(poses, knot, 2) * body.z
    )


@kernel()
def trace_to_blocks(
    ping: PingTrajectory, array: ReceiverArray, rx_body_m: Floats, window: BeamWindow, scene: FocusScene
) -> BlockRays:
    """The rays between (R, 3) receivers and each block that is within the beam and the recorded range."""
    poses = ping.poses
    refraction = scene.refraction
    centre_m = scene.blocks.centre_m
    radius_m = scene.blocks.radius_m
    insonified = np.empty(len(centre_m), np.int64)
    rays = np.empty((len(centre_m), len(rx_body_m)), CENTRE_RAY)
    count = 0
    look_direction_body = np.zeros(3)
    tx_m = vector(ping.tx_m)
    for block in range(len(centre_m)):
        # The outgoing ray, to the block's apparent position.
        from_tx_m = row(centre_m, block) - tx_m
        ground_m = max(np.sqrt(from_tx_m.x**2 + from_tx_m.y**2), 1e-12)
        outwards = Vector(from_tx_m.x / ground_m, from_tx_m.y / ground_m, 0.0)
        outward = interpolate_shift(refraction, ground_m, centre_m[block, DOWN], OUTWARD)
        downward = interpolate_shift(refraction, ground_m, centre_m[block, DOWN], DOWNWARD)
        from_tx_m = from_tx_m + outwards * outward.shift_m + Vector(0.0, 0.0, downward.shift_m)
        apparent_m = tx_m + from_tx_m
        tx_range_m = norm(from_tx_m)
        margin_m = radius_m[block] + array.row_length_m / 2
        if not (
            tx_range_m > radius_m[block]
            and ping.first_path_m - 2 * margin_m < 2 * tx_range_m < ping.last_path_m + 2 * margin_m
        ):
            continue
        tx_direction = from_tx_m * (1 / tx_range_m)

        # The attitude at about the time of reception.
        monostatic_travel_s = 2 * tx_range_m / ping.sound_speed_m_s
        knot = min(int(monostatic_travel_s / ping.pose_step_s), len(poses) - 2)
        fraction = monostatic_travel_s / ping.pose_step_s - knot
        axis = _rotate_to_world(poses, knot, vector(array.axis))
        axis = axis + (_rotate_to_world(poses, knot + 1, vector(array.axis)) - axis) * fraction

        in_beam = False
        for receiver in range(len(rx_body_m)):
            rx_m = _rotate_to_world(poses, knot, row(rx_body_m, receiver)) + _pose_column(poses, knot, _POSITION)
            rx_step_m = (
                _rotate_to_world(poses, knot + 1, row(rx_body_m, receiver))
                + _pose_column(poses, knot + 1, _POSITION)
                - rx_m
            )
            from_rx_m = apparent_m - (rx_m + rx_step_m * fraction)
            rx_range_m = max(norm(from_rx_m), 1e-12)
            rx_direction = from_rx_m * (1 / rx_range_m)
            doppler = 1 / (1 + dot(rx_direction, rx_step_m) / (ping.pose_step_s * ping.sound_speed_m_s))
            gradient = (tx_direction + rx_direction) * doppler
            rx_sine = dot(rx_direction, axis)

            # The chain rule takes the gradient from the apparent position to the true one.
            horizontal = dot(gradient, outwards)
            vertical = gradient.z
            gradient = gradient + outwards * (
                horizontal * outward.by_ground_range + vertical * downward.by_ground_range
            )
            gradient = gradient + Vector(0.0, 0.0, horizontal * outward.by_depth + vertical * downward.by_depth)

            axis_across_ray = axis - rx_direction * rx_sine
            bistatic_sine = (dot(tx_direction, axis) - rx_sine) / 2
            ray = rays[count, receiver]
            ray.path_m = 2 * tx_range_m + (rx_range_m - tx_range_m) * doppler
            ray.curvature_per_m = (1 / tx_range_m + 1 / rx_range_m) / 2
            ray.rx_sine = rx_sine
            ray.bistatic_sine = bistatic_sine
            for i in range(3):
                ray.path_gradient[i] = gradient[i]
                ray.rx_sine_gradient_per_m[i] = axis_across_ray[i] / rx_range_m

            margin_sine = margin_m / max(rx_range_m - margin_m, 1e-12)
            in_beam = abs(rx_sine + bistatic_sine - window.aim_sine) < window.cutoff_sine + margin_sine
            if not in_beam:
                break
        if not in_beam:
            continue

        # A line array cannot tell port from starboard, so the other side is excluded here.
        abeam_m = dot(tx_direction, _pose_column(poses, knot, _STARBOARD)) * array.side * tx_range_m
        if abeam_m > -radius_m[block]:
            insonified[count] = block
            count += 1
            for i in range(3):
                look_direction_body[i] += dot(tx_direction, _pose_column(poses, knot, i))
    if ping.path_error_m:
        for n in range(count):
            for receiver in range(len(rx_body_m)):
                rays[n, receiver].path_m += ping.path_error_m
    return BlockRays(insonified[:count], rays[:count], look_direction_body)


class PathExpansion(NamedTuple):
    """A centre ray's Taylor coefficients, in float32 for the loops over pixels."""

    path_by_north: np.float32
    path_by_east: np.float32
    path_by_down: np.float32
    curvature_per_m: np.float32
    sine_by_north: np.float32
    sine_by_east: np.float32
    sine_by_down: np.float32


@inlined
def path_expansion(ray: CentreRay) -> PathExpansion:
    return PathExpansion(
        np.float32(ray.path_gradient[NORTH]),
        np.float32(ray.path_gradient[EAST]),
        np.float32(ray.path_gradient[DOWN]),
        np.float32(ray.curvature_per_m),
        np.float32(ray.rx_sine_gradient_per_m[NORTH]),
        np.float32(ray.rx_sine_gradient_per_m[EAST]),
        np.float32(ray.rx_sine_gradient_per_m[DOWN]),
    )


@inlined
def excess_path_and_sine(offset_m: Floats32, block: int, first: int, expansion: PathExpansion) -> tuple[Lanes, Lanes]:
    """The paths and sines of one vector of a block's pixels, from pixel `first`, less those of the block's centre."""
    points = offset_m.shape[2]
    at = OFFSET_TERMS * points * block + first
    north_m = load(offset_m, at + NORTH * points)
    east_m = load(offset_m, at + EAST * points)
    down_m = load(offset_m, at + DOWN * points)
    linear_m = expansion.path_by_north * north_m + expansion.path_by_east * east_m + expansion.path_by_down * down_m
    # The first-order path is two-way, so the offset along the ray is half of it.
    range_ratio = 1.0 - linear_m * (expansion.curvature_per_m * np.float32(0.5))  # the centre's over the pixel's
    across_ray_m2 = load(offset_m, at + DISTANCE_SQUARED * points) - 0.25 * linear_m * linear_m
    path_m = linear_m + across_ray_m2 * expansion.curvature_per_m * range_ratio
    linear_sine = expansion.sine_by_north * north_m + expansion.sine_by_east * east_m + expansion.sine_by_down * down_m
    return path_m, linear_sine * range_ratio


@inlined
def path_limits_m(ray: CentreRay, radius_m: float) -> tuple[float, float]:
    """Bounds on the shortest and longest paths within a block of that radius."""
    margin_m = radius_m * (_MAX_PATH_GRADIENT + radius_m * ray.curvature_per_m)
    return ray.path_m - margin_m, ray.path_m + margin_m

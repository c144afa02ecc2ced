"""Autofocus of a circle, by multilateration from a grid of patches (Marston and Kennedy's report, (1) to (24)).

Each patch's blur gives its error of range at each aspect, but for a sinusoid that only moves the patch and a constant
that only raises it. The report differentiates those away, which brings up the noise. Here they are fitted, together
with the path. Envelopes come first, by map drift. Then bright points that are seen all round give the phase.
"""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter
from scipy.spatial.transform import Rotation

from rtsas.arrays import Floats, cross, interpolate_columns, unit
from rtsas.imaging.autofocus import envelopes
from rtsas.imaging.look import Look
from rtsas.multipass.circle.apertures import Stack
from rtsas.multipass.floor import Floor
from rtsas.multipass.map_drift import drifts
from rtsas.multipass.peaks import peak_place
from rtsas.multipass.smooth_fit import Fit, Measured, Prior, smooth_fit, whole_cycles

STEPS = 5  # calls of `advance`, at most
_PATCHES = 3  # each way
_CLEAR = 5.0  # sigmas, for a patch's match to count
_GAIN = 1.01  # in sharpness, for a correction of the envelopes to be kept
_BRIGHT, _APART, _MOST_POINTS = 4.0, 17, 32  # times the usual power at most aspects; pixels
_WALK_CELLS = np.arange(-4, 5) / 2
_SMOOTH_PINGS = 2.5


def moved(look: Look, shift_m: Floats, roll_rad: Floats | None = None) -> Look:
    """With each ping's place changed by a (P, 3) shift, and its roll."""
    rolls_rad = np.zeros(len(shift_m)) if roll_rad is None else roll_rad
    turns = Rotation.from_rotvec(look.world_from_body[..., 0] * rolls_rad[:, None]).as_matrix()
    shots = [
        shot.moved(shot.poses[0, :, 3], shot.poses[0, :, 3] + each_m, turn)
        for shot, each_m, turn in zip(look.shots, shift_m, turns, strict=True)
    ]
    return Look(shots, look.config)


def multilaterated_m(look: Look, centre_m: Floats, floor: Floor, advance: Callable[[], None]) -> Floats:
    """(P, 3) shifts of the pings that focus the scene on that floor. All zero if it has nothing to focus on."""
    shift_m, stack = np.zeros((len(look.shots), 3)), Stack.of(look, centre_m, floor, advance)
    for _ in range(2):
        more_m = _by_envelopes_m(look, stack)
        if np.abs(more_m).max() < look.cell_m / 8:
            break
        sharper = Stack.of(moved(look, shift_m + more_m), centre_m, floor, advance)
        if not _sharpness(sharper) > _GAIN * _sharpness(stack):
            break
        shift_m, stack = shift_m + more_m, sharper
    points_m = _bright_points_m(stack)
    for _ in range(2 * bool(len(points_m))):
        more_m, offsets_m = _by_phase_m(moved(look, shift_m), stack, points_m)
        shift_m, points_m = shift_m + more_m, points_m + offsets_m
        advance()
    return shift_m


def _sharpness(stack: Stack) -> float:
    return float(np.mean(stack.power.mean(axis=0, dtype=float) ** 2))


def _by_envelopes_m(look: Look, stack: Stack) -> Floats:
    side, count = min(stack.grid.shape) // _PATCHES, len(stack.ping)
    corners = np.indices((_PATCHES, _PATCHES)).reshape(2, -1).T * side
    found = [drifts(np.sqrt(stack.power[:, None, i : i + side, j : j + side])) for i, j in corners]
    drift, strength = (np.stack(each, axis=1) for each in zip(*found, strict=True))
    if np.mean(strength > _CLEAR) < 1 / _PATCHES**2:
        return np.zeros((len(look.shots), 3))
    sights = unit(stack.point_m(*(corners + side // 2).T) - stack.sonar_m[:, None])
    nearer_m = -stack.grid.pixel_m * np.vecdot(drift, sights[..., :2])
    sigma_m = look.cell_m / np.where(strength > _CLEAR, strength, 1e-3)
    prior = Prior(
        count,
        look.cell_m * np.array([20, 4, 4]),
        look.cell_m * np.array([1, 0.1, 0.1]),
        look.cell_m * np.array([100, 100, 2]),
    )
    shift_m, _ = _multilaterate(sights, nearer_m, sigma_m, prior)
    return interpolate_columns(np.arange(len(look.shots), dtype=float), stack.ping, shift_m)


def _multilaterate(sights: Floats, nearer_m: Floats, sigma_m: Floats, prior: Prior) -> tuple[Floats, Fit]:
    """(K, 3) shifts, from how much nearer than was thought each of N patches is along (K, N, 3) lines of sight.

    The prior is for shifts towards the centre, sideways and down, and for each patch's own north, east and down.
    """
    inwards = unit(sights.mean(axis=1) * [1, 1, 0])
    down = np.broadcast_to([0.0, 0.0, 1.0], inwards.shape)
    axes, (knot, patch) = (
        np.stack([inwards, cross(down, inwards), down], axis=2),
        np.indices(nearer_m.shape).reshape(2, -1),
    )
    rows = (sights @ axes).reshape(-1, 3)
    fit = smooth_fit(
        Measured(knot.astype(float), rows, nearer_m.ravel(), sigma_m.ravel(), patch, -sights.reshape(-1, 3)), prior
    )
    return np.einsum("kij,kj->ki", axes, fit.knots), fit


def _bright_points_m(stack: Stack) -> Floats:
    """(N, 3). A glint is bright at few aspects, and a point off the floor moves with aspect, so neither is found."""
    steady = np.median(stack.power, axis=0)
    peaks = np.flatnonzero((steady == maximum_filter(steady, _APART)) & (steady > _BRIGHT * np.median(steady)))
    north, east = np.unravel_index(peaks[np.argsort(steady.ravel()[peaks])[-_MOST_POINTS:]], steady.shape)
    return stack.point_m(north, east)


def _by_phase_m(look: Look, stack: Stack, points_m: Floats) -> tuple[Floats, Floats]:
    """(P, 3) shifts of the pings, and (N, 3) of the points."""
    rays, cycle_m = look.refraction(stack.grid, stack.down_m), look.beam.wavelength_m / 2
    heard = look.responses(points_m, rays).sum(axis=1, dtype=complex)
    common = np.append(0, np.cumsum(np.angle(np.vecdot(heard[:-1], heard[1:])))) / (2 * np.pi)
    # With what they share taken out, a point's own phase is slow, and its neighbours' echoes are not.
    steadied = heard * np.exp(-2j * np.pi * common)[:, None]
    own = gaussian_filter1d(steadied, _SMOOTH_PINGS, axis=0, mode="nearest")
    clutter = np.median(np.abs(steadied - own) ** 2, axis=0) + 1e-3 * np.mean(np.abs(own) ** 2, axis=0)
    sigma_m = cycle_m / (2 * np.pi) * np.sqrt(clutter / 2) / (np.abs(own) + 1e-30)

    walks = [peak_place(each)[0] for each in envelopes(look, points_m, rays, -2 * look.cell_m * _WALK_CELLS).T]
    gap = np.interp(walks, np.arange(len(_WALK_CELLS)), _WALK_CELLS) * look.cell_m / cycle_m - common
    part = np.angle(np.exp(2j * np.pi * gap).sum()) / (2 * np.pi)
    common += part + whole_cycles(gap - part)

    cycles = np.unwrap(np.angle(own), axis=0) / (2 * np.pi)
    nearer_m = cycle_m * (common[:, None] + cycles - np.median(cycles, axis=0))
    bend_m = 3 * cycle_m * np.median(np.abs(np.diff(common, 2))) + cycle_m / 100
    sizes = look.cell_m * np.array([2, 1, 1])
    prior = Prior(
        len(heard), sizes, np.array([bend_m, bend_m + cycle_m / 20, bend_m + cycle_m / 20]), np.full(3, look.cell_m)
    )
    sights = unit(points_m - (look.tx_m + look.rx_m)[:, None] / 2)
    misfit_m = _multilaterate(sights, nearer_m, sigma_m, prior)[1].misfit.reshape(nearer_m.shape)
    # A dim point may have slipped by cycles, which the others now show.
    shift_m, fit = _multilaterate(sights, nearer_m - cycle_m * np.rint(misfit_m / cycle_m), sigma_m, prior)
    return shift_m, fit.groups.reshape(-1, 3)

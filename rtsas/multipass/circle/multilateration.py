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
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.autofocus import envelopes
from rtsas.multipass.circle.sub_apertures import Stack
from rtsas.multipass.map_drift import drifts
from rtsas.multipass.peaks import peak_place
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.smooth_fit import Fit, Measured, Prior, smooth_fit, whole_cycles
from rtsas.multipass.survey_pass import turning_m

STEPS = 7  # calls of `advance`, at most
_PATCHES = 3  # each way
_CLEAR = 5.0  # sigmas, for a patch's match to count
_GAIN = 1.01  # in sharpness, for a correction of the envelopes to be kept
_BRIGHT, _APART, _MOST_POINTS = 4.0, 17, 32  # times the usual power at most aspects; pixels
_WALK_CELLS = np.arange(-5, 6) / 3
_TURNS = np.arange(-8, 9) / 5  # widths of one ping's beam
#: Towards the centre, sideways and down. Over so small a scene the last two barely show, so they are held back.
_SIZE_CELLS, _BEND = np.array([20, 0.3, 0.1]), np.array([1, 0.03, 0.01])
_SMOOTH_PINGS = 2.5


def moved(look: Aperture, shift_m: Floats, roll_rad: float = 0.0) -> Aperture:
    """With each ping's place changed by a (P, 3) shift, and its roll."""
    turns = Rotation.from_rotvec(look.world_from_body[..., 0] * roll_rad).as_matrix()
    shots = [
        shot.moved(shot.poses[0, :, 3], shot.poses[0, :, 3] + each_m, turn)
        for shot, each_m, turn in zip(look.pings, shift_m, turns, strict=True)
    ]
    return Aperture(shots, look.config)


def multilaterated_m(look: Aperture, centre_m: Floats, floor: SeafloorModel, advance: Callable[[], None]) -> Floats:
    """(P, 3) shifts of the pings that focus the scene on that floor. All zero if it has nothing to focus on."""
    shift_m = np.zeros((len(look.pings), 3))
    stack = Stack.of(look, centre_m, floor)
    for step in _by_envelopes_m, _by_beams_m, _by_envelopes_m, _by_beams_m, _by_envelopes_m:
        more_m = step(moved(look, shift_m), stack)
        if np.abs(more_m).max() > look.cell_m / 4:
            sharper = Stack.of(moved(look, shift_m + more_m), centre_m, floor)
            if _sharpness(sharper) > _GAIN * _sharpness(stack):
                shift_m = shift_m + more_m
                stack = sharper
        advance()
    if not len(points_m := _bright_points_m(stack)):
        return shift_m
    for _ in range(2):
        more_m, offsets_m = _by_phase_m(moved(look, shift_m), stack, points_m)
        shift_m = shift_m + more_m
        points_m = points_m + offsets_m
        advance()
    return shift_m


def _sharpness(stack: Stack) -> float:
    return float(np.mean(stack.power.mean(axis=0, dtype=float) ** 2))


def _by_envelopes_m(look: Aperture, stack: Stack) -> Floats:
    side = min(stack.grid.shape) // _PATCHES
    count = len(stack.ping)
    corners = np.indices((_PATCHES, _PATCHES)).reshape(2, -1).T * side
    found = [drifts(np.sqrt(stack.power[:, None, i : i + side, j : j + side])) for i, j in corners]
    drift, strength = (np.stack(each, axis=1) for each in zip(*found, strict=True))
    if np.mean(strength > _CLEAR) < 1 / _PATCHES**2:
        return np.zeros((len(look.pings), 3))
    sights = unit(stack.point_m(*(corners + side // 2).T) - stack.sonar_m[:, None])
    nearer_m = -stack.grid.pixel_m * np.vecdot(drift, sights[..., :2])
    sigma_m = look.cell_m / np.where(strength > _CLEAR, strength, 1e-3)
    prior = Prior(count, look.cell_m * _SIZE_CELLS, look.cell_m * _BEND, look.cell_m * np.array([100, 100, 2]))
    shift_m, _ = _multilaterate(sights, nearer_m, sigma_m, prior)
    return interpolate_columns(np.arange(len(look.pings), dtype=float), stack.ping, shift_m)


def _multilaterate(sights: Floats, nearer_m: Floats, sigma_m: Floats, prior: Prior) -> tuple[Floats, Fit]:
    """(K, 3) shifts, from how much nearer than was thought each of N patches is along (K, N, 3) lines of sight.

    The prior is for shifts towards the centre, sideways and down, and for each patch's own north, east and down.
    """
    inwards = unit(sights.mean(axis=1) * [1, 1, 0])
    down = np.broadcast_to([0.0, 0.0, 1.0], inwards.shape)
    axes = np.stack([inwards, cross(down, inwards), down], axis=2)
    (knot, patch) = np.indices(nearer_m.shape).reshape(2, -1)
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


def _by_beams_m(look: Aperture, stack: Stack) -> Floats:
    """A turn of the whole track about the centre, which no range can show. A DVL that is out of line needs it.

    The headings stay, so it is the turn that puts the bright points in the middle of each ping's own beam.
    """
    centre_m = np.append(stack.grid.centre_m, 0)
    points_m = _bright_points_m(stack)
    power = []
    if look.head.elements < 3 or not len(points_m):
        return np.zeros((len(look.pings), 3))
    some = look.part(np.arange(0, len(look.pings), 5))
    rays = look.refraction(stack.grid, stack.down_m)
    turns_rad = _TURNS * look.beam.wavelength_m / (look.head.elements * look.head.spacing_m)
    for turn_rad in turns_rad:
        turned = moved(some, turning_m(some.tx_m - centre_m, turn_rad))
        power.append(np.sum(np.abs(turned.responses(points_m + turning_m(points_m - centre_m, turn_rad), rays)) ** 2))
    best_rad = np.interp(peak_place(np.array(power))[0], np.arange(len(power)), turns_rad)
    return turning_m(look.tx_m - centre_m, best_rad * (max(power) > _GAIN * power[len(power) // 2]))


def _by_phase_m(look: Aperture, stack: Stack, points_m: Floats) -> tuple[Floats, Floats]:
    """(P, 3) shifts of the pings, and (N, 3) of the points."""
    rays = look.refraction(stack.grid, stack.down_m)
    cycle_m = look.beam.wavelength_m / 2
    heard = look.responses(points_m, rays).sum(axis=1, dtype=complex)
    # Each point has one vote, here and for the envelope, so that a glint that passes over one does not take over.
    votes = heard / (np.abs(heard) + np.median(np.abs(heard), axis=0) + 1e-30)
    common = np.append(0, np.cumsum(np.angle(np.vecdot(votes[:-1], votes[1:])))) / (2 * np.pi)
    # With what they share taken out, a point's own phase is slow, and its neighbours' echoes are not.
    steadied = heard * np.exp(-2j * np.pi * common)[:, None]
    own = gaussian_filter1d(steadied, _SMOOTH_PINGS, axis=0, mode="nearest")
    clutter = np.median(np.abs(steadied - own) ** 2, axis=0) + 1e-3 * np.mean(np.abs(own) ** 2, axis=0)
    sigma_m = cycle_m / (2 * np.pi) * np.sqrt(clutter / 2) / (np.abs(own) + 1e-30)

    power = envelopes(look, points_m, rays, -2 * look.cell_m * _WALK_CELLS)
    walks = [peak_place(each)[0] for each in np.sqrt((power / (power.sum(axis=0) + 1e-30)).sum(axis=2)).T]
    gap = np.interp(walks, np.arange(len(_WALK_CELLS)), _WALK_CELLS) * look.cell_m / cycle_m - common
    part = np.angle(np.exp(2j * np.pi * gap).sum()) / (2 * np.pi)
    common += part + whole_cycles(gap - part)

    cycles = np.unwrap(np.angle(own), axis=0) / (2 * np.pi)
    nearer_m = cycle_m * (common[:, None] + cycles - np.median(cycles, axis=0))
    bend_m = 3 * cycle_m * np.median(np.abs(np.diff(common, 2))) + cycle_m / 100
    prior = Prior(len(heard), look.cell_m * _SIZE_CELLS / 3, bend_m * _BEND, np.full(3, look.cell_m))
    sights = unit(points_m - (look.tx_m + look.rx_m)[:, None] / 2)
    misfit_m = _multilaterate(sights, nearer_m, sigma_m, prior)[1].misfit.reshape(nearer_m.shape)
    # A dim point may have slipped by cycles, which the others now show.
    shift_m, fit = _multilaterate(sights, nearer_m - cycle_m * np.rint(misfit_m / cycle_m), sigma_m, prior)
    return shift_m, fit.groups.reshape(-1, 3)

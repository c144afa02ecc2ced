"""The fast engine's inner loop: finds each echo's time, angle and phase, and lays it on four by four cells."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from rtsas.arrays import Complexes, Floats, Floats32, Ints
from rtsas.kernels.jit import kernel
from rtsas.signal.regrid import cos_sin_cycles

from .echoes import POSE_STEP_S, sinc

TAPS = 4
_PHASE_BITS = 8
_PHASES = 1 << _PHASE_BITS
_SHARPNESS = 7.0  # of the Kaiser window that gives the least aliasing, over four cells at 1.25 times the band

# A cell's distance from the echo, for each share of a cell by which the echo is past the second of the four.
_DISTANCE = np.arange(TAPS) - 1 - (np.arange(_PHASES)[:, None] + 0.5) / _PHASES
_TAPER = np.i0(_SHARPNESS * np.sqrt(1 - (2 * _DISTANCE / TAPS) ** 2)) / np.i0(_SHARPNESS)
_WEIGHTS = np.repeat(_TAPER, 2, axis=1).astype(np.float32).ravel()  # twice each, for a real and an imaginary part


def undo_taper(cycles: Floats) -> Floats:
    """The least-squares inverse of the taper's transform, at so many cycles a cell."""
    known = np.linspace(0, 1, 257)
    transform = np.cos(2 * np.pi * known[:, None] * _DISTANCE.ravel()) @ _TAPER.ravel() / _PHASES
    return np.interp(np.abs(cycles), known, transform / (transform**2 + transform[::-1] ** 2))


@intrinsic  # type: ignore[untyped-decorator]
def _add_four(_: Any, cells: Any, at: Any, weights: Any, first: Any, real: Any, imag: Any) -> Any:
    """cells[at : at + 8] += weights[first : first + 8] * [real, imag, real, imag, ...], unchecked.

    Numba vectorises only long loops, and would spend eight times the instructions on this.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), 8)
        lane = ir.IntType(32)

        def pointer(n: int) -> Any:
            data = context.make_array(signature.args[n])(context, builder, values[n]).data
            return builder.bitcast(builder.gep(data, [values[n + 1]]), vector.as_pointer())

        pair = builder.insert_element(
            builder.insert_element(vector(ir.Undefined), values[4], lane(0)), values[5], lane(1)
        )
        pairs = builder.shuffle_vector(pair, pair, ir.VectorType(lane, 8)([0, 1] * 4))
        change = builder.fmul(builder.load(pointer(2), align=4), pairs, flags=["contract"])
        builder.store(builder.fadd(builder.load(pointer(0), align=4), change, flags=["contract"]), pointer(0), align=4)

    return types.void(cells, types.int64, weights, types.int64, types.float32, types.float32), build


@kernel()
def _inner(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel()
def _single(vector: Any) -> tuple[np.float32, np.float32, np.float32]:
    return np.float32(vector[0]), np.float32(vector[1]), np.float32(vector[2])


@kernel()
def _moved(change: Any, x: np.float32, y: np.float32, z: np.float32) -> tuple[np.float32, np.float32, np.float32]:
    north, east, down = change
    return (
        x * north[0] + y * east[0] + z * down[0],
        x * north[1] + y * east[1] + z * down[1],
        x * north[2] + y * east[2] + z * down[2],
    )


@kernel()
def _reach(leg_m: Any, length_m: np.float32, step_m: Any) -> tuple[Any, np.float32, np.float32]:
    """A leg after a short step: itself, its length, and that length's growth, without the rounding of either."""
    after_m = leg_m[0] + step_m[0], leg_m[1] + step_m[1], leg_m[2] + step_m[2]
    longer_m = np.sqrt(_inner(after_m, after_m))
    return after_m, longer_m, (_inner(step_m, leg_m) + _inner(step_m, after_m)) / (longer_m + length_m)


@kernel()
def _arrival(point_m: Floats, out_m: float, track_m: Floats, speed_m_s: float) -> tuple[float, int, Any, Any]:
    """When a point's echo meets a moving receiver: the time, the pose before it, the leg, and the velocity."""
    travel_s = 2 * out_m / speed_m_s
    for attempt in range(4):
        pose = min(int(travel_s / POSE_STEP_S), len(track_m) - 2)
        a = track_m[pose]
        b = track_m[pose + 1]
        late_s = travel_s - pose * POSE_STEP_S
        v = (b[0] - a[0]) / POSE_STEP_S, (b[1] - a[1]) / POSE_STEP_S, (b[2] - a[2]) / POSE_STEP_S
        leg_m = point_m[0] - a[0] - late_s * v[0], point_m[1] - a[1] - late_s * v[1], point_m[2] - a[2] - late_s * v[2]
        back_m = np.sqrt(_inner(leg_m, leg_m))
        if attempt < 3:
            travel_s += (out_m + back_m - speed_m_s * travel_s) / (speed_m_s + _inner(leg_m, v) / back_m)
    return travel_s, pose, leg_m, v


class PatchScatterers(NamedTuple):
    start: Ints  # (P + 1,) of each patch's scatterers
    offset_m: Floats32  # (3, S) from their patch's centre
    amplitude: Complexes  # (S,)
    gain: Floats32  # (S,)


class ApparentPatches(NamedTuple):
    """Where straight rays would find P patches, for one leg of the route."""

    centre_m: Floats  # (P, 3)
    jacobian: Floats32  # (P, 3, 3) how far that moves for each metre north, east and down


class SonarTracks(NamedTuple):
    """At K steps of travel time."""

    tx_m: Floats  # (3,)
    rx_m: Floats  # (G, K, 3) the middle of each run of elements
    axes: Floats  # (K, 2, 3) the rows' direction and the boresight


class GridLayout(NamedTuple):
    sound_speed_m_s: float
    carrier_hz: float
    rate_hz: float
    first_s: float  # the first cell's time
    used: int  # cells in time; the rest are padding
    lines_in_sine: float  # cells in a unit of the angle's sine
    tx_wavelengths: float  # the transmitter's length
    rx_wavelengths: float  # an element's
    half_width: float  # of the beam, as a sine


@kernel()
def lay_on_grids(
    grids: Complexes,
    scatterers: PatchScatterers,
    out: ApparentPatches,
    back: ApparentPatches,
    sonar: SonarTracks,
    layout: GridLayout,
) -> None:
    """Adds patches to (G, times, angles) grids, one for each run of elements.

    A patch's centre is timed in float64, and its scatterers from there in float32, eight at a time.
    """
    start, offset_m, amplitude, gain = scatterers
    tx_m, tracks_m, axes = sonar
    speed_m_s = layout.sound_speed_m_s
    carrier_hz = layout.carrier_hz
    rate_hz = layout.rate_hz
    f = np.float32
    tx_length = f(layout.tx_wavelengths)
    rx_length = f(layout.rx_wavelengths)
    half_width = f(layout.half_width)
    lines_in_sine = f(layout.lines_in_sine)
    lines = grids.shape[2]
    most = np.diff(start).max() if len(start) > 1 else 0
    further_m = np.empty(most, f)
    lit = np.empty(most, f)
    real = np.empty(most, f)
    imag = np.empty(most, f)
    cell = np.empty(most, np.int32)
    time_phase = np.empty(most, np.int32)
    line_phase = np.empty(most, np.int32)
    tx_axis = _single(axes[0, 0])
    tx_boresight = _single(axes[0, 1])
    for p in range(len(start) - 1):
        tx_leg_m = out.centre_m[p, 0] - tx_m[0], out.centre_m[p, 1] - tx_m[1], out.centre_m[p, 2] - tx_m[2]
        out_m = np.sqrt(_inner(tx_leg_m, tx_leg_m))
        first_s = (out_m + np.sqrt(((back.centre_m[p] - tx_m) ** 2).sum())) / speed_m_s
        span = slice(start[p], start[p + 1])
        x = offset_m[0, span]
        y = offset_m[1, span]
        z = offset_m[2, span]
        gains = gain[span]
        parts = amplitude[span]
        if not first_s < 1.05 * len(axes) * POSE_STEP_S:
            continue
        leg_m = _single(tx_leg_m)
        length_m = f(out_m)
        change = _single(out.jacobian[p, 0]), _single(out.jacobian[p, 1]), _single(out.jacobian[p, 2])
        for s in range(len(x)):
            after_m, longer_m, further_m[s] = _reach(leg_m, length_m, _moved(change, x[s], y[s], z[s]))
            sine = _inner(after_m, tx_axis) / longer_m
            facing = max(_inner(after_m, tx_boresight), f(0)) / longer_m
            lit[s] = gains[s] * sinc(tx_length * sine) * facing / longer_m * f(abs(sine) <= half_width)
        change = _single(back.jacobian[p, 0]), _single(back.jacobian[p, 1]), _single(back.jacobian[p, 2])
        for g in range(len(grids)):
            travel_s, pose, rx_leg_m, velocity_m_s = _arrival(back.centre_m[p], out_m, tracks_m[g], speed_m_s)
            leg_m = _single(rx_leg_m)
            length_m = f(np.sqrt(_inner(rx_leg_m, rx_leg_m)))
            drift_m_s = _single(velocity_m_s)
            boresight = _single(axes[pose, 1])
            swing = _single((axes[pose + 1, 0] - axes[pose, 0]) / POSE_STEP_S)
            axis = _single(axes[pose, 0] + (travel_s / POSE_STEP_S - pose) * (axes[pose + 1, 0] - axes[pose, 0]))
            place = (travel_s - layout.first_s) * rate_hz
            whole = np.int32(place)
            part = f(place % 1)
            cycles = f(travel_s * carrier_hz % 1)
            both_m = f(out_m) + length_m
            for s in range(len(x)):
                after_m, longer_m, growth_m = _reach(leg_m, length_m, _moved(change, x[s], y[s], z[s]))
                each_m = f(1) / longer_m
                growth_m = growth_m + further_m[s]
                later_s = growth_m / (f(speed_m_s) + _inner(after_m, drift_m_s) * each_m)
                sine = (_inner(after_m, axis) + later_s * (_inner(after_m, swing) - _inner(drift_m_s, axis))) * each_m
                range_m = (both_m + growth_m) * f(0.5)
                weight = lit[s] * sinc(rx_length * sine) * max(_inner(after_m, boresight), f(0)) * each_m * each_m
                weight *= range_m * np.sqrt(range_m)
                cos, sin = cos_sin_cycles(-cycles - later_s * f(carrier_hz))
                real[s] = weight * (parts[s].real * cos - parts[s].imag * sin)
                imag[s] = weight * (parts[s].real * sin + parts[s].imag * cos)
                time = np.int32(np.floor((part + later_s * f(rate_hz)) * f(_PHASES)))
                line = np.int32(np.floor((sine * lines_in_sine + f((lines - 1) / 2)) * f(_PHASES)))
                time_phase[s] = time & np.int32(_PHASES - 1)
                line_phase[s] = line & np.int32(_PHASES - 1)
                row = np.int32(whole + (time >> _PHASE_BITS) - 1)
                column = np.int32((line >> _PHASE_BITS) - 1)
                inside = (abs(weight) > 0) & (row >= 0) & (row < layout.used) & (column >= 0) & (column <= lines - TAPS)
                cell[s] = np.int32(row * np.int32(lines) + column) if inside else np.int32(-1)
            cells = grids[g].ravel().view(np.float32)
            for s in range(len(x)):
                if cell[s] >= 0:
                    at = 2 * cell[s]
                    first = 2 * TAPS * line_phase[s]
                    a = real[s]
                    b = imag[s]
                    for tap in range(TAPS):
                        share = _WEIGHTS[np.uint64(2 * (TAPS * time_phase[s] + tap))]
                        _add_four(cells, at + 2 * lines * tap, _WEIGHTS, first, share * a, share * b)

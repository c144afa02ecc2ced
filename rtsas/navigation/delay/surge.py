"""One head's surge: the windows that measure it, its cross-coupling with other motion, and its bias."""

import math
from itertools import compress
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Flags, Floats
from rtsas.kernels.scalars import median
from rtsas.kernels.typed import Flags1D, Flags2D, Floats1D, Floats2D, typed_kernel
from rtsas.messages import Surge
from rtsas.navigation.delay.coherence_peak import (
    MIN_SHARPNESS,
    CoherencePeak,
    beam_curvature,
    coherence_peak,
    curvature_per_variance,
    one_sided_peak,
    peak_position,
)
from rtsas.navigation.delay.ping_pair import PingPair
from rtsas.navigation.delay.rpc_correlations import RpcCorrelations

# These are empirical.
_SCALE_SIGMA = 0.015  # a real beam is not quite that of uniform apertures, so small offsets are scaled wrongly
_BIAS_FLOOR = 0.001  # spacings
_BIAS_PER_OFFSET_SQUARED = 0.02  # away from a diagonal, the far one sinks towards the noise
_ERROR_PER_TURN = 0.014  # spacings, when the turn between the pings is the beam's standard deviation
_ERROR_PER_SLOPE = 0.15  # spacings, for each unit of that slope's sigma; a cliff's echoes are not speckle
_USUAL_ROW_LOSS = 0.1  # of coherence between rows, against that between pings, on an ordinary seafloor
_SLOPE_PER_ROW_LOSS = 4.0  # the sigma of the apparent slope along track, for each unit of further loss
_MIN_SLOPE_SIGMA = 0.005
_UNMEASURED_SLOPE_SIGMA = 0.05  # with one row
_MIN_PING_COHERENCE = 0.2  # for it to divide by
_MIN_SPECKLE_FRACTION = 0.25  # of the coherent windows
_MIN_SPECKLE_WINDOWS = 4
_POINT_TARGET_RATIO = 0.9  # of the outer diagonals' coherence over the middle one's in typical speckle


class _SpeckleWindows(NamedTuple):
    enough: bool  # to measure surge
    usable: Flags1D  # (Q,)
    has_neighbour: Flags1D  # (Q,) usable, and so is a window beside it


def surge_peak(
    correlations: RpcCorrelations, same_row: Flags, nominal_curvature: float
) -> tuple[CoherencePeak | None, Flags]:
    """The coherence peak, if there is speckle to give one, and (Q,) the usable windows.

    Another sonar's pulse looks like a point target, so such windows are usable only when there is little else.
    """
    coherence, cells = correlations.coherence(same_row)
    both_outer = all(cells.tolist())
    speckle = _speckle_windows(coherence, correlations.coherent, same_row, both_outer, nominal_curvature)
    usable = speckle.usable
    if not speckle.enough:
        return None, usable
    if not both_outer:
        return one_sided_peak(coherence, cells, usable, nominal_curvature), usable
    peak = coherence_peak(correlations.in_phase_coherence(same_row, usable), cells, speckle.has_neighbour)
    if peak and peak.curvature > MIN_SHARPNESS * nominal_curvature:
        return peak, usable
    return None, usable


@typed_kernel
def _speckle_windows(
    coherence: Floats2D, coherent: Flags2D, same_row: Flags1D, both_outer: bool, nominal_curvature: float
) -> _SpeckleWindows:
    """Tell speckle from point targets, whose (3, Q) coherence hardly falls from one diagonal to the next."""
    windows = coherence.shape[1]
    usable = np.zeros(windows, np.bool_)
    flat = np.zeros(windows, np.bool_)
    has_neighbour = np.zeros(windows, np.bool_)
    speckle_coherence = np.empty(windows)
    flat_ratio = np.exp(-MIN_SHARPNESS * nominal_curvature)
    coherent_count = 0
    speckle_count = 0
    for q in range(windows):
        for p in range(len(same_row)):
            usable[q] |= same_row[p] and coherent[p, q]
        flat[q] = both_outer and coherence[0, q] * coherence[2, q] > flat_ratio * coherence[1, q] ** 2
        coherent_count += usable[q]
        if usable[q] and not flat[q]:
            speckle_coherence[speckle_count] = coherence[1, q]
            speckle_count += 1
    if speckle_count < max(_MIN_SPECKLE_WINDOWS, _MIN_SPECKLE_FRACTION * coherent_count):
        return _SpeckleWindows(False, usable, has_neighbour)
    # Speckle also looks flat now and then. Leaving those windows out would sharpen the peak, so a flat window
    # is dropped only if it is also unusually coherent.
    typical = median(speckle_coherence[:speckle_count])
    for q in range(windows):
        if flat[q] and min(coherence[0, q], coherence[2, q]) > _POINT_TARGET_RATIO * typical:
            usable[q] = False
        if q and usable[q] and usable[q - 1]:
            has_neighbour[q - 1] = True
            has_neighbour[q] = True
    return _SpeckleWindows(True, usable, has_neighbour)


def middle_offset(correlations: RpcCorrelations, pairs: Flags) -> float:
    """The middle diagonal's assumed offset in spacings, averaged over some of the (P,) pairs of arrays."""
    offsets = list(compress(correlations.overlap.offset[:, 1].tolist(), pairs.tolist()))
    return sum(offsets) / len(offsets)


def measured_surge(
    pair: PingPair, correlations: RpcCorrelations, peak: CoherencePeak, surge_error: float, slope_s_rad: Floats
) -> Surge:
    """`surge_error` is the measured surge less the assumed, in spacings.

    Coherence peaks where the delay between the pings does not change with azimuth, at the echoes' mean azimuth. Off
    broadside, that brings in the sway, and the two elements' different distances from the transmitter.
    """
    head = pair.head
    spacing_m = head.spacing_m / 2  # of the phase centres
    distance_m = float(pair.surge_m + surge_error * spacing_m)
    rad_per_sine = math.sqrt(curvature_per_variance(head, pair.sound_speed_m_s))
    phase_step_rad = correlations.phase_step_rad + _step_to_peak_rad(pair, peak, rad_per_sine)
    weighted_squint = peak.weights * phase_step_rad / rad_per_sine
    nominal_curvature = beam_curvature(head, pair.sound_speed_m_s)
    # In a turn the two pings share only part of the beam, which skews the peak.
    turn_error = _ERROR_PER_TURN * pair.turn_rad * rad_per_sine / math.sqrt(nominal_curvature)
    slopes, slope_sigma = _apparent_slopes(pair, correlations, slope_s_rad, peak)
    cliff_error = _ERROR_PER_SLOPE * (slope_sigma - _MIN_SLOPE_SIGMA) if head.rows > 1 else 0.0
    across_sight = pair.geometry.line_of_sight_derivative
    return Surge(
        distance_m=distance_m - float(weighted_squint @ _bistatic_excess_m(pair, distance_m)),
        cross_coupling=(peak.weights * slopes) @ across_sight + _sway_coupling(pair, weighted_squint),
        cross_coupling_sigma=(peak.weights * slope_sigma) @ across_sight,
        sigma_m=math.hypot(peak.sigma, turn_error) * spacing_m,
        bias_m=_surge_bias(peak, nominal_curvature, math.hypot(turn_error, cliff_error)) * spacing_m,
        travel_s=float(peak.weights @ pair.windows.travel_s),
    )


def _step_to_peak_rad(pair: PingPair, peak: CoherencePeak, rad_per_sine: float) -> Floats:
    """(Q,) the phase between diagonals at the peak, less that where it was measured.

    The delay between the pings is shorter off broadside, so in a crab the phase curves from diagonal to diagonal.
    """
    head = pair.head
    phase_curvature_per_s = -2 * math.pi * head.carrier_hz * (peak.curvature / rad_per_sine) ** 2
    measured_at = math.tanh(peak.curvature * peak.position) / 2  # the two steps count by their coherence
    share = head.rows / (2 * head.rows - 1)  # of the pairs of arrays, that lie between the pings
    return pair.motion_s * (share * phase_curvature_per_s * (peak.position - measured_at))


def _surge_bias(peak: CoherencePeak, nominal_curvature: float, scene_error: float) -> Floats:
    """As `Surge.bias_m`, in spacings. By symmetry the beam's shape matters neither on a diagonal nor midway."""
    constant = peak.curvature_bias or -_SCALE_SIGMA * peak.position * (1 - 4 * peak.position**2)
    flatness = max(1, nominal_curvature / peak.curvature)
    transient = math.hypot(_BIAS_FLOOR, _BIAS_PER_OFFSET_SQUARED * peak.position**2) * flatness**4
    return np.array([constant, math.hypot(transient, scene_error)])


def _bistatic_excess_m(pair: PingPair, surge_m: float) -> Floats:
    """(Q,) by how much the later ping's path to the seafloor and back exceeds the earlier's, at one phase centre."""
    head = pair.head
    tx_ahead_m = head.tx_position_m @ head.axis - sum(head.ends_m) / 2
    return 2 * tx_ahead_m * surge_m / (pair.windows.travel_s * pair.sound_speed_m_s)


def _sway_coupling(pair: PingPair, weighted_squint: Floats) -> Floats:
    """(3,) the part of `Surge.cross_coupling` from the mean sine of the azimuth, given as (Q,) terms of that mean."""
    geometry = pair.geometry
    level = weighted_squint @ geometry.line_of_sight
    downward = (weighted_squint * np.tan(geometry.depression_rad)) @ geometry.line_of_sight_derivative
    return downward - level


def _apparent_slopes(
    pair: PingPair, correlations: RpcCorrelations, slope_s_rad: Floats, peak: CoherencePeak
) -> tuple[Floats, float]:
    """(Q,) the change of depression with azimuth, and the sigma of its mean.

    Over a seafloor that slopes along track, depression changes across the beam, and a baseline across the line
    of sight moves the peak of coherence. The baseline between two rows is long and known, so it gives that slope.
    A cliff in the beam is too steep for that baseline, and shows only as a loss of coherence between the rows.
    """
    head = pair.head
    top_rows = head.within_pings[0, min(1, head.rows - 1)]  # no pairs, if it has one row
    coherence, cells = correlations.coherence(top_rows)
    if not all(cells.tolist()):
        return np.zeros(len(peak.weights)), _UNMEASURED_SLOPE_SIGMA
    baselines = slope_s_rad * (-pair.sound_speed_m_s / head.spacing_m)
    offset = middle_offset(correlations, top_rows)
    slopes = _along_track_slopes(coherence, peak.curvature, offset, baselines, correlations.coherent, top_rows)
    off_diagonal = abs(peak.position - round(peak.position))
    between_pings = correlations.coherence(head.same_row).magnitude.max(axis=0) @ peak.weights
    between_pings *= math.exp(peak.curvature * off_diagonal**2 / 2)
    loss = 1 - coherence.max(axis=0) @ peak.weights / max(between_pings, _MIN_PING_COHERENCE)
    return slopes, _MIN_SLOPE_SIGMA + _SLOPE_PER_ROW_LOSS * max(float(loss) - _USUAL_ROW_LOSS, 0.0)


@typed_kernel
def _along_track_slopes(
    coherence: Floats2D, curvature: float, offset: float, baselines: Floats2D, coherent: Flags2D, pairs: Flags1D
) -> Floats1D:
    """(Q,) from the (P, Q) baselines across the line of sight, in spacings; zero where they are under one spacing."""
    slopes = np.zeros(coherence.shape[1])
    for q in range(len(slopes)):
        total_baseline = 0.0
        count = 0
        any_coherent = False
        for p in range(len(pairs)):
            if pairs[p]:
                total_baseline += baselines[p, q]
                count += 1
                any_coherent = any_coherent or coherent[p, q]
        if any_coherent and abs(total_baseline) > count:
            position = peak_position(coherence[0, q], coherence[1, q], coherence[2, q], curvature)
            slopes[q] = -(offset + position) * count / total_baseline
    return slopes

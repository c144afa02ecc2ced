"""One head's surge: which windows give it, what moves its peak, and how far to trust it."""

import math
from itertools import compress

import numpy as np

from rtsas.arrays import Flags, Floats
from rtsas.kernels.jit import kernel
from rtsas.kernels.scalars import median
from rtsas.messages import Surge
from rtsas.navigation.delay import surge
from rtsas.navigation.delay.diagonals import Diagonals
from rtsas.navigation.delay.ping_pair import PingPair
from rtsas.navigation.delay.surge import MIN_SHARPNESS, peak_place

_SURGE_GAIN_SIGMA = 0.015  # a real beam is not quite that of uniform apertures, so small offsets are scaled wrongly
_SURGE_FLOOR = 0.001  # spacings
_SURGE_EDGE = 0.02  # away from a diagonal, the far one sinks towards the noise
_SPECKLE_SHARE = 0.25
_MIN_SPECKLE_WINDOWS = 4


def surge_peak(found: Diagonals, same_row: Flags, beam_curvature: float) -> tuple[surge.CoherencePeak | None, Flags]:
    """The peak, if there is speckle to give one, and (Q,) the windows to trust.

    Another sonar's pulse looks like a lone target. Such windows are used only when there is little else.
    """
    coherence, cells = found.coherence(same_row)
    both_sides = all(cells.tolist())
    enough, usable, accompanied = _speckled(coherence, found.coherent, same_row, both_sides, beam_curvature)
    if not enough:
        return None, usable
    if not both_sides:
        return surge.one_sided_peak(coherence, cells, usable, beam_curvature), usable
    peak = surge.coherence_peak(found.in_phase(same_row, usable), cells, accompanied)
    return peak if peak and peak.curvature > MIN_SHARPNESS * beam_curvature else None, usable


@kernel("(f8[:, :], b1[:, :], b1[:], b1, f8)")
def _speckled(
    coherence: Floats, coherent: Flags, rows: Flags, both_sides: bool, curvature: float
) -> tuple[bool, Flags, Flags]:
    """Whether there is speckle enough; (Q,) the windows to trust; and those of them that have another beside them."""
    windows = coherence.shape[1]
    heard = 0
    speckled = 0
    usable = np.zeros(windows, np.bool_)
    flat = np.zeros(windows, np.bool_)
    accompanied = np.zeros(windows, np.bool_)
    middle = np.empty(windows)
    for q in range(windows):
        for p in range(len(rows)):
            usable[q] |= rows[p] and coherent[p, q]
        # Coherence that falls off so little must come from one direction.
        flat[q] = (
            both_sides and coherence[0, q] * coherence[2, q] > np.exp(-MIN_SHARPNESS * curvature) * coherence[1, q] ** 2
        )
        middle[speckled] = coherence[1, q]
        heard = heard + usable[q]
        speckled = speckled + (usable[q] and not flat[q])
    if speckled < max(_MIN_SPECKLE_WINDOWS, _SPECKLE_SHARE * heard):
        return False, usable, accompanied
    # Speckle also looks flat now and then. Leaving those windows out would sharpen the peak, so only the
    # ones that are also more coherent than the rest go.
    typical = median(middle[:speckled])
    for q in range(windows):
        usable[q] &= not (flat[q] and min(coherence[0, q], coherence[2, q]) > 0.9 * typical)
        if q and usable[q] and usable[q - 1]:
            accompanied[q] = accompanied[q - 1] = True
    return True, usable, accompanied


def middle_offset(found: Diagonals, pairs: Flags) -> float:
    """That was assumed for the middle diagonal, over some of the (P,) pairs of arrays."""
    offsets = list(compress(found.overlap.offset[:, 1].tolist(), pairs.tolist()))
    return sum(offsets) / len(offsets)


def measured_surge(
    pair: PingPair, found: Diagonals, peak: surge.CoherencePeak, error: float, slope_s_rad: Floats
) -> Surge:
    """`error` is that of the assumed surge, in spacings."""
    step_m = pair.head.spacing_m / 2
    return Surge(
        distance_m=float(pair.surge_m + error * step_m),
        lean=_lean(pair, found, slope_s_rad, peak),
        sigma_m=peak.sigma * step_m,
        bias_m=_surge_bias(peak, surge.beam_curvature(pair.head, pair.sound_speed_m_s)) * step_m,
        travel_s=float(peak.weights @ pair.windows.travel_s),
    )


def _surge_bias(peak: surge.CoherencePeak, beam_curvature: float) -> Floats:
    """As `Surge.bias_m`, in spacings. By symmetry the shape matters neither on a diagonal nor midway between two."""
    lasting = peak.doubt or -_SURGE_GAIN_SIGMA * peak.place * (1 - 4 * peak.place**2)
    passing = math.hypot(_SURGE_FLOOR, _SURGE_EDGE * peak.place**2) * max(1, beam_curvature / peak.curvature) ** 4
    return np.array([lasting, passing])


def _lean(pair: PingPair, found: Diagonals, slope_s_rad: Floats, peak: surge.CoherencePeak) -> Floats:
    """(3,) as `Surge.lean`.

    Over a seafloor that slopes along track, depression changes across the beam, and a baseline across the line
    of sight moves the peak of coherence. The baseline between two rows is long and known, so it gives that slope.
    """
    head, rows = pair.head, pair.head.within_pings[0, min(1, pair.head.rows - 1)]  # none, if it has one row
    coherence, cells = found.coherence(rows)
    if not all(cells.tolist()):
        return np.zeros(3)
    across = slope_s_rad * (-pair.sound_speed_m_s / head.spacing_m)
    slopes = _floor_slopes(coherence, peak.curvature, middle_offset(found, rows), across, found.coherent, rows)
    return (peak.weights * slopes) @ pair.steeper


@kernel("f8[::1](f8[:, :], f8, f8, f8[:, :], b1[:, :], b1[:])")
def _floor_slopes(
    coherence: Floats, curvature: float, offset: float, across: Floats, coherent: Flags, rows: Flags
) -> Floats:
    """(Q,) from the (P, Q) baselines `across` the line of sight, in spacings; zero where they are too short."""
    slopes = np.zeros(coherence.shape[1])
    for q in range(len(slopes)):
        baseline = 0.0
        count = 0
        heard = False
        for p in range(len(rows)):
            if rows[p]:
                baseline = baseline + across[p, q]
                count = count + 1
                heard = heard or coherent[p, q]
        if heard and abs(baseline) > count:
            place = peak_place(coherence[0, q], coherence[1, q], coherence[2, q], curvature)
            slopes[q] = -(offset + place) * count / baseline
    return slopes

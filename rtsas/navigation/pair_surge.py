"""One head's surge: which windows give it, what moves its peak, and how far to trust it."""

import numpy as np

from rtsas.arrays import Flags, Floats, median
from rtsas.messages import Surge
from rtsas.navigation import surge
from rtsas.navigation.diagonals import Diagonals
from rtsas.navigation.ping_pair import PingPair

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
    usable, flat = np.logical_or.reduce(found.coherent[same_row]), surge.flat_windows(coherence, cells, beam_curvature)
    if (usable & ~flat).sum() < max(_MIN_SPECKLE_WINDOWS, _SPECKLE_SHARE * usable.sum()):
        return None, usable
    # Speckle also looks flat now and then. Leaving those windows out would sharpen the peak, so only the
    # ones that are also more coherent than the rest go.
    usable &= ~(flat & (coherence[[0, 2]].min(axis=0) > 0.9 * median(coherence[1, usable & ~flat])))
    if not cells.all():
        return surge.one_sided_peak(coherence, cells, usable, beam_curvature), usable
    accompanied = usable & (np.convolve(usable, [1, 0, 1], "same") > 0)
    peak = surge.coherence_peak(found.in_phase(same_row, usable), cells, accompanied)
    return peak if peak and peak.curvature > surge.MIN_SHARPNESS * beam_curvature else None, usable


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
        travel_s=float(peak.weights @ pair.knot_s[pair.windows.centres]),
    )


def _surge_bias(peak: surge.CoherencePeak, beam_curvature: float) -> Floats:
    """As `Surge.bias_m`, in spacings. By symmetry the shape matters neither on a diagonal nor midway between two."""
    lasting = peak.doubt or -_SURGE_GAIN_SIGMA * peak.place * (1 - 4 * peak.place**2)
    passing = np.hypot(_SURGE_FLOOR, _SURGE_EDGE * peak.place**2) * max(1, beam_curvature / peak.curvature) ** 4
    return np.array([lasting, passing])


def _lean(pair: PingPair, found: Diagonals, slope_s_rad: Floats, peak: surge.CoherencePeak) -> Floats:
    """(3,) as `Surge.lean`.

    Over a seafloor that slopes along track, depression changes across the beam, and a baseline across the line
    of sight moves the peak of coherence. The baseline between two rows is long and known, so it gives that slope.
    """
    head = pair.head
    first, second = head.array_pairs.T
    rows = (first % head.rows == 0) & (second == first + 1) & ~head.between_pings
    if not rows.any():
        return np.zeros(3)
    coherence, cells = found.coherence(rows)
    across_m = -pair.sound_speed_m_s / 2 * slope_s_rad[rows].mean(axis=0)
    along_m = (found.overlap.offset[rows, 1].mean() + surge.peak_places(coherence, peak.curvature)) * head.spacing_m / 2
    usable = found.coherent[rows].any(axis=0) & (np.abs(across_m) > head.spacing_m / 2) & cells.all()
    slope = np.divide(-along_m, across_m, out=np.zeros_like(along_m), where=usable)
    return (peak.weights * slope) @ pair.fan.steeper(pair.depression_rad)[pair.windows.centres]

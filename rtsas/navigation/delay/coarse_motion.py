"""What one head's coarse delays and surge say about the step that was assumed for re-gridding."""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.scalars import clamp, sin_cos
from rtsas.kernels.typed import Flags1D, Floats1D, Floats2D, typed_kernel
from rtsas.kernels.vectors import dot, put, row, vector
from rtsas.messages import HeadDelays
from rtsas.navigation.delay.ping_pair import PingPair, PriorGeometry
from rtsas.navigation.outliers import screen_outliers
from rtsas.navigation.rpc_delays import RpcDelays, rpc_delays

# These are empirical. A head is measured again if the step changes by more than any of the first three.
_CONVERGED_SPACINGS = 0.25
_CONVERGED_SAMPLES = 0.5
_CONVERGED_CYCLES = 0.15  # across one window
_MIN_SIGMA_SCALE = 1.5  # of the coarse delays over their CRLB
_SPACING_OVER_SURGE_FLOOR = 100  # a hundredth of the elements' spacing is added to the surge's sigma


class StepResiduals(NamedTuple):
    """N measurements of the true step less the assumed one."""

    direction: Floats2D  # (N, 3)
    distance_m: Floats1D  # (N,)
    sigma_m: Floats1D  # (N,)


def step_residuals(delays: HeadDelays, pair: PingPair) -> StepResiduals:
    """From the coarse delays of each row against itself that agree with each other, and from the surge."""
    head = delays.head
    surge_error_m = 0.0
    surge_sigma_m = 0.0
    if delays.surge:
        surge_error_m = clamp(delays.surge.distance_m - pair.surge_m, -head.spacing_m, head.spacing_m)
        surge_sigma_m = delays.surge.sigma_m + head.spacing_m / _SPACING_OVER_SURGE_FLOOR
    return _step_residuals(
        rpc_delays(delays), head.same_row, pair.geometry, pair.sound_speed_m_s / 2, surge_error_m, surge_sigma_m
    )


def step_converged(pair: PingPair, change_m: Floats) -> bool:
    """Whether a (3,) change in the assumed step is too small to be worth measuring the head again."""
    head = pair.head
    range_m_per_s = pair.sound_speed_m_s / 2
    largest_m, across_window_m = _range_changes_m(pair.geometry.line_of_sight, change_m)
    return bool(
        abs(pair.geometry.row_axis[0] @ change_m) < _CONVERGED_SPACINGS * head.spacing_m / 2
        and largest_m / range_m_per_s * pair.windows.sample_rate_hz < _CONVERGED_SAMPLES
        and across_window_m / range_m_per_s * head.carrier_hz < _CONVERGED_CYCLES
    )


@typed_kernel
def _range_changes_m(directions: Floats2D, change_m: Floats1D) -> tuple[float, float]:
    """The largest along any of (Q, 3) lines of sight, and the largest difference between two neighbours."""
    largest_m = 0.0
    difference_m = 0.0
    for q in range(len(directions)):
        direction = row(directions, q)
        previous = row(directions, max(q - 1, 0))
        largest_m = max(largest_m, abs(dot(direction, vector(change_m))))
        difference_m = max(difference_m, abs(dot(direction - previous, vector(change_m))))
    return largest_m, difference_m


@typed_kernel
def _step_residuals(
    delays: RpcDelays,
    same_row: Flags1D,
    geometry: PriorGeometry,
    range_m_per_s: float,
    surge_error_m: float,
    surge_sigma_m: float,
) -> StepResiduals:
    """The surge comes last, and only if its sigma is above zero."""
    most = delays.valid.size + 1
    window = np.empty(most, np.int64)
    distance_m = np.empty(most)
    sigma_m = np.empty(most)
    count = 0
    for p in range(len(same_row)):
        for q in range(len(geometry.depression_rad)):
            if same_row[p] and delays.valid[p, q]:
                window[count] = q
                distance_m[count] = (delays.expected_s[p, q] - delays.coarse_s[p, q]) * range_m_per_s
                sigma_m[count] = delays.coarse_sigma_s[p, q] * range_m_per_s
                count += 1

    regressors = np.empty((2, count))  # for sway and heave
    for n in range(count):
        sin, cos = sin_cos(geometry.depression_rad[window[n]])
        regressors[0, n] = cos
        regressors[1, n] = sin
    inliers, sigma_scale = screen_outliers(regressors, distance_m[:count], sigma_m[:count])

    direction = np.empty((count + 1, 3))
    kept = 0
    for n in range(count):
        if inliers[n]:
            put(direction, kept, row(geometry.line_of_sight, window[n]))
            distance_m[kept] = distance_m[n]
            sigma_m[kept] = sigma_m[n] * max(sigma_scale, _MIN_SIGMA_SCALE)
            kept += 1
    if surge_sigma_m > 0:
        put(direction, kept, row(geometry.row_axis, 0))
        distance_m[kept] = surge_error_m
        sigma_m[kept] = surge_sigma_m
        kept += 1
    return StepResiduals(direction[:kept], distance_m[:kept], sigma_m[:kept])

"""DPCA roll: a roll between two pings moves the top row and the bottom row by different amounts."""

import numpy as np

from rtsas.kernels.scalars import exp_j, phase_rad
from rtsas.kernels.typed import Floats1D, typed_kernel
from rtsas.messages import EchoRotation
from rtsas.navigation.delay.ping_pair import PingPair
from rtsas.navigation.rpc_delays import RpcDelays

_MIN_WINDOWS = 4
_MIN_RAD_PER_ROLL = 1.0  # of phase; with less, the rows lie along the line of sight


def roll_error(pair: PingPair, delays: RpcDelays, bias_rad: float) -> EchoRotation | None:
    """The roll between the pings, less the attitude sensor's. It is ambiguous past half a cycle between the rows.

    `bias_rad` is one sigma of the lasting error in one row's phase from ping to ping.
    """
    head = pair.head
    if head.rows < 2:
        return None
    top, *_, bottom = np.flatnonzero(head.same_row).tolist()
    # A roll to starboard turns the rows as a rise of the seafloor on that side would.
    slope_s_rad = head.crossed_rows[0, -1] @ delays.slope_s_rad / 2
    rad_per_roll = slope_s_rad * (-head.side * 2 * np.pi * head.carrier_hz)
    error_rad, sigma_rad, mean_rad_per_roll = _mean_roll(delays, top, bottom, rad_per_roll, head.carrier_hz)
    return EchoRotation(error_rad, sigma_rad, 2**0.5 * bias_rad / mean_rad_per_roll) if sigma_rad > 0 else None


@typed_kernel
def _mean_roll(
    delays: RpcDelays, top: int, bottom: int, rad_per_roll: Floats1D, carrier_hz: float
) -> tuple[float, float, float]:
    """From the phase of one pair of arrays less another's, in Q windows: the roll, its sigma and the rms slope.

    The sigma grows if the scatter exceeds the CRLB, and is zero if too few windows are valid.
    """
    windows = len(rad_per_roll)
    phase = np.zeros(windows)
    weights = np.zeros(windows)
    rad_per_s = 2 * np.pi * carrier_hz
    count = 0
    phasor = 0j
    for q in range(windows):
        if delays.valid[top, q] and delays.valid[bottom, q] and abs(rad_per_roll[q]) > _MIN_RAD_PER_ROLL:
            top_s = delays.delay_s[top, q] - delays.expected_s[top, q]
            phase[q] = rad_per_s * (delays.delay_s[bottom, q] - delays.expected_s[bottom, q] - top_s)
            weights[q] = 1 / (rad_per_s**2 * (delays.sigma_s[top, q] ** 2 + delays.sigma_s[bottom, q] ** 2))
            phasor += weights[q] * exp_j(phase[q])
            count += 1
    if count < _MIN_WINDOWS:
        return 0.0, 0.0, 0.0
    mean_phase = phase_rad(phasor)
    total_weight = information = weighted_sum = weighted_squares = 0.0
    for q in range(windows):
        unwrapped = phase[q] - 2 * np.pi * np.rint((phase[q] - mean_phase) / (2 * np.pi))
        total_weight += weights[q]
        information += weights[q] * rad_per_roll[q] ** 2
        weighted_sum += weights[q] * rad_per_roll[q] * unwrapped
        weighted_squares += weights[q] * unwrapped**2
    reduced_chi_square = (weighted_squares - weighted_sum**2 / information) / (count - 1)
    sigma_rad = np.sqrt(max(reduced_chi_square, 1.0) / information)
    return weighted_sum / information, sigma_rad, np.sqrt(information / total_weight)

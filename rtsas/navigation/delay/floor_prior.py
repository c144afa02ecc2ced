"""The coarse seafloor onto which the delay stage re-grids a head's echoes."""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.jit import inlined
from rtsas.kernels.scalars import clamp, median, sin_cos
from rtsas.kernels.typed import Contiguous, Flags1D, Floats1D, Floats2D, typed_kernel
from rtsas.messages import HeadDelays
from rtsas.navigation.rpc_delays import RpcDelays, rpc_delays
from rtsas.sonar import Head

_HEIGHT = 0  # in the plane's state: of the head above the seafloor
_SLOPE = 1  # downwards with ground range
_ALTIMETER_FLOOR_M = 1e-3  # keeps its sigma above zero

# These are empirical.
_FORGETTING_FACTOR = 0.7  # of the information, from ping to ping
_RELIEF_RAD = 0.02  # by which a real seafloor departs from any plane
_SLOPE_SIGMA = 0.3
_MIN_WINDOWS = 3
_ALTIMETER_SIGMA = 0.1  # of the height, as a measurement of the whole plane
_ALTIMETER_GATE = 0.3  # of the height, while the rows confirm the plane
_ALTIMETER_DEPRESSION_SIGMA_RAD = 0.05
_UNAIDED_DEPRESSION_SIGMA_RAD = 0.3
_FALLBACK_RATIO = 2  # a fallback height within this factor of the plane's is not worth trying


class _MeasuredDepressions(NamedTuple):
    """Each is (S,)."""

    range_m: Floats1D
    depression_rad: Floats1D
    sigma_rad: Floats1D


class _MeasuredHeights(NamedTuple):
    """Each is (S,)."""

    ground_range_m: Floats1D
    height_m: Floats1D
    sigma_m: Floats1D


class FloorPrior:
    """An information filter for a sloping plane under one head, from the altimeter and the coarse delays between rows.

    It only has to be near enough for the rows' echoes to stay coherent within a window.
    """

    def __init__(self) -> None:
        self._plane: Floats = np.zeros(2)
        self._information: Floats = np.zeros((2, 2))
        self.sigma_rad = np.inf  # of a depression
        self._confirmed = False  # by the rows, on the last ping
        self._fallback_m: float | None = None  # the height to try if the rows find nothing at this one

    def start_ping(self, head: Head, live_rows: int, altitude_m: float | None, boresight_height_m: float) -> None:
        self._information *= _FORGETTING_FACTOR
        confirmed = self._confirmed
        self._confirmed = False
        self._fallback_m = boresight_height_m if live_rows > 1 and (confirmed or altitude_m is not None) else None
        # A head with several rows falls back on the prior only if they are incoherent, which suggests it is wrong.
        trusted = altitude_m is not None and live_rows == 1
        self.sigma_rad = _ALTIMETER_DEPRESSION_SIGMA_RAD if trusted else _UNAIDED_DEPRESSION_SIGMA_RAD
        if altitude_m is None:
            if not self._information.any():
                self._plane[_HEIGHT] = boresight_height_m
            return
        height_m = altitude_m - head.tx_position_m[2]
        if not confirmed or abs(height_m - self._plane[_HEIGHT]) < _ALTIMETER_GATE * abs(height_m):
            # A reading that is far too low must not outweigh the rows by being small.
            sigma_m = _ALTIMETER_SIGMA * max(abs(height_m), boresight_height_m) + _ALTIMETER_FLOOR_M
            _fuse_heights(
                self._plane, self._information, _MeasuredHeights(np.zeros(1), np.array([height_m]), np.array([sigma_m]))
            )

    def try_fallback(self) -> bool:
        """Restart, once in a ping, at the height where the boresight meets mid-swath. Returns whether it did."""
        height_m = self._fallback_m
        self._fallback_m = None
        if height_m is None or height_m / _FALLBACK_RATIO < self._plane[_HEIGHT] < _FALLBACK_RATIO * height_m:
            return False
        self._plane = np.array([height_m, 0.0])
        self._information = np.zeros((2, 2))
        return True

    def depression_rad(self, range_m: Floats) -> Floats:
        """At which each slant range meets the plane; perpendicular to it for those that fall short."""
        return _depressions_rad(self._plane, range_m)

    def update(self, delays: HeadDelays, sound_speed_m_s: float) -> float | None:
        """From the rows' coarse delays. Returns the largest change in depression, or None if they are too few."""
        range_m = delays.travel_s * (sound_speed_m_s / 2)
        measured = _measure_depressions(rpc_delays(delays), delays.head.between_pings, range_m, delays.depression_rad)
        if len(measured.range_m) < _MIN_WINDOWS:
            return None
        self._confirmed = True
        return _fuse_depressions(self._plane, self._information, measured)


@typed_kernel
def _depressions_rad(plane: Contiguous[Floats1D], range_m: Floats1D) -> Floats:
    tilt_rad = np.arctan(plane[_SLOPE])
    out = np.empty(len(range_m))
    perpendicular_m = plane[_HEIGHT] * np.cos(tilt_rad)
    for n in range(len(range_m)):
        out[n] = tilt_rad + np.arcsin(clamp(perpendicular_m / max(range_m[n], 1e-9), -1.0, 1.0))
    return out


@typed_kernel
def _measure_depressions(
    delays: RpcDelays, between_pings: Flags1D, range_m: Floats1D, prior_rad: Floats1D
) -> _MeasuredDepressions:
    """In those of the Q windows where the coarse delays between rows of one ping give one to better than a radian."""
    kept_range_m = np.empty(len(range_m))
    depression_rad = np.empty(len(range_m))
    sigma_rad = np.empty(len(range_m))
    count = 0
    for q in range(len(range_m)):
        information = 0.0
        weighted_residual = 0.0
        for p in range(len(between_pings)):
            if delays.valid[p, q] and not between_pings[p]:
                weight = delays.slope_s_rad[p, q] / delays.coarse_sigma_s[p, q] ** 2
                information += weight * delays.slope_s_rad[p, q]
                weighted_residual += weight * (delays.coarse_s[p, q] - delays.expected_s[p, q])
        if information > 1:
            kept_range_m[count] = range_m[q]
            depression_rad[count] = prior_rad[q] + weighted_residual / information
            sigma_rad[count] = 1 / np.sqrt(information)
            count += 1
    return _MeasuredDepressions(kept_range_m[:count], depression_rad[:count], sigma_rad[:count])


@inlined
def _add_measurement(
    information: Floats, plane: Floats, jacobian: tuple[float, float], value: float, sigma: float
) -> tuple[float, float]:
    """Add a measurement of `jacobian` @ `plane` to the information matrix. Returns its information vector."""
    for i in range(2):
        for j in range(2):
            information[i, j] += jacobian[i] * jacobian[j] / sigma**2
    weighted = (value - jacobian[_HEIGHT] * plane[_HEIGHT] - jacobian[_SLOPE] * plane[_SLOPE]) / sigma**2
    return weighted * jacobian[_HEIGHT], weighted * jacobian[_SLOPE]


@typed_kernel
def _fuse_heights(plane: Contiguous[Floats1D], information: Contiguous[Floats2D], measured: _MeasuredHeights) -> None:
    """Update in place, with a pseudo-measurement that the plane is level."""
    height_rhs, slope_rhs = _add_measurement(information, plane, (0.0, 1.0), 0.0, _SLOPE_SIGMA)
    for n in range(len(measured.height_m)):
        jacobian = 1.0, measured.ground_range_m[n]
        rhs = _add_measurement(information, plane, jacobian, measured.height_m[n], measured.sigma_m[n])
        height_rhs += rhs[_HEIGHT]
        slope_rhs += rhs[_SLOPE]
    determinant = information[0, 0] * information[1, 1] - information[0, 1] ** 2
    plane[_HEIGHT] += (information[1, 1] * height_rhs - information[0, 1] * slope_rhs) / determinant
    plane[_SLOPE] += (information[0, 0] * slope_rhs - information[0, 1] * height_rhs) / determinant


@typed_kernel
def _fuse_depressions(
    plane: Contiguous[Floats1D], information: Contiguous[Floats2D], measured: _MeasuredDepressions
) -> float:
    """Update in place. Returns the largest change in the plane's depression at the measured ranges."""
    count = len(measured.range_m)
    before_rad = _depressions_rad(plane, measured.range_m)
    residual_rad = np.empty(count)
    for n in range(count):
        residual_rad[n] = measured.depression_rad[n] - before_rad[n]
    median_rad = median(residual_rad)
    heights = _MeasuredHeights(np.empty(count), np.empty(count), np.empty(count))
    for n in range(count):
        sin, cos = sin_cos(measured.depression_rad[n])
        range_m = measured.range_m[n]
        # A residual far from the median widens its own sigma, so that outliers count for little.
        sigma_rad = np.sqrt(measured.sigma_rad[n] ** 2 + _RELIEF_RAD**2 + ((residual_rad[n] - median_rad) / 2) ** 2)
        heights.ground_range_m[n] = range_m * cos
        heights.height_m[n] = range_m * sin
        heights.sigma_m[n] = range_m * sigma_rad
    _fuse_heights(plane, information, heights)
    change_rad = 0.0
    for n, after_rad in enumerate(_depressions_rad(plane, measured.range_m)):
        change_rad = max(change_rad, abs(after_rad - before_rad[n]))
    return change_rad

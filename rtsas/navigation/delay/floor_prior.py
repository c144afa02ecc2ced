"""The rough seafloor on which the delay stage lays a head's echoes."""

import numpy as np

from rtsas.arrays import Flags, Floats
from rtsas.kernels.jit import inlined, kernel
from rtsas.kernels.scalars import clamp, median, sin_cos
from rtsas.messages import HeadDelays
from rtsas.sonar import Head

_KEEP = 0.7  # of what earlier pings said
_RELIEF_RAD = 0.02  # by which a real seafloor leaves any plane
_SLOPE_SIGMA = 0.3
_MIN_WINDOWS = 3


class FloorPrior:
    """A sloping plane under one head, from the altimeter and the coarse delays between rows.

    It only has to be near enough for the rows' echoes to stay coherent within a window.
    """

    def __init__(self) -> None:
        self._plane: Floats = np.zeros(2)  # height of the head above the seafloor, and slope down and outwards
        self._information: Floats = np.zeros((2, 2))
        self.sigma_rad = np.inf
        self._confirmed = False  # by the rows, on the last ping
        self._fallback_m: float | None = None  # the height to try if the altimeter's leads nowhere

    def start_ping(self, head: Head, altitude_m: float | None, aimed_m: float) -> None:
        self._information *= _KEEP
        confirmed = self._confirmed
        self._confirmed = False
        self._fallback_m = aimed_m if head.rows > 1 and (confirmed or altitude_m is not None) else None
        # A head that has rows and cannot use them has reason to doubt any prior.
        self.sigma_rad = 0.05 if altitude_m is not None and head.rows == 1 else 0.3
        height_m = None if altitude_m is None else altitude_m - head.tx_position_m[2]
        if height_m is None:
            if not self._information.any():
                self._plane[0] = aimed_m
        elif not confirmed or abs(height_m - self._plane[0]) < 0.3 * abs(height_m):
            _absorb(self._plane, self._information, np.array([[0.0, height_m, 0.1 * abs(height_m) + 1e-3]]))

    def try_another(self) -> bool:
        """The rows found nothing. Once in a ping, go to where the boresight meets mid-swath, if that is elsewhere."""
        height_m = self._fallback_m
        self._fallback_m = None
        if height_m is None or 0.5 * height_m < self._plane[0] < 2 * height_m:
            return False
        self._plane = np.array([height_m, 0.0])
        self._information = np.zeros((2, 2))
        return True

    def depression_rad(self, range_m: Floats) -> Floats:
        """Where each range meets the plane; straight down for those that fall short of it."""
        return _depressions_rad(self._plane, range_m)

    def learn(self, delays: HeadDelays, sound_speed_m_s: float) -> float | None:
        """From the rows' coarse delays. Gives the radians that the plane moved by; None if they said too little."""
        measured = delays.valid, delays.coarse_s - delays.expected_s, delays.coarse_sigma_s, delays.slope_s_rad
        range_m = delays.travel_s * (sound_speed_m_s / 2)
        seen = _angles_seen(delays.head.between_pings, *measured, range_m, delays.depression_rad)
        if len(seen) < _MIN_WINDOWS:
            return None
        self._confirmed = True
        return _update(self._plane, self._information, seen)


@kernel("f8[::1](f8[::1], f8[:])")
def _depressions_rad(plane: Floats, range_m: Floats) -> Floats:
    tilt_rad = np.arctan(plane[1])
    out = np.empty(len(range_m))
    square_m = plane[0] * np.cos(tilt_rad)
    for n in range(len(range_m)):
        out[n] = tilt_rad + np.arcsin(clamp(square_m / max(range_m[n], 1e-9), -1.0, 1.0))
    return out


@kernel("f8[:, ::1](b1[:], b1[:, :], f8[:, :], f8[:, :], f8[:, :], f8[:], f8[:])")
def _angles_seen(
    between_pings: Flags,
    valid: Flags,
    misfit_s: Floats,
    sigma_s: Floats,
    slope_s_rad: Floats,
    range_m: Floats,
    prior_rad: Floats,
) -> Floats:
    """(S, 3) the range, depression and its sigma in those of Q windows where the rows of one ping give one."""
    seen = np.empty((len(range_m), 3))
    count = 0
    for q in range(len(range_m)):
        information = pull = 0.0
        for p in range(len(valid)):
            if valid[p, q] and not between_pings[p]:
                weight = slope_s_rad[p, q] / sigma_s[p, q] ** 2
                information = information + weight * slope_s_rad[p, q]
                pull = pull + weight * misfit_s[p, q]
        if information > 1:
            seen[count, 0] = range_m[q]
            seen[count, 1] = prior_rad[q] + pull / information
            seen[count, 2] = 1 / np.sqrt(information)
            count = count + 1
    return seen[:count]


@inlined
def _add(
    information: Floats, plane: Floats, point: tuple[float, float], value: float, sigma: float
) -> tuple[float, float]:
    """Takes one measurement of `point` @ `plane` into the information, and gives its pull."""
    for i in range(2):
        for j in range(2):
            information[i, j] += point[i] * point[j] / sigma**2
    pull = (value - point[0] * plane[0] - point[1] * plane[1]) / sigma**2
    return pull * point[0], pull * point[1]


@kernel("void(f8[::1], f8[:, ::1], f8[:, ::1])")
def _absorb(plane: Floats, information: Floats, heights_m: Floats) -> None:
    """Takes in (N, 3): ground range, the height there, and its sigma."""
    a, b = _add(information, plane, (0.0, 1.0), 0.0, _SLOPE_SIGMA)
    for n in range(len(heights_m)):
        pull = _add(information, plane, (1.0, heights_m[n, 0]), heights_m[n, 1], heights_m[n, 2])
        a = a + pull[0]
        b = b + pull[1]
    determinant = information[0, 0] * information[1, 1] - information[0, 1] ** 2
    plane[0] += (information[1, 1] * a - information[0, 1] * b) / determinant
    plane[1] += (information[0, 0] * b - information[0, 1] * a) / determinant


@kernel("f8(f8[::1], f8[:, ::1], f8[:, ::1])")
def _update(plane: Floats, information: Floats, seen: Floats) -> float:
    before_rad = _depressions_rad(plane, seen[:, 0])
    misfit_rad = np.empty(len(seen))
    heights_m = np.empty_like(seen)
    for n in range(len(seen)):
        misfit_rad[n] = seen[n, 1] - before_rad[n]
    typical_rad = median(misfit_rad)
    moved_rad = 0.0
    for n in range(len(seen)):
        (sin, cos) = sin_cos(seen[n, 1])
        range_m = seen[n, 0]
        sigma_rad = np.sqrt(seen[n, 2] ** 2 + _RELIEF_RAD**2 + ((misfit_rad[n] - typical_rad) / 2) ** 2)
        heights_m[n, 0] = range_m * cos
        heights_m[n, 1] = range_m * sin
        heights_m[n, 2] = range_m * sigma_rad
    _absorb(plane, information, heights_m)
    for n, after_rad in enumerate(_depressions_rad(plane, seen[:, 0])):
        moved_rad = max(moved_rad, abs(after_rad - before_rad[n]))
    return moved_rad

"""A sounding's vertical uncertainty."""

import math

import numpy as np

from rtsas.arrays import Floats
from rtsas.bathymetry.arrivals import Arrivals
from rtsas.bathymetry.prior import Profile
from rtsas.config import BathymetryConfig
from rtsas.kernels.jit import inlined, kernel
from rtsas.kernels.scalars import clamp, interpolated, sin_cos
from rtsas.messages import Context, Navigation
from rtsas.sonar import Head

_ABOVE_PROFILE_PER_S, _BELOW_PROFILE_PER_S = 0.1, 0.03  # one sigma of the gradient where it was not measured


def sigma_down_m(
    found: Arrivals, floor: Profile, head: Head, context: Context, navigation: Navigation, config: BathymetryConfig
) -> Floats:
    """Phase noise, relief within the patch, roll, pitch, sound speed, the vehicle's own depth and the datum."""
    water = context.sound_speed
    attitude = context.attitude
    arrived = (found.range_m, found.depression_rad)
    _, out_m, down_m = (head.rows_m[-1] - head.rows_m[0]).tolist()
    normal_rad = math.atan2(-head.side * out_m, down_m) + head.side * navigation.angles_rad[0]
    tilts_rad = np.maximum(attitude.sigma_rad, attitude.jitter_rad)
    leg_m = found.point_m - navigation.position_m
    pointing = _pointing(
        *arrived,
        found.sigma_rad,
        leg_m,
        navigation.angles_rad[2],
        tilts_rad,
        floor.range_m,
        floor.down_m,
        config.patch_m / 2,
    )
    depths_m = found.origin_m[:, 2], found.point_m[:, 2], water.profile_depth_m
    refraction = _refraction(*arrived, *depths_m, normal_rad, water.sigma_m_s) / water.at_sonar_m_s**2
    return np.sqrt(pointing + refraction + (navigation.position_sigma_m[2] ** 2 + config.datum_sigma_m**2))


@inlined
def _slope(known_m: Floats, down_m: Floats, range_m: float, sin: float, cos: float) -> float:
    """Metres down for each metre of ground range, at a point on a profile."""
    fall = (interpolated(1.005 * range_m, known_m, down_m) - interpolated(0.995 * range_m, known_m, down_m)) / (
        0.01 * range_m
    )
    return clamp(fall * cos / max(1 - fall * sin, 0.1), -2.0, 2.0)


@kernel("f8[::1](f8[:], f8[:], f8[:], f8[:, :], f8, f8[:], f8[:], f8[:], f8)")
def _pointing(
    range_m: Floats,
    depression_rad: Floats,
    sigma_rad: Floats,
    leg_m: Floats,
    heading_rad: float,
    tilts_rad: Floats,
    known_m: Floats,
    down_m: Floats,
    half_m: float,
) -> Floats:
    """The variance from relief and from angles. A slope turns an error in ground range into one in depth."""
    variance = np.empty(len(range_m))
    (east, north) = sin_cos(heading_rad)
    for n, at_m in enumerate(range_m):
        sin, cos = sin_cos(depression_rad[n])
        tilt_m = _slope(known_m, down_m, at_m, sin, cos) * at_m * sin
        ahead_m = leg_m[n, 0] * north + leg_m[n, 1] * east
        abeam_m = leg_m[n, 1] * north - leg_m[n, 0] * east
        # A patch measures only its mean, which lies this far from its middle.
        ends_m = interpolated(at_m - half_m, known_m, down_m) + interpolated(at_m + half_m, known_m, down_m)
        bend_m = (ends_m - 2 * interpolated(at_m, known_m, down_m)) / 6
        variance[n] = ((at_m * cos) ** 2 + tilt_m**2) * sigma_rad[n] ** 2 + bend_m**2
        variance[n] += (abeam_m**2 + tilt_m**2) * tilts_rad[0] ** 2 + (ahead_m * tilts_rad[1]) ** 2
    return variance


@kernel("f8[::1](f8[:], f8[:], f8[:], f8[:], f8[:], f8, f8)")
def _refraction(
    range_m: Floats,
    depression_rad: Floats,
    from_m: Floats,
    to_m: Floats,
    profile_depth_m: Floats,
    normal_rad: float,
    sigma_m_s: float,
) -> Floats:
    """The variance from a wrong sound speed, times the square of that speed.

    An error at the sonar scales the range, and steers the angle away from the rows' normal. A gradient that is out by
    g moves a ray's end by g (height² - ground²) / 2c. The profile is taken to be out by the sensor's sigma between
    the sonar and the seafloor, and by more beyond its ends.
    """
    variance = np.empty(len(range_m))
    span_m = 0.05
    for n, at_m in enumerate(range_m):
        sin, cos = sin_cos(depression_rad[n])
        span_m = max(span_m, abs(at_m * sin), 0.05 * at_m * cos)
    for n, at_m in enumerate(range_m):
        (sin, cos) = sin_cos(depression_rad[n])
        gradient = (sigma_m_s / span_m) ** 2
        if len(profile_depth_m) > 1:
            top_m = min(from_m[n], to_m[n])
            bottom_m = max(from_m[n], to_m[n])
            above = clamp((profile_depth_m[0] - top_m) / max(bottom_m - top_m, 1e-9), 0.0, 1.0)
            below = clamp((bottom_m - profile_depth_m[-1]) / max(bottom_m - top_m, 1e-9), 0.0, 1.0)
            # A gradient near the sonar bends all the rest of the ray.
            gradient += (_ABOVE_PROFILE_PER_S * above * (2 - above)) ** 2 + (_BELOW_PROFILE_PER_S * below**2) ** 2
        at_sonar = at_m * (sin + cos * np.tan(depression_rad[n] - normal_rad)) * sigma_m_s
        variance[n] = at_sonar**2 + gradient * (at_m**2 * (sin**2 - cos**2) / 2) ** 2
    return variance

"""A sounding's total vertical uncertainty."""

import math
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.bathymetry.arrivals import Arrivals
from rtsas.bathymetry.prior import DepthProfile
from rtsas.config import BathymetryConfig
from rtsas.kernels.jit import inlined
from rtsas.kernels.scalars import clamp, interpolated, sin_cos
from rtsas.kernels.typed import Floats1D, Floats2D, typed_kernel
from rtsas.messages import Context, Navigation
from rtsas.sonar import Head

# These are empirical.
_GRADIENT_SIGMA_ABOVE_PER_S = 0.1  # of the sound speed, above the measured profile
_GRADIENT_SIGMA_BELOW_PER_S = 0.03
_MIN_GRADIENT_SPAN_M = 0.05  # the least depth over which the profile's error is spread
_MIN_GRADIENT_SPAN_RATIO = 0.05  # the same, over the ground range
_SLOPE_SPAN = 0.01  # of the range, over which the seafloor's slope is taken
_MAX_SLOPE = 2.0
_MIN_FORESHORTENING = 0.1


class _SoundingRays(NamedTuple):
    """The fields of `Arrivals` that place S soundings."""

    origin_m: Floats2D
    point_m: Floats2D
    range_m: Floats1D
    depression_rad: Floats1D
    sigma_rad: Floats1D


class _VehicleFrame(NamedTuple):
    position_m: Floats1D  # (3,)
    heading_rad: float
    attitude_sigma_rad: Floats1D  # (3,) roll, pitch, heading


def sigma_down_m(
    arrivals: Arrivals,
    floor: DepthProfile,
    head: Head,
    context: Context,
    navigation: Navigation,
    config: BathymetryConfig,
) -> Floats:
    """(S,) from phase noise, relief within the patch, roll, pitch, sound speed, the vehicle's depth and the datum."""
    sound_speed = context.sound_speed
    attitude_sigma_rad = np.maximum(context.attitude.sigma_rad, context.attitude.jitter_rad)
    rays = _SoundingRays(
        arrivals.origin_m, arrivals.point_m, arrivals.range_m, arrivals.depression_rad, arrivals.sigma_rad
    )
    vehicle = _VehicleFrame(navigation.position_m, navigation.angles_rad[2], attitude_sigma_rad)
    pointing_m2 = _pointing_variance(rays, vehicle, floor.range_m, floor.down_m, config.patch_m / 2)

    _, baseline_starboard_m, baseline_down_m = (head.rows_m[-1] - head.rows_m[0]).tolist()
    normal_rad = math.atan2(-head.side * baseline_starboard_m, baseline_down_m) + head.side * navigation.angles_rad[0]
    refraction = _refraction_variance(rays, sound_speed.profile_depth_m, normal_rad, sound_speed.sigma_m_s)
    refraction_m2 = refraction / sound_speed.at_sonar_m_s**2
    return np.sqrt(pointing_m2 + refraction_m2 + (navigation.position_sigma_m[2] ** 2 + config.datum_sigma_m**2))


@inlined
def _across_track_slope(floor_range_m: Floats, floor_down_m: Floats, range_m: float, sin: float, cos: float) -> float:
    """Metres down for each metre of ground range, at a slant range and the sine and cosine of its depression."""
    far_m = interpolated((1 + _SLOPE_SPAN / 2) * range_m, floor_range_m, floor_down_m)
    near_m = interpolated((1 - _SLOPE_SPAN / 2) * range_m, floor_range_m, floor_down_m)
    per_slant_range = (far_m - near_m) / (_SLOPE_SPAN * range_m)
    return clamp(per_slant_range * cos / max(1 - per_slant_range * sin, _MIN_FORESHORTENING), -_MAX_SLOPE, _MAX_SLOPE)


@typed_kernel
def _pointing_variance(
    rays: _SoundingRays, vehicle: _VehicleFrame, floor_range_m: Floats1D, floor_down_m: Floats1D, half_patch_m: float
) -> Floats1D:
    """(S,) from relief and from errors in angle. A slope turns an error in ground range into one in depth."""
    variance = np.empty(len(rays.range_m))
    sin_heading, cos_heading = sin_cos(vehicle.heading_rad)
    sigma_rad = vehicle.attitude_sigma_rad
    for n, range_m in enumerate(rays.range_m):
        sin, cos = sin_cos(rays.depression_rad[n])
        by_slope_m = _across_track_slope(floor_range_m, floor_down_m, range_m, sin, cos) * range_m * sin  # per radian
        north_m = rays.point_m[n, 0] - vehicle.position_m[0]
        east_m = rays.point_m[n, 1] - vehicle.position_m[1]
        ahead_m = north_m * cos_heading + east_m * sin_heading
        abeam_m = east_m * cos_heading - north_m * sin_heading
        # A patch measures only its mean depth, which on a curved seafloor differs from that of its middle.
        near_m = interpolated(range_m - half_patch_m, floor_range_m, floor_down_m)
        far_m = interpolated(range_m + half_patch_m, floor_range_m, floor_down_m)
        curvature_m = (near_m + far_m - 2 * interpolated(range_m, floor_range_m, floor_down_m)) / 6
        variance[n] = ((range_m * cos) ** 2 + by_slope_m**2) * rays.sigma_rad[n] ** 2 + curvature_m**2
        variance[n] += (abeam_m**2 + by_slope_m**2) * sigma_rad[0] ** 2 + (ahead_m * sigma_rad[1]) ** 2
    return variance


@typed_kernel
def _refraction_variance(
    rays: _SoundingRays, profile_depth_m: Floats1D, normal_rad: float, sigma_m_s: float
) -> Floats1D:
    """(S,) from a wrong sound speed, times the square of that speed. `normal_rad` is the rows' normal's depression.

    An error at the sonar scales the range, and steers the angle away from the rows' normal. A gradient that is out by
    g moves a ray's end by g (height² - ground²) / 2c. The profile is taken to be out by the sensor's sigma between
    the sonar and the seafloor, and by more beyond its ends.
    """
    variance = np.empty(len(rays.range_m))
    span_m = _MIN_GRADIENT_SPAN_M
    for n, range_m in enumerate(rays.range_m):
        sin, cos = sin_cos(rays.depression_rad[n])
        span_m = max(span_m, abs(range_m * sin), _MIN_GRADIENT_SPAN_RATIO * range_m * cos)
    for n, range_m in enumerate(rays.range_m):
        sin, cos = sin_cos(rays.depression_rad[n])
        gradient_variance = (sigma_m_s / span_m) ** 2
        if len(profile_depth_m) > 1:
            top_m = min(rays.origin_m[n, 2], rays.point_m[n, 2])
            bottom_m = max(rays.origin_m[n, 2], rays.point_m[n, 2])
            # The fractions of the ray that lie outside the profile. A gradient near the sonar bends all the rest.
            above = clamp((profile_depth_m[0] - top_m) / max(bottom_m - top_m, 1e-9), 0.0, 1.0)
            below = clamp((bottom_m - profile_depth_m[-1]) / max(bottom_m - top_m, 1e-9), 0.0, 1.0)
            above_per_s = _GRADIENT_SIGMA_ABOVE_PER_S * above * (2 - above)
            below_per_s = _GRADIENT_SIGMA_BELOW_PER_S * below**2
            gradient_variance += above_per_s**2 + below_per_s**2
        at_sonar = range_m * (sin + cos * np.tan(rays.depression_rad[n] - normal_rad)) * sigma_m_s
        variance[n] = at_sonar**2 + gradient_variance * (range_m**2 * (sin**2 - cos**2) / 2) ** 2
    return variance

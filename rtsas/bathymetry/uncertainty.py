"""A sounding's vertical uncertainty."""

import numpy as np

from rtsas.arrays import Floats
from rtsas.bathymetry.arrivals import Arrivals
from rtsas.bathymetry.prior import Profile
from rtsas.config import BathymetryConfig
from rtsas.geometry import world_from_body
from rtsas.messages import Context, Navigation, SoundSpeed
from rtsas.sonar import Head

_ABOVE_PROFILE_PER_S, _BELOW_PROFILE_PER_S = 0.1, 0.03  # one sigma of the gradient where it was not measured


def sigma_down_m(
    found: Arrivals, floor: Profile, head: Head, context: Context, navigation: Navigation, config: BathymetryConfig
) -> Floats:
    """Phase noise, relief within the patch, roll, pitch, sound speed, the vehicle's own depth and the datum."""
    slope = floor.slope(found.range_m, found.depression_rad)  # turns an error in ground range into one in depth
    water, attitude = context.sound_speed, context.attitude
    ground_m, height_m = found.ground_m, found.range_m * np.sin(found.depression_rad)
    lever_m = np.hypot(ground_m, slope * height_m)
    world_from_level = world_from_body(navigation.angles_rad * [0, 0, 1])
    ahead_m, abeam_m, _ = ((found.point_m - navigation.position_m) @ world_from_level).T
    roll_rad, pitch_rad = np.maximum(attitude.sigma_rad, attitude.jitter_rad)[:2]

    # An error in the sound speed at the sonar scales the range, and steers the angle away from the rows' normal.
    _, out_m, down_m = head.rx_position_m[-1].mean(axis=0) - head.rx_position_m[0].mean(axis=0)
    normal_rad = np.arctan2(-head.side * out_m, down_m) + head.side * navigation.angles_rad[0]
    at_sonar_m = (height_m + ground_m * np.tan(found.depression_rad - normal_rad)) * water.sigma_m_s
    errors_m = (
        lever_m * found.sigma_rad,
        floor.bend_m(found.range_m, config.patch_m / 2),
        np.hypot(abeam_m, slope * height_m) * roll_rad,
        ahead_m * pitch_rad,
        at_sonar_m / water.at_sonar_m_s,
        _bending_m_m_s(found, ground_m, height_m, water) / water.at_sonar_m_s,
    )
    return np.sqrt(np.sum(np.square(errors_m), axis=0) + navigation.position_sigma_m[2] ** 2 + config.datum_sigma_m**2)


def _bending_m_m_s(found: Arrivals, ground_m: Floats, height_m: Floats, water: SoundSpeed) -> Floats:
    """The depth error from a wrong gradient, times the sound speed.

    A gradient that is out by g moves a ray's end by g (height² - ground²) / 2c. The profile is taken to be out by the
    sensor's sigma between the sonar and the seafloor, and by more beyond its ends.
    """
    span_m = max(float(np.abs(height_m).max(initial=0)), 0.05 * float(ground_m.max(initial=1)))
    unmeasured_per_s = np.zeros(len(found))
    if len(water.profile_depth_m) > 1:
        top_m, bottom_m = np.sort([found.point_m[:, 2], found.origin_m[:, 2]], axis=0)
        outside_m = np.array([water.profile_depth_m[0] - top_m, bottom_m - water.profile_depth_m[-1]])
        above, below = np.clip(outside_m / np.maximum(bottom_m - top_m, 1e-9), 0, 1)
        # A gradient near the sonar bends all the rest of the ray.
        unmeasured_per_s = np.hypot(_ABOVE_PROFILE_PER_S * above * (2 - above), _BELOW_PROFILE_PER_S * below**2)
    gradient = np.hypot(water.sigma_m_s / span_m, unmeasured_per_s)
    return gradient * (height_m**2 - ground_m**2) / 2

"""Our velocity as a DVL would give it to the INS."""

import numpy as np

from rtsas.arrays import cross
from rtsas.config import VelocityConfig
from rtsas.messages import Navigation
from rtsas.vehicle.dvl import pd6_text, water_linked_text


def velocity_text(navigation: Navigation, output: VelocityConfig, interval_s: float, latency_s: float) -> str:
    """It is true at the ping's time, and was worked out `latency_s` after that."""
    body = navigation.body
    velocity_m_s = body.velocity_m_s + cross(body.turn_rad_s, np.array(output.lever_arm_m))
    altitude_m = body.altitude_m and body.altitude_m - output.lever_arm_m[2]
    if output.format == "pd6":
        valid_m_s = velocity_m_s if body.valid else None
        return pd6_text(navigation.time_s, valid_m_s, altitude_m, body.sound_speed_m_s, output.pd6_z == "down")
    times_s = navigation.time_s, navigation.time_s + latency_s
    return water_linked_text(times_s, interval_s, velocity_m_s, body.covariance, altitude_m, body.valid)

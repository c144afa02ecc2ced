"""Constant-gradient ray tracing through a sound-speed profile (Sæbø 2010, 5.1.5)."""

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.jit import kernel
from rtsas.messages import SoundSpeed

PRESSURE_GRADIENT_PER_S = 0.0165
_EXTENSION_M = 12_000.0
_MAX_LAYERS = 20_000  # crossed by one ray; one trapped in a duct could go on for ever


def refract(origin_m: Floats, straight_m: Floats, water: SoundSpeed) -> Floats:
    """Where (S, 3) points really are, if straight rays at the sonar's sound speed from `origin_m` put them there.

    The profile is shifted to agree with the sound speed at the sonar, which set the angle of arrival.
    Above its top the speed is constant, and below its end it rises as pressure alone would raise it.
    """
    if len(water.profile_depth_m) < 2 or not len(straight_m):
        return straight_m
    depth_m = np.append(water.profile_depth_m, water.profile_depth_m[-1] + _EXTENSION_M)
    speed_m_s = np.append(water.profile_speed_m_s, water.profile_speed_m_s[-1] + PRESSURE_GRADIENT_PER_S * _EXTENSION_M)
    speed_m_s = speed_m_s + water.at_sonar_m_s - np.interp(origin_m[:, 2].mean(), depth_m, speed_m_s)
    leg_m = straight_m - origin_m
    ground_m = np.hypot(leg_m[:, 0], leg_m[:, 1])
    seconds = np.hypot(ground_m, leg_m[:, 2]) / water.at_sonar_m_s
    out_m, down_m = trace(depth_m, speed_m_s, origin_m[:, 2], np.arctan2(leg_m[:, 2], ground_m), seconds)
    return np.column_stack([origin_m[:, :2] + leg_m[:, :2] * (out_m / ground_m)[:, None], down_m])


@kernel("UniTuple(f8[::1], 2)(f8[:], f8[:], f8[:], f8[:], f8[:])")
def trace(
    depth_m: Floats, speed_m_s: Floats, start_m: Floats, depression_rad: Floats, seconds: Floats
) -> tuple[Floats, Floats]:
    """Ground range and depth of rays that leave depths `start_m` at those angles, after so many seconds.

    In a layer of gradient g, atanh(sin(depression)) falls by g each second, turning rays included.
    """
    out_m = np.zeros(len(seconds))
    down_m = start_m.copy()
    for ray in range(len(seconds)):
        left_s = seconds[ray]
        sine = np.sin(depression_rad[ray])
        speed = np.interp(down_m[ray], depth_m, speed_m_s)
        snell = np.cos(depression_rad[ray]) / speed
        layer = np.searchsorted(depth_m, down_m[ray])  # between depth_m[layer - 1] and depth_m[layer]
        for _ in range(_MAX_LAYERS):
            top_m = depth_m[layer - 1] if layer > 0 else -np.inf
            bottom_m = depth_m[layer] if layer < len(depth_m) else np.inf
            inside = 0 < layer < len(depth_m)
            gradient = (speed_m_s[layer] - speed_m_s[layer - 1]) / (bottom_m - top_m) if inside else 0.0
            if abs(gradient) < 1e-6:
                downwards = sine > 0
                time_s = ((bottom_m if downwards else top_m) - down_m[ray]) / (speed * sine) if sine else np.inf
                time_s = min(max(time_s, 0.0), left_s)
                out_m[ray] += snell * speed * speed * time_s
                down_m[ray] += speed * sine * time_s
            else:
                # The ray leaves by the side it is heading for, unless it turns before it gets there.
                downwards = sine > 0 or (sine == 0 and gradient < 0)
                if snell * speed_m_s[layer if downwards else layer - 1] >= 1:
                    downwards = not downwards
                leaving = np.sqrt(max(1 - (snell * speed_m_s[layer if downwards else layer - 1]) ** 2, 0.0))
                time_s = (np.arctanh(sine) - np.arctanh(leaving if downwards else -leaving)) / gradient
                time_s = min(max(time_s, 0.0), left_s)
                after = np.tanh(np.arctanh(sine) - gradient * time_s)
                speed_after = np.sqrt(1 - after * after) / snell
                out_m[ray] += (sine - after) / (snell * gradient)
                down_m[ray] += (speed_after - speed) / gradient
                sine = after
                speed = speed_after
            left_s -= time_s
            if left_s <= 0:
                break
            layer += 1 if downwards else -1
        out_m[ray] += speed * max(left_s, 0.0)  # one that is still trapped runs along its duct
    return out_m, down_m

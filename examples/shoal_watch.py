"""A node of your own. It reports soundings that are too shallow, and raises an alarm on the ship's page.

rtsas run examples/shoal_watch.toml
"""

import numpy as np

import rtsas

QUIET_S = 10.0  # after the last shoal, until the alarm ends


class ShoalWatch(rtsas.Node):
    inputs = ("soundings",)

    def __init__(self, least_depth_m: float) -> None:
        self.least_depth_m = least_depth_m
        self.now_s, self.shoal_s, self.shoals = 0.0, -np.inf, 0

    def process(self, message: rtsas.Soundings) -> dict[str, float] | None:
        self.now_s = message.time_s
        points_m = np.vstack([np.empty((0, 3)), *(head.position_m for head in message.heads)])
        if not (message.from_surface and (points_m[:, 2] < self.least_depth_m).any()):
            return None
        self.shoal_s, self.shoals = message.time_s, self.shoals + 1
        north_m, east_m, down_m = points_m[points_m[:, 2].argmin()]
        return {"ping": message.number, "north_m": north_m, "east_m": east_m, "depth_m": down_m}

    def alarms(self) -> list[str]:
        return [f"shallower than {self.least_depth_m:g} m"] if self.now_s - self.shoal_s < QUIET_S else []

    def end_survey(self) -> dict[str, int]:
        shoals, self.shoals, self.shoal_s = self.shoals, 0, -np.inf
        return {"pings_with_shoals": shoals}

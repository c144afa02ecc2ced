"""Takes recorded pings apart into what the vehicle sent, so that another installation model can be applied.

A recording holds the attitude only while the sonar listened. Between two pings it is interpolated.
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial import polynomial

from rtsas.arrays import Floats
from rtsas.ingest.rewiring import Rewiring
from rtsas.installation import AS_DRAWN
from rtsas.messages import Attitude, Context, Depth, Dvl, Fix, Ping, Position, RawPing

# These are empirical.
_MAX_BRIDGE_S = 1.0
_BRIDGE_ORDER = 4
_SAMPLE_SPACING_S = 0.005

SensorMessage = Attitude | Dvl | Depth | Position | Fix


class Unrecorder:
    def __init__(self) -> None:
        self._rewiring = Rewiring(AS_DRAWN)
        self._earlier: tuple[Floats, Floats] | None = None  # the last ping's attitude: times and degrees

    def ping(self, ping: Ping) -> RawPing:
        """Its heads keep the mounting corrections that they were recorded with."""
        if self._rewiring.installation != ping.installation:
            self._rewiring = Rewiring(ping.installation)
        time_s = ping.context.time_s + ping.installation.sonar_clock_ahead_s
        return RawPing(ping.context.number, time_s, self._rewiring.undone(ping.heads))

    def sensors(self, ping: Ping) -> list[SensorMessage]:
        """Call it for each ping in turn."""
        context = ping.context
        installation = ping.installation
        time_s, angles_deg = self._attitude(context)
        roll_sigma_deg, _, heading_sigma_deg = np.degrees(context.attitude.sigma_rad).tolist()
        messages: list[SensorMessage] = [
            Attitude(time_s, installation.reported_angles(angles_deg), roll_sigma_deg, heading_sigma_deg),
            replace(context.dvl, velocity_m_s=context.dvl.velocity_m_s @ installation.body_from_dvl()),
            replace(context.depth, depth_m=installation.depth_sign * context.depth.depth_m),
            context.fixes,
        ]
        if context.altitude_m is not None:
            messages.append(Dvl(np.array([context.time_s]), np.full((1, 3), np.nan), np.array([context.altitude_m])))
        return [each for each in (*messages, context.position) if each and len(each.time_s)]

    def _attitude(self, context: Context) -> tuple[Floats, Floats]:
        """(K,) times and (K, 3) degrees, from the end of the last ping's listening to the end of this one's."""
        time_s = context.time_s + context.attitude.offset_s
        angles_deg = np.degrees(context.attitude.angles_rad)
        earlier = self._earlier
        self._earlier = time_s, angles_deg
        if earlier is None or not (earlier[0][0] < time_s[0] < earlier[0][-1] + _MAX_BRIDGE_S):
            return time_s, angles_deg
        earlier_s, earlier_deg = earlier
        spacing_s = max(time_s[1] - time_s[0], _SAMPLE_SPACING_S)
        gap_s = np.arange(earlier_s[-1] + spacing_s, time_s[0] - spacing_s / 2, spacing_s)
        turns_deg = 360 * np.round((angles_deg[0] - earlier_deg[-1]) / 360)
        known_s = np.concatenate([earlier_s, time_s]) - time_s[0]
        curve = polynomial.polyfit(known_s, np.vstack([earlier_deg + turns_deg, angles_deg]), _BRIDGE_ORDER)
        new = time_s > earlier_s[-1]
        gap_deg = polynomial.polyval(gap_s - time_s[0], curve).T
        return np.concatenate([gap_s, time_s[new]]), np.vstack([gap_deg, angles_deg[new]])

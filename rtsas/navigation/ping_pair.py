"""One head's echoes from two pings, read at the same points of a prior seafloor."""

import numpy as np

from rtsas.arrays import Floats, Floats32, Ints, dot
from rtsas.geometry import Fan, Motion, View
from rtsas.messages import CompressedEchoes, Context
from rtsas.navigation.windows import MAX_DEPRESSION_RAD, FloorPrior, Windows
from rtsas.signal.regrid import regrid


class PingPair:
    """The geometry of two pings if the vehicle moved by `step_m` between them."""

    def __init__(
        self,
        echoes: tuple[CompressedEchoes, CompressedEchoes],
        contexts: tuple[Context, Context],
        windows: Windows,
        floor: FloorPrior,
        step_m: Floats,
    ) -> None:
        self.echoes, self.windows, self.head = echoes, windows, echoes[1].head
        self.sound_speed_m_s = contexts[1].sound_speed.at_sonar_m_s
        self.knot_s = windows.knot_s
        velocity_m_s = step_m / (contexts[1].time_s - contexts[0].time_s)
        self.views = [
            View(
                self.head, Motion.steady(n * step_m, velocity_m_s, context.attitude), self.sound_speed_m_s, self.knot_s
            )
            for n, context in enumerate(contexts)
        ]
        middle_m = self.head.rx_position_m.mean(axis=(0, 1))[None]
        earlier_m, later_m = (view.phase_centres(middle_m)[0] for view in self.views)
        range_m = self.knot_s * self.sound_speed_m_s / 2
        self.fan = Fan((earlier_m + later_m) / 2, self.views[0].axis + self.views[1].axis, self.head.side, range_m)
        limit_rad = MAX_DEPRESSION_RAD + 0.1
        self.depression_rad = np.clip(floor.depression_rad(range_m), -limit_rad, limit_rad)
        self.depression_sigma_rad = floor.sigma_rad
        self.points_m = self.fan.points(self.depression_rad)
        self.motion_s = -2 / self.sound_speed_m_s * self.fan.directions(self.depression_rad) @ step_m
        self.surge_m = float(dot(later_m - earlier_m, self.fan.axis).mean())

    @property
    def window_cells(self) -> float:
        """Independent samples in one element's window."""
        return self.windows.length * self.head.bandwidth_hz / self.windows.sample_rate_hz

    def channels(self, ping: int, elements: Ints) -> Floats32:
        """(E, 2, samples) for elements of the earlier (0) or later (1) ping, counted across all rows."""
        echoes = self.echoes[ping]
        rate_hz = echoes.sample_rate_hz
        travel_s = self.views[ping].travel_times(self.head.rx_position_m.reshape(-1, 3)[elements], self.points_m)
        return regrid(
            echoes.samples.reshape(-1, echoes.samples.shape[2]),
            elements,
            (self.knot_s[0] - echoes.head.first_sample_s) * rate_hz,
            self.windows.block,
            (travel_s - self.knot_s) * rate_hz,
            self.head.carrier_hz / rate_hz,
        )

    def expected_delays(self, array_position_m: Floats) -> tuple[Floats, Floats]:
        """(P, Q) delays that `channels` takes out between (A, 3) array points, and their change with depression."""
        first, second, centres = *self.head.array_pairs.T, self.windows.centres
        per_ping = list(zip(self.views, np.split(array_position_m, 2), strict=True))
        travel_s = np.vstack([view.travel_times(rows_m, self.points_m) for view, rows_m in per_ping])
        centre_m = np.vstack([view.phase_centres(rows_m) for view, rows_m in per_ping])
        slope_s_rad = self.fan.delay_slope(
            centre_m[second] - centre_m[first], self.depression_rad, self.sound_speed_m_s
        )
        return (travel_s[second] - travel_s[first])[:, centres], slope_s_rad[:, centres]

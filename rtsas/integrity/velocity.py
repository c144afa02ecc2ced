"""Checks the velocity that the echoes measure against the DVL's."""

import math

import numpy as np

from rtsas.arrays import Floats
from rtsas.integrity.evidence import Streak
from rtsas.integrity.kinds import Disagreement
from rtsas.messages import Delays, Dvl, Navigation

_AXES = "forward", "starboard", "down"
# These are empirical.
_MIN_TOLERANCE_M_S = 0.05
_SPEED_FRACTION = 0.05  # for the DVL's scale and mounting
_SIGMAS = 5.0
_UNSEEN_ACCELERATION_M_S2 = 0.05
_MAX_AGE_S = 2.0  # of a DVL sample
_MIN_SAMPLES = 3  # in a row; fewer are a spike, if the DVL itself jumped
_MIN_REFUSALS = 10  # in a row, by the filter's gate
_MEMORY_SAMPLES = 100
_MIN_SLOW_SAMPLES = 40
_SLOW_VARIANCE_RATIO = 4.0  # of the differences, over their noise from sample to sample
_MIN_SLOW_SIGMA_M_S = 0.003
_CHANGE_FRACTION = 0.03  # of a change in velocity, that the DVL's scale and mounting explain


class VelocityCheck:
    def __init__(self) -> None:
        #: Whether the latest DVL sample contradicts the echoes. That withholds the velocity before it is a finding.
        self.in_doubt = False
        #: Whether it agrees with them.
        self.confirmed = False
        self._sample: tuple[float, Floats] | None = None  # the latest: its time and velocity
        self._agreed_m_s: Floats | None = None  # the last sample that agreed
        self._unjudged = False  # the latest sample has not yet met a velocity from echoes
        self._conflict = Streak()
        self._refusals = Streak()
        self._slow = _SlowDifference()
        self._earlier: Navigation | None = None  # the last ping's, if echoes measured its velocity

    def add(self, delays: Delays, navigation: Navigation, period_s: float) -> list[Disagreement]:
        dvl = delays.context.dvl
        if len(dvl.time_s):
            self._sample = float(dvl.time_s[-1]), dvl.velocity_m_s[-1]
            self._unjudged = True
        self.in_doubt = self.confirmed = False
        earlier = self._earlier
        self._earlier = navigation if navigation.body.valid else None
        if not navigation.body.valid:
            return []
        found = self._conflicting(navigation, dvl.sigma_m_s, period_s)
        if earlier and self.confirmed and 0 < navigation.time_s - earlier.time_s < _MAX_AGE_S:
            found += self._refused(navigation, period_s) or self._wandering(dvl, earlier, navigation)
        return found

    def _conflicting(self, navigation: Navigation, sigma_m_s: float, period_s: float) -> list[Disagreement]:
        if self._sample is None or (age_s := abs(navigation.time_s - self._sample[0])) > _MAX_AGE_S:
            return []
        dvl_m_s = self._sample[1]
        echoes_m_s = navigation.body.velocity_m_s
        tolerance_m_s = (
            _MIN_TOLERANCE_M_S
            + _SPEED_FRACTION * math.hypot(*echoes_m_s)
            + _SIGMAS * math.sqrt(sigma_m_s**2 + abs(navigation.body.covariance.trace()))
            + (math.hypot(*navigation.acceleration_m_s2) + _UNSEEN_ACCELERATION_M_S2) * age_s
        )
        self.confirmed = math.dist(dvl_m_s, echoes_m_s) <= tolerance_m_s
        if self._unjudged:
            self._unjudged = False
            self._conflict.add(not self.confirmed, navigation.number, period_s)
        if self.confirmed:
            self._agreed_m_s = dvl_m_s
            return []
        lasting = self._conflict.lasted(_MIN_SAMPLES)
        dvl_jumped = self._agreed_m_s is not None and math.dist(self._agreed_m_s, echoes_m_s) <= tolerance_m_s
        self.in_doubt = lasting or not dvl_jumped
        if not lasting:
            return []
        cause = (
            f"The echoes measure {_listed(echoes_m_s)} m/s forward, to starboard and down, "
            f"and the DVL {_listed(dvl_m_s)}"
        )
        return [Disagreement("dvl", cause, self._conflict.first_ping)]

    def _refused(self, navigation: Navigation, period_s: float) -> list[Disagreement]:
        """By too little to doubt the echoes, but more than the DVL's noise."""
        verdicts = [each for each in navigation.verdicts if each.source == "dvl"]
        for verdict in verdicts:
            self._refusals.add(not verdict.accepted, navigation.number, period_s)
        if not (verdicts and self._refusals.lasted(_MIN_REFUSALS)):
            return []
        cause = f"The DVL differs steadily from the echoes, by {_listed(verdicts[-1].innovation)} m/s"
        return [Disagreement("dvl-mounting", cause, self._refusals.first_ping)]

    def _wandering(self, dvl: Dvl, earlier: Navigation, navigation: Navigation) -> list[Disagreement]:
        if not len(dvl.time_s):
            return []
        period_s = navigation.time_s - earlier.time_s
        back = (navigation.time_s - dvl.time_s[-1]) / period_s
        echoes_m_s = (1 - back) * navigation.body.velocity_m_s + back * earlier.body.velocity_m_s
        axis = self._slow.add(dvl.velocity_m_s[-1], echoes_m_s, dvl.sigma_m_s)
        cause = f"The DVL's {axis} velocity does not follow that of the echoes"
        return [Disagreement("dvl-mounting", cause, navigation.number - _MIN_SLOW_SAMPLES)] if axis else []


class _SlowDifference:
    """Finds an axis whose differences wander, as they do if it has the wrong sign."""

    def __init__(self) -> None:
        self._count = 0
        self._last_m_s: Floats = np.zeros(3)
        self._means: Floats = np.zeros((3, 3))  # on each axis: of the difference, its changes and the velocity
        self._squares: Floats = np.zeros((3, 3))

    def add(self, dvl_m_s: Floats, echoes_m_s: Floats, sigma_m_s: float) -> str | None:
        difference_m_s = dvl_m_s - echoes_m_s
        change_m_s = difference_m_s - self._last_m_s if self._count else np.zeros(3)
        self._last_m_s = difference_m_s
        self._count += 1
        latest = np.array([difference_m_s, change_m_s, echoes_m_s])
        gain = 1 / min(self._count, _MEMORY_SAMPLES)
        self._means += gain * (latest - self._means)
        self._squares += gain * (latest**2 - self._squares)
        variance, of_changes, of_velocity = self._squares - self._means**2
        explained = _MIN_SLOW_SIGMA_M_S**2 + _CHANGE_FRACTION**2 * of_velocity.sum()
        ratio = variance / (np.maximum(of_changes / 2, sigma_m_s**2) + explained)
        wanders = self._count >= _MIN_SLOW_SAMPLES and ratio.max() > _SLOW_VARIANCE_RATIO
        return _AXES[int(ratio.argmax())] if wanders else None


def _listed(velocity_m_s: Floats) -> str:
    return ", ".join(f"{round(each, 2) + 0:.2f}" for each in velocity_m_s.tolist())

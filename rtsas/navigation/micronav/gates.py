"""Innovation gates for the aiding sensors, and the rule by which a sensor that keeps failing one takes over."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.geometry import taylor_terms
from rtsas.messages import InnovationCheck
from rtsas.navigation.micronav.kalman import Measurement, NavigationFilter
from rtsas.navigation.micronav.state import RATES, SIZE, per_axis

NIS_GATES = {1: 19.5, 2: 23.0, 3: 25.9}  # by degrees of freedom: chi-square at a false-alarm rate of 1e-5
VARIANCE_FLOOR = 1e-12  # a sensor may state a sigma of zero
# These are empirical.
TIMEOUT_REJECTIONS = 5  # in a row
_RESET_POSITION_SIGMA_M = 1000.0
_MAX_SAMPLE_GAP_S = 10.0  # a longer one counts as this


class PredictionStep(NamedTuple):
    """One prediction of the filter, and the sensor samples that are fused after it."""

    time_s: float  # that the filter has reached
    since_ping_s: float  # from the earlier ping to then
    start_s: float  # samples from this time
    stop_s: float  # to before this; infinite on the last step before a ping
    jerk_m_s3: float
    sonar_aided: bool  # the last ping's echoes constrain the motion over this step

    def samples(self, time_s: Floats) -> list[int]:
        """The indices of the samples that belong to it."""
        return [n for n, each_s in enumerate(time_s.tolist()) if self.start_s <= each_s < self.stop_s]


class PositionSample(NamedTuple):
    offset_s: float  # after the filter's time
    axes: slice  # of north, east and down
    position_m: Floats  # on those axes
    sigma_m: float


class InnovationGate:
    def __init__(self, source: str) -> None:
        self._source = source
        self._rejections = 0
        self.initialised = False

    @property
    def timed_out(self) -> bool:
        """Whether the sensor has been rejected for so long that the filter is the likelier to be wrong."""
        return self._rejections >= TIMEOUT_REJECTIONS

    def fuse(self, kalman: NavigationFilter, measurement: Measurement, refuse: bool = False) -> InnovationCheck:
        test_ratio = kalman.nis(measurement) / NIS_GATES[len(measurement.innovation)]
        accepted = test_ratio <= 1 and not refuse
        if accepted:
            kalman.update(measurement)
            self.initialised = True
        self._rejections = 0 if accepted else self._rejections + 1
        return InnovationCheck(self._source, measurement.innovation, test_ratio, accepted)


@dataclass
class JumpVote:
    """After a sensor jumps, either its old level or its new one is wrong. The one that has lasted longer is believed.

    So a wild first sample is soon outvoted, and a short fault after a long good run never takes over.
    """

    support_s: float = 0.0  # for which the sensor has agreed with the filter
    time_s: float = 0.0  # of its last sample
    dissent_s: float = 0.0  # for which it has stood at one other level
    dissents: int = 0
    jump_m: Floats = field(default_factory=lambda: np.zeros(0))  # to that level

    def agree(self, time_s: float) -> None:
        elapsed_s = self._elapsed_s(time_s)
        self.support_s += 0.0 if self.dissents else elapsed_s
        self.dissents = 0

    def dissent(self, time_s: float, jump_m: Floats, tolerance_m: float) -> None:
        elapsed_s = self._elapsed_s(time_s)
        if self.dissents and np.abs(jump_m - self.jump_m).max() < tolerance_m:
            self.dissent_s += elapsed_s
            self.dissents += 1
        else:
            self.dissent_s = 0.0
            self.dissents = 1
        self.jump_m = jump_m

    def outvoted(self, longest_s: float, samples: int = TIMEOUT_REJECTIONS) -> bool:
        """Whether the new level should take over, as it does after `longest_s` whatever the old one's support."""
        return self.dissents > samples and self.dissent_s >= min(self.support_s, longest_s)

    def take_over(self) -> None:
        self.support_s = self.dissent_s if self.dissents else 0.0
        self.dissents = 0

    def _elapsed_s(self, time_s: float) -> float:
        elapsed_s = min(abs(time_s - self.time_s), _MAX_SAMPLE_GAP_S) if self.time_s else 0.0
        self.time_s = float(time_s)
        return float(elapsed_s)


def position_measurement(kalman: NavigationFilter, sample: PositionSample, jerk_m_s3: float) -> Measurement:
    all_axes = np.zeros((3, SIZE))
    all_axes[:, : RATES.stop] = per_axis(np.array([taylor_terms(sample.offset_s)]))
    jacobian = all_axes[sample.axes]
    variance = sample.sigma_m**2 + (jerk_m_s3 * sample.offset_s**3 / 6) ** 2 + VARIANCE_FLOOR
    return Measurement(jacobian, sample.position_m - jacobian @ kalman.mean, np.eye(len(jacobian)) * variance)


def forget_position(kalman: NavigationFilter, sample: PositionSample) -> None:
    """On the sample's axes, so that the sample will set it."""
    predicted_m = kalman.mean[sample.axes]
    kalman.reset(sample.axes, predicted_m, _RESET_POSITION_SIGMA_M + np.abs(sample.position_m - predicted_m).max())

"""Every kind of finding: what it withholds, how long it stays open, and what to do about it (docs/integrity.md)."""

import math
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class FindingKind:
    advice: str
    hold_s: float  # for which it stays open after the last evidence, since that may come and go with the motion
    withholds_velocity: bool = False
    withholds_order: bool = False


class Disagreement(NamedTuple):
    """What a check reports on one ping."""

    kind: str
    cause: str
    first_ping: float  # that it bears on; minus infinity for the start of the track
    subject: str = ""


_DOCTOR = "Run rtsas doctor on this survey"
#: Users' programs match on these names, so none is ever renamed.
FINDING_KINDS = {
    "attitude": FindingKind(
        f"{_DOCTOR}. If it finds no mistake, the sensor is less accurate than stated: state its true sigma",
        hold_s=10.0,
        withholds_velocity=True,
        withholds_order=True,
    ),
    "attitude-sign": FindingKind(
        f"{_DOCTOR}: that angle's sign, the sonar's wiring or its I and Q are the wrong way round",
        hold_s=math.inf,
        withholds_velocity=True,
        withholds_order=True,
    ),
    "dvl": FindingKind(
        f"{_DOCTOR}. If it finds no mistake, check the DVL's bottom lock", hold_s=1.0, withholds_velocity=True
    ),
    "dvl-mounting": FindingKind(f"{_DOCTOR}, and check the DVL's mounting, lever arm and latency", hold_s=10.0),
    "no-echo-navigation": FindingKind(
        "Check the speed against the ping rate, the altitude against the range, and the sonar's wiring", hold_s=0.0
    ),
    "head-unused": FindingKind(
        f"If there is seafloor within range on that side, its images are in doubt. {_DOCTOR}", hold_s=1.0
    ),
    "track": FindingKind(
        f"{_DOCTOR}. If it finds no mistake, check the vehicle's own navigation", hold_s=5.0, withholds_order=True
    ),
    "position": FindingKind("Check the vehicle's first position, and give rtsas fixes if there are any", hold_s=5.0),
    "origin": FindingKind("Stored results are right. What was published live before then was misplaced", hold_s=0.0),
    "track-moved": FindingKind("Check the first position and the fixes. Those pings are misplaced", 0.0, False, True),
    "fixes-refused": FindingKind("Check the positioning system", hold_s=0.0),
    "depth-refused": FindingKind("Check the depth gauge. Heave carries the depth meanwhile", hold_s=0.0),
    "depth-reset": FindingKind("Check the depth gauge. The depths of those pings are in doubt", 0.0, False, True),
    "depth-scale": FindingKind(
        "Check the depth gauge and its unit, and the sonar's mounting in pitch", 0.0, False, True
    ),
    "waves": FindingKind("Start the survey some seconds before the line", 0.0, False, True),
    "surface": FindingKind(f"{_DOCTOR}, and check the depth gauge's sign and zero", 2.0, False, True),
    "altimeter": FindingKind(
        f"{_DOCTOR}. If it finds no mistake, check the altimeter and the sonar's tilt", 5.0, False, True
    ),
    "row-phase": FindingKind(f"{_DOCTOR}. If it finds no mistake, the rows differ in phase", 10.0, False, True),
    "row-delay": FindingKind(
        f"{_DOCTOR}. If it finds no mistake, the seafloor may be too rough to sound", 5.0, True, True
    ),
    "few-soundings": FindingKind(
        f"Check that side's rows, and the altitude against the range. {_DOCTOR} if those are right", hold_s=0.0
    ),
}

"""The small messages that the page is drawn from. They are all that crosses the downlink.

Positions are north, east and down in the frame of their own track, and times are on the pings' clock.
"""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats, Halves, Octets, Samples

#: Echoes are bytes, in even steps between these levels over an ordinary seafloor's.
LEVELS_DB = -26.0, 22.0
LIVE, POLARITY_REVERSED, DEAD = range(3)


def level_bytes(level_db: Samples) -> Octets:
    """From 1 up; 0 is kept for where nothing was heard."""
    low_db, high_db = LEVELS_DB
    return np.clip(np.nan_to_num(255 * (level_db - low_db) / (high_db - low_db)), 1, 255).round().astype(np.uint8)


@dataclass(frozen=True)
class VehiclePose:
    number: int
    time_s: float
    track_s: float  # names its track
    anchored: bool  # to the vehicle's own position, so that another track shares its frame
    origin_deg: Floats | None  # (2,)
    position_m: Floats  # (3,)
    sigma_m: float  # level
    heading_rad: float
    altitude_m: float | None
    from_echoes: bool
    velocity_m_s: tuple[float, ...]  # forward, starboard, down
    velocity_sigma_m_s: tuple[float, ...]
    dvl_m_s: tuple[float, ...]  # empty if none came with this ping


@dataclass(frozen=True)
class SideDigest:
    """One side's share of a ping. An array is empty if the node that makes it gave nothing."""

    side: float  # +1 for starboard, -1 for port
    range_m: float
    sidescan: Octets  # (N,) in even steps of slant range from zero
    coherence: Octets  # (Q,) likewise, from ping to ping, in 255ths; 0 where no delay was accepted
    floor_down_m: float  # the soundings' median
    ahead_m: float  # and how far they lie ahead of the reference point
    soundings_m: Halves  # (S, 3) to starboard, below `floor_down_m`, and sigma


@dataclass(frozen=True)
class Line:
    """One ping. If the pings before it were thinned out, it stands for them too."""

    pose: VehiclePose
    since: tuple[float, ...]  # north, east and heading at the start of the stretch that it stands for
    sides: tuple[SideDigest, ...]
    late: bool = False  # it was held up, and is for the map alone


@dataclass(frozen=True)
class Patch:
    """A square of the synthetic aperture image."""

    track_s: float
    origin_deg: Floats | None
    corner_m: Floats  # (2,) its south-west corner
    size_m: float
    finest_m: float  # the pixel of a patch that was not thinned
    picture: Octets  # levels and weights, as `pictures.packed` gives them


@dataclass(frozen=True)
class HeadDetail:
    name: str
    side: float
    states: Octets  # (rows, elements) LIVE, TURNED or DEAD
    level_db: Halves  # (rows, elements) over the head's median
    range_m: Halves  # (Q,)
    cycles: Halves  # (2, Q) of the carrier, from ping to ping, before unwrapping and after; NaN where there is none


@dataclass(frozen=True)
class Detail:
    """Of the latest ping only."""

    heads: tuple[HeadDetail, ...]


@dataclass(frozen=True)
class Alarm:
    kind: str  # a key of `alarms.KINDS`
    subject: str = ""  # the node or head
    cause: str = ""


@dataclass(frozen=True)
class NodeHealth:
    name: str
    state: str  # down, starting, running or alarm
    latency_s: float = 0.0  # the longest in the last five seconds
    budget_s: float = 0.0  # zero for a node that has none
    dropped: int = 0
    restarts: int = 0


@dataclass(frozen=True)
class Health:
    phase: str  # waiting, surveying or ended
    alarms: tuple[Alarm, ...]
    nodes: tuple[NodeHealth, ...]
    pose: VehiclePose | None
    coherence: tuple[float, ...]  # port and starboard: the recent median
    disk_room_bytes: int  # -1 if unknown
    budget_bit_s: float = 0.0  # of the downlink, if it came by one
    backlog: int = 0  # lines and patches that wait there
    lost: int = 0  # those for which it had no room


Digest = Health | Line | Detail | Patch

"""Everything that passes between stages. Times are UNIX seconds, and positions are north, east, down."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats, Floats32, Ints, Samples
from rtsas.installation import AS_DRAWN, Installation
from rtsas.sonar import Head

# What the vehicle sends. Each sensor message holds K >= 1 samples. The default sigmas are ordinary survey sensors'.


@dataclass(frozen=True)
class Attitude:
    time_s: Floats
    angles_deg: Floats  # (K, 3) roll, pitch, heading
    roll_pitch_sigma_deg: float = 0.02
    heading_sigma_deg: float = 0.1
    heading_doubt_deg: float = 0.0  # a further, transient sigma, where heading is extrapolated from slower samples


@dataclass(frozen=True)
class Dvl:
    time_s: Floats
    velocity_m_s: Floats  # (K, 3) body frame, over the ground; NaN without bottom lock
    altitude_m: Floats  # NaN where unknown
    sigma_m_s: float = 0.02


@dataclass(frozen=True)
class Depth:
    time_s: Floats
    depth_m: Floats
    sigma_m: float = 0.05


@dataclass(frozen=True)
class Position:
    """The vehicle's own dead reckoning. It anchors the first ping and is never fused."""

    time_s: Floats
    coordinates: Floats  # (K, 2) latitude and longitude in degrees, or north and east in metres
    geographic: bool


@dataclass(frozen=True)
class Fix:
    """Absolute positions of the reference point, as from USBL or GNSS."""

    time_s: Floats
    coordinates: Floats  # (K, 2) as in Position
    geographic: bool
    sigma_m: Floats  # (K,) in north and in east


@dataclass(frozen=True)
class SoundSpeed:
    """Holds until the next one."""

    at_sonar_m_s: float
    profile_depth_m: Floats  # rising; empty without a profile
    profile_speed_m_s: Floats
    sigma_m_s: float = 0.5


@dataclass(frozen=True)
class Echoes:
    head: Head
    samples: Samples  # (rows, elements, N, 2) integer I and Q, or (rows, elements, N) complex baseband or real


@dataclass(frozen=True)
class RawPing:
    number: int
    time_s: float
    heads: tuple[Echoes, ...]

    @property
    def end_s(self) -> float:
        """When listening ends."""
        return self.time_s + max(echoes.head.record_s(echoes.samples.shape[2]) for echoes in self.heads)


# What the stages publish.


def _check_shape(shape: tuple[int, ...], *arrays: Samples) -> None:
    """Kernels trust the shapes that they are given, so those of a message from a socket or a file are checked."""
    for array in arrays:
        if array.shape != shape:
            raise ValueError(f"an array has shape {array.shape}, where {shape} is needed")


@dataclass(frozen=True)
class AttitudeTrack:
    """The attitude across one ping."""

    offset_s: Floats  # (K,) from the start of transmission
    angles_rad: Floats  # (K, 3) roll, pitch, heading; continuous across north
    jitter_rad: Floats  # (3,) the part of the error that changes from ping to ping
    sigma_rad: Floats  # (3,) the sensor's total error, while its samples arrive

    def __post_init__(self) -> None:
        _check_shape((max(len(self.offset_s), 2), 3), self.angles_rad)
        _check_shape((len(self.angles_rad),), self.offset_s)
        _check_shape((3,), self.jitter_rad, self.sigma_rad)

    @property
    def roll_sigma_rad(self) -> float:
        return float(max(self.sigma_rad[0], self.jitter_rad[0]))

    def corrected(self, correction_rad: Floats) -> "AttitudeTrack":
        return replace(self, angles_rad=self.angles_rad + correction_rad) if correction_rad.any() else self


@dataclass(frozen=True)
class Context:
    """What ingest knows about one ping. Sensor samples are those that no earlier ping has carried."""

    number: int
    time_s: float
    attitude: AttitudeTrack
    sound_speed: SoundSpeed
    dvl: Dvl
    dvl_angles_rad: Floats  # (K, 3) attitude at each DVL sample
    depth: Depth
    fixes: Fix
    altitude_m: float | None  # the latest, if fresh
    position: Position | None  # one sample, at the ping's time


@dataclass(frozen=True)
class Ping:
    """What ingest gives, and the recorder keeps. Ingest also takes one, from a recording."""

    context: Context
    heads: tuple[Echoes, ...]
    corrections: Floats  # (4,) those already made: mounting roll, pitch and yaw in degrees, and sound speed
    installation: Installation = AS_DRAWN  # the model that has been applied

    @property
    def raw(self) -> RawPing:
        return RawPing(self.context.number, self.context.time_s, self.heads)


AnyPing = RawPing | Ping
Input = AnyPing | Attitude | Dvl | Depth | Position | Fix | SoundSpeed


@dataclass(frozen=True)
class CompressedEchoes:
    """Matched-filtered baseband. Sample n is the echo of travel time head.first_sample_s + n / sample_rate_hz."""

    head: Head
    samples: Complexes  # (rows, elements, N)
    sample_rate_hz: float
    live: Flags  # (rows, elements) False for an element that is silent, or incoherent with its neighbours
    gain_db: float  # of these samples over the sonar's raw ones
    pulse_shape: Floats  # (L,) the fraction of a point's echo energy at each lag from its peak, on one side
    polarity_reversed: Flags  # (rows, elements) wired backwards, and corrected here
    energy: Floats32  # (rows, elements) on any scale
    link_phase_rad: Floats  # (rows, elements - 1) from each element to the next, less the row's mean; NaN if unknown

    def __post_init__(self) -> None:
        _check_shape(self.head.rx_position_m.shape[:2], self.samples[..., 0], self.live)
        _check_shape((self.head.rows, self.head.elements - 1), self.link_phase_rad)

    @property
    def last_travel_s(self) -> float:
        return self.head.first_sample_s + self.samples.shape[2] / self.sample_rate_hz

    def boresight_height_m(self, sound_speed_m_s: float) -> float:
        """The height above a level seafloor at which the boresight meets it at half of full range."""
        boresight = self.head.boresight
        return float(self.last_travel_s * sound_speed_m_s / 4 * boresight[2] / (boresight @ boresight) ** 0.5)


@dataclass(frozen=True)
class CompressedPing:
    context: Context
    heads: tuple[CompressedEchoes, ...]


@dataclass(frozen=True)
class Estimate:
    value: Floats
    sigma: Floats


@dataclass(frozen=True)
class Surge:
    """How far a head's phase centres moved along its rows between two pings."""

    distance_m: float
    cross_coupling: Floats  # (3,) the distance also holds the displacement dotted with this small vector
    cross_coupling_sigma: Floats  # (3,) one sigma of error in that, which lasts while the seafloor stays alike
    sigma_m: float  # independent from ping to ping
    bias_m: Floats  # (2,) sigmas of a constant bias from the beam's shape, and of a transient one
    travel_s: float  # mean travel time of the echoes that measured it


@dataclass(frozen=True)
class EchoRotation:
    """One angle of the rotation between two pings as one head's echoes measure it, less the attitude sensor's."""

    error_rad: float
    sigma_rad: float  # independent from ping to ping
    bias_rad: float  # one sigma of a lasting error, from mismatched channels
    per_pitch: float = 0.0  # `error_rad` also holds so much of the error in pitch


@dataclass(frozen=True)
class HeadDelays:
    """DPCA delays between the redundant phase centres of one head in two pings, in Q range windows.

    For each of the P pairs (a, b) in `head.array_pairs`, the delay is the travel time to b less that to a.
    """

    head: Head
    array_position_m: Floats  # (2 * rows, 3) body frame: the points of the rows that share a phase centre
    window: Ints  # (Q,) index in the record, the same from ping to ping
    travel_s: Floats  # (Q,)
    depression_rad: Floats  # (Q,) of the prior seafloor
    depression_sigma_rad: float  # of that prior, for a head with one row
    squint: Floats  # (Q,) mean of the sine of the echo's angle ahead of broadside
    spread: Floats  # (Q,) the standard deviation of that sine
    expected_s: Floats  # (P, Q) for the prior seafloor and the expected motion
    motion_s: Floats  # (Q,) the expected motion's part in that, between pings
    slope_s_rad: Floats  # (P, Q) change of the delay with depression
    coarse_s: Floats  # (P, Q) from the envelope
    coarse_sigma_s: Floats  # (P, Q)
    delay_s: Floats  # (P, Q) from the phase; before unwrapping, the cycle nearest to the coarse delay
    sigma_s: Floats  # (P, Q)
    coherence: Floats  # (P, Q)
    valid: Flags  # (P, Q)
    surge: Surge | None
    yaw: EchoRotation | None
    roll: EchoRotation | None
    bias_cycles: float  # one sigma of an error that all delays between the pings share, from the hardware

    def __post_init__(self) -> None:
        arrays = 2 * self.head.rows
        windows = len(self.window)
        _check_shape((arrays, 3), self.array_position_m)
        _check_shape((windows,), self.travel_s, self.depression_rad, self.squint, self.spread, self.motion_s)
        delays = self.expected_s, self.slope_s_rad, self.coarse_s, self.coarse_sigma_s, self.delay_s, self.sigma_s
        _check_shape((arrays * (arrays - 1) // 2, windows), *delays, self.coherence, self.valid)


@dataclass(frozen=True)
class ChannelHealth:
    """The state of one head's channels on one ping, whether or not it overlapped the ping before."""

    name: str
    side: float  # +1 for starboard, -1 for port
    last_travel_s: float
    longest_step_m: float  # between two pings that still overlap
    live: Flags  # (rows, elements) this and the next two as in CompressedEchoes
    polarity_reversed: Flags
    energy: Floats32


@dataclass(frozen=True)
class Delays:
    context: Context
    earlier: Context | None  # the ping before, if there is one
    heads: tuple[HeadDelays, ...]  # only those that found overlap
    channel_health: tuple[ChannelHealth, ...] = ()


@dataclass(frozen=True)
class Step:
    """The displacement from the ping before to this one."""

    number: int
    displacement_m: Floats  # (3,)
    sigma_m: Floats  # (3,) along the heading, across it, down


@dataclass(frozen=True)
class InnovationCheck:
    """The result of one measurement's innovation gate."""

    source: str
    innovation: Floats  # in the source's unit
    score: float  # test ratio, NIS over its gate; a delay that passes is still rejected if its cycle is ambiguous
    accepted: bool


@dataclass(frozen=True)
class FloorPoints:
    """S points on the seafloor that one head found."""

    name: str
    position_m: Floats  # (S, 3)
    sigma_down_m: Floats  # (S,)
    coherence: Floats  # (S,)


@dataclass(frozen=True)
class HeadSoundings(FloorPoints):
    backscatter_db: Floats  # (S,) one element's coherent echo, over one unit of the sonar's samples
    travel_s: Floats  # (S,)
    iho_order: Ints  # (S,) index into iho.ORDERS
    patches: int  # that were tried


@dataclass(frozen=True)
class Trace:
    """One head's line of a sidescan image."""

    name: str
    side: float  # +1 for starboard, -1 for port
    carrier_hz: float
    tx_position_m: Floats  # (3,) body frame
    last_travel_s: float
    level_db: Floats32  # (N,) one element's power in even steps of travel time from zero; -inf where there is no data


@dataclass(frozen=True)
class BodyVelocity:
    """Of the reference point at the ping's time, in the body frame: what an INS takes from a DVL."""

    velocity_m_s: Floats  # (3,)
    covariance: Floats  # (3, 3) without the attitude sensor's bias, which echoes do not have
    turn_rad_s: Floats  # (3,)
    listened_s: float  # the listening time, and so the least latency of this velocity
    valid: bool  # echoes measured it both along and across the track
    altitude_m: float | None
    sound_speed_m_s: float


@dataclass(frozen=True)
class Finding:
    """A disagreement between two measurements of one thing (docs/integrity.md)."""

    kind: str
    subject: str  # a head or an angle, if the kind has several
    first_ping: int  # may lie before the ping on which it was found
    last_ping: int  # so far
    cause: str
    advice: str
    withholds_velocity: bool
    withholds_order: bool

    @property
    def message(self) -> str:
        return f"{self.cause}. {self.advice}"


@dataclass(frozen=True)
class Navigation:
    number: int
    time_s: float
    position_m: Floats  # (3,) of the reference point at the ping's time
    position_sigma_m: Floats  # (3,)
    velocity_m_s: Floats  # (3,)
    velocity_covariance: Floats  # (3, 3)
    body: BodyVelocity
    acceleration_m_s2: Floats  # (3,)
    angles_rad: Floats  # (3,) roll, pitch, heading
    source: str  # "sonar" or "coast"
    steps: tuple[Step, ...]  # this ping's, then better estimates of the few before it
    yaw_rad: Estimate | None  # (1,) the change of heading since the ping before, from echoes
    floor: tuple[FloorPoints, ...]  # coarse bathymetry: the control points
    dvl_errors: Estimate  # (3,) scale, and misalignment in pitch and yaw in radians
    mounting_rad: Estimate | None  # (3,) roll, pitch and yaw of the starboard side against the port side
    sound_speed_error_m_s: Estimate  # (1,) true less stated
    verdicts: tuple[InnovationCheck, ...]
    origin_deg: Floats | None  # (2,) latitude and longitude of north = east = 0
    track_s: float  # the time of the filter's first ping. Positions on two tracks share no origin
    #: (3,) from the echoes. It is in `angles_rad`, and is to be added to the ping's own attitude
    attitude_correction_rad: Floats = field(default_factory=lambda: np.zeros(3))
    findings: tuple[Finding, ...] = ()  # that are open on this ping


@dataclass(frozen=True)
class Soundings:
    number: int
    time_s: float
    heads: tuple[HeadSoundings, ...]  # those with two rows or more
    traces: tuple[Trace, ...]
    sound_speed: SoundSpeed
    altitude_m: float | None  # the altimeter's
    from_surface: bool  # False until a depth sensor is heard: down then counts from the first ping
    findings: tuple[Finding, ...] = ()  # that are open on this ping, its navigation's too


@dataclass(frozen=True)
class ImageTile:
    """One head's synthetic aperture image of a square of seafloor, by north and then east, both rising.

    What varies slowly is given at (K, K) knots, spread evenly from the first pixel to the last.
    """

    name: str
    side: float  # +1 for starboard, -1 for port
    number: int  # of its last ping
    time_s: float
    first_m: Floats  # (2,) north and east of the first pixel's centre
    pixel_m: float
    resolution_m: Floats  # (2,) along the track and in slant range
    image: Complexes  # (rows, I, I) with the carrier's phase
    gain_db: float  # over a sum of the sonar's raw samples
    down_m: Floats  # (K, K) the focus surface
    weight: Floats  # (K, K) the share of the aperture that was there; zero off the swath
    even_db: Floats  # (K, K) the power that an ordinary seafloor would have
    sonar_m: Floats  # (3,) halfway through its pings
    origin_deg: Floats | None


@dataclass(frozen=True)
class Report:
    """What a user's own node publishes."""

    node: str
    time_s: float  # of the ping that it was working on
    fields: dict[str, Any]


def ping_time_s(message: Any) -> float:
    """Of a message about a ping. Unlike the ping's number, it is the same at every stage."""
    return getattr(message, "context", message).time_s


def with_sound_speed(message: Input, **changes: Any) -> Input:
    """Changes those fields of the sound speed, in a message that carries one."""
    if isinstance(message, Ping):
        sound_speed = replace(message.context.sound_speed, **changes)
        return replace(message, context=replace(message.context, sound_speed=sound_speed))
    return replace(message, **changes) if isinstance(message, SoundSpeed) else message

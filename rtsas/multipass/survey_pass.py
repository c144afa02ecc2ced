"""One whole pass: its track, and its pings' echoes placed on that track."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from rtsas.arrays import Floats, Ints, Samples, unit
from rtsas.config import ImagingConfig
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.pixels import PixelGrid
from rtsas.messages import Navigation

_PROBE_PINGS = 50  # over which a probe's noise is smoothed away
_LIVE = 0.95  # of the pings
SHORTEST_LAP = 0.1  # of a circle, for what a pass flies beyond a whole one
_STEEPEST = 0.85  # sine of the depression at the swath's near edge


def level_cross(a: Floats, b: Floats) -> Floats:
    """Of (..., 2) north and east: how far b lies to the right of a, times the length of a."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def turning_m(legs_m: Floats, turn_rad: float) -> Floats:
    """How far the ends of (N, 3) legs move as they turn clockwise."""
    cos = np.cos(turn_rad)
    sin = np.sin(turn_rad)
    return legs_m @ np.array([[cos - 1, sin, 0], [-sin, cos - 1, 0], [0, 0, 0]])


def paired_rows(first: Aperture, second: Aperture) -> tuple[Ints, Ints]:
    """The rows of each that are to be compared: those that are live in both, or else one of each."""
    shares = [look.weights.any(axis=2).mean(axis=0) for look in (first, second)]
    a, b = (np.flatnonzero(each >= _LIVE * each.max()) for each in shares)
    both = np.intersect1d(a, b)
    return (both, both) if len(both) else (a[:1], b[:1])


@dataclass(frozen=True)
class PassTrack:
    """A row for each ping. Sigmas are along the heading, across it, and down."""

    number: Ints
    time_s: Floats
    position_m: Floats  # (P, 3) the sum of the steps, with none of the jumps that fixes cause
    angles_rad: Floats  # (P, 3) roll, pitch, heading
    sound_speed_m_s: Floats
    step_sigma_m: Floats  # (P, 3)
    source: Samples
    aligned_sigma_m: Floats  # (P, 3) against the first pass
    coherence: Floats  # with the pass that it was aligned to; zero where that was not measured

    @cached_property
    def world_from_body(self) -> Floats:
        return Rotation.from_euler("ZYX", self.angles_rad[:, ::-1]).as_matrix()

    @cached_property
    def world_from_heading(self) -> Floats:
        """(P, 3, 3) whose columns are along the heading, across it, and down."""
        return Rotation.from_euler("Z", self.angles_rad[:, 2:]).as_matrix()

    def in_world(self, vectors: Floats) -> Floats:
        """(P, 3) north, east and down, of what is given along each ping's heading, across it and down."""
        return np.einsum("pij,pj->pi", self.world_from_heading, vectors)

    def changed(
        self,
        shift_m: Floats,
        roll_rad: float = 0.0,
        turn_rad: Floats | float = 0.0,
        faster: Floats | float = 0.0,
    ) -> "PassTrack":
        """By (P, 3) shifts north, east and down, and by a share of the sound speed."""
        angles_rad = self.angles_rad.copy()
        angles_rad[:, 0] += roll_rad
        angles_rad[:, 2] += turn_rad
        speed_m_s = self.sound_speed_m_s * (1 + faster)
        return replace(self, position_m=self.position_m + shift_m, angles_rad=angles_rad, sound_speed_m_s=speed_m_s)


@dataclass(frozen=True, eq=False)
class PassSide:
    """One head's pings."""

    aperture: Aperture
    row: Ints  # (P,) of the track

    @cached_property
    def centre_m(self) -> Floats:
        """(P, 3) of the phase centres."""
        return (self.aperture.tx_m + self.aperture.rx_m) / 2

    @cached_property
    def outwards(self) -> Floats:
        """(P, 2) the level direction of the beam."""
        return unit((self.aperture.world_from_body @ self.aperture.head.boresight)[:, :2])

    @cached_property
    def step_m(self) -> float:
        """From ping to ping."""
        steps_m = np.linalg.norm(np.diff(self.centre_m, axis=0), axis=1)
        return max(float(np.median(steps_m)) if len(steps_m) else 0.0, self.aperture.head.spacing_m / 2)

    def swath_m(self, ping: int) -> tuple[float, float]:
        """The slant ranges at which it hears the seafloor."""
        shot = self.aperture.pings[ping]
        first_m, last_m = (each_s * shot.water.at_sonar_m_s / 2 for each_s in (shot.record.first_s, shot.record.last_s))
        return max((shot.floor_down_m - shot.tx_m[2]) / _STEEPEST, first_m, last_m / 20), last_m

    def illuminating_pings(self, grid: PixelGrid) -> Ints:
        """The pings that may light some of it."""
        leg_m = grid.centre_m - self.centre_m[:, :2]
        spare_m = np.hypot(*grid.size_m) / 2
        ground_m = np.vecdot(leg_m, self.outwards)
        shot = self.aperture.pings[len(self.row) // 2]
        across_m = 1.2 * self.aperture.beam.reach * np.hypot(ground_m, shot.floor_down_m - shot.tx_m[2]) + self.step_m
        lit = np.abs(level_cross(self.outwards, leg_m)) < across_m + spare_m
        return np.flatnonzero(lit & (ground_m > -spare_m) & (ground_m < shot.range_m + spare_m))


@dataclass(frozen=True, eq=False)
class SurveyPass:
    name: str
    track: PassTrack
    pings: Sequence[NavigatedPing]  # whose smooth path is the track itself
    config: ImagingConfig

    @classmethod
    def of(
        cls, name: str, shots: Sequence[NavigatedPing], navigations: Sequence[Navigation], config: ImagingConfig
    ) -> "SurveyPass":
        """The track lies where the fused one does on average. Each shot has a navigation of its number."""
        by_number = {shot.number: shot for shot in shots}
        sigmas_m = {step.number: step.sigma_m for each in navigations for step in each.steps}
        rows = [(each, by_number[each.number]) for each in navigations if each.number in by_number]
        shift_m = np.mean([shot.shift_m for _, shot in rows], axis=0)
        stated_m_s = np.array([shot.water.at_sonar_m_s for _, shot in rows])
        # With a profile it is that which gives the travel times, wherever the probe is.
        probed = len(shots[0].water.profile_depth_m) < 2
        speed_m_s = gaussian_filter1d(stated_m_s, _PROBE_PINGS) if probed else np.full(len(rows), stated_m_s.mean())
        track = PassTrack(
            number=np.array([each.number for each, _ in rows]),
            time_s=np.array([each.time_s for each, _ in rows]),
            position_m=np.array([each.position_m - shot.shift_m for each, shot in rows]),
            angles_rad=np.array([each.angles_rad for each, _ in rows]),
            sound_speed_m_s=speed_m_s,
            step_sigma_m=np.array([sigmas_m[each.number] for each, _ in rows]),
            source=np.array([each.source for each, _ in rows]),
            aligned_sigma_m=np.zeros((len(rows), 3)),
            coherence=np.ones(len(rows)),
        )
        mean_m_s = float(stated_m_s.mean())
        zero_m = np.zeros(3)
        shots = [replace(shot, shift_m=zero_m, water=replace(shot.water, at_sonar_m_s=mean_m_s)) for shot in shots]
        return cls(name, track, shots, config).along(track.changed(shift_m))

    def along(self, track: PassTrack) -> "SurveyPass":
        """The same pings on another track."""
        turns = track.world_from_body @ self.track.world_from_body.swapaxes(1, 2)
        shots = []
        for shot, n in zip(self.pings, self._rows(self.pings).tolist(), strict=True):
            moved = shot.moved(self.track.position_m[n], track.position_m[n], turns[n])
            shots.append(replace(moved, faster=track.sound_speed_m_s[n] / shot.water.at_sonar_m_s))
        return SurveyPass(self.name, track, shots, self.config)

    def laps(self) -> list["SurveyPass"]:
        """One for each whole turn that it makes, or itself."""
        heading_rad = np.unwrap(self.track.angles_rad[:, 2])
        turns = np.maximum.accumulate(np.abs(heading_rad - heading_rad[0])) / (2 * np.pi)
        if (last := int(max(turns[-1] - SHORTEST_LAP, 0))) == 0:
            return [self]
        lap = np.minimum(turns.astype(int), last)
        of_shots = lap[self._rows(self.pings)]
        return [
            SurveyPass(
                f"{self.name}, lap {n + 1}",
                PassTrack(*(getattr(self.track, each.name)[lap == n] for each in fields(PassTrack))),
                [shot for shot, each in zip(self.pings, of_shots, strict=True) if each == n],
                self.config,
            )
            for n in range(last + 1)
        ]

    def rejoined(self, laps: Sequence["SurveyPass"]) -> "SurveyPass":
        """Along the tracks that its laps now have."""
        return self.along(
            PassTrack(*(np.concatenate([getattr(lap.track, each.name) for lap in laps]) for each in fields(PassTrack)))
        )

    @cached_property
    def sides(self) -> list[PassSide]:
        kinds = defaultdict(list)
        for shot in self.pings:
            kinds[shot.kind].append(shot)
        return [PassSide(Aperture(shots, self.config), self._rows(shots)) for shots in kinds.values()]

    def _rows(self, shots: Sequence[NavigatedPing]) -> Ints:
        return np.searchsorted(self.track.number, [shot.number for shot in shots])

"""One whole pass: its track, and its pings on that track."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from rtsas.arrays import Flags, Floats, Ints, Samples
from rtsas.config import ImagingConfig
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.pixels import PixelGrid
from rtsas.messages import Navigation
from rtsas.multipass.horizontal import cross_2d

# All these values are empirical.
MIN_LAP_TURNS = 0.1  # what a pass flies beyond a whole circle is a lap of its own if it is longer than this
_PROBE_SMOOTHING_PINGS = 50  # the sigma of the filter on a sound speed probe's noise
_MIN_LIVE_FRACTION = 0.95  # of the pings in which the best row is live
_MAX_DEPRESSION_SINE = 0.85  # at the swath's near edge
_MAX_FAR_OVER_NEAR_RANGE = 20
_BEAM_MARGIN = 1.2  # on the beam's cutoff, when choosing pings


def common_live_rows(first: Aperture, second: Aperture) -> tuple[Ints, Ints]:
    """The rows of each to compare: those that are live in both, or failing that one live row of each."""
    first_rows = _live_rows(first)
    second_rows = _live_rows(second)
    both = np.intersect1d(first_rows, second_rows)
    return (both, both) if len(both) else (first_rows[:1], second_rows[:1])


def _live_rows(aperture: Aperture) -> Ints:
    live_fraction = aperture.weights.any(axis=2).mean(axis=0)
    return np.flatnonzero(live_fraction >= _MIN_LIVE_FRACTION * live_fraction.max())


@dataclass(frozen=True)
class PassTrack:
    """A table with a row for each of P pings. Sigmas are along the heading, across it, and down."""

    number: Ints
    time_s: Floats
    position_m: Floats  # (P, 3) the sum of the steps, without the jumps that fixes cause
    angles_rad: Floats  # (P, 3) roll, pitch, heading
    sound_speed_m_s: Floats
    step_sigma_m: Floats  # (P, 3)
    source: Samples
    aligned_sigma_m: Floats  # (P, 3) relative to the first pass
    coherence: Floats  # with the pass that it was aligned to; zero where that was not measured

    @classmethod
    def concatenated(cls, tracks: Sequence["PassTrack"]) -> "PassTrack":
        return cls(*(np.concatenate([getattr(track, column.name) for track in tracks]) for column in fields(cls)))

    def selected(self, rows: Flags) -> "PassTrack":
        return PassTrack(*(getattr(self, column.name)[rows] for column in fields(self)))

    @cached_property
    def world_from_body(self) -> Floats:
        """(P, 3, 3)"""
        return Rotation.from_euler("ZYX", self.angles_rad[:, ::-1]).as_matrix()

    @cached_property
    def world_from_heading(self) -> Floats:
        """(P, 3, 3) whose columns are along the heading, across it, and down."""
        return Rotation.from_euler("Z", self.angles_rad[:, 2:]).as_matrix()

    @property
    def cumulative_variance_m2(self) -> Floats:
        """(P, 3) of the steps, from the first ping."""
        return np.cumsum(self.step_sigma_m**2, axis=0)

    def to_world(self, in_heading_frame: Floats) -> Floats:
        """(P, 3) north, east and down, from components along each ping's heading, across it and down."""
        return np.einsum("pij,pj->pi", self.world_from_heading, in_heading_frame)

    def corrected(
        self,
        shift_m: Floats,
        roll_rad: float = 0.0,
        yaw_rad: Floats | float = 0.0,
        relative_sound_speed: Floats | float = 0.0,
    ) -> "PassTrack":
        """With corrections added: (P, 3) north, east and down, to the angles, and as a fraction of the sound speed."""
        angles_rad = self.angles_rad.copy()
        angles_rad[:, 0] += roll_rad
        angles_rad[:, 2] += yaw_rad
        return replace(
            self,
            position_m=self.position_m + shift_m,
            angles_rad=angles_rad,
            sound_speed_m_s=self.sound_speed_m_s * (1 + relative_sound_speed),
        )


@dataclass(frozen=True, eq=False)
class PassSide:
    """One head's P pings."""

    aperture: Aperture
    track_row: Ints  # (P,) of the track

    @cached_property
    def phase_centre_m(self) -> Floats:
        """(P, 3)"""
        return self.aperture.phase_centre_m

    @cached_property
    def look_direction(self) -> Floats:
        """(P, 2) the horizontal unit vector of the boresight."""
        return self.aperture.horizontal_boresight

    @cached_property
    def advance_m(self) -> float:
        """The median distance from ping to ping, and at least one phase centre spacing."""
        advances_m = np.linalg.norm(np.diff(self.phase_centre_m, axis=0), axis=1)
        median_m = float(np.median(advances_m)) if len(advances_m) else 0.0
        return max(median_m, self.aperture.head.spacing_m / 2)

    def swath_m(self, index: int) -> tuple[float, float]:
        """The nearest and farthest slant ranges at which that ping's seafloor echoes are usable."""
        ping = self.aperture.pings[index]
        first_m = ping.record.first_s * ping.water.at_sonar_m_s / 2
        last_m = ping.record.last_s * ping.water.at_sonar_m_s / 2
        return max(ping.altitude_m / _MAX_DEPRESSION_SINE, first_m, last_m / _MAX_FAR_OVER_NEAR_RANGE), last_m

    def illuminating_pings(self, grid: PixelGrid) -> Ints:
        """The indices of the pings that may insonify some of the grid."""
        to_grid_m = grid.centre_m - self.phase_centre_m[:, :2]
        grid_radius_m = np.hypot(*grid.size_m) / 2
        ground_m = np.vecdot(to_grid_m, self.look_direction)
        typical = self.aperture.pings[len(self.track_row) // 2]
        slant_m = np.hypot(ground_m, typical.altitude_m)
        half_footprint_m = _BEAM_MARGIN * self.aperture.beam.cutoff_sine * slant_m + self.advance_m
        in_beam = np.abs(cross_2d(self.look_direction, to_grid_m)) < half_footprint_m + grid_radius_m
        in_range = (ground_m > -grid_radius_m) & (ground_m < typical.range_m + grid_radius_m)
        return np.flatnonzero(in_beam & in_range)


@dataclass(frozen=True, eq=False)
class SurveyPass:
    name: str
    track: PassTrack
    pings: Sequence[NavigatedPing]  # whose smooth path is the track itself
    config: ImagingConfig

    @classmethod
    def of(
        cls, name: str, pings: Sequence[NavigatedPing], navigations: Sequence[Navigation], config: ImagingConfig
    ) -> "SurveyPass":
        """The track is the smooth path, moved to where the fused one lies on average. Each ping has a navigation."""
        ping_by_number = {ping.number: ping for ping in pings}
        step_sigma_m = {step.number: step.sigma_m for navigation in navigations for step in navigation.steps}
        navigations = [navigation for navigation in navigations if navigation.number in ping_by_number]
        row_pings = [ping_by_number[navigation.number] for navigation in navigations]
        to_fused_m = np.array([ping.shift_m for ping in row_pings])
        probe_m_s = np.array([ping.water.at_sonar_m_s for ping in row_pings])
        mean_m_s = float(probe_m_s.mean())
        if len(pings[0].water.profile_depth_m) >= 2:  # the profile then sets the travel times, wherever the probe is
            sound_speed_m_s = np.full(len(navigations), mean_m_s)
        else:
            sound_speed_m_s = gaussian_filter1d(probe_m_s, _PROBE_SMOOTHING_PINGS)
        track = PassTrack(
            number=np.array([navigation.number for navigation in navigations]),
            time_s=np.array([navigation.time_s for navigation in navigations]),
            position_m=np.array([navigation.position_m for navigation in navigations]) - to_fused_m,
            angles_rad=np.array([navigation.angles_rad for navigation in navigations]),
            sound_speed_m_s=sound_speed_m_s,
            step_sigma_m=np.array([step_sigma_m[navigation.number] for navigation in navigations]),
            source=np.array([navigation.source for navigation in navigations]),
            aligned_sigma_m=np.zeros((len(navigations), 3)),
            coherence=np.ones(len(navigations)),
        )
        no_shift_m = np.zeros(3)
        pings = [replace(ping, shift_m=no_shift_m, water=replace(ping.water, at_sonar_m_s=mean_m_s)) for ping in pings]
        return cls(name, track, pings, config).on_track(track.corrected(to_fused_m.mean(axis=0)))

    def on_track(self, track: PassTrack) -> "SurveyPass":
        """The same pings on another track."""
        rotations = track.world_from_body @ self.track.world_from_body.swapaxes(1, 2)
        pings = []
        for ping, row in zip(self.pings, self._track_rows(self.pings).tolist(), strict=True):
            moved = ping.transformed(self.track.position_m[row], track.position_m[row], rotations[row])
            pings.append(replace(moved, sound_speed_scale=track.sound_speed_m_s[row] / ping.water.at_sonar_m_s))
        return SurveyPass(self.name, track, pings, self.config)

    def laps(self) -> list["SurveyPass"]:
        """One pass for each whole turn that it makes, or only itself."""
        heading_rad = np.unwrap(self.track.angles_rad[:, 2])
        turns = np.maximum.accumulate(np.abs(heading_rad - heading_rad[0])) / (2 * np.pi)
        last_lap = int(max(turns[-1] - MIN_LAP_TURNS, 0))
        if last_lap == 0:
            return [self]
        lap_of_row = np.minimum(turns.astype(int), last_lap)
        lap_of_ping = lap_of_row[self._track_rows(self.pings)]
        return [
            SurveyPass(
                f"{self.name}, lap {lap + 1}",
                self.track.selected(lap_of_row == lap),
                [self.pings[index] for index in np.flatnonzero(lap_of_ping == lap).tolist()],
                self.config,
            )
            for lap in range(last_lap + 1)
        ]

    def rejoined(self, laps: Sequence["SurveyPass"]) -> "SurveyPass":
        """The whole pass, on the tracks of those laps."""
        return self.on_track(PassTrack.concatenated([lap.track for lap in laps]))

    @cached_property
    def sides(self) -> list[PassSide]:
        by_head = defaultdict(list)
        for ping in self.pings:
            by_head[ping.head_key].append(ping)
        return [PassSide(Aperture(pings, self.config), self._track_rows(pings)) for pings in by_head.values()]

    def _track_rows(self, pings: Sequence[NavigatedPing]) -> Ints:
        return np.searchsorted(self.track.number, [ping.number for ping in pings])

"""What alignment and refocusing add to a pass's own track."""

from dataclasses import dataclass

import numpy as np

from rtsas import geodesy
from rtsas.arrays import Floats, interpolate_columns
from rtsas.multipass.circle.refocus import CircleCorrections
from rtsas.multipass.survey_pass import PassSide, PassTrack, SurveyPass


@dataclass(frozen=True)
class MeanCorrection:
    north_m: float
    east_m: float
    down_m: float
    roll_deg: float
    heading_deg: float
    sound_speed_m_s: float

    @classmethod
    def between(cls, own: PassTrack, aligned: PassTrack) -> "MeanCorrection":
        north_m, east_m, down_m = np.mean(aligned.position_m - own.position_m, axis=0).tolist()
        roll_deg, _, heading_deg = np.degrees(np.mean(aligned.angles_rad - own.angles_rad, axis=0)).tolist()
        sound_speed_m_s = float(np.mean(aligned.sound_speed_m_s - own.sound_speed_m_s))
        return cls(north_m, east_m, down_m, roll_deg, heading_deg, sound_speed_m_s)


def in_frame(survey_pass: SurveyPass, origin_deg: Floats | None) -> SurveyPass:
    """Moved from its own origin to that (2,) latitude and longitude, where both are known."""
    own_deg = survey_pass.pings[-1].origin_deg
    if origin_deg is None or own_deg is None:
        return survey_pass
    return survey_pass.on_track(survey_pass.track.corrected(np.append(geodesy.local_m(own_deg, origin_deg), 0)))


def with_circle_corrections(survey_pass: SurveyPass, side: PassSide, found: CircleCorrections) -> SurveyPass:
    """What refocusing found for one side's pings is interpolated to every ping."""
    track = survey_pass.track
    shift_m = interpolate_columns(track.time_s, track.time_s[side.track_row], found.shift_m)
    return survey_pass.on_track(track.corrected(shift_m, found.roll_rad))

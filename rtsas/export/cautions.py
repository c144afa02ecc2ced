"""What a reader of the report should know before trusting the depths."""

import numpy as np

from rtsas.export.job import ExportJob
from rtsas.export.tally import Tally
from rtsas.formats.results import SIDESCAN, warnings_of
from rtsas.formats.sidescan import read_lines

_COASTING_SHARE = 0.05
_SPARSE_SHARE = 0.7
_PROFILE_OFF_M_S = 2.0


def cautions(job: ExportJob, tally: Tally) -> list[str]:
    summary = job.stored.summary
    pings = job.stored.pings
    found = [f"{warning}." for warning in warnings_of(summary)]
    if not summary["complete"]:
        found.insert(0, "The run was stopped before the end of its survey.")
    if missing := int(job.stored.last["ping"]) - int(job.stored.first["ping"]) + 1 - pings:
        found.append(f"The ping numbers have gaps: {missing} are missing.")
    if (coasted := pings - 1 - summary["pings_sonar"]) > _COASTING_SHARE * pings:
        found.append(f"Echoes did not measure the motion on {coasted} pings. The track coasts there.")
    if job.stored.left_out:
        found.append(f"{job.stored.left_out} soundings come after the last row of navigation, and are left out.")
    if not job.located:
        found.append("The survey has no latitude and longitude. Positions are in its own frame.")
    if not tally.soundings:
        return [*found, "There are no soundings. They need two rows of elements, and echoes that cohere between them."]
    if (share := tally.soundings / max(summary["patches"], 1)) < _SPARSE_SHARE:
        found.append(
            f"Only {share:.0%} of the swath gave soundings. The rest is shadow, noise, beyond reach or deleted."
        )
    if not summary["from_surface"]:
        found.append("There was no depth sensor. Depths count from the vehicle, and meet no IHO order.")
    elif not job.options.tide:
        found.append("No tide was given. Depths are below the sea surface, not chart datum.")
    if failed := tally.orders["none"]:
        doubted = any(each["withholds_order"] for each in job.stored.findings)
        why = "in doubt, or too uncertain, and have no" if doubted else "too uncertain for any"
        found.append(f"{failed} soundings are {why} IHO order.")
    return found + _profile_cautions(job, tally)


def _profile_cautions(job: ExportJob, tally: Tally) -> list[str]:
    profile = next(job.stored.profiles(), None)
    found = []
    if profile is None:
        return ["No sound-speed profile was given, so rays are straight. Refraction may bend the swath's outer part."]
    if tally.below_profile:
        found.append(
            f"{tally.below_profile / tally.soundings:.0%} of the soundings lie below the end of the sound-speed "
            "profile. Their uncertainty allows for that."
        )
    if profile["depth_m"][0] > (highest_m := min(job.stored.first["down_m"], tally.shoalest_m)) + 1:
        found.append(
            f"The sound-speed profile starts at {profile['depth_m'][0]:.0f} m, and rays pass through the water from "
            f"{highest_m:.0f} m. The soundings' uncertainty allows for a mild gradient there, not for a thermocline."
        )
    if (path := job.stored.folder / SIDESCAN).exists() and (line := next(read_lines(path), None)):
        cast_m_s = np.interp(job.stored.first["down_m"], profile["depth_m"], profile["speed_m_s"])
        if abs(off_m_s := cast_m_s - line.sound_speed_m_s) > _PROFILE_OFF_M_S:
            found.append(
                f"The profile differs by {off_m_s:+.1f} m/s from the sound speed at the sonar, at the first ping. "
                "It was shifted to agree, but may be of other water."
            )
    return found

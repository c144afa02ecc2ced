"""`rtsas sound-speed`: prints a cast as the profile that processing would use."""

import argparse

from rtsas.cli.notes import tell
from rtsas.water.casts import Cast, cast_path, read_cast


def main(args: argparse.Namespace) -> int:
    cast = _told(args, None)
    print("depth_m,speed_m_s")
    for depth_m, speed_m_s in zip(cast.depth_m, cast.speed_m_s, strict=True):
        print(f"{depth_m:.3f},{speed_m_s:.3f}")
    return 0


def cast_of(args: argparse.Namespace, survey_s: float) -> Cast | None:
    """The one that `--sound-speed` names, if any."""
    return _told(args, survey_s) if cast_path(args.sound_speed, "", args.cast) else None


def _told(args: argparse.Namespace, survey_s: float | None) -> Cast:
    cast = read_cast(args.sound_speed, args.cast, survey_s)
    tell(f"{args.sound_speed}: {note}" for note in cast.notes)
    return cast

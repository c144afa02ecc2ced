"""`rtsas sound-speed`: prints a cast as the profile that processing would use."""

import argparse

from rtsas.cli.notes import tell
from rtsas.errors import InputError
from rtsas.water.casts import Cast, read_cast


def main(args: argparse.Namespace) -> int:
    cast = _told(args, None)
    print("depth_m,speed_m_s")
    for depth_m, speed_m_s in zip(cast.depth_m, cast.speed_m_s, strict=True):
        print(f"{depth_m:.3f},{speed_m_s:.3f}")
    return 0


def cast_of(args: argparse.Namespace, survey_s: float) -> Cast | None:
    """The one that `--sound-speed` names, if any."""
    if args.cast and not args.sound_speed:
        raise InputError("--cast needs --sound-speed")
    return _told(args, survey_s) if args.sound_speed else None


def _told(args: argparse.Namespace, survey_s: float | None) -> Cast:
    cast = read_cast(args.sound_speed, args.cast, survey_s)
    tell(f"{args.sound_speed}: {note}" for note in cast.notes)
    return cast

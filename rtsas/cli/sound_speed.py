"""`rtsas sound-speed`: prints a cast as the profile that processing would use."""

from argparse import Namespace

from rtsas.products.source import chosen_cast
from rtsas.reporter import Reporter


def main(args: Namespace, reporter: Reporter) -> int:
    cast = chosen_cast(args.sound_speed, args.cast, None, reporter)
    assert cast
    print("depth_m,speed_m_s")
    for depth_m, speed_m_s in zip(cast.depth_m, cast.speed_m_s, strict=True):
        print(f"{depth_m:.3f},{speed_m_s:.3f}")
    return 0

"""The parts of requests that come from flags which several commands have."""

from argparse import Namespace

from rtsas.products.mapping import DepthMap, MapFrame
from rtsas.products.selection import Focusing, Pair, Stretch
from rtsas.products.source import SurveyInputs


def pair(values: list[float] | None) -> Pair | None:
    return (values[0], values[1]) if values else None


def survey_inputs(args: Namespace) -> SurveyInputs:
    return SurveyInputs(args.config, args.navigation_csv, args.sound_speed, args.cast)


def focusing(args: Namespace) -> Focusing:
    return Focusing(Stretch(args.start, args.stop), args.head, args.navigation, args.down, args.method, args.autofocus)


def map_frame(args: Namespace) -> MapFrame:
    return MapFrame(args.crs, pair(args.origin))


def depth_map(args: Namespace) -> DepthMap:
    return DepthMap(map_frame(args), args.tide, args.cell, args.surface)


def wants_cluster(args: Namespace) -> bool:
    return bool(args.workers) or args.scheduler is not None

"""What the commands that form images share: a survey's shots, and its place."""

import argparse
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, takewhile
from pathlib import Path

import numpy as np

from rtsas.cli.export import options_of
from rtsas.cli.notes import tell
from rtsas.cli.progress import Meter, counted, ping_progress
from rtsas.cli.survey import survey_of
from rtsas.config import ImagingConfig
from rtsas.errors import InputError
from rtsas.export.job import ExportOptions
from rtsas.export.place import Place
from rtsas.formats.results import losses
from rtsas.imaging.beam import Beam
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.pixels import PixelGrid
from rtsas.messages import AnyPing, Input, ping_time_s
from rtsas.products.feed import Feed, Focus

MAX_PATCH_PIXELS = 4096**2


@dataclass(frozen=True)
class Reading:
    pings: Iterator[NavigatedPing]
    first: NavigatedPing
    config: ImagingConfig
    place: Place
    options: ExportOptions
    feed: Feed
    start_s: float  # of the whole survey
    datum_sigma_m: float

    @property
    def pixel_m(self) -> float:
        """The first head's usual one."""
        return Beam(self.first.head, self.first.water.at_sonar_m_s, self.config).pixel_m


def check_patch(args: argparse.Namespace, whole: str, finds_centre: bool = False) -> None:
    if (args.centre is None) != (args.size is None) and not (finds_centre and args.size):
        rule = "--centre needs --size" if finds_centre else "--centre and --size go together"
        raise InputError(f"{rule}; leave out both for {whole}")


def check_flags(args: argparse.Namespace, finds_centre: bool = False) -> None:
    check_patch(args, "the whole swath", finds_centre)
    if args.stop <= args.start:
        raise InputError("--stop must be later than --start")


def check_pixels(args: argparse.Namespace, pixel_m: float) -> None:
    if np.prod(np.maximum(np.divide(args.size, pixel_m), 1)) > MAX_PATCH_PIXELS * 1.001:
        raise InputError(
            f"--size {args.size[0]:g} {args.size[1]:g} at pixels of {pixel_m:g} m is over {MAX_PATCH_PIXELS:,} pixels; "
            "make it smaller, or leave out --centre and --size for the whole swath"
        )


def patch_grid(args: argparse.Namespace, pixel_m: float) -> PixelGrid:
    check_pixels(args, pixel_m)
    return PixelGrid.around(np.array(args.centre), np.array(args.size), pixel_m)


@contextmanager
def reading(
    args: argparse.Namespace,
    path: Path,
    label: str,
    method: str,
    meter: Meter = ping_progress,
    listen: Callable[[object], None] = lambda message: None,
) -> Iterator[Reading]:
    with survey_of(args, path) as opened, meter(label, len(survey := opened.source)) as advance:
        config = opened.config
        options = options_of(args, survey.span_s)
        start_s, stop_s = survey.span_s[0] + np.array([args.start, args.stop])
        if start_s > survey.span_s[1]:
            raise InputError(f"{path}: lasts {np.ptp(survey.span_s):.1f} s, and --start is {args.start:g}")
        feed = Feed(config, Focus(args.navigation == "vehicle", args.down), listen)
        messages = takewhile(lambda each: not _ping_after(each, stop_s), counted(opened.messages(), advance))
        shots = feed.pings(messages)
        # Until a position has come, the frame has no place on Earth.
        shots = (
            each for each in shots if each.time_s >= start_s and (each.origin_deg is not None or not survey.geographic)
        )
        if not (first := next(shots := _of_head(shots, args.head, path), None)):
            raise opened.unusable(feed.losses(), "none lies between --start and --stop")
        place = Place.of_start(path, first.origin_deg, first.tx_m + first.shift_m, args.crs, options.origin_deg)
        imaging = replace(config.imaging, method=args.method or method or config.imaging.method)
        yield Reading(
            chain([first], shots),
            first,
            imaging,
            place,
            options,
            feed,
            survey.span_s[0],
            config.bathymetry.datum_sigma_m,
        )
    tell(losses(feed.losses()))


def _ping_after(message: Input, time_s: float) -> bool:
    return isinstance(message, AnyPing) and ping_time_s(message) > time_s


def _of_head(shots: Iterable[NavigatedPing], name: str | None, path: Path) -> Iterator[NavigatedPing]:
    names = set()
    for shot in shots:
        names.add(shot.head.name)
        if name in (None, shot.head.name):
            yield shot
    if name is not None and names and name not in names:
        raise InputError(f"{path}: has no head named {name}; it has {', '.join(sorted(names))}")


def unseen(path: Path, grid: PixelGrid, first: NavigatedPing) -> InputError:
    (north_m, east_m) = grid.centre_m
    (start_north_m, start_east_m) = (first.tx_m + first.shift_m)[:2]
    return InputError(
        f"{path}: no ping sees the patch at north {north_m:.10g}, east {east_m:.10g}. The track starts at north "
        f"{start_north_m:.3f}, east {start_east_m:.3f}, and the range is {first.range_m:.3g} m"
    )

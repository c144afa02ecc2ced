"""What `align`, `change` and `tomography` share: whole passes, read into one frame."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rtsas import geodesy
from rtsas.arrays import interpolate_columns
from rtsas.campaign.names import distinct, line_names
from rtsas.cli.circle import refocus
from rtsas.cli.flags.multipass import SEARCH_M
from rtsas.cli.looks import reading
from rtsas.cli.notes import tell
from rtsas.cli.progress import Meter, ping_progress
from rtsas.errors import InputError, printable
from rtsas.export.place import Place
from rtsas.formats.aligned import SUMMARY, Aligned
from rtsas.formats.sources import open_source
from rtsas.formats.spool import spool_pings
from rtsas.messages import Navigation
from rtsas.multipass.align import PassAlignment, align_passes
from rtsas.multipass.circle.sub_apertures import beam_intersection_m
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.survey_pass import SurveyPass

MAX_PINGS = 20_000
MAX_PASSES = 64
#: What `reading` takes from the flags of other commands.
_WHOLE: dict[str, object] = {
    "navigation_csv": None,
    "tide": None,
    "cell": None,
    "surface": "",
    "head": None,
    "method": None,
    "navigation": "sonar",
    "start": 0.0,
    "stop": np.inf,
    "crs": None,
    "origin": None,
}


def read_scan(
    args: argparse.Namespace, path: Path, name: str, scratch: Path, meter: Meter = ping_progress
) -> SurveyPass:
    """In its own frame."""
    navigations: list[Navigation] = []

    def listen(message: object) -> None:
        navigations.extend([message] if isinstance(message, Navigation) else [])

    flags = argparse.Namespace(**_WHOLE | vars(args))
    with reading(flags, path, f"Reading {printable(name)}".replace("[", r"\["), "", meter, listen) as survey:
        shots = spool_pings(survey.pings, scratch)
    if (np.diff([each.number for each in navigations]) <= 0).any():
        raise InputError(f"{path}: its pings' numbers start again, so it holds more than one pass")
    if not any(shot.record.live.any() for shot in shots):
        raise InputError(f"{path}: no element of it heard anything")
    if args.down is not None and args.down <= (down_m := np.median([(shot.tx_m + shot.shift_m)[2] for shot in shots])):
        raise InputError(f"{path}: its sonar is {down_m:.1f} m deep, so --down {args.down:g} is no seafloor under it")
    return SurveyPass.of(name, shots, navigations, survey.config)


class Passes:
    """Every file is looked at before any is read."""

    def __init__(self, args: argparse.Namespace, scratch: Path, fewest: int = 2) -> None:
        self._args = args
        self._scratch = scratch
        notes = list[str]()
        truths = [path for path in (args.first, *args.others) if path.name.endswith(".truth.h5")]
        paths = distinct([path for path in (args.first, *args.others) if path not in truths], notes)
        tell([*notes, *([f"left out the simulator's {len(truths)} truth files"] if truths else [])])
        if not fewest <= len(paths) <= MAX_PASSES:
            raise InputError(f"give from {fewest} to {MAX_PASSES} different passes, not {len(paths)}")
        self.stored = Aligned(args.aligned) if getattr(args, "aligned", None) else None
        if self.stored and (args.autofocus or args.entropy_heights or args.search):
            raise InputError("--autofocus, --entropy-heights and --search are for aligning, and --aligned is done")
        self.start_s = []
        geographic = set() if self.stored is None else {self.stored.origin_deg is not None}
        for path in paths:
            with open_source(path) as source:
                self.start_s.append(float(source.span_s[0]))
                if len(source) > MAX_PINGS:
                    raise InputError(f"{path}: has {len(source):,} pings; a pass may have {MAX_PINGS:,}")
                if len(geographic := geographic | {source.geographic}) > 1:
                    raise InputError(f"{path}: either all the passes must have latitude and longitude, or none")
        names = line_names([path.absolute() for path in paths], [SUMMARY])
        if self.stored:
            names = list(map(self.stored.name_of, paths, self.start_s))
        if len(set(names)) < len(names):
            raise InputError(f"{args.aligned}: two of the files are the same pass of it")
        self.paths = dict(zip(names, paths, strict=True))

    def first(self) -> SurveyPass:
        """It is to be read before the others, and sets `origin_deg`. Any later laps are aligned to its first."""
        name, path = next(iter(self.paths.items()))
        scan = read_scan(self._args, path, name, self._scratch)
        self.origin_deg = self.stored.origin_deg if self.stored else scan.pings[-1].origin_deg
        if self.stored:
            return scan.along(self.stored.track(name, scan.track))
        lap, *later = scan.laps()
        if self._args.autofocus or self._args.entropy_heights:
            lap = self._refocused(lap, path)
        outcomes = {each.before: each for each in self._aligned(lap, later)}
        tell(f"{path}: {each.name} {why}. It keeps its own track" for each in later if (why := outcomes[each].refusal))
        return scan.rejoined([lap, *(outcomes[each].scan for each in later)])

    def others(self) -> Iterator[SurveyPass]:
        """As they were aligned, or else where their own navigation puts them."""
        for name, path in list(self.paths.items())[1:]:
            scan = read_scan(self._args, path, name, self._scratch)
            if self.stored:
                yield scan.along(self.stored.track(name, scan.track))
            elif self.origin_deg is not None and (own_deg := scan.pings[-1].origin_deg) is not None:
                yield scan.along(scan.track.changed(np.append(geodesy.local_m(own_deg, self.origin_deg), 0)))
            else:
                yield scan

    def align(self, first: SurveyPass) -> list[PassAlignment]:
        """Says how each went. It is refused if none could be aligned."""
        if self._args.down is None and not SeafloorModel.of(first.pings).sounded:
            tell(
                [f"{self.paths[first.name]}: gave no soundings, so the seafloor is taken to be level across the swath"]
            )
        outcomes = self._aligned(first, list(self.others()))
        refusals = [f"{self.paths[each.before.name]}: {each.refusal}" for each in outcomes if not each.refined]
        tell(refusals[: len(outcomes) - 1])
        if refusals and len(refusals) == len(outcomes):
            raise InputError(refusals[-1])
        return outcomes

    def _aligned(self, first: SurveyPass, others: list[SurveyPass]) -> list[PassAlignment]:
        outcomes = []
        with ping_progress("Aligning", len(others), bool(others), "passes") as advance:
            for each in align_passes(first, others, self._args.down, self._args.search or SEARCH_M):
                outcomes.append(each)
                advance()
                if each.refined:
                    print(printable(f"{each.before.name}: {_described(each)}"), flush=True)
                    tell(
                        [f"{each.before.name}: had not settled in the last round, so doubt its phase"]
                        if not each.refined.settled
                        else []
                    )
        return outcomes

    def place(self, first: SurveyPass) -> Place:
        path = self.paths[first.name]
        args = self._args
        return Place.of_start(
            path, self.origin_deg, first.track.position_m[0], args.crs, args.origin and tuple(args.origin)
        )

    def _refocused(self, scan: SurveyPass, path: Path) -> SurveyPass:
        for side in scan.sides:
            if (centre_m := beam_intersection_m(side.aperture)) is not None:
                found = refocus(self._args, side.aperture, centre_m, SeafloorModel.of(scan.pings, self._args.down))
                shift_m = interpolate_columns(scan.track.time_s, scan.track.time_s[side.row], found.shift_m)
                return scan.along(scan.track.changed(shift_m, found.roll_rad))
        raise InputError(f"{path}: is no circle round a spot that it sees, as --autofocus and --entropy-heights need")


def corrections(outcome: PassAlignment) -> dict[str, float]:
    """The means of what was added to an aligned pass's own navigation."""
    assert outcome.refined
    old = outcome.before.track
    new = outcome.refined.scan.track
    north_m, east_m, down_m = np.mean(new.position_m - old.position_m, axis=0).tolist()
    roll_deg, _, heading_deg = np.degrees(np.mean(new.angles_rad - old.angles_rad, axis=0)).tolist()
    angles = {"roll_deg": roll_deg, "heading_deg": heading_deg}
    speed_m_s = float(np.mean(new.sound_speed_m_s - old.sound_speed_m_s))
    return {"north_m": north_m, "east_m": east_m, "down_m": down_m, **angles, "sound_speed_m_s": speed_m_s}


def _described(outcome: PassAlignment) -> str:
    assert outcome.refined
    moves = "{north_m:+.3f} m north, {east_m:+.3f} east, {down_m:+.3f} down, {heading_deg:+.3f} degrees"
    added = corrections(outcome)
    found = outcome.refined
    return (
        f"{moves.format(**added)}, {added['sound_speed_m_s']:+.2f} m/s; "
        f"coherence {found.coherence:.2f} with {outcome.against}, in {found.share:.0%} of their patches"
    )

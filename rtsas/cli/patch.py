"""`rtsas image` for one patch, of a line or a circle."""

import argparse
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from rtsas.arrays import Floats, Samples
from rtsas.cli.circle import refocus
from rtsas.cli.looks import Reading, check_pixels, patch_grid, unseen
from rtsas.cli.notes import tell
from rtsas.cli.progress import ping_progress
from rtsas.errors import InputError
from rtsas.export.aspect_pictures import write_patch_picture
from rtsas.formats.patch import write_patch
from rtsas.formats.spool import spool_pings
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.autofocus import autofocus
from rtsas.imaging.beam import Beam
from rtsas.imaging.coverage import Coverage
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.offline import patch_apertures
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.surface import focus_surface
from rtsas.multipass.circle.multilateration import moved
from rtsas.multipass.circle.sub_apertures import (
    aspects_rad,
    beam_intersection_m,
    cross_range_resolution_m,
    is_circle,
    sub_aperture_images,
)
from rtsas.multipass.seafloor import SeafloorModel

_MOST_LAPS = 2
_TURNS = 4.0  # times the beam's half-width, beyond which it is the turn that sets the resolution


@dataclass
class _Patch:
    grid: PixelGrid
    looks: list[Aperture]
    down_m: Floats
    datasets: dict[str, Samples] = field(default_factory=dict)


def form_patch(args: argparse.Namespace, survey: Reading, outputs: list[Path]) -> str:
    """Writes it, and with `--sub-apertures` its picture. Says what it is."""
    patch, across_m = _chosen(args, survey, outputs[0].parent)
    _focus(args, patch)
    grid = patch.grid
    looks = patch.looks
    beam = patch.looks[0].beam
    _form(patch, args.sub_apertures)
    if len(looks) > 1:
        spans = (
            "{} from {:.0f} to {:.0f} s".format(
                each.head.name, *(each.pings[n].time_s - survey.start_s for n in (0, -1))
            )
            for each in looks[:6]
        )
        tell([f"{len(looks)} passes are summed ({', '.join(spans)}); choose one with --start, --stop or --head"])
    if grid.pixel_m > 1.001 * (most_m := min(beam.pixel_m, across_m)):
        tell([f"pixels over {most_m:.3g} m are coarser than the resolution, and a point may fall between them"])
    origin = {} if survey.first.origin_deg is None else {"origin_deg": survey.first.origin_deg}
    resolution_m = (
        min(beam.resolution_m[0], cross_range_resolution_m(looks[0])) if _turns(looks[0]) else beam.resolution_m[0]
    )
    attributes = {
        "gain_db": looks[0].gain_db,
        "carrier_hz": beam.head.carrier_hz,
        "resolution_m": (resolution_m, beam.resolution_m[1]),
    }
    north_m, east_m = grid.axes_m
    write_patch(
        outputs[0], {"north_m": north_m, "east_m": east_m, "down_m": patch.down_m} | patch.datasets, attributes | origin
    )
    if args.sub_apertures:
        write_patch_picture(
            outputs[1], grid, *(patch.datasets[f"sub_apertures/{name}"] for name in ("power", "aspect"))
        )
    pings = sum(len(look.pings) for look in looks)
    return f"{grid.shape[0]} by {grid.shape[1]} pixels of {grid.pixel_m:g} m, from {pings} pings"


def _turns(look: Aperture) -> bool:
    return look.turn_rad > max(_TURNS * look.beam.half, np.radians(10))


def _chosen(args: argparse.Namespace, survey: Reading, scratch: Path) -> tuple[_Patch, float]:
    """The looks that see the patch, and the coarsest pixel that holds what a turn resolves."""
    first = survey.first
    config = survey.config
    usual_m = survey.pixel_m / 2
    shots = survey.pings
    if not args.centre:
        held = spool_pings(shots, scratch)
        args.centre = _centre_m(args.survey, held, survey)
        shots = iter(held)
    grid = patch_grid(args, args.pixel or usual_m)
    refocused = args.autofocus or args.entropy_heights
    if args.autofocus:  # which has pixels of its own
        check_pixels(args, usual_m)
    spare_m = 1.5 * first.range_m * Beam(first.head, first.water.at_sonar_m_s, config).half * refocused
    looks = _whole_circles(patch_apertures(shots, grid, args.down, config, spare_m), grid)
    down_m = focus_surface(looks, grid, args.down) if looks else np.zeros(0)
    fills = {look: fill for look in looks if (fill := Coverage.of(look, grid, down_m).fill).any()}
    if not (looks := list(fills)):
        raise unseen(args.survey, grid, first)
    if len({(look.head.rows, look.head.carrier_hz) for look in looks}) > 1:
        names = ", ".join(sorted({look.head.name for look in looks}))
        raise InputError(f"{args.survey}: heads of different kinds see the patch ({names}); choose one with --head")
    if (share := float(np.median(sum(fills.values())))) < 0.75:
        tell(
            [f"the track gives most of the patch {share:.0%} of its aperture or less, so it is blurred along the track"]
        )
    turning = [look for look in looks if _turns(look)]
    for look in turning:
        look.config = replace(config, method=args.method or "factorised")
    head = looks[0].head
    across_m = min((cross_range_resolution_m(look, args.sub_apertures or 1) for look in turning), default=np.inf)
    across_m /= 1 + head.bandwidth_hz / head.carrier_hz / 2
    # A picture of powers needs twice as many pixels as a complex image does.
    if not args.pixel and (wanted_m := across_m / (2 if args.sub_apertures else 1.05)) < usual_m:
        grid = patch_grid(args, float(f"{wanted_m:.2g}"))
        down_m = focus_surface(looks, grid, args.down)
    return _Patch(grid, looks, down_m), across_m


def _whole_circles(looks: list[Aperture], grid: PixelGrid) -> list[Aperture]:
    """A circle round the patch is one look, whatever pings it has lost."""
    found = []
    for kind in dict.fromkeys(look.pings[0].kind for look in looks):
        parts = [look for look in looks if look.pings[0].kind == kind]
        whole = Aperture([shot for look in parts for shot in look.pings], parts[0].config)
        centre_m = beam_intersection_m(whole)
        lit = centre_m is not None and np.hypot(*centre_m - grid.centre_m) < whole.beam.half * np.hypot(
            *centre_m - whole.tx_m[0, :2]
        )
        found += [whole] if lit else parts
    return found


def _centre_m(path: Path, shots: Iterable[NavigatedPing], survey: Reading) -> list[float]:
    for kind in dict.fromkeys(shot.kind for shot in shots):
        if (
            centre_m := beam_intersection_m(Aperture([shot for shot in shots if shot.kind == kind], survey.config))
        ) is not None:
            print("The circle's beams meet at north {:.3f}, east {:.3f}".format(*centre_m))
            return centre_m.round(3).tolist()
    raise InputError(f"{path}: is no circle round a spot that it sees, so --size needs --centre")


def _focus(args: argparse.Namespace, patch: _Patch) -> None:
    circles = [n for n, look in enumerate(patch.looks) if is_circle(look)]
    if args.entropy_heights and len(circles) != 1:
        raise InputError(
            f"{args.survey}: --entropy-heights needs one circle, or half of one, that sees the patch throughout, "
            f"and there are {len(circles)}"
        )
    lines = [look for look in patch.looks if not is_circle(look)]
    if args.autofocus and not all([autofocus(look, patch.grid, patch.down_m) for look in lines]):  # noqa: C419 (each must run)
        tell(["autofocus found no bright point that it could sharpen, and left the navigation as it was"])
    for n in circles if args.autofocus or args.entropy_heights else ():
        if (look := patch.looks[n]).turn_rad > _MOST_LAPS * 2 * np.pi:
            raise InputError(
                f"{args.survey}: has over {_MOST_LAPS:g} laps; to refocus, choose one with --start and --stop"
            )
        floor = SeafloorModel.of([shot for each in patch.looks for shot in each.pings], args.down)
        found = refocus(args, look, patch.grid.centre_m, floor)
        patch.looks[n] = look = moved(look, found.shift_m, found.roll_rad)
        if found.heights:
            patch.down_m = found.heights.floor(SeafloorModel.of(look.pings, args.down)).on(patch.grid)
            axes = dict(zip(("north_m", "east_m"), found.heights.grid.axes_m, strict=True))
            patch.datasets |= {
                f"entropy/{name}": each for name, each in (axes | {"down_m": found.heights.down_m}).items()
            }
        if len(circles) == 1:
            added = {
                "ping": np.array([shot.number for shot in look.pings]),
                "shift_m": found.shift_m,
                "roll_deg": np.array(np.degrees(found.roll_rad)),
            }
            added |= {"heave_m": found.calibration.heave_m} if found.calibration else {}
            patch.datasets |= {f"corrections/{name}": each for name, each in added.items()}


def _form(patch: _Patch, sub_apertures: int | None) -> None:
    grid = patch.grid
    looks = patch.looks
    image = np.zeros((looks[0].head.rows, *grid.shape), np.complex64)
    power = np.float32(0)
    aspect = np.complex64(0)
    pings = sum(len(look.pings) for look in looks)
    with ping_progress("Forming", pings) as advance:
        for look in looks:
            # In parts in any case, for the sake of the progress bar.
            count = (
                max(round(sub_apertures * len(look.pings) / pings), 1) if sub_apertures else len(look.pings) // 100 + 1
            )
            for some, part in sub_aperture_images(look, count, grid, patch.down_m):
                image += (part := part * np.float32(10 ** ((looks[0].gain_db - look.gain_db) / 20)))
                if sub_apertures:
                    towards = np.exp(1j * aspects_rad(look.tx_m[some], grid.centre_m)).mean()
                    each = (np.abs(part) ** 2).mean(axis=0)
                    power = power + each
                    aspect = aspect + each * np.complex64(towards / max(abs(towards), 1e-9))
                for _ in some:
                    advance()
    patch.datasets["image"] = image
    if sub_apertures:
        patch.datasets |= {
            "sub_apertures/power": np.asarray(power / sub_apertures),
            "sub_apertures/aspect": np.asarray(aspect / (power + np.float32(1e-37))),
        }

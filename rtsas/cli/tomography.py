"""`rtsas tomography`: a volume of one contact, from passes at several grazing angles."""

import argparse
import json
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from rtsas.arrays import Complexes, Floats, Ints
from rtsas.campaign.batch import finished_orders
from rtsas.campaign.cluster import WorkerPool, WorkerRequirements, crew, need_dask, scheduler_address
from rtsas.cli import tomography_jobs as jobs
from rtsas.cli.align import check_places, write_navigation
from rtsas.cli.notes import tell
from rtsas.cli.passes import Passes
from rtsas.cli.progress import ping_progress
from rtsas.cli.staging import check_folder, check_output, staged
from rtsas.errors import PARTLY_DONE, InputError, printable
from rtsas.export import aspect_pictures as pictures
from rtsas.formats.aligned import SUMMARY
from rtsas.formats.volume import write_volume, write_vtk
from rtsas.formats.whole import write_whole
from rtsas.imaging.pixels import PixelGrid
from rtsas.multipass.circle.sub_apertures import beam_intersection_m
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.survey_pass import SurveyPass
from rtsas.multipass.tomography.array import VerticalArray
from rtsas.multipass.tomography.slices import beamform_slices, vertical_drift_m
from rtsas.multipass.tomography.views import ElevationView, VolumeBox, views
from rtsas.multipass.tomography.volume import Volume

FILES = "volume.h5", "volume.vtk", "projections.png", "snippets.png", "colour.png"
ALIGNED = "aligned"
MAX_PIXELS = 2048**2
MAX_VOXELS = 1 << 27
MAX_VIEWS = 128
_USUAL_CELLS = 64
_JOB_BYTES = 1.5e9
_PARTS = 20
_PARTS_FOR_A_WORKER = 2


def main(args: argparse.Namespace) -> int:
    if clustered := bool(args.workers or args.scheduler is not None):
        need_dask()
    address = None if args.scheduler is None else scheduler_address(args.scheduler)
    check_folder(args.out)
    with staged([args.out / name for name in FILES], [], args.overwrite) as outputs, ExitStack() as held:
        passes = Passes(args, outputs[0].parent, 1)
        scratch = outputs[0].parent
        workers = None
        aligned = args.aligned or scratch / ALIGNED
        kept = args.out / ALIGNED
        if not passes.stored:
            check_output(kept / SUMMARY, [], args.overwrite)
            check_places(passes, kept, args.overwrite)
        if clustered:
            files = [*passes.paths.values(), *filter(None, (args.aligned, args.sound_speed, args.config))]
            needs = WorkerRequirements(scratch.absolute(), [path.absolute() for path in files], (), _JOB_BYTES)
            workers = held.enter_context(crew(address, args.workers, needs, tell))
        box = _box(args, first := passes.first(), passes.paths[first.name])
        names = list(passes.paths)
        others: Iterable[SurveyPass] = passes.others()
        if not passes.stored:
            outcomes = passes.align(first)
            write_whole(aligned / SUMMARY, write_navigation(passes, first, outcomes, aligned))
            scans = {each.before.name: each.scan for each in outcomes if each.refined}
            names = [name for name in names if name in (first.name, *scans)]
            others = [scans[name] for name in names[1:]]
        work = _Work(box, scratch, workers)
        found = work.views(args, {name: passes.paths[name] for name in names}, aligned, first, others)
        array = _array(box, found)
        drift_m = vertical_drift_m(array) if args.map_drift else np.zeros(len(array.slices))
        volume = Volume.of(array, work.spectra(array, drift_m, args.beamformer == "sparse"), args.sub_apertures)
        _write(
            outputs,
            volume,
            array,
            drift_m,
            {"beamformer": args.beamformer} | ({} if passes.origin_deg is None else {"origin_deg": passes.origin_deg}),
        )
        if not passes.stored:
            write_whole(kept / SUMMARY, write_navigation(passes, first, outcomes, kept))
    voxels = "{} heights of {} by {} voxels, each {:g} m wide and {:.3g} m high".format(
        *volume.image.shape, volume.grid.pixel_m, volume.down_m[1] - volume.down_m[0]
    )
    print(printable(f"Wrote {', '.join(FILES)} in {args.out}: {voxels}"))
    return 0 if len(names) == len(passes.paths) else PARTLY_DONE


def _box(args: argparse.Namespace, first: SurveyPass, path: Path) -> VolumeBox:
    centres_m = [np.array(args.centre)] if args.centre else [beam_intersection_m(side.aperture) for side in first.sides]
    if (centre_m := next((each for each in centres_m if each is not None), None)) is None:
        raise InputError(f"{path}: is no circle round a spot that it sees; give the volume's --centre")
    cell_m = first.sides[0].aperture.cell_m
    side = max(first.sides, key=lambda each: len(each.illuminating_pings(PixelGrid(centre_m, cell_m, (1, 1)))))
    if not len(side.illuminating_pings(PixelGrid(centre_m, cell_m, (1, 1)))):
        raise InputError("{}: no ping sees north {:.10g}, east {:.10g}".format(path, *centre_m))
    size_m = args.size or [_USUAL_CELLS * cell_m] * 2
    size_m = np.array([*size_m, args.height or min(size_m)])
    if size_m.min() < 4 * cell_m:
        raise InputError(f"--size and --height must be at least four resolution cells, which is {4 * cell_m:.3g} m")
    floor_m = float(SeafloorModel.of(first.pings, args.down).at(centre_m))
    box = VolumeBox.seen_by(side, np.append(centre_m, floor_m - size_m[2] / 2), size_m)
    if np.prod(box.grid.shape, dtype=float) > MAX_PIXELS:
        raise InputError(
            "the volume and its margins take {} by {} pixels of {:g} m, and the limit is {:,}; ".format(
                *box.grid.shape, box.grid.pixel_m, MAX_PIXELS
            )
            + "make --size or --height smaller"
        )
    print(
        "The volume stands at north {:.3f}, east {:.3f}, on a seafloor {:.3f} m deep".format(*centre_m, floor_m),
        flush=True,
    )
    return box


def _array(box: VolumeBox, found: list[ElevationView]) -> VerticalArray:
    if len(found) > MAX_VIEWS:
        raise InputError(f"the passes' rows and laps come to {len(found)}, and the limit is {MAX_VIEWS}")
    array = VerticalArray(box, found)
    if len(array.down_m) * np.prod(box.grid.shape) > MAX_VOXELS:
        raise InputError(f"the volume and its margins take over {MAX_VOXELS:,} voxels; make --size or --height smaller")
    low_deg, high_deg, aspect_deg = np.degrees([*array.grazing_rad, len(array.slices) * array.slice_rad])
    print(
        f"{len(found)} rows, at grazing angles of {low_deg:.1f} to {high_deg:.1f} degrees halfway up, resolve "
        f"{array.resolution_m:.3g} m in height, over {aspect_deg:.0f} degrees of aspect",
        flush=True,
    )
    tell(_cautions(array, box.size_m[2]))
    return array


def _cautions(array: VerticalArray, height_m: float) -> Iterator[str]:
    wide_m, narrow_m = array.unambiguous_m
    if height_m > narrow_m:
        yield (
            f"even the closest rows undersample a height of {height_m:.3g} m: "
            f"expect ghosts {narrow_m:.2g} m above and below what is bright"
        )
    elif height_m > wide_m:
        yield (
            f"the passes undersample a height of {height_m:.3g} m: their spacing suits {wide_m:.2g} m, "
            "and only the sparse beamformer holds down the grating lobes"
        )
    if array.resolution_m > height_m:
        yield "the passes' grazing angles are too much alike to resolve the target's height"


class _Work:
    """The two long steps, here or on a cluster."""

    def __init__(self, box: VolumeBox, scratch: Path, workers: WorkerPool | None) -> None:
        self._box = box
        self._scratch = scratch.absolute()
        self._workers = workers
        self._view_orders: list[Path] = []

    def views(
        self,
        args: argparse.Namespace,
        paths: dict[str, Path],
        aligned: Path,
        first: SurveyPass,
        others: Iterable[SurveyPass],
    ) -> list[ElevationView]:
        """A cluster reads the `others` for itself."""
        flags = {
            name: str(value.absolute()) if isinstance(value := getattr(args, name), Path) else value
            for name in jobs.FLAGS
        }
        common = {"aligned": str(aligned.absolute()), "flags": flags}
        found = dict[str, list[ElevationView]]()
        orders = {
            name: self._order(f"pass-{n}", common | {"name": name, "survey": str(path.absolute())})
            for n, (name, path) in enumerate(paths.items())
        }
        self._view_orders = list(orders.values())

        def formed() -> Iterator[tuple[str, list[ElevationView]]]:
            if not self._workers:
                yield from ((scan.name, list(views(scan, self._box))) for scan in chain([first], others))
                return
            names = {order: name for name, order in orders.items()}
            yield from (
                (names[each], jobs.load_views(each)) for each in finished_orders(self._workers, self._view_orders)
            )

        for name, each in formed():
            found[name] = each
            print(
                printable(
                    f"[{len(found)}/{len(paths)}] {name}: {'backprojected' if each else 'does not see the volume'}"
                ),
                flush=True,
            )
        return [view for name in paths for view in found[name]]

    def spectra(self, array: VerticalArray, drift_m: Floats, sparse: bool) -> Complexes:
        count = _PARTS_FOR_A_WORKER * sum(self._workers.slots.values()) if self._workers else _PARTS
        numbers = np.array_split(np.arange(len(drift_m)), min(count, len(drift_m)))
        parts = [list(zip(array.slices[each].tolist(), drift_m[each].tolist(), strict=True)) for each in numbers]
        done: Iterable[tuple[Ints, Complexes]] = (beamform_slices(array, each, sparse) for each in parts)
        if self._workers:
            common = {"views": list(map(str, self._view_orders)), "sparse": sparse}
            orders = [self._order(f"slices-{n}", common | {"slices": each}) for n, each in enumerate(parts)]
            done = map(jobs.load_slices, finished_orders(self._workers, orders))
        spectra = np.zeros((len(array.ring[0]), len(array.down_m)), np.complex64)
        with ping_progress("Beamforming", len(parts), unit="parts") as advance:
            for bins, part in done:
                spectra[bins] += part
                advance()
        return spectra

    def _order(self, name: str, what: dict[str, Any]) -> Path:
        path = self._scratch / f"{name}.json"
        path.write_text(json.dumps({"command": "tomography", "box": asdict(self._box), **what}))
        return path


def _write(
    outputs: list[Path], volume: Volume, array: VerticalArray, drift_m: Floats, attributes: dict[str, Any]
) -> None:
    hdf5, vtk, projections, snippets, colour = outputs
    drift = {"map_drift/aspect_deg": np.degrees(array.slices * array.slice_rad), "map_drift/down_m": drift_m}
    sampling = {"height_resolution_m": array.resolution_m, "unambiguous_height_m": array.unambiguous_m}
    write_volume(hdf5, volume, drift, attributes | sampling)
    level_db = pictures.level_db(volume.power)
    grid = volume.coarse
    steps_m = np.array([volume.down_m[1] - volume.down_m[0], grid.pixel_m, grid.pixel_m])
    write_vtk(
        vtk, np.append(volume.down_m[0], grid.first_m), steps_m, level_db, pictures.coloured(level_db, volume.aspect)
    )
    pictures.write_projections(projections, volume)
    pictures.write_snippets(snippets, volume)
    pictures.write_colour(colour, volume)

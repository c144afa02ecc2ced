"""A volume of one contact, from passes at several grazing angles."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from rtsas.arguments import flag
from rtsas.arrays import Complexes, Floats, Ints
from rtsas.errors import InputError
from rtsas.export import aspect_pictures as pictures
from rtsas.formats.aligned import SUMMARY
from rtsas.formats.volume import write_volume, write_vtk
from rtsas.formats.whole import write_whole
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.survey_pass import SurveyPass
from rtsas.multipass.tomography import plan
from rtsas.multipass.tomography.array import VerticalArray
from rtsas.multipass.tomography.slices import beamform_slices, vertical_drift_m
from rtsas.multipass.tomography.views import ElevationView, VolumeBox, elevation_views
from rtsas.multipass.tomography.volume import Volume
from rtsas.products.align import check_outputs, write_navigation
from rtsas.products.passes import PassReader, PassSelection
from rtsas.products.selection import Pair
from rtsas.products.staging import check_folder, check_output, staged
from rtsas.reporter import Reporter

FILES = "volume.h5", "volume.vtk", "projections.png", "snippets.png", "colour.png"
ALIGNED = "aligned"  # the folder for an alignment that is made on the way

#: Each slice's number, and its vertical drift in metres.
Slices = list[tuple[int, float]]


@dataclass(frozen=True)
class TomographyRequest:
    passes: PassSelection  # one survey may hold all the laps
    out: Path  # a folder
    sub_apertures: int  # in a whole circle
    overwrite: bool = False
    centre_m: Pair | None = None  # None for the spot that the first pass goes round
    size_m: Pair | None = None
    height_m: float | None = None
    beamformer: str = "sparse"
    map_drift: bool = True


@dataclass(frozen=True)
class TomographyResult:
    volume: Volume
    complete: bool  # False if some pass could not be aligned, and was left out


class TomographyBackend:
    """Does the two long steps in this process. A cluster's backend shares them out."""

    parts = 20  # into which the slices are divided

    def backproject(
        self, box: VolumeBox, passes: Iterable[SurveyPass], paths: dict[str, Path], aligned: Path
    ) -> Iterator[tuple[str, list[ElevationView]]]:
        """Each pass's name and views, in any order. The same `passes` can be read from `paths` and `aligned`."""
        for each in passes:
            yield each.name, list(elevation_views(each, box))

    def beamform(self, array: VerticalArray, parts: list[Slices], sparse: bool) -> Iterator[tuple[Ints, Complexes]]:
        """As `beamform_slices` gives each part, in any order."""
        for slices in parts:
            yield beamform_slices(array, slices, sparse)


#: Takes the checked passes and a scratch folder, before any long work.
OpenBackend = Callable[[PassReader, Path], AbstractContextManager[TomographyBackend]]


def run(
    request: TomographyRequest,
    reporter: Reporter,
    open_backend: OpenBackend = lambda passes, scratch: nullcontext(TomographyBackend()),
) -> TomographyResult:
    check_folder(request.out)
    kept = request.out / ALIGNED
    with staged([request.out / name for name in FILES], [], request.overwrite) as files, ExitStack() as held:
        scratch = files[0].parent
        passes = PassReader(request.passes, scratch, reporter, fewest=1)
        if not passes.stored:
            check_output(kept / SUMMARY, [], request.overwrite)
            check_outputs(passes, kept, request.overwrite)
        backend = held.enter_context(open_backend(passes, scratch))
        first = passes.first()
        box = _box(request, first, passes.paths[first.name], reporter)
        aligned = request.passes.aligned or scratch / ALIGNED
        if passes.stored:
            paths = passes.paths
            others: Iterable[SurveyPass] = passes.others()
        else:
            alignments = passes.align(first)
            write_whole(aligned / SUMMARY, write_navigation(passes, first, alignments, aligned))
            placed = {each.original.name: each.survey_pass for each in alignments if each.fine}
            paths = {name: path for name, path in passes.paths.items() if name == first.name or name in placed}
            others = [placed[name] for name in paths if name in placed]
        array = _array(box, backend.backproject(box, chain([first], others), paths, aligned), list(paths), reporter)
        drift_m = vertical_drift_m(array) if request.map_drift else np.zeros(len(array.slices))
        spectra = _spectra(array, drift_m, request.beamformer == "sparse", backend, reporter)
        volume = Volume.of(array, spectra, request.sub_apertures)
        attributes: dict[str, Any] = {"beamformer": request.beamformer}
        if passes.origin_deg is not None:
            attributes["origin_deg"] = passes.origin_deg
        _write(files, volume, array, drift_m, attributes)
        if not passes.stored:
            write_whole(kept / SUMMARY, write_navigation(passes, first, alignments, kept))
    return TomographyResult(volume, complete=len(paths) == len(passes.paths))


def _box(request: TomographyRequest, first: SurveyPass, path: Path, reporter: Reporter) -> VolumeBox:
    centre_m = np.array(request.centre_m) if request.centre_m else plan.circled_spot_m(first)
    if centre_m is None:
        raise InputError(f"{path}: is no circle round a spot that it sees; give the volume's {flag('--centre')}")
    north_m, east_m = centre_m
    side = plan.side_facing(first, centre_m)
    if side is None:
        raise InputError(f"{path}: no ping sees north {north_m:.10g}, east {east_m:.10g}")
    size_m = plan.volume_size_m(first.sides[0].aperture.range_resolution_m, request.size_m, request.height_m)
    floor_m = float(SeafloorModel.of(first.pings, request.passes.down_m).depths_at_m(centre_m))
    box = plan.volume_box(side, np.append(centre_m, floor_m), size_m)
    reporter.say(f"The volume stands at north {north_m:.3f}, east {east_m:.3f}, on a seafloor {floor_m:.3f} m deep")
    return box


def _array(
    box: VolumeBox, formed: Iterable[tuple[str, list[ElevationView]]], names: list[str], reporter: Reporter
) -> VerticalArray:
    """Its views are in the order of `names`, whichever pass was formed first."""
    by_name = {}
    for name, pass_views in formed:
        by_name[name] = pass_views
        outcome = "backprojected" if pass_views else "does not see the volume"
        reporter.say(f"[{len(by_name)}/{len(names)}] {name}: {outcome}")
    all_views = [view for name in names for view in by_name[name]]
    array = plan.vertical_array(box, all_views)
    low_deg, high_deg = np.degrees(array.grazing_rad)
    aspect_deg = np.degrees(len(array.slices) * array.slice_rad)
    reporter.say(
        f"{len(all_views)} rows, at grazing angles of {low_deg:.1f} to {high_deg:.1f} degrees halfway up, resolve "
        f"{array.resolution_m:.3g} m in height, over {aspect_deg:.0f} degrees of aspect"
    )
    reporter.warn_all(plan.sampling_cautions(array, box.size_m[2]))
    return array


def _spectra(
    array: VerticalArray, drift_m: Floats, sparse: bool, backend: TomographyBackend, reporter: Reporter
) -> Complexes:
    groups = np.array_split(np.arange(len(drift_m)), min(backend.parts, len(drift_m)))
    parts = [list(zip(array.slices[group].tolist(), drift_m[group].tolist(), strict=True)) for group in groups]
    spectra = np.zeros((len(array.annulus[0]), len(array.down_m)), np.complex64)
    with reporter.progress("Beamforming", len(parts), "parts") as advance:
        for bins, part in backend.beamform(array, parts, sparse):
            spectra[bins] += part
            advance()
    return spectra


def _write(
    files: list[Path], volume: Volume, array: VerticalArray, drift_m: Floats, attributes: dict[str, Any]
) -> None:
    hdf5, vtk, projections, snippets, colour = files
    drift = {"map_drift/aspect_deg": np.degrees(array.slices * array.slice_rad), "map_drift/down_m": drift_m}
    sampling = {"height_resolution_m": array.resolution_m, "unambiguous_height_m": array.unambiguous_m}
    write_volume(hdf5, volume, drift, attributes | sampling)
    level_db = pictures.level_db(volume.power)
    grid = volume.coarse
    first_m = np.append(volume.down_m[0], grid.first_m)
    steps_m = np.array([volume.down_m[1] - volume.down_m[0], grid.pixel_m, grid.pixel_m])
    write_vtk(vtk, first_m, steps_m, level_db, pictures.coloured(level_db, volume.aspect))
    pictures.write_projections(projections, volume)
    pictures.write_snippets(snippets, volume)
    pictures.write_colour(colour, volume)

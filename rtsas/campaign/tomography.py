"""The long steps of `products.tomography` as a cluster's jobs. They meet through files in one scratch folder."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from rtsas.arrays import Complexes, Ints, Samples
from rtsas.campaign.batch import finished_orders
from rtsas.campaign.cluster import ClusterChoice, WorkerPool, WorkerRequirements, worker_pool
from rtsas.campaign.orders import Job, write_order
from rtsas.formats.aligned import Aligned
from rtsas.formats.whole import write_whole
from rtsas.multipass.survey_pass import SurveyPass
from rtsas.multipass.tomography.array import VerticalArray
from rtsas.multipass.tomography.slices import beamform_slices
from rtsas.multipass.tomography.views import ElevationView, VolumeBox, elevation_views
from rtsas.products import tomography
from rtsas.products.passes import PassReader, PassSelection, read_pass
from rtsas.products.source import SurveyInputs
from rtsas.products.tomography import Slices, TomographyBackend, TomographyRequest, TomographyResult
from rtsas.reporter import SILENT, Reporter

_JOB_BYTES = 1.5e9
_PARTS_FOR_A_WORKER = 2


@dataclass(frozen=True)
class BackprojectJob(Job):
    """One pass's views."""

    box: VolumeBox
    name: str
    survey: Path
    inputs: SurveyInputs
    down_m: float | None
    aligned: Path

    def carry_out(self, order: Path) -> None:
        own = read_pass(self.survey, self.name, self.inputs, self.down_m, order.parent, SILENT)
        placed = own.on_track(Aligned(self.aligned).track(self.name, own.track))
        numbered = enumerate(elevation_views(placed, self.box))
        _save(order, {f"{n}.{field.name}": getattr(view, field.name) for n, view in numbered for field in fields(view)})


@dataclass(frozen=True)
class BeamformJob(Job):
    """Some slices of aspect."""

    box: VolumeBox
    view_orders: tuple[Path, ...]  # of the finished BackprojectJobs
    slices: tuple[int, ...]
    drift_m: tuple[float, ...]  # of each slice
    sparse: bool

    def carry_out(self, order: Path) -> None:
        array = VerticalArray(self.box, [view for each in self.view_orders for view in _load_views(each)])
        bins, spectra = beamform_slices(array, zip(self.slices, self.drift_m, strict=True), self.sparse)
        _save(order, {"bins": bins, "spectra": spectra})


class ClusterBackend(TomographyBackend):
    def __init__(self, pool: WorkerPool, selection: PassSelection, scratch: Path) -> None:
        self.parts = _PARTS_FOR_A_WORKER * sum(pool.slots.values())
        self._pool = pool
        self._selection = selection
        self._scratch = scratch
        self._view_orders: dict[Path, str] = {}  # each with its pass's name

    def backproject(
        self, box: VolumeBox, passes: Iterable[SurveyPass], paths: dict[str, Path], aligned: Path
    ) -> Iterator[tuple[str, list[ElevationView]]]:
        """Each job reads its pass for itself."""
        self._box = box
        for n, (name, path) in enumerate(paths.items()):
            job = BackprojectJob(box, name, path, self._selection.inputs, self._selection.down_m, aligned)
            self._view_orders[self._order(f"pass-{n}", job)] = name
        for order in finished_orders(self._pool, list(self._view_orders)):
            yield self._view_orders[order], _load_views(order)

    def beamform(self, array: VerticalArray, parts: list[Slices], sparse: bool) -> Iterator[tuple[Ints, Complexes]]:
        orders = []
        for n, part in enumerate(parts):
            slices, drift_m = zip(*part, strict=True)
            job = BeamformJob(self._box, tuple(self._view_orders), slices, drift_m, sparse)
            orders.append(self._order(f"slices-{n}", job))
        for order in finished_orders(self._pool, orders):
            with np.load(order.with_suffix(".npz")) as file:
                yield file["bins"], file["spectra"]

    def _order(self, name: str, job: Job) -> Path:
        path = self._scratch / f"{name}.json"
        write_order(path, job)
        return path


def run(request: TomographyRequest, cluster: ClusterChoice, reporter: Reporter) -> TomographyResult:
    address = cluster.checked_address()
    selection = request.passes

    @contextmanager
    def open_backend(passes: PassReader, scratch: Path) -> Iterator[TomographyBackend]:
        files = [*passes.paths.values(), *filter(None, [selection.aligned]), *selection.inputs.files]
        needs = WorkerRequirements(scratch.absolute(), [path.absolute() for path in files], (), _JOB_BYTES)
        with worker_pool(address, cluster.workers or 1, needs, reporter) as pool:
            yield ClusterBackend(pool, selection, scratch.absolute())

    return tomography.run(request, reporter, open_backend)


def _load_views(order: Path) -> list[ElevationView]:
    with np.load(order.with_suffix(".npz")) as file:
        numbers = dict.fromkeys(name.partition(".")[0] for name in file)
        return [ElevationView(*(file[f"{n}.{field.name}"][()] for field in fields(ElevationView))) for n in numbers]


def _save(order: Path, arrays: dict[str, Samples]) -> None:
    data = io.BytesIO()
    np.savez(data, **arrays)  # type: ignore[arg-type]
    write_whole(order.with_suffix(".npz"), data.getvalue(), lasting=False)

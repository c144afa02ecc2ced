"""The figures of a survey that its report gives, gathered in one pass and bounded memory."""

from collections import Counter

import numpy as np

from rtsas.export.grid import DepthGrid
from rtsas.export.job import ExportJob, Reduced
from rtsas.formats.stored import north_east_m
from rtsas.iho import ORDERS, UNGRADED, iho_order

STRETCHES = 200  # of the survey's time
_SIGMA_EDGES_M = np.geomspace(1e-5, 100, 701)


class Tally:
    def __init__(self, job: ExportJob) -> None:
        stored = job.stored
        self.soundings = 0
        self.distance_m = 0.0
        self.below_profile = 0
        self.shoalest_m = np.inf
        self.deepest_m = -np.inf
        self.orders: Counter[str] = Counter()
        #: Pings, and soundings, in each stretch of time.
        self.in_time = np.zeros((2, min(STRETCHES, stored.pings)))
        #: By ground range in spacings, negative to port: soundings, and their summed coherence.
        self.in_range: dict[int, np.ndarray] = {}
        self._sigmas = np.zeros(len(_SIGMA_EDGES_M) - 1)
        self._job = job
        self._profiles = list(stored.profiles())
        # Cells twice the spacing have no holes between soundings, whatever the heading.
        with DepthGrid(np.full(2, 2 * stored.spacing_m)) as grid:
            for batch in job.batches():
                self._add_pings(batch)
                if len(batch.at):
                    self._add_soundings(batch)
                    grid.add(north_east_m(batch.soundings), batch.depth_m, batch.soundings["sigma_down_m"])
            self.area_m2 = sum(int((tile.count > 0).sum()) for tile in grid.tiles("mean")) * float(grid.cell.prod())

    def sigma_m(self, share: float) -> float:
        """That so large a share of the soundings stay under."""
        return float(_SIGMA_EDGES_M[1:][np.searchsorted(np.cumsum(self._sigmas), share * self.soundings)])

    def _add_pings(self, batch: Reduced) -> None:
        (start_s, end_s) = self._job.stored.span_s
        stretches = self.in_time.shape[1]
        share = (batch.pings["time_s"] - start_s) / max(end_s - start_s, 1e-9)
        stretch = np.clip(np.round(share * (stretches - 1)).astype(int), 0, stretches - 1)
        self.in_time += np.bincount(stretch, minlength=stretches), np.bincount(stretch[batch.at], minlength=stretches)
        self.distance_m += float(np.hypot(batch.pings["step_north_m"], batch.pings["step_east_m"]).sum())

    def _add_soundings(self, batch: Reduced) -> None:
        soundings = batch.soundings
        sigma_m = batch.soundings["sigma_down_m"]
        self.soundings += len(soundings)
        self.shoalest_m = min(self.shoalest_m, batch.depth_m.min())
        self.deepest_m = max(self.deepest_m, batch.depth_m.max())
        self._sigmas += np.histogram(np.clip(sigma_m, *_SIGMA_EDGES_M[[0, -1]]), _SIGMA_EDGES_M)[0]
        if self._job.stored.summary["from_surface"]:
            order = np.where(self._job.stored.doubted(soundings["ping"]), UNGRADED, iho_order(batch.depth_m, sigma_m))
            self.orders.update(dict(zip(ORDERS, np.bincount(order).tolist(), strict=False)))
        if self._profiles:
            used = np.searchsorted([each["ping"][0] for each in self._profiles], soundings["ping"], "right") - 1
            end_m = np.array([each["depth_m"][-1] for each in self._profiles] + [np.inf])[used]
            self.below_profile += int((soundings["down_m"] > end_m).sum())
        bins, index = np.unique(np.round(batch.level_m.imag / self._job.stored.spacing_m), return_inverse=True)
        sums = np.column_stack([np.bincount(index), np.bincount(index, soundings["coherence"])])
        for place, each in zip(bins.astype(int).tolist(), sums, strict=True):
            self.in_range[place] = self.in_range.get(place, 0) + each

"""A bounded history of one sensor's samples, which copes with wrong time stamps and steps of the clock."""

import math
from operator import lt

import numpy as np

from rtsas.arrays import Flags, Floats

HISTORY_SAMPLES = 1 << 17  # only a pause in the pings fills it
CLOCK_STEP_S = 0.5  # a stamp that falls back by more than this is an outlier, or its clock was stepped
_CLOCK_STEP_SAMPLES = 3  # this many in a row mean that it was stepped
_MAX_BACKDATED_GAP_S = 10.0  # between two such samples
_FEW = 32  # samples, which plain Python checks sooner than numpy
_MIN_GROWTH = 256  # samples


class SensorHistory:
    """The latest samples of one sensor, in rising time."""

    def __init__(self, columns: int) -> None:
        self.time_s: Floats = np.empty(0)
        self.values: Floats = np.empty((0, columns))
        # `time_s` and `values` are views of these buffers, which are filled up to `_used`.
        self._time_buffer: Floats = np.empty(0)
        self._value_buffer: Floats = np.empty((0, columns))
        self._used = 0
        self._taken_to_s = -np.inf
        self._backdated = np.empty((0, columns + 1))  # from well before the latest: perhaps on a new clock
        self.steps_back = 0
        self.added = 0  # since `discard_before`

    def add(self, time_s: Floats, values: Floats) -> int:
        """Keep the samples that are finite and later than all before them. Returns how many were not."""
        samples = np.concatenate([time_s[:, None], values], axis=1)
        # The usual few samples, all in order, are quicker to look at one by one.
        times_s = [self.latest_s, *time_s.tolist()] if 0 < len(time_s) <= _FEW else []
        if times_s and all(map(lt, times_s, times_s[1:])) and all(map(math.isfinite, samples.ravel().tolist())):
            self._append(samples)
            return 0
        finite = np.isfinite(samples).all(axis=1)
        samples = samples[finite]
        runs = np.split(samples, np.flatnonzero(np.diff(samples[:, 0]) <= 0) + 1) if len(samples) else []
        return int((~finite).sum()) + sum(self._add_rising(run) for run in runs)

    def _add_rising(self, run: Floats) -> int:
        """Add (K, 1 + columns) samples whose times rise. Returns how many samples were refused or discarded."""
        refused = 0
        first_s = run[0, 0]
        if first_s < self.latest_s - CLOCK_STEP_S and first_s not in self.time_s:
            if len(self.time_s) > 1 and first_s > self.time_s[-2]:
                refused = self._discard_from(first_s)  # the latest stamp was an outlier, from the future
            else:
                follows = len(self._backdated) and 0 < first_s - self._backdated[-1, 0] < _MAX_BACKDATED_GAP_S
                backdated = np.vstack([self._backdated, run]) if follows else run
                if np.count_nonzero(backdated[:, 0] < self.latest_s - CLOCK_STEP_S) >= _CLOCK_STEP_SAMPLES:
                    self._discard_from(backdated[0, 0])
                    self.steps_back += 1
                    run = backdated
                self._backdated = backdated[-_CLOCK_STEP_SAMPLES:]
        new = run[run[:, 0] > self.latest_s]
        if len(new):
            self._append(new)
        return refused + len(run) - len(new)

    def _append(self, new: Floats) -> None:
        """A long history is not copied for each sample. Samples that were handed out are never written over."""
        count = len(self.time_s)
        self._backdated = self._backdated[:0]
        self.added += len(new)
        if self._used + len(new) > len(self._time_buffer):
            size = count + len(new) + max(count // 4, _MIN_GROWTH)
            self._time_buffer = np.empty(size)
            self._value_buffer = np.empty((size, self.values.shape[1]))
            self._used = count
            self._time_buffer[:count] = self.time_s
            self._value_buffer[:count] = self.values
        stop = self._used + len(new)
        self._time_buffer[self._used : stop] = new[:, 0]
        self._value_buffer[self._used : stop] = new[:, 1:]
        kept = slice(stop - min(count + len(new), HISTORY_SAMPLES), stop)
        self._used = stop
        self.time_s = self._time_buffer[kept]
        self.values = self._value_buffer[kept]

    def _keep(self, which: slice | Flags) -> None:
        self.time_s = self.time_s[which]
        self.values = self.values[which]
        self._used = len(self._time_buffer)  # so that the next append starts new buffers

    def refuse_added(self, start_s: float, end_s: float) -> int:
        """Discard those of the samples just added that lie outside these times. Returns how many."""
        first = max(len(self.time_s) - self.added, 0)
        outside = (self.time_s[first:] < start_s) | (self.time_s[first:] > end_s)
        if outside.any():
            self._keep(np.concatenate([np.ones(first, bool), ~outside]))
        return int(outside.sum())

    def _discard_from(self, time_s: float) -> int:
        """Discard the samples from then on. Returns how many."""
        count = len(self.time_s)
        kept = int(np.searchsorted(self.time_s, time_s))
        self._keep(slice(kept))
        self._taken_to_s = min(self._taken_to_s, self.latest_s)
        return count - kept

    def discard_before(self, before_s: float) -> None:
        """The latest sample is kept, however old."""
        self.added = 0
        first = min(int(np.searchsorted(self.time_s, before_s)), max(len(self.time_s) - 1, 0))
        self.time_s = self.time_s[first:]
        self.values = self.values[first:]

    @property
    def latest_s(self) -> float:
        return float(self.time_s[-1]) if len(self.time_s) else -np.inf

    def between(self, start_s: float, end_s: float) -> tuple[Floats, Floats]:
        """Times and values of the samples after `start_s`, up to and including `end_s`."""
        first, last = np.searchsorted(self.time_s, [start_s, end_s], side="right")
        return self.time_s[first:last], self.values[first:last]

    def rewind(self) -> None:
        """Let `take` give every sample again."""
        self._taken_to_s = -np.inf

    def take(self, start_s: float, end_s: float, max_samples: int) -> tuple[Floats, Floats]:
        """As `between`, but each sample is given once; one that came late is given at the next call.

        They are thinned to `max_samples`, so that the ping after a long pause is not held up.
        """
        time_s, values = self.between(max(start_s, self._taken_to_s), end_s)
        if len(time_s):
            self._taken_to_s = float(time_s[-1])
        if len(time_s) <= max_samples:
            return time_s, values
        kept = np.linspace(0, len(time_s) - 1, max_samples).round().astype(int)
        return time_s[kept], values[kept]

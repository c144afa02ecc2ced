"""A path steered by an outside vehicle simulator, whose poses come as it goes."""

import json
import math
import select
import socket
import time
from collections import Counter
from contextlib import suppress

import numpy as np

from rtsas.addresses import Address
from rtsas.arrays import Floats, Ints, interpolate_columns
from rtsas.errors import InputError, RunError
from rtsas.reporter import SILENT, Reporter

from .path import FASTEST_M_S, FURTHEST_M, PosedPath
from .sensors import LEAD_S

POSE_KEYS = "time_s", "north_m", "east_m", "depth_m", "roll_deg", "pitch_deg", "heading_deg"
LIVE_KNOT_S = 0.05
_KEPT_S = 5.0
_MOST_POSES = 100_000
_UNIX_S = 1e9  # a clock that reads less is taken to have started at zero


class Silence(RunError):
    """The poses have stopped."""


class LivePath(PosedPath):
    """Takes poses as lines of JSON over UDP. Asked for a time that they have not reached, it waits for them."""

    knot_s = LIVE_KNOT_S

    def __init__(self, address: Address, timeout_s: float, reporter: Reporter = SILENT) -> None:
        self._reporter = reporter
        self.address = address
        self._timeout_s = timeout_s
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._poses = np.empty((0, len(POSE_KEYS)))
        self._start_s = 0.0
        self.refused: Counter[str] = Counter()
        self.stopping = False
        try:
            self._socket.bind((address.host, address.port))
        except OSError as error:
            self._socket.close()
            raise InputError(f"path.address {address} cannot be opened: {error.strerror}") from None
        self._socket.setblocking(False)

    def close(self) -> None:
        self._socket.close()

    def begin(self, timeout_s: float) -> float:
        """Waits for a fresh pose. Gives the UNIX time of the first ping."""
        with suppress(BlockingIOError):
            while self._socket.recv(1) is not None:  # those that piled up while the bench got ready
                pass
        self._wait_for(-math.inf, timeout_s)
        self._start_s = math.ceil(self._poses[0, 0] + LEAD_S + 2 * self.knot_s)
        return self._start_s if self._start_s > _UNIX_S else math.ceil(time.time() + self._start_s - self._poses[0, 0])

    def behind_s(self, time_s: float) -> float:
        """How much further the poses have got than a time on the path needs."""
        return float(self._poses[-1, 0] - self._start_s - time_s - 2 * self.knot_s)

    def _knots(self, numbers: Ints) -> Floats:
        time_s = self._start_s + self.knot_s * numbers.astype(float)
        self._wait_for(time_s[-1], self._timeout_s)
        self._poses = self._poses[max(np.searchsorted(self._poses[:, 0], time_s[0] - _KEPT_S) - 1, 0) :]
        return interpolate_columns(time_s, self._poses[:, 0], self._poses[:, 1:])

    def _wait_for(self, time_s: float, timeout_s: float) -> None:
        heard_s = time.monotonic()
        while True:
            heard_s = time.monotonic() if self._take() else heard_s
            if len(self._poses) and self._poses[-1, 0] >= time_s:
                return
            if self.stopping or time.monotonic() - heard_s > timeout_s:
                refused = "".join(f"; {n} refused: {cause}" for cause, n in self.refused.most_common(1))
                raise Silence(f"no good pose came to {self.address} for {time.monotonic() - heard_s:.0f} s{refused}")
            select.select([self._socket], [], [], 0.1)

    def _take(self) -> bool:
        poses = self._poses[-1:].tolist()
        before = min(len(self._poses), 1)
        with suppress(BlockingIOError):
            while len(self._poses) + len(poses) < _MOST_POSES:
                for line in filter(bytes.strip, self._socket.recv(65536).splitlines()):
                    try:
                        poses.append(_pose(line, poses[-1] if poses else None))
                    except InputError as error:
                        if str(error) not in self.refused:
                            self._reporter.warn(f"refused: {error}")
                        self.refused[str(error)] += 1
        if len(poses) > before:
            self._poses = np.concatenate([self._poses, poses[before:]])
        return len(poses) > before


def _pose(line: bytes, last: list[float] | None) -> list[float]:
    try:
        fields = json.loads(line)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise InputError("a pose is not a JSON object")
    for key in POSE_KEYS:
        if type(fields.get(key)) not in (int, float) or not abs(fields[key]) < (
            2**32 if key == "time_s" else FURTHEST_M
        ):
            raise InputError(f"a pose's {key} is missing, or is not a number of a likely size")
    pose = [float(fields[key]) for key in POSE_KEYS]
    if not last:
        return pose
    if not 0 < pose[0] - last[0] <= _KEPT_S:
        raise InputError(f"a pose's time_s is not within {_KEPT_S:g} s after the last one's")
    if math.dist(pose[1:4], last[1:4]) > FASTEST_M_S * max(pose[0] - last[0], LIVE_KNOT_S):
        raise InputError(f"a pose has moved at over {FASTEST_M_S:g} m/s")
    return [*pose[:4], *(old + (new - old + 180) % 360 - 180 for new, old in zip(pose[4:], last[4:], strict=True))]

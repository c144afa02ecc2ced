"""Chooses what the downlink sends next: status first, and the rest by shares of what is left."""

import math
from collections import deque
from dataclasses import replace

from rtsas.topside.digester import Digested
from rtsas.topside.digests import Detail, Health, Line
from rtsas.topside.link import framed
from rtsas.topside.patches import FULL_SIDE, Draft

TICK_S = 0.05
_PACKET_BYTES = 1200  # a segment on any likely path
_HEADER_BYTES = 66  # Ethernet, IP and TCP around it
_SHARES = {"line": 4, "patch": 4, "old patch": 4, "old line": 2, "detail": 1}
_OLD_S = 4.0  # a line that has waited so long is for the map alone
_OLD_EVERY_S = 1.0
# An hour of each, in about 70 MB.
_MOST_OLD_LINES = 3600
_MOST_PATCHES = 25_000
_HALVING_S = 4.0  # a patch that has waited so long has its side halved, and again at each doubling
_SMALLEST_SIDE = 16
_PATCH_S = 0.2  # no patch holds up the status for much longer
_PIXEL_BYTES = 0.35


class Thinner:
    def __init__(self, budget_bit_s: float) -> None:
        self._budget_bit_s = budget_bit_s
        self.lost = 0
        self._side = min(int(math.sqrt(_PATCH_S * budget_bit_s / 8 / _PIXEL_BYTES)), FULL_SIDE)
        self._health: Health | None = None
        self._detail: Detail | None = None
        self._lines: deque[tuple[float, Line]] = deque()
        self._old_lines: deque[tuple[float, Line]] = deque()
        self._patches: list[deque[tuple[float, Draft]]] = [deque() for _ in range(5)]  # by how often they were halved
        self._spent = dict.fromkeys(_SHARES, 0.0)
        self._unsent = b""

    def add(self, digest: Digested, now_s: float) -> None:
        if isinstance(digest, Health):
            self._health = digest
        elif isinstance(digest, Detail):
            self._detail = digest
        elif isinstance(digest, Line):
            self._lines.append((now_s, digest))
        else:
            self._patches[0].append((now_s, digest.shrunk(self._side)))
        self._age(now_s)

    def take(self) -> bytes:
        """What may be sent now. Called no oftener than `TICK_S`, it keeps every second in budget."""
        on_wire = self._budget_bit_s / 8 / (1 / TICK_S + 1)
        room = int(on_wire - _HEADER_BYTES * math.ceil(on_wire / _PACKET_BYTES))
        while len(self._unsent) < room and (frame := self._next()):
            self._unsent += frame
        taken, self._unsent = self._unsent[:room], self._unsent[room:]
        return taken

    def _next(self) -> bytes:
        if health := self._health:
            self._health = None
            backlog = len(self._old_lines) + sum(map(len, self._patches))
            return framed(replace(health, budget_bit_s=self._budget_bit_s, backlog=backlog, lost=self.lost))
        patches = {"patch": self._patches[0], "old patch": next(filter(None, self._patches[:0:-1]), self._patches[1])}
        lanes = {"line": self._lines, **patches, "old line": self._old_lines, "detail": self._detail}
        if not (waiting := [name for name in _SHARES if lanes[name]]):
            return b""
        lane = min(waiting, key=self._spent.__getitem__)
        # A lane that was idle has saved nothing up.
        self._spent = {name: max(spent - self._spent[lane], 0) for name, spent in self._spent.items()}
        if lane == "line":
            frame = framed(self._next_line())
        elif lane == "old line":
            frame = framed(self._old_lines.popleft()[1])
        elif lane in patches:
            frame = framed(patches[lane].popleft()[1].patch())
        else:
            assert self._detail
            frame = framed(self._detail)
            self._detail = None
        self._spent[lane] += len(frame) / _SHARES[lane]
        return frame

    def _next_line(self) -> Line:
        """Those that are over half a second behind the newest are thinned out."""
        at_s, line = self._lines.popleft()
        while self._lines and self._lines[-1][0] - at_s > 0.5 and (joined := _joined(line, self._lines[0][1])):
            at_s = self._lines.popleft()[0]
            line = joined
        return line

    def _age(self, now_s: float) -> None:
        old = self._old_lines
        while self._lines and now_s - self._lines[0][0] > _OLD_S:
            at_s, line = self._lines.popleft()
            line = replace(line, sides=tuple(replace(x, sidescan=x.sidescan[:0]) for x in line.sides), late=True)
            if old and at_s - old[-1][0] < _OLD_EVERY_S and (joined := _joined(old[-1][1], line)):
                old[-1] = old[-1][0], joined
            else:
                old.append((at_s, line))
        for halvings, (younger, older) in enumerate(zip(self._patches, self._patches[1:], strict=False)):
            while younger and now_s - younger[0][0] > _HALVING_S * 2**halvings:
                at_s, draft = younger.popleft()
                older.append((at_s, draft.shrunk(max(self._side >> (halvings + 1), _SMALLEST_SIDE))))
        for held, most in (old, _MOST_OLD_LINES), (self._patches[-1], _MOST_PATCHES):
            while len(held) > most:
                held.popleft()
                self.lost += 1


def _joined(earlier: Line, later: Line) -> Line | None:
    """The later line, standing for both. None across lost pings, which must stay a hole in the coverage."""
    follows = later.since[:2] == tuple(earlier.pose.position_m[:2].tolist())
    return replace(later, since=earlier.since) if follows else None

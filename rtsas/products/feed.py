"""Runs the chain on a stored survey, and gives each head's pings with the path and soundings to focus them by."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from rtsas.chain import Chain
from rtsas.config import Config
from rtsas.formats.findings import gathered
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.path import MicronavPath, VehiclePath
from rtsas.imaging.ping_navigator import PingNavigator
from rtsas.messages import Finding, Input, Navigation, Soundings


@dataclass(frozen=True)
class Focus:
    vehicle: bool = False  # its own path, in place of micronavigation's
    down_m: float | None = None  # of a level plane, in place of the sidescan bathymetry


class Feed:
    """Runs as much of the chain as the focus needs."""

    def __init__(self, config: Config, focus: Focus, listen: Callable[[object], None] = lambda message: None) -> None:
        """`listen` hears every message of the chain."""
        sounded = focus.down_m is None
        self._listen = listen
        self._chain = Chain(config, "bathymetry" if sounded else "matched-filter" if focus.vehicle else "micronav")
        self._navigator = PingNavigator(VehiclePath() if focus.vehicle else MicronavPath(), sounded)
        self.mended: Counter[str] = Counter()
        self.findings: tuple[Finding, ...] = ()

    def pings(self, messages: Iterable[Input]) -> Iterator[NavigatedPing]:
        for _, message in self._chain.run(messages):
            self._listen(message)
            if isinstance(message, Navigation | Soundings) and message.findings:
                self.findings = gathered(self.findings, message.findings)
            yield from self._navigator.add(message)
        yield from self._navigator.flush()

    def losses(self) -> dict[str, dict[str, dict[str, int]]]:
        losses = self._chain.losses()
        losses["dropped"]["imaging"] = dict(self._navigator.lost)
        losses["mended"]["imaging"] = dict(self.mended)
        return losses

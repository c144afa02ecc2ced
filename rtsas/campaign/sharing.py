"""Spreads one line's tiles over several jobs.

Navigation needs every ping in turn, so one job runs the chain. It cuts the passes into batches, and offers a batch
whenever a helper has room. Echoes go by way of the attempt's folder, and only while a batch needs them. The job
forms whatever the helpers did not, so a helper that dies or stalls costs only time.
"""

import time
import uuid
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np

from rtsas.arrays import Floats, Ints
from rtsas.bus.wire import Envelope, decode, encode, pack, unpack
from rtsas.config import ImagingConfig
from rtsas.errors import naming
from rtsas.formats.whole import write_whole
from rtsas.imaging.gain import RangeGain
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.offline import mosaic_tile, tile_passes
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.powers import PowerTile
from rtsas.imaging.tiling import TilePass, Tiler

_BATCH_PASSES = 8
_OFFERS_PER_HELPER = 2
_POLL_S = 0.02


@dataclass(frozen=True)
class Method:
    config: ImagingConfig
    down_m: float | None
    autofocus: bool


@dataclass(frozen=True)
class Batch:
    tiles: tuple[PowerTile, ...]


@dataclass(frozen=True)
class _OfferedPass:
    grid: PixelGrid
    gain: tuple[Floats, ...]
    pings: Ints  # their serial numbers


@dataclass(frozen=True)
class _Offer:
    method: Method
    passes: tuple[_OfferedPass, ...]
    oldest: int  # no later batch has a ping before it


def read_tiles(path: Path) -> tuple[PowerTile, ...]:
    with naming(f"{path}: "):
        return _read(path, Batch).tiles


def _read(path: Path, kind: type[Any]) -> Any:
    return decode(unpack(path.read_bytes()), (kind,)).message


def _packed(message: object) -> bytes:
    return pack(encode(Envelope("", 0, message)))


class Exchange:
    def __init__(self, folder: Path, staged: Path) -> None:
        """Offers are made in `folder`, and finished batches go to `staged`."""
        self._folder = folder
        self._staged = staged
        self._serials: dict[int, int] = {}  # of the pings in memory, by their id
        self._written: set[int] = set()
        self._offered: dict[int, set[int]] = {}  # the pings of each batch that is not known to be finished
        self._pings: dict[int, NavigatedPing] = {}  # those that were read

    def lead(self, pings: Iterable[NavigatedPing], tiler: Tiler, method: Method) -> list[Path]:
        """Gives the file of every batch, in order. One that an earlier attempt finished is not formed again."""
        # The gain moves on with each ping, and a tile has that of the moment when it was ready.
        passes = (
            TilePass(each.grid, RangeGain(each.gain.curves()), 0, each.pings)
            for each in tile_passes(self._numbered(pings), tiler)
        )
        for number in count():
            if not (batch := list(islice(passes, _BATCH_PASSES))):
                break
            if not self._done(number).exists():
                room = _OFFERS_PER_HELPER * len(self._listed("helper")) > len(self._listed("offer"))
                self._offer(number, batch, method) if room else self._form(number, batch, method)
            del batch  # or its pings would be held through the next
            self._prune()
        while self._take_offer():
            pass
        for left in self._offered:
            if not self._done(left).exists():
                self._form_offer(left, self._folder / f"taken-{left}")
        return [self._done(each) for each in range(number)]

    def help(self) -> None:
        """Until the folder is taken away."""
        (self._folder / f"helper-{uuid.uuid4().hex}").touch()
        while self._folder.exists():
            if not self._take_offer():
                time.sleep(_POLL_S)

    def _numbered(self, pings: Iterable[NavigatedPing]) -> Iterator[NavigatedPing]:
        for serial, ping in enumerate(pings):
            self._serials[id(ping)] = serial
            weakref.finalize(ping, self._serials.pop, id(ping))
            yield ping

    @property
    def _oldest(self) -> int:
        return min(self._serials.copy().values(), default=0)

    def _done(self, number: int) -> Path:
        return self._staged / f"{number:08d}.tiles"

    def _listed(self, kind: str) -> list[Path]:
        return list(self._folder.glob(f"{kind}-*"))

    def _form(self, number: int, batch: Iterable[TilePass], method: Method) -> None:
        tiles = []
        for each in batch:
            if self._done(number).exists():  # another job was quicker
                return
            tiles.append(mosaic_tile(each, method.config, method.down_m, method.autofocus))
        write_whole(self._done(number), _packed(Batch(tuple(filter(None, tiles)))), self._folder)

    def _offer(self, number: int, batch: list[TilePass], method: Method) -> None:
        pings = {self._serials[id(ping)]: ping for each in batch for ping in each.pings}
        for serial in pings.keys() - self._written:
            (self._folder / f"ping-{serial}").write_bytes(_packed(pings[serial]))
        self._written |= pings.keys()
        self._offered[number] = set(pings)
        passes = tuple(
            _OfferedPass(each.grid, each.gain.curves(), np.array([self._serials[id(ping)] for ping in each.pings]))
            for each in batch
        )
        write_whole(self._folder / f"offer-{number}", _packed(_Offer(method, passes, self._oldest)), lasting=False)

    def _prune(self) -> None:
        for number in [number for number in self._offered if self._done(number).exists()]:
            del self._offered[number]
            (self._folder / f"taken-{number}").unlink(missing_ok=True)
        needed = set().union(*self._offered.values())
        oldest = self._oldest
        for serial in [serial for serial in self._written - needed if serial < oldest]:
            self._written.remove(serial)
            (self._folder / f"ping-{serial}").unlink()

    def _take_offer(self) -> bool:
        for number in sorted(int(path.name.removeprefix("offer-")) for path in self._listed("offer")):
            with suppress(FileNotFoundError):  # another job has taken it
                self._form_offer(number, (self._folder / f"offer-{number}").rename(self._folder / f"taken-{number}"))
                return True
        return False

    def _form_offer(self, number: int, path: Path) -> None:
        offer: _Offer = _read(path, _Offer)
        self._pings = {serial: ping for serial, ping in self._pings.items() if serial >= offer.oldest}

        def ping(serial: int) -> NavigatedPing:
            if serial not in self._pings:
                self._pings[serial] = _read(self._folder / f"ping-{serial}", NavigatedPing)
            return self._pings[serial]

        passes = (TilePass(each.grid, RangeGain(each.gain), 0, list(map(ping, each.pings))) for each in offer.passes)
        self._form(number, passes, offer.method)

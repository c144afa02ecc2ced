"""What the server answers. No handler waits, and only `playback` changes anything."""

import gzip
import math
import zlib
from functools import lru_cache
from importlib.resources import files
from typing import Any

import numpy as np
from aiohttp import web

from rtsas.errors import InputError
from rtsas.topside.colours import RAMPS, SHOWN_DB
from rtsas.topside.digests import LEVELS_DB
from rtsas.topside.layers import Layers
from rtsas.topside.packet import read_hex
from rtsas.topside.picture import MOST_LINES, Picture
from rtsas.topside.pyramid import Key
from rtsas.topside.views import as_json

from .guard import HEADERS, CpuBudget, Guard
from .player import SPEEDS, RecordingPlayer

_TYPES = {
    "html": "text/html",
    "css": "text/css",
    "js": "text/javascript",
    "svg": "image/svg+xml",
    "LICENSE": "text/plain",
}
_FURTHEST_M = 1e8
_TILES_KEPT = 600


def make_app(picture: Picture, player: RecordingPlayer | None, guard: Guard) -> web.Application:
    app = web.Application(middlewares=[CpuBudget().check, guard.check])
    routes = _Routes(picture, player)
    app.on_response_prepare.append(_add_headers)
    app.router.add_get("/api/news", routes.news)
    app.router.add_get(r"/api/tile/{name}/{level:-?\d{1,3}}/{north:-?\d{1,15}}/{east:-?\d{1,15}}", routes.tile)
    for name in ("colours", "at", "shadow", "packet"):
        app.router.add_get(f"/api/{name}", getattr(routes, name))
    if player:
        app.router.add_post("/api/playback", routes.playback)
    app.router.add_get("/{name:(?!api/).*}", routes.page)
    return app


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)
    response.headers.setdefault("Cache-Control", "no-store")


class _Routes:
    def __init__(self, picture: Picture, player: RecordingPlayer | None) -> None:
        self._picture = picture
        self._player = player
        self._files = _page_files()
        self._drawn = lru_cache(_TILES_KEPT)(self._draw)
        self._layers = Layers()

    async def page(self, request: web.Request) -> web.Response:
        if not (data := self._files.get(name := request.match_info["name"] or "index.html")):
            raise web.HTTPNotFound
        headers = {"ETag": f'W/"{zlib.crc32(data):x}"', "Cache-Control": "no-cache"}
        if request.headers.get("If-None-Match") == headers["ETag"]:
            return web.Response(status=304, headers=headers)
        return _gzipped(request, data, _TYPES[name.rpartition(".")[2]], headers)

    async def news(self, request: web.Request) -> web.Response:
        since = _number(request, "since", -1, 1e18, -1)
        lines = _number(request, "lines", 0, MOST_LINES, MOST_LINES)
        news = self._picture.news(request.query.get("epoch", ""), int(since), int(lines))
        return _gzipped(request, gzip.compress(news.encode(), 1), "application/json", {})

    async def colours(self, _: web.Request) -> web.Response:
        return _json({"ramps": RAMPS, "levels_db": LEVELS_DB, "shown_db": SHOWN_DB})

    async def tile(self, request: web.Request) -> web.Response:
        chart = self._picture.chart
        name = request.match_info["name"]
        level, north, east = (int(request.match_info[each]) for each in ("level", "north", "east"))
        if not (
            chart
            and (raster := chart.layers.rasters.get(name))
            and (version := raster.versions.get((level, north, east)))
        ):
            return web.Response(status=204)
        if chart.layers is not self._layers:
            self._layers = chart.layers
            self._drawn.cache_clear()
        drawn = self._drawn(name, (level, north, east), (version, chart.layers.span(name)))
        return web.Response(body=drawn, content_type="image/webp")

    def _draw(self, name: str, key: Key, _version: object) -> bytes | None:
        return self._layers.drawn(name, key)

    async def at(self, request: web.Request) -> web.Response:
        place_m = _place(request, "")
        chart = self._picture.chart
        return _json({name: chart.layers.at(name, place_m) if chart else None for name in RAMPS})

    async def shadow(self, request: web.Request) -> web.Response:
        top_m = _place(request, "top_")
        end_m = _place(request, "end_")
        chart = self._picture.chart
        try:
            if not chart:
                raise InputError("There is no track yet.")
            return _json(vars(chart.track.shadow(top_m, end_m, chart.layers)))
        except InputError as error:
            raise web.HTTPUnprocessableEntity(text=str(error)) from None

    async def packet(self, request: web.Request) -> web.Response:
        try:
            return _json(self._picture.report_view(read_hex(request.query.get("hex", ""))))
        except InputError as error:
            raise web.HTTPUnprocessableEntity(text=f"That is no status packet: {error}.") from None

    async def playback(self, request: web.Request) -> web.Response:
        assert self._player
        if "speed" in request.query:
            self._player.set_speed(_number(request, "speed", *SPEEDS))
        if "seek_s" in request.query:
            self._player.seek(_number(request, "seek_s", 0, math.inf))
        if "paused" in request.query:
            self._player.pause(bool(_number(request, "paused", 0, 1)))
        return web.Response(status=204)


def _page_files() -> dict[str, bytes]:
    """Gzipped. A request can name only these, and never a path."""
    folders = {"": files(__package__) / "page", "vendor/": files(__package__) / "page" / "vendor"}
    return {
        prefix + each.name: gzip.compress(each.read_bytes(), 6, mtime=0)
        for prefix, folder in folders.items()
        for each in folder.iterdir()
        if each.name.rpartition(".")[2] in _TYPES
    }


def _gzipped(request: web.Request, data: bytes, kind: str, headers: dict[str, str]) -> web.Response:
    if "gzip" in request.headers.get("Accept-Encoding", ""):
        headers = headers | {"Content-Encoding": "gzip"}
    else:
        data = gzip.decompress(data)
    return web.Response(body=data, content_type=kind, charset="utf-8", headers=headers | {"Vary": "Accept-Encoding"})


def _json(value: Any) -> web.Response:
    return web.Response(text=as_json(value), content_type="application/json")


def _number(request: web.Request, name: str, low: float, high: float, default: float = math.nan) -> float:
    try:
        value = float(request.query.get(name, default))
    except ValueError:
        value = math.nan
    if not low <= value <= high:
        raise web.HTTPBadRequest(text=f"{name} must be a number from {low:g} to {high:g}.")
    return value


def _place(request: web.Request, prefix: str) -> np.ndarray:
    return np.array([_number(request, prefix + name, -_FURTHEST_M, _FURTHEST_M) for name in ("north_m", "east_m")])

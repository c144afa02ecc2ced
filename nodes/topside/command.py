"""`rtsas topside`: serves the page until it is stopped."""

import asyncio
import gc
import logging
import os
import signal
import socket
import time
from collections.abc import Callable, Coroutine
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from rtsas.addresses import Address, ipv4, is_loopback, parse_address
from rtsas.bus.logs import start_log
from rtsas.bus.sockets import Bus
from rtsas.config import LINE_SCHEMES, LINK_SCHEMES, load_config
from rtsas.errors import InputError, naming, printable
from rtsas.extras import extra
from rtsas.formats.sources import config_for, open_source
from rtsas.reporter import Reporter
from rtsas.topside.picture import Picture
from rtsas.topside.playback import Playback

from .player import RecordingPlayer
from .sources import from_bus, from_link, from_modem

_TICK_S = 0.25
_NICENESS = 19  # on the bus, where it may share the chain's cores

Job = Callable[[], Coroutine[Any, Any, None]]


@dataclass(frozen=True)
class TopsideRequest:
    survey: Path | None
    link: str | None
    config: Path | None
    listen: str
    port: int
    token_file: Path | None
    host_name: tuple[str, ...]
    modem: str | None
    baud: int
    insecure: bool


def run(request: TopsideRequest, reporter: Reporter) -> int:
    web = extra("aiohttp.web", "rtsas topside", "topside")
    from .guard import Guard, read_token
    from .routes import make_app

    with naming(f"--listen is {request.listen!r:.80}; "):
        host = ipv4(request.listen)
    if not (request.token_file or is_loopback(host)):
        raise InputError(
            f"--listen {host} is beyond loopback, so it needs --token-file FILE, which will be made for you"
        )
    if request.link and request.config:
        raise InputError("--link and --config do not go together: a downlink needs no settings on the ship")
    start_log("topside", logging.INFO)
    logging.getLogger("aiohttp").addFilter(_is_our_fault)
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    with ExitStack() as held:
        picture = Picture(time.monotonic(), live=not request.survey)
        jobs, player = _jobs(request, picture, held, reporter)
        token = read_token(request.token_file) if request.token_file else ""
        try:
            listener = held.enter_context(socket.create_server((host, request.port)))
        except OSError as error:
            raise InputError(
                f"--port {request.port} cannot be opened on {host}: {os.strerror(error.errno or 0)}"
            ) from None
        shown = socket.gethostname() if host == "0.0.0.0" else host
        address = f"http://{shown}:{listener.getsockname()[1]}/" + (f"?token={quote(token, safe='')}" if token else "")
        app = make_app(picture, player, Guard(token, request.host_name))
        asyncio.run(_serve(web, app, listener, [*jobs, partial(_tick, picture)], address))
    return 0


def _is_our_fault(record: logging.LogRecord) -> bool:
    """What a stranger sends that is not HTTP gets its 400, and no place in the log."""
    return not (record.exc_info and type(record.exc_info[1]).__module__ == "aiohttp.http_exceptions")


def _jobs(
    request: TopsideRequest, picture: Picture, held: ExitStack, reporter: Reporter
) -> tuple[list[Job], RecordingPlayer | None]:
    jobs: list[Job] = []
    if request.modem:
        modem = _address("--modem", request.modem, LINE_SCHEMES, request.insecure)
        if modem.scheme == "serial":
            extra("serial", "--modem", "onboard")
        jobs.append(partial(from_modem, modem, request.baud, picture))
    if request.survey:
        held.push(source := open_source(request.survey))
        player = RecordingPlayer(
            Playback(source, config_for(source, request.config)), picture, printable(request.survey.absolute().name)
        )
        reporter.warn_all(source.notes)
        return [*jobs, player.run], player
    if request.link:
        return [
            *jobs,
            partial(from_link, _address("--link", request.link, LINK_SCHEMES, request.insecure), picture),
        ], None
    config = load_config(request.config)
    os.nice(_NICENESS)
    return [*jobs, partial(from_bus, held.enter_context(Bus(config.bus)), config, picture)], None


def _address(flag: str, text: str, schemes: tuple[str, ...], insecure: bool) -> Address:
    with naming(f"{flag} is {text!r:.80}; "):
        address = parse_address(text, schemes)
    if address.scheme in ("udp", "tcp-listen") and not (insecure or is_loopback(address.host)):
        raise InputError(
            f"{flag} listens beyond loopback, where anyone can feed the page; pass --insecure if that is meant"
        )
    return address


async def _tick(picture: Picture) -> None:
    while True:
        picture.tick(time.monotonic(), time.time())
        await asyncio.sleep(_TICK_S)


async def _serve(web: Any, app: Any, listener: socket.socket, jobs: list[Job], address: str) -> None:
    stop = asyncio.Event()
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2, keepalive_timeout=30)
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    tasks: list[asyncio.Task[Any]] = [asyncio.create_task(job()) for job in (*jobs, stop.wait)]
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        gc.freeze()
        print(f"The page is at {address}", flush=True)
        for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
            task.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        await runner.cleanup()

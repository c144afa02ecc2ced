"""The topside page of the demo's chain."""

import os
import socket
import sys
import threading
import time
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rtsas.arguments import TOPSIDE_PORT
from rtsas.errors import InputError, RunError
from rtsas.extras import advice, extra, installed
from rtsas.reporter import Reporter

from .commands import running

_HOST = "127.0.0.1"
_POLL_S = 0.05


def page_port(wanted: int | None, reporter: Reporter) -> int | None:
    """None if there is to be no page."""
    if wanted is None and not installed("aiohttp"):
        reporter.warn(f"there is no topside page without aiohttp; {advice('topside')}")
        return None
    extra("aiohttp", "--port", "topside")
    for port in (TOPSIDE_PORT, 0) if wanted is None else (wanted,):
        try:
            with socket.create_server((_HOST, port)) as trial:
                return trial.getsockname()[1]
        except OSError as error:
            why = os.strerror(error.errno or 0)
    raise InputError(f"--port {port} cannot be opened on {_HOST}: {why}")


@contextmanager
def demo_page(config_file: Path, port: int, headless: bool) -> Iterator[None]:
    with running("topside", "--config", config_file, "--port", port) as server:
        while not _answers(port):
            if server.poll() is not None:
                raise RunError("the topside page could not be started")
            time.sleep(_POLL_S)
        print(f"The page is at {(address := f'http://{_HOST}:{port}/')}", flush=True)
        # With no display, a text browser would take over the terminal.
        if not headless and (sys.platform == "darwin" or {"BROWSER", "DISPLAY", "WAYLAND_DISPLAY"} & {*os.environ}):
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        yield


def _answers(port: int) -> bool:
    with suppress(OSError), socket.create_connection((_HOST, port)):
        return True
    return False

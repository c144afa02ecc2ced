"""Who may ask the server for what, and how much of a core all of them together may have."""

import asyncio
import hmac
import ipaddress
import os
import re
import secrets
import socket
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from rtsas.errors import InputError, naming
from rtsas.text_files import read_text

_SHORTEST_TOKEN = 16
_CORE_SHARE = 0.2
_BURST_S = 1.0
_REQUEST_S = 5e-4  # what a request costs outside its handler
_MOST_WAITING = 256
_COOKIE_S = 30 * 86_400
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def read_token(path: Path) -> str:
    """It stays the same from one start to the next, so that open pages can reconnect."""
    with naming(f"{path}: "):
        try:
            with (
                suppress(FileExistsError),
                os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file,
            ):
                print(secrets.token_urlsafe(24), file=file)
        except OSError as error:
            raise InputError(f"cannot be made: {error.strerror}") from None
        token = read_text(path, 1).strip()
        if not re.fullmatch(rf"[\w.~+/=-]{{{_SHORTEST_TOKEN},512}}", token, re.ASCII):
            raise InputError(
                f"a token is one word of {_SHORTEST_TOKEN} to 512 letters and digits; delete the file to get one"
            )
    return token


class Guard:
    def __init__(self, token: str, host_names: Iterable[str]) -> None:
        own = [socket.gethostname(), f"{socket.gethostname().partition('.')[0]}.local"] if token else []
        self._token = token
        self._names = {name.lower() for name in ("localhost", *own, *host_names)}

    @web.middleware
    async def check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "").lower()
        if not self._is_ours(host):
            raise web.HTTPForbidden(text="This server does not go by that name. Start it with --host-name NAME.")
        origin = request.headers.get("Origin", "" if request.method in ("GET", "HEAD") else "missing").lower()
        # A link on another site may lead to the page, but its scripts and pictures may load nothing from here.
        foreign = request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site") and request.path != "/"
        if foreign or origin not in ("", f"http://{host}", f"https://{host}"):
            raise web.HTTPForbidden(text="Only this server's own page may ask that.")
        if not self._token:
            return await handler(request)
        cookie = "rtsas-" + re.sub(r"\W", "-", host)  # a browser shares cookies between a host's ports
        if request.path == "/" and self._is_token(request.query.get("token", "")):
            response = web.Response(status=303, headers={"Location": "./"})  # which takes it off the address bar
            response.set_cookie(cookie, self._token, max_age=_COOKIE_S, httponly=True, samesite="Lax")
            return response
        given = request.cookies.get(cookie, ""), re.sub(r"(?i)^bearer +", "", request.headers.get("Authorization", ""))
        if not any(map(self._is_token, given)):
            text = "This page needs its token. Open the address that rtsas topside printed, which ends in ?token=..."
            raise web.HTTPUnauthorized(text=text, headers={"WWW-Authenticate": "Bearer"})
        return await handler(request)

    def _is_token(self, given: str) -> bool:
        return hmac.compare_digest(given.encode(errors="replace"), self._token.encode())

    def _is_ours(self, host: str) -> bool:
        """Another site can point a name of its own at this host, but cannot do so with an address."""
        name = re.sub(r":\d+$", "", host)
        try:
            return ipaddress.ip_address(name.removeprefix("[").removesuffix("]")).is_loopback or bool(self._token)
        except ValueError:
            return name in self._names


class CpuBudget:
    """Viewers wait their turn once they have had their share of a core. The chain may be on this computer."""

    def __init__(self) -> None:
        self._turn = asyncio.Lock()
        self._free_s = 0.0
        self._waiting = 0

    @web.middleware
    async def check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if self._waiting >= _MOST_WAITING:
            raise web.HTTPServiceUnavailable(text="There are too many viewers.", headers={"Retry-After": "1"})
        self._waiting += 1
        try:
            async with self._turn:
                await asyncio.sleep(max(self._free_s - time.monotonic(), 0))
                start_s = time.thread_time()
                try:
                    return await handler(request)
                finally:
                    cost_s = time.thread_time() - start_s + _REQUEST_S
                    self._free_s = max(self._free_s, time.monotonic() - _BURST_S) + cost_s / _CORE_SHARE
        finally:
            self._waiting -= 1

"""Who may ask the topside server for what, and how the command refuses."""

import socket
import stat
from contextlib import asynccontextmanager

import pytest
from aiohttp import CookieJar
from aiohttp.test_utils import TestClient, TestServer

from rtsas.errors import InputError
from rtsas.nodes.topside.guard import Guard, read_token
from rtsas.nodes.topside.routes import make_app
from rtsas.topside.picture import Picture
from support import in_process

TOKEN = "0123456789abcdef"


@asynccontextmanager
async def client(token="", names=()):
    server = TestServer(make_app(Picture(0), None, Guard(token, names)), host="127.0.0.1")
    async with TestClient(server, cookie_jar=CookieJar(unsafe=True)) as made:
        yield made


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 200),
        ({"Host": "localhost:9000", "Origin": "http://localhost:9000"}, 200),
        ({"Host": "Bridge.Example"}, 200),
        ({"Host": "elsewhere.example"}, 403),
        ({"Host": "localhost.elsewhere.example"}, 403),
        ({"Host": "192.0.2.1"}, 403),
        ({"Origin": "http://elsewhere.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
    ],
)
async def test_host_and_origin_must_be_the_servers_own(headers, status):
    async with client(names=["bridge.example"]) as asker:
        assert (await asker.get("/api/news", headers=headers)).status == status


async def test_with_a_token_nothing_is_served_without_it():
    async with client(TOKEN) as asker:
        for path in ("/", "/main.js", "/api/news", f"/?token={TOKEN[:-1]}", f"/api/news?token={TOKEN}", "/?token=é"):
            assert (await asker.get(path)).status == 401
        for scheme in "Bearer", "bearer":
            assert (await asker.get("/api/news", headers={"Authorization": f"{scheme} {TOKEN}"})).status == 200
        page = await asker.get(f"/?token={TOKEN}")
        assert (page.status, TOKEN in str(page.url)) == (200, False)
        assert "HttpOnly" in page.history[0].headers["Set-Cookie"]
        assert (await asker.get("/api/news")).status == 200


async def test_a_live_page_has_no_route_that_changes_anything():
    async with client() as asker:
        assert {route.method for route in asker.app.router.routes()} == {"GET", "HEAD"}
        assert "default-src 'self'" in (await asker.get("/")).headers["Content-Security-Policy"]


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("/vendor/leaflet.LICENSE", 200, "Redistribution"),
        ("/vendor/uplot.LICENSE", 200, "MIT"),
        ("/..%2Fguard.py", 404, ""),
        ("/api/tile/image/0/0/0", 204, ""),
        ("/api/news?since=nan", 400, "since must be a number"),
        ("/api/at?north_m=1", 400, "east_m must be a number"),
        ("/api/shadow?top_north_m=0&top_east_m=1&end_north_m=0&end_east_m=2", 422, "no track yet"),
        ("/api/packet?hex=12", 422, "64 hexadecimal digits"),
    ],
)
async def test_each_request_gets_an_answer_or_a_cause(path, status, words):
    async with client() as asker:
        answer = await asker.get(path)
        assert (answer.status, words in await answer.text()) == (status, True)


def test_a_token_is_made_once_for_its_owner_alone_and_read_as_people_save_it(tmp_path):
    token = read_token(path := tmp_path / "token")
    assert (read_token(path), len(token), stat.S_IMODE(path.stat().st_mode)) == (token, 32, 0o600)
    path.write_text(f"{TOKEN}\r\n", "utf-16")
    assert read_token(path) == TOKEN
    path.write_text("secret")
    with pytest.raises(InputError, match=r"token: a token is one word of 16"):
        read_token(path)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--listen", "0.0.0.0"], "needs --token-file"),
        (["--link", "udp://127.0.0.1:7504"], "--link is 'udp://127.0.0.1:7504'"),
        (["--link", "tcp-listen://0.0.0.0:7504"], "pass --insecure"),
        (["--modem", "udp://0.0.0.0:7505"], "pass --insecure"),
        (["missing.mcap"], "missing.mcap"),
        (["--link", "tcp://127.0.0.1:7504"], "Address already in use"),
    ],
)
def test_the_command_refuses_with_a_cause(arguments, words):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, said = in_process("topside", *arguments, "--port", taken.getsockname()[1])
    assert (status, words in said, said.count("\n")) == (2, True, 1), said

"""The topside server as a process, and its page in Chromium."""

import signal
from contextlib import contextmanager

from playwright.sync_api import expect

from support import TIMEOUT_S, started

expect.set_options(timeout=1000 * TIMEOUT_S)

#: Of all the canvases that a selector finds, the pixels that are not clear.
_PAINTED = """([selector, least]) => [...document.querySelectorAll(selector)].reduce((sum, canvas) => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    return sum + new Uint32Array(data.buffer).filter(Boolean).length;
}, 0) >= least"""


@contextmanager
def topside(*arguments):
    """Gives the page's address. The server must stop in good order."""
    with started("topside", *arguments) as server:
        said = server.stdout.readline()
        assert said.startswith("The page is at "), server.communicate()
        yield said.split()[-1]
        server.send_signal(signal.SIGTERM)
        assert (server.communicate(timeout=TIMEOUT_S)[1], server.returncode) == ("", 0)


@contextmanager
def viewer(browser, address, **options):
    """A page that must raise no error, and ask no other server for anything."""
    with browser.new_context(**options) as context:
        page, errors, asked = context.new_page(), [], set()
        page.set_default_timeout(1000 * TIMEOUT_S)
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: asked.add(request.url.removeprefix("blob:").split("/")[2]))
        page.goto(address)
        yield page
    assert (errors, asked) == ([], {address.split("/")[2]})


def until(page, script, argument=None):
    """Playwright's own wait evaluates a string in the page, which its security policy forbids."""
    for _ in range(10 * TIMEOUT_S):
        if page.evaluate(script, argument):
            return
        page.wait_for_timeout(100)
    raise AssertionError(f"never true: {script} of {argument}")


def until_painted(page, selector, pixels):
    until(page, _PAINTED, [selector, pixels])


def in_page(page, expression, argument=None):
    """Its value, with the page's `chart` and `plots`, and `given`."""
    script = f"async (given) => {{ const {{ chart, plots }} = await import('./main.js'); return {expression}; }}"
    return page.evaluate(script, argument)


def click_map(page, *places_m):
    for place_m in places_m:
        point = in_page(page, "chart.map.latLngToContainerPoint(given)", list(place_m))
        page.click("#map", position={"x": point["x"], "y": point["y"]})

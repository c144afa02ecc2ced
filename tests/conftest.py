# ruff: noqa: E402 (the process is tuned before numpy is imported)
from rtsas.tuning import tune_process

tune_process()

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("browsing", "campaigns", "onboard", "support", "watching")

from known_misses import KNOWN_MISSES
from rtsas.sim.files import truth_path, write_survey, write_truth
from support import SEED_OFFSET, needs, scenario, simulated

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests with real processes are long and mostly wait, so they go first and the rest fill in beside them."""
    for item in items:  # one worker takes a whole file, whose tests share their simulations
        if "restarts" not in item.path.name:
            item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}-{item.path.stem}"))
        if miss := KNOWN_MISSES.get(SEED_OFFSET, {}).get(item.name):
            item.add_marker(pytest.mark.xfail(reason=miss, raises=AssertionError, strict=False))
    items.sort(key=lambda item: ("restarts" not in item.path.name, item.path.parent.name != "nodes"))


@pytest.fixture(scope="session")
def survey(tmp_path_factory):
    """A small survey file with its truth. Tests that change it use `copy`."""
    path = tmp_path_factory.mktemp("survey") / "small.h5"
    simulation, messages = simulated(scenario())
    write_survey(path, messages)
    write_truth(truth_path(path), simulation)
    return path


@pytest.fixture
def copy(survey, tmp_path):
    return Path(shutil.copy(survey, tmp_path / "copy.h5"))


@pytest.fixture
def short_folder():
    """Short enough for a socket's path, which pytest's own folders may not be."""
    with tempfile.TemporaryDirectory(prefix="rtsas-test-") as folder:
        yield Path(folder)


@pytest.fixture(scope="module")
def browser():
    """Not for the whole session, since Playwright holds the thread's event loop."""
    path = needs("chromium", "chromium-browser", "google-chrome")
    from playwright.sync_api import sync_playwright

    # The second makes sure that the browser reaches nothing but this host.
    flags = ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=path, args=flags) as chromium:
        yield chromium


@pytest.fixture(scope="session")
def gdal():
    """Runs one of GDAL's own programs, which are built apart from the GDAL inside rasterio."""
    needs("gdalinfo")

    def run(*command, given=None):
        # Importing rasterio points these at its own data.
        own = {name: value for name, value in os.environ.items() if name not in ("PROJ_DATA", "PROJ_LIB", "GDAL_DATA")}
        return subprocess.run(
            list(map(str, command)), input=given, env=own, capture_output=True, text=True, check=True
        ).stdout

    return run

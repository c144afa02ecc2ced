"""A line's tiles in several hands, and several lines in one mosaic."""

import threading
from contextlib import suppress

import numpy as np
import pytest
import rasterio
from rasterio.windows import Window

from campaigns import inline, moved, until
from rtsas.campaign import sharing
from rtsas.campaign.files import discard
from rtsas.campaign.sharing import Exchange, Method, read_tiles
from rtsas.config import Config, ImagingConfig
from rtsas.formats.survey import Survey
from rtsas.imaging.offline import mosaic_tile, tile_passes
from rtsas.imaging.tiling import Tiler
from rtsas.products.feed import Feed, Focus
from support import in_process

METHOD = Method(ImagingConfig(coarsen=4), None, False)


@pytest.fixture(scope="module")
def shots(survey):
    with Survey(survey) as source:
        return list(Feed(Config(), Focus()).pings(source.messages()))


@pytest.fixture(scope="module")
def serial(shots):
    tiles = [mosaic_tile(each, METHOD.config, None, False) for each in tile_passes(shots, Tiler(METHOD.config))]
    return [tile.power.tobytes() for tile in tiles if tile]


@pytest.fixture
def folders(tmp_path, monkeypatch):
    monkeypatch.setattr(sharing, "_BATCH_PASSES", 3)
    for name in ("attempt", "staged"):
        (tmp_path / name).mkdir()
    return tmp_path / "attempt", tmp_path / "staged"


def led(folders, shots):
    batches = Exchange(*folders).lead(shots, Tiler(METHOD.config), METHOD)
    return [tile.power.tobytes() for batch in batches for tile in read_tiles(batch)]


def test_tiles_that_a_helper_forms_are_the_same(folders, shots, serial, monkeypatch):
    helped = threading.Event()

    def form(*arguments):
        if threading.current_thread() is helper:
            helped.set()
        else:
            until(helped.is_set)
        return mosaic_tile(*arguments)

    def help_out():
        with suppress(FileNotFoundError):
            Exchange(*folders).help()

    monkeypatch.setattr(sharing, "mosaic_tile", form)
    (helper := threading.Thread(target=help_out)).start()
    try:
        until(lambda: any(folders[0].iterdir()))
        assert (len(serial) > 6, led(folders, shots) == serial) == (True, True)
    finally:
        discard(folders[0])
        helper.join()


def test_what_a_dead_helper_took_is_formed_and_a_second_attempt_forms_only_what_is_missing(
    folders, shots, serial, monkeypatch
):
    (folders[0] / "helper-dead").touch()
    formed = []

    def form(*arguments):
        with suppress(FileNotFoundError):
            (folders[0] / "offer-0").rename(folders[0] / "taken-0")
        formed.append(arguments)
        return mosaic_tile(*arguments)

    monkeypatch.setattr(sharing, "mosaic_tile", form)
    assert led(folders, shots) == serial
    assert (folders[0] / "taken-0").exists()
    formed.clear()
    (folders[1] / "00000001.tiles").unlink()
    assert (led(folders, shots) == serial, len(formed)) == (True, 3)


@pytest.mark.long
def test_each_line_lies_in_the_mosaic_as_in_its_own_and_only_what_matters_forms_it_again(survey, tmp_path):
    lines, out = (moved(survey, tmp_path / "a.h5"), moved(survey, tmp_path / "b.h5", 0.0005)), tmp_path / "all.tif"
    flags = "image", *lines, "--pixel", 0.05, "--out", out
    assert inline(*flags) == (0, "", ["a.h5", "b.h5"])
    for line in lines:
        assert in_process("image", line, "--pixel", 0.05, "--out", line.with_suffix(".tif")) == (0, "")
        with rasterio.open(line.with_suffix(".tif")) as own, rasterio.open(out) as merged:
            part = merged.read(window=Window(*merged.index(*own.xy(0, 0))[::-1], own.width, own.height))
            assert np.isfinite(part).sum() > 10_000
            assert np.array_equal(part, own.read(), equal_nan=True)
    assert inline(*flags, "--crs", 32633)[::2] == (0, [])
    with rasterio.open(out) as merged:
        assert merged.crs.to_epsg() == 32633
    status, said, started = inline(*flags, "--down", 900)
    assert (status, said.count("none of the seafloor"), started) == (2, 2, ["a.h5", "b.h5"])

"""`rtsas.process` and `rtsas.stream`."""

import json
import subprocess
import sys

import h5py
import numpy as np
import pytest

import rtsas
from rtsas.formats.stored import read_table
from support import TIMEOUT_S, in_process, manual_blocks


def test_process_writes_what_the_command_does(survey, tmp_path, caplog):
    (cast := tmp_path / "cast.csv").write_text("depth,sound speed\n0,1504\n40,1496\n")
    (config := tmp_path / "c.toml").write_text("[bathymetry]\nspacing_m = 2")
    summary = rtsas.process(str(survey), tmp_path / "a", config=config, sound_speed=cast)
    flags = "--config", config, "--sound-speed", cast, "--no-export"
    assert in_process("process", survey, "--out", tmp_path / "b", *flags)[0] == 0
    ours, theirs = ({path.name: path.read_bytes() for path in (tmp_path / each).iterdir()} for each in "ab")
    assert ours == theirs
    assert (summary, summary["settings"]["bathymetry"]["spacing_m"]) == (json.loads(ours["summary.json"]), 2)
    assert "cast.csv: read 2 samples" in caplog.text
    with pytest.raises(rtsas.InputError, match=r"already holds.*overwrite=True"):
        rtsas.process(survey, tmp_path / "a")
    assert rtsas.process(survey, tmp_path / "a", overwrite=True)["soundings"] > summary["soundings"]


def test_stream_gives_what_process_writes(survey, tmp_path):
    rtsas.process(survey, tmp_path)
    found = list(rtsas.stream(survey, "tiles", "navigation", "soundings"))
    navigation, soundings, tiles = (
        [each for each in found if type(each) is kind] for kind in (rtsas.Navigation, rtsas.Soundings, rtsas.ImageTile)
    )
    assert (len(navigation), len(soundings), len(tiles)) == (12, 12, len(found) - 24)
    assert max(np.abs(tile.image).max() for tile in tiles) > 0
    north_m = read_table(tmp_path / "navigation.csv")["north_m"]
    assert np.abs([each.position_m[0] for each in navigation] - north_m).max() < 1e-6
    down_m = np.concatenate([head.position_m[:, 2] for each in soundings for head in each.heads])
    assert np.abs(down_m - read_table(tmp_path / "soundings.csv")["down_m"]).max() < 1e-3


def test_bad_input_is_one_kind_of_error(copy, tmp_path):
    for topics, cause in ((), "at least one topic"), (("delays",), "'delays' is none of the topics navigation"):
        with pytest.raises(rtsas.InputError, match=cause):
            rtsas.stream(copy, *topics)
    (cast := tmp_path / "cast.csv").write_text("depth,sound speed\n0,1504\n40,1496\n")
    with pytest.raises(rtsas.InputError, match="has no cast 2"):
        rtsas.stream(copy, "navigation", sound_speed=cast, cast=2)
    with h5py.File(copy, "r+") as file:
        file["attitude/roll_deg"][:] = np.nan
    for path, cause in (tmp_path / "no.h5", "No such file"), (copy, "no ping could be used; .*attitude"):
        with pytest.raises(rtsas.InputError, match=cause):
            list(rtsas.stream(path, "navigation"))
        with pytest.raises(rtsas.InputError, match=cause):
            rtsas.process(path, tmp_path / "out")


def test_the_manuals_example(survey, tmp_path):
    (tmp_path / "line.h5").symlink_to(survey)
    (code,) = manual_blocks("python.md", "A survey file")
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True, timeout=TIMEOUT_S)
    first, *rest = printed.splitlines()
    assert (first, [line.split()[0] for line in rest]) == ("12 pings navigated", list(map(str, range(12))))

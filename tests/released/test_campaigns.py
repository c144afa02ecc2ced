"""Campaigns that a release finished must open in this one, and be taken up by the same commands.

Each folder holds a campaign of results and one of a mosaic, both of that release's survey.
"""

import json

import pytest

from campaigns import RELEASED_COMMANDS, enter_released, inline
from rtsas.campaign.record import LineRecord
from rtsas.campaign.sharing import read_tiles


@pytest.mark.parametrize("campaign", RELEASED_COMMANDS)
def test_a_finished_campaign_is_whole_and_is_taken_up(campaign, tmp_path, monkeypatch):
    enter_released("1.0", tmp_path, monkeypatch)
    line = tmp_path / campaign / "survey"
    assert LineRecord.finished(line, LineRecord.read(line).key)
    shapes = {tile.power.shape for path in line.glob("*.tiles") for tile in read_tiles(path)}
    assert shapes == (set() if campaign == "results" else {(128, 128)})
    assert inline(*RELEASED_COMMANDS[campaign].split())[0] == 0
    lines = json.loads((tmp_path / campaign / "campaign.json").read_text())["lines"]
    assert {name: each["merged"] for name, each in lines.items()} == {"survey": True}

"""Playing a file that is damaged."""

import asyncio

from rtsas.config import Config, ImagingConfig
from rtsas.formats.recording import RecordingFile
from rtsas.formats.sources import open_source
from rtsas.messages import Ping
from rtsas.nodes.topside.player import RecordingPlayer
from rtsas.topside.picture import Picture
from rtsas.topside.playback import Playback
from support import TIMEOUT_S, damage_ping
from watching import news_of, short_survey


async def played(path):
    """The news at the end."""
    with open_source(path) as source:
        picture = Picture(0, live=False)
        player = RecordingPlayer(Playback(source, Config(imaging=ImagingConfig(enabled=False))), picture, path.name)
        player.set_speed(1000)
        async with asyncio.timeout(TIMEOUT_S), asyncio.TaskGroup() as group:
            task = group.create_task(player.run())
            while not picture.source["playback"]["paused"]:
                await asyncio.sleep(0.01)
            task.cancel()
    picture.tick(0, 0)
    return news_of(picture)


async def test_a_survey_plays_up_to_its_damage_and_says_where_that_is(copy):
    damage_ping(copy, 7)
    news = await played(copy)
    (alarm,) = news["status"]["alarms"]
    assert (alarm["title"], "copy.h5" in alarm["cause"]) == ("Playback stopped", True)
    assert 5 <= len(news["lines"]) <= 7


async def test_a_recording_plays_past_a_damaged_chunk_and_says_so(tmp_path):
    file = RecordingFile(path := tmp_path / "a.mcap", Config().processing)
    for ping in (message for _, message in short_survey()[0] if isinstance(message, Ping)):
        file.add(ping, ping.context.time_s)
        file.flush()
    file.close()
    data = bytearray(path.read_bytes())
    data[len(data) * 13 // 24] ^= 1
    path.write_bytes(data)
    news = await played(path)
    assert [line["number"] for line in news["lines"]] == [n for n in range(12) if n != 6]
    assert [alarm["title"] for alarm in news["status"]["alarms"]] == ["File is damaged"]

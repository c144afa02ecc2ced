from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mcap.reader import make_reader
from mcap.writer import Writer

from rtsas.bus.wire import Envelope, encode
from rtsas.chain import Chain
from rtsas.config import Config, IngestConfig, UnwrapConfig
from rtsas.errors import InputError
from rtsas.formats.recording import Recording, RecordingFile
from rtsas.formats.sources import config_for
from rtsas.nodes.recorder import Recorder
from rtsas.times import running_time_s
from support import scenario, simulated

CONFIG = Config(ingest=IngestConfig(mounting_roll_deg=0.2, sound_speed_offset_m_s=3), unwrap=UnwrapConfig(pings=5))


def ingested(messages, config=CONFIG):
    return [message for topic, message in Chain(config, "ingest").run(messages) if topic == "pings"]


def frames(message):
    return list(map(bytes, encode(Envelope("", 0, message))))


@pytest.fixture(scope="module")
def pings():
    return ingested(simulated(scenario())[1])


@pytest.fixture(scope="module")
def recorded(pings, tmp_path_factory):
    """A file of short pings, two in each chunk, and where MCAP's own reader says that the chunks end."""
    path = tmp_path_factory.mktemp("recording") / "a.mcap"
    file = RecordingFile(path, CONFIG.processing)
    for ping in pings[:8]:
        file.add(
            replace(ping, heads=tuple(replace(e, samples=e.samples[:, :, :2]) for e in ping.heads)), ping.context.time_s
        )
        if ping.context.number % 2:
            file.flush()
    file.close()
    with path.open("rb") as whole:
        chunks = make_reader(whole).get_summary().chunk_indexes
    return path, [chunk.chunk_start_offset + chunk.chunk_length for chunk in chunks]


@settings(max_examples=300)
@given(st.data(), st.sampled_from([0, 0, 5000]))
def test_a_file_cut_off_anywhere_gives_back_all_its_whole_chunks(recorded, data, zeros):
    (path, ends), whole = recorded, recorded[0].read_bytes()
    cut = data.draw(
        st.integers(0, len(whole) - 9) | st.sampled_from(ends).flatmap(lambda n: st.integers(n - 2, n + 90))
    )
    (short := path.with_name("cut.mcap")).write_bytes(whole[:cut] + bytes(zeros))
    count = 2 * sum(whole[:end] == (whole[:cut] + bytes(zeros))[:end] for end in ends)
    if not count:
        with pytest.raises(InputError, match=r"cut.mcap: (holds no whole ping|is not an MCAP file)"):
            Recording(short)
        return
    recording = Recording(short)
    assert [ping.context.number for ping in recording.messages()] == list(range(count))
    assert any("cut off" in note for note in recording.notes) or zeros


def test_a_damaged_chunk_costs_only_itself(recorded, tmp_path):
    data = bytearray(recorded[0].read_bytes())
    data[recorded[1][1] - 100] ^= 1
    (path := tmp_path / "a.mcap").write_bytes(data)
    recording = Recording(path)
    assert [ping.context.number for ping in recording.messages()] == [0, 1, 4, 5, 6, 7]
    assert "is damaged" in recording.notes[0]


@settings(max_examples=300)
@given(st.integers(0, 40_000), st.binary(min_size=1, max_size=8))
def test_a_fuzzed_file_gives_true_pings_or_an_input_error(recorded, at, noise):
    data = bytearray(recorded[0].read_bytes())
    at = at if at % 2 else at % 1000  # half of them in the file's header
    data[at : at + len(noise)] = noise
    (path := recorded[0].with_name("fuzzed.mcap")).write_bytes(data)
    true = [frames(ping) for ping in Recording(recorded[0]).messages()]
    try:
        recording = Recording(path)
        config_for(recording, None)
    except InputError:
        return
    assert all(frames(ping) in true for ping in recording.messages())


def test_other_mcap_files_and_later_versions_are_refused(recorded, tmp_path):
    with (path := tmp_path / "a.mcap").open("wb") as file:
        (writer := Writer(file)).start()
        writer.add_message(writer.register_channel("/camera", "json", 0), 0, b"{}", 0)
        writer.finish()
    with pytest.raises(InputError, match=r"a\.mcap: is an MCAP file that rtsas did not record"):
        Recording(path)
    path.write_bytes(recorded[0].read_bytes().replace(b"version\1\0\0\0001", b"version\1\0\0\0002"))
    with pytest.raises(InputError, match="of version 2, and this rtsas reads 1"):
        Recording(path)


def test_a_recording_keeps_its_settings_and_its_corrections_are_not_made_twice(recorded, pings):
    assert config_for(Recording(recorded[0]), None) == CONFIG
    assert list(map(frames, ingested(pings))) == list(map(frames, pings))
    plain, undone = ingested(simulated(scenario())[1], Config())[0], ingested(pings, Config())[0]
    assert undone.context.sound_speed.at_sonar_m_s == plain.context.sound_speed.at_sonar_m_s
    assert abs(undone.heads[0].head.rx_position_m - plain.heads[0].head.rx_position_m).max() < 1e-12


async def test_the_recorder_rotates_flushes_and_keeps_its_reserve(pings, tmp_path, monkeypatch):
    config = replace(CONFIG, recorder=replace(CONFIG.recorder, directory=str(tmp_path), file_mb=1.5, reserve_mb=100))
    disk, recorder = type("Disk", (), {"free": 1e9}), Recorder(config)
    monkeypatch.setattr("shutil.disk_usage", lambda _: disk)
    monkeypatch.setattr("rtsas.nodes.recorder._FLUSH_S", 0)
    for ping in pings:
        disk.free = {7: 99e6, 8: 101e6}.get(ping.context.number, 1e9)  # the second is too little to start again on
        recorder.handle(Envelope("pings", 0, ping))
        recorder.tick()
        assert any("down to its reserve" in alarm for alarm in recorder.alarms()) == (disk.free < 1e9)
    (folder,) = tmp_path.iterdir()
    unclosed = Recording(folder)
    assert [frames(ping) for ping in unclosed.messages()] == [frames(ping) for ping in pings[:7] + pings[9:]]
    await recorder.close(None)
    assert (folder.name, recorder.dropped) == ("20250615T150640Z", {"disk is at its reserve": 2})
    assert ([len(Recording(path)) for path in sorted(folder.iterdir())], Recording(folder).notes) == ([3, 3, 1, 3], [])


def test_a_file_of_zeros_does_not_spoil_its_folder(recorded, tmp_path):
    (tmp_path / "1.mcap").write_bytes(recorded[0].read_bytes())
    (tmp_path / "2.mcap").write_bytes(bytes(4096))
    recording = Recording(tmp_path)
    assert len(list(recording.messages())) == 8
    assert recording.notes == [f"{tmp_path}/2.mcap: is not an MCAP file, and was passed over"]


@pytest.mark.parametrize("first", [0, 3, 4, 8, 11, 16])
def test_reading_can_start_at_any_ping_of_any_file(recorded, pings, first, tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.mcap").write_bytes(recorded[0].read_bytes())
    recording = Recording(tmp_path)
    assert [ping.context.number for ping in recording.messages(first)] == [*range(8), *range(8)][first:]
    stamps_s = recording.times_s()  # which step back at the second file
    assert stamps_s == pytest.approx([ping.context.time_s for ping in pings[:8]] * 2, abs=1e-6, rel=0)
    assert running_time_s(stamps_s) == pytest.approx([n / 10 for n in range(16)], abs=1e-5)

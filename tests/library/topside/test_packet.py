"""The acoustic modem's 32 bytes."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtsas.errors import InputError
from rtsas.geodesy import local_m
from rtsas.topside.alarms import KINDS
from rtsas.topside.digests import Health, NodeHealth, VehiclePose
from rtsas.topside.packet import PacketStream, packet_of, read_hex, read_packet

POSE = VehiclePose(
    number=7,
    time_s=1_750_000_000.9,
    track_s=0.0,
    anchored=True,
    origin_deg=np.array([-33.5, 151.25]),
    position_m=np.array([0, 0, 20.4]),
    sigma_m=0.016,
    heading_rad=np.pi / 2,
    altitude_m=9.87,
    from_echoes=True,
    velocity_m_s=(1.5, 0.0, 0.0),
    velocity_sigma_m_s=(0.0, 0.0, 0.0),
    dvl_m_s=(),
)
NODES = NodeHealth("delay", "down"), NodeHealth("unwrap", "running", dropped=300)
HEALTH = Health("surveying", (), NODES, POSE, (0.2, 1.0), 12_900_000_000)
PACKET = packet_of(HEALTH, ["node-down", "dvl-out"], ["delay"])


def crc(data):
    """CRC-16/CCITT-FALSE, a bit at a time."""
    value = 0xFFFF
    for bit in "".join(f"{byte:08b}" for byte in data):
        value = (value << 1 & 0xFFFF) ^ 0x1021 * (value >> 15 ^ int(bit))
    return value


def test_the_bytes_are_laid_out_as_the_manual_says():
    fields = [(1, 0xA1), (1, 0b11101), (4, 1_750_000_000), (4, 2**32 - 335_000_000), (4, 1_512_500_000), (2, 102)]
    fields += [(2, 987), (1, 64), (1, 75), (1, 51), (1, 255), (2, 0b1000010), (2, 0b100), (2, 300), (1, 32), (1, 12)]
    body = b"".join(value.to_bytes(size, "little") for size, value in fields)
    assert crc(b"123456789") == 0x29B1
    assert body + crc(body).to_bytes(2, "little") == PACKET
    assert len(PACKET) == 32


@given(
    st.tuples(st.floats(-85, 85), st.floats(-180, 180)),
    st.tuples(st.floats(-5000, 5000), st.floats(-5000, 5000), st.floats(0, 11_000)),
    st.floats(0, 2 * np.pi),
    st.sets(st.sampled_from([*KINDS][:16])),
)
def test_a_packet_gives_back_the_place_to_its_resolution(origin_deg, position_m, heading_rad, kinds):
    pose = replace(POSE, origin_deg=np.array(origin_deg), position_m=np.array(position_m), heading_rad=heading_rad)
    report = read_packet(packet_of(replace(HEALTH, pose=pose), kinds, ["delay"]))
    assert np.abs(local_m(report.coordinates, pose.origin_deg) - position_m[:2]).max() < 0.01
    assert abs(report.depth_m - position_m[2]) <= 0.1001
    assert abs((report.heading_deg - np.degrees(heading_rad) + 180) % 360 - 180) < 0.71
    assert (set(report.alarms), report.nodes_down) == (kinds, ("delay",))


def test_what_is_unknown_stays_unknown():
    report = read_packet(packet_of(Health("waiting", (), (), None, (0.0, 0.0), -1), [], []))
    assert (report.phase, report.coordinates, report.altitude_m, report.disk_room_gb) == ("waiting", None, None, None)


def test_any_one_wrong_bit_is_refused():
    for bit in range(256):
        with pytest.raises(InputError, match="checksum"):
            read_packet((int.from_bytes(PACKET) ^ 1 << bit).to_bytes(32))


@pytest.mark.parametrize(
    "text",
    [
        PACKET.hex(),
        PACKET.hex(" ").upper(),
        PACKET.hex(":"),
        ", ".join(map("0x{:02x}".format, PACKET)),
        f"$CARXD,1,0,0,1,{PACKET.hex().upper()}*6F",
        f"{PACKET.hex()[:32]}\r\n{PACKET.hex()[32:]}",
    ],
)
def test_a_pasted_packet_reads_as_modems_print_it(text):
    assert read_hex(text).dropped == 300


@given(st.binary(max_size=200), st.integers(1, 100))
def test_each_packet_is_found_once_among_a_modems_chatter(chatter, size):
    data, stream = chatter + PACKET + chatter + PACKET.hex().encode() + b"\r\n" + chatter, PacketStream()
    found = [report for start in range(0, len(data), size) for report in stream.feed(data[start : start + size])]
    assert [report.dropped for report in found] == [300, 300]
